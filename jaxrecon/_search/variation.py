"""Differences between runs, as a kind of noise: each run has its own factor on each coefficient.

The *effects* are those factors less one. They are normal and independent, with a variance for each
term, so they add a matrix of low rank to the covariance of a run's misses. What the misses of all
runs have in common is then all that can speak for a further term.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

from .candidate import Law, Summand

# The effects of a new term start with this variance.
_FIRST_VARIANCE = 0.04
# A variance stays within these limits, from which an update can bring it back.
_LIMITS = 1e-8, 4.0

Rows = Float[np.ndarray, "k rows"]


class Variation:
    """This is the second whitening of a regression, after that for its noise."""

    def __init__(
        self,
        law: Law,
        columns: Rows,
        variances: Mapping[Summand, float],
        run: Int[np.ndarray, " rows"],
    ):
        """`columns` are those of the effects, which are the terms with their coefficients."""
        self._law, self._columns, self._run = law, columns, run
        self._starts = np.flatnonzero(np.diff(run, prepend=-1))
        self._variances = np.array([variances.get(x, _FIRST_VARIANCE) for x in law])
        self._scaled = scaled = np.sqrt(self._variances)[:, None] * columns
        values, vectors = np.linalg.eigh(self._sums(scaled[:, None] * scaled[None]).T)
        roots = np.sqrt(1 + np.maximum(values, 0))
        self._shrinking = (vectors / (roots * (1 + roots))[:, None]) @ vectors.mT
        self.constant = 2 * float(np.log(roots).sum())  # its part of the misfit

    def explained(self, effects: Mapping[Summand, np.ndarray]) -> Float[np.ndarray, " rows"]:
        """Return the part of the misses that these effects account for."""
        own = (
            x * effects[key][self._run]
            for key, x in zip(self._law, self._columns)
            if key in effects
        )
        return sum(own, np.zeros(len(self._run)))

    def whitened(self, rows: Rows) -> Rows:
        """Multiply by the inverse root of the covariance, which is symmetric."""
        shares = np.array([self._sums(rows * x) for x in self._scaled])
        shares = np.einsum("rab,bkr->akr", self._shrinking, shares)
        return rows - sum(own[:, self._run] * x for own, x in zip(shares, self._scaled))

    def effects(self, residuals: Float[np.ndarray, " rows"]) -> dict[Summand, np.ndarray]:
        return dict(zip(self._law, self._variances[:, None] * self._pulls(residuals)))

    def renewed(self, residuals: Float[np.ndarray, " rows"]) -> tuple[dict[Summand, float], float]:
        """Return the variances after one of MacKay's updates, and about what that gains."""
        expected = np.sum(self.whitened(self._columns) ** 2, 1) + np.finfo(float).tiny
        ratios = np.clip(np.sum(self._pulls(residuals) ** 2, 1) / expected, 0.01, 100)
        variances = np.clip(self._variances * ratios, *_LIMITS)
        ratios = variances / self._variances
        gain = (self._variances * expected) @ (ratios - 1 - np.log(ratios))
        return dict(zip(self._law, variances.tolist())), float(gain)

    def _pulls(self, residuals: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "k runs"]:
        return self._sums(self._columns * self.whitened(residuals[None]))

    def _sums(self, values: Float[np.ndarray, "*axes rows"]) -> Float[np.ndarray, "*axes runs"]:
        return np.add.reduceat(values, self._starts, -1)
