"""Random effects: where they sit in a system, and their covariance.

A random parameter p stays a shared one, which is its median. Its *effect* η is a further state with
a slope of zero, and formulas read p + η, or p·exp(η) for a logarithm. The covariance of the effects
is T·diag(variances)·Tᵀ. Below its diagonal of ones, T holds the *slopes* by which a correlated
effect follows the own parts of earlier ones. These numbers are the *variation*. They are the last
parameters of the field, although no formula uses them. The likelihood has a slope at a variance of
zero, so a fit can both reach that bound and leave it.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import namespace


class Effects(NamedTuple):
    """The effects are the last states, in this order."""

    medians: tuple[int, ...]  # their places among the parameters
    logs: tuple[bool, ...]
    correlated: tuple[bool, ...]

    @property
    def size(self) -> int:
        return len(self.medians)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The earlier and the later effect of each slope."""
        return list(itertools.combinations(np.flatnonzero(self.correlated).tolist(), 2))

    @property
    def variation_size(self) -> int:
        return self.size + len(self.pairs)

    def factors(self, unknowns: Float[Array, " all"]) -> tuple[Any, Any]:
        """Return T and the variances, from any vector that ends with the variation."""
        own = unknowns[len(unknowns) - self.variation_size :]
        triangle = np.eye(self.size, dtype=own.dtype)
        for place, (earlier, later) in enumerate(self.pairs, self.size):
            entry = np.zeros(triangle.shape, own.dtype)
            entry[later, earlier] = 1
            triangle = triangle + own[place] * entry
        return namespace(own).asarray(triangle), own[: self.size]

    def covariance(self, unknowns: Float[Array, " all"]) -> Float[Array, "e e"]:
        triangle, variances = self.factors(unknowns)
        return (triangle[:, None] * triangle[None] * variances[None, None]).sum(-1)

    def root(self, unknowns: Float[Array, " all"]) -> Float[Array, "e e"]:
        """Return the lower triangle that turns standard normal numbers into effects."""
        triangle, variances = self.factors(unknowns)
        xp = namespace(unknowns)
        return triangle * (xp.sqrt(xp.where(variances > 0, variances, 1)) * (variances > 0))[None]

    def spreads(self, unknowns: Float[Array, " all"]) -> Float[Array, " e"]:
        xp, squares = namespace(unknowns), self.covariance(unknowns).diagonal()
        return xp.sqrt(xp.where(squares > 0, squares, 1)) * (squares > 0)

    def correlation(self, unknowns: Float[Array, " all"]) -> Float[Array, "e e"]:
        """Return that of the effects. One without a spread is correlated with no other."""
        xp, spreads = namespace(unknowns), self.spreads(unknowns)
        spreads = xp.where(spreads > 0, spreads, 1)
        shares = self.covariance(unknowns) / (spreads[None] * spreads[:, None])
        return xp.where(np.eye(self.size, dtype=bool), 1, shares)

    def individual(self, parameters: Float[Array, " p"], effects: Float[Array, "r e"]) -> Any:
        """Return the values of the random parameters in runs with these effects."""
        xp, logs = namespace(parameters, effects), np.array([self.logs])
        medians = parameters[np.array(self.medians)][None]
        return xp.where(logs, medians * xp.exp(xp.where(logs, effects, 0)), medians + effects)
