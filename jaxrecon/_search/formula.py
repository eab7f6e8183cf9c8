"""What a user writes into an ansatz or a known part, beyond the monomials."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class Unknown(NamedTuple):
    """A parameter that the user has named. All formulas that have it share its value."""

    name: str
    start: float
    lower: float = -np.inf
    upper: float = np.inf

    def value_in(self, constants: Mapping[Any, np.ndarray]) -> np.ndarray:
        """Return its value as a vector of one. It starts afresh in a law that lacked it."""
        return constants[self] if self in constants else np.array([self.start])


@dataclass(frozen=True, order=True)
class Formula:
    """A factor of a term. Its function takes the values of its variables and then its unknowns."""

    text: str
    is_known: bool  # whether it is a known part of an equation, which has no coefficient
    variables: tuple[int, ...] = field(compare=False)  # as the grammar counts them
    unknowns: tuple[Unknown, ...] = field(compare=False)
    function: Callable[[list], Any] = field(compare=False, repr=False)

    def values(self, variables: Any, constants: Mapping[Any, np.ndarray]) -> Any:
        own = (unknown.value_in(constants)[0] for unknown in self.unknowns)
        return self.function([*(variables[k] for k in self.variables), *own])
