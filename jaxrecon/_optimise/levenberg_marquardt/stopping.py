"""When a descent ends, and with which outcome; and when no further one is needed."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._problem.comparison import TOLERANCE, by_chance
from ..._problem.problem import Problem
from ..fit import Fit, Iterate, Outcome, first_outcome
from ..rollouts import NEAR
from .damping import Damping
from .trial import Counts, rounding_error

# Empirical.
_PATIENCE = 12  # steps near the optimum, after each of which the tolerance doubles
_MOST_REJECTIONS, _MOST_DAMPING, _MOST_FAILED_RESTARTS = 8, 1e12, 4
_MEAN_SUBSTEPS = 0.1  # of the most that one integration may take
# A fit is astray if every noise level exceeds this share of its column's scale. Each of its steps
# then counts as so many of the integrator's.
_ASTRAY, _WORK_OF_A_STEP = 0.5, 4
AGREEMENT = 0.01  # between the objectives of two attempts
# Residuals have a pattern if their autocorrelation exceeds this and most of what chance gives,
# and they hold more than this share of the variance.
_PATTERN, _SHARE_OF_CHANCE, _VISIBLE = 0.5, 0.5**0.5, 1e-6


class Progress(NamedTuple):
    """How far the current point is from the end."""

    gain: Float[Array, ""]  # that the Gauss-Newton step promises
    distance: Float[Array, ""]  # to the optimum at these gaps: the square, in standard errors
    drift: Float[Array, ""]  # the square of the change that is due in the noise levels
    at_last_gaps: Bool[Array, ""]
    restart_failed: Bool[Array, ""]


class Stopping(NamedTuple):
    tolerance: Float[Array, ""] | float  # in standard errors
    accuracy: Float[Array, ""] | float  # of the integration at the end
    max_steps: Int[Array, ""]
    max_substeps: Int[Array, ""] | int
    work_if_astray: float  # as in `Descent`

    def threshold(self, problem: Problem, current: Iterate, counts: Counts) -> Float[Array, ""]:
        """The distance and the drift that count as zero."""
        return negligible(problem, current.linear.units, self.tolerance, counts.near_optimum)

    def outcome(
        self,
        problem: Problem,
        current: Iterate,
        progress: Progress,
        damping: Damping,
        counts: Counts,
    ) -> Int[Array, ""]:
        linear, threshold = current.linear, self.threshold(problem, current, counts)
        settled = (progress.drift < threshold) | (current.gaps.width > 0)
        accurate = linear.effort.accuracy <= self.accuracy
        stuck = damping.rejections > _MOST_REJECTIONS
        if problem.study is None:  # else the factor is not relative to JᵀJ
            stuck |= damping.factor > _MOST_DAMPING
        stationary = (progress.distance < threshold) & settled & accurate
        stationary |= stuck & (progress.distance < NEAR)
        stationary &= progress.at_last_gaps
        hopeless = (counts.failed_restarts > _MOST_FAILED_RESTARTS) | (current.gaps.horizon == 1)
        hopeless &= progress.restart_failed
        return first_outcome(
            (hopeless & linear.failed, Outcome.NO_START),
            (stationary & ~linear.leaks & ~progress.restart_failed, Outcome.CONVERGED),
            (hopeless | stuck | stationary & linear.leaks, Outcome.STALLED),
            (self._is_spent(problem, current, progress, counts), Outcome.OUT_OF_STEPS),
        )

    def _is_spent(
        self, problem: Problem, current: Iterate, progress: Progress, counts: Counts
    ) -> Bool[Array, ""]:
        allowed = self.max_steps * _MEAN_SUBSTEPS * self.max_substeps
        spent = (counts.steps >= self.max_steps) | (counts.work > allowed)
        if problem.study is not None:
            return counts.steps >= self.max_steps
        # A fit that follows no column, or cannot even integrate whole intervals, seldom recovers.
        # It gives way early: to the next attempt, and in a batch to the next dataset.
        follows = (current.point.levels <= _ASTRAY * problem.noise.scale) & (
            problem.measurements.counts > 0
        )
        astray = (~follows.any() | (current.gaps.horizon < 1)) & (progress.gain > NEAR)
        work = counts.work + _WORK_OF_A_STEP * counts.steps
        return spent | astray & (work > self.work_if_astray * self.max_steps)


def negligible(
    problem: Problem,
    units: Float[Array, " n"],
    tolerance: Array | float,
    near_optimum: Int[Array, ""],
) -> Float[Array, ""]:
    """The squared distance that counts as zero, after so many steps near the optimum."""
    # Lingering there means that the integration error is in the way.
    relaxed = jnp.minimum(tolerance**2 * 2.0 ** (near_optimum - _PATIENCE), NEAR)
    rounding = rounding_error(problem, units) ** 2 / problem.measurements.counts.sum()
    return jnp.maximum(tolerance**2, relaxed) + rounding


def leaves_only_noise(problem: Problem, fit: Fit) -> Bool[Array, ""]:
    """Whether the fit is not poor even if the data have no noise, and its residuals no pattern."""
    noise, levels, weighted = problem.noise, fit.point.levels, None
    comparison = noise.tamed(problem.compare(fit.point), levels)
    if not noise.is_least_squares:
        weighted = noise.standardised(comparison, levels)
    unexplained, chance = comparison.unexplained(), by_chance(problem.measurements.counts)
    patterned = comparison.autocorrelation(weighted) > _PATTERN + _SHARE_OF_CHANCE * chance
    return ~jnp.any((unexplained > TOLERANCE) | patterned & (unexplained > _VISIBLE))
