"""PEtab, format version 1: from its tables to a model, its runs and an ordinary task."""

from .problem import PetabProblem, read_petab

__all__ = ["PetabProblem", "read_petab"]
