"""Models and results as text, typeset maths, tables and plots.

`content` decides what a result says, and `text` and `typeset` how it looks. `curves` computes what
`plots` draws. Only `curves` calls JAX: printing must not wait for a compilation.
"""
