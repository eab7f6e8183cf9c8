"""Curves through the measurements, and their slopes."""
