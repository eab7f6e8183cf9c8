"""Ansätze, expressions and the model that they make."""
