"""Fitting a model to the data through its solution."""
