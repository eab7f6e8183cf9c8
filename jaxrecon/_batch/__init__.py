"""One function over many independent datasets."""
