"""Linear algebra and implicit derivatives. Nothing here knows of ODEs or of data."""
