"""The search as a JAX program. With an ansatz given, all shapes are fixed, and a law is a mask.

It has the score of the other search, and fits by the library's own descent. `loop` is its entry.
"""
