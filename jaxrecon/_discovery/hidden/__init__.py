"""The search with components that nobody measured."""
