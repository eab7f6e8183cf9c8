"""SBML files to and from expressions, through libSBML.

sbmlmath would lead through SymPy, which reorders and rewrites what the author wrote, and is slow on
large models. So libSBML's trees are translated directly.
"""
