"""Choosing the terms."""
