"""Measurements: as the user gives them, stacked, and arranged for integration."""
