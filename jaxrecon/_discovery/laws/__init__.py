"""The search beyond polynomials, among the terms that a grammar can form."""
