"""The one verdict on a fit: how well its states explain the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .comparison import MOSTLY, TOLERANCE, Comparison, by_chance
from .problem import Point, Problem

# Residuals have a pattern if their autocorrelation exceeds this and most of what chance gives.
_PATTERN = 0.5
# This is that share of what chance gives.
_SHARE_OF_CHANCE = 0.5**0.5
# A pattern counts only if the residuals hold more than this share of the variance.
_VISIBLE = 1e-6
# In the mean over the columns, none counts as missed by more than so many times its variance.
_WILDEST = 2


class Verdict(NamedTuple):
    """The grades of a fit, from the lowest to the highest. Each is computed only if it is read."""

    problem: Problem
    comparison: Comparison  # without the outliers that the noise allows
    levels: Float[Array, " c"]

    @classmethod
    def at(cls, problem: Problem, point: Point) -> "Verdict":
        problem, point = lax.stop_gradient((problem, point))
        return cls(problem, problem.noise.tamed(problem.compare(point), point.levels), point.levels)

    def follows(self) -> Bool[Array, ""]:
        """Return whether the fit is, on the whole, nearer to the data than their means are."""
        shares = jnp.fmin((self.comparison.errors() / self.problem.noise.scale) ** 2, _WILDEST)
        return jnp.average(shares, weights=self.comparison.measurements.counts) < 1

    def poor(self) -> Bool[Array, " c"]:
        """Return the columns that the fit misses. This decides the status."""
        return self.comparison.poor(is_pooled=self.problem.noise.pooled)

    def explains(self) -> Bool[Array, ""]:
        """Return whether it explains most of the variance in each column."""
        return jnp.all(self.comparison.unexplained() < MOSTLY)

    def leaves_only_noise(self) -> Bool[Array, ""]:
        """Return whether there is no room for a much better fit.

        It then would not be poor even if the data had no noise, and its residuals have no pattern.
        Or else they are no larger than the noise that is known. In a population each run has a
        curve of its own, so what is left without a pattern is noise, even if it is large.
        """
        noise, counts = self.problem.noise, self.comparison.measurements.counts
        weighted = None
        if not noise.is_least_squares or all(noise.held):
            weighted = noise.standardised(self.comparison, self.levels)
        pattern = self.comparison.autocorrelation(None if noise.is_least_squares else weighted)
        patterned = pattern > _PATTERN + _SHARE_OF_CHANCE * by_chance(counts)
        unexplained = self.comparison.unexplained()
        most = MOSTLY if self.problem.system.effects else TOLERANCE
        is_noise = ~jnp.any((unexplained > most) | patterned & (unexplained > _VISIBLE))
        if weighted is None or not all(noise.held) or self.problem.system.spreads:
            return is_noise
        return is_noise | (jnp.sum(weighted**2) < counts.sum() * (1 + by_chance(counts.sum() / 2)))
