"""The search among the terms of an ansatz."""
