"""The default method: descents from several kinds of start, until one is good."""

import enum
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._base.arrays import choose
from ..._integrate.flow import MAX_STEPS
from ..._problem.comparison import TOLERANCE, by_chance
from ..._problem.problem import Point, Problem
from ..._problem.shooting import Gaps
from ..fit import Fit, History
from ..rollouts import opening
from .descent import BRIEF, TRAITS, Descent

# Empirical.
_AGREEMENT = 0.01  # between the objectives of two attempts
# Residuals have a pattern if their autocorrelation exceeds this and most of what chance gives,
# and they hold more than this share of the variance.
_PATTERN, _SHARE_OF_CHANCE, _VISIBLE = 0.5, 0.5**0.5, 1e-6


class _Attempt(enum.IntEnum):
    CLOSED = 0  # with the gaps closed, if the start already follows the data
    OPEN = enum.auto()
    # With next to no integration at first. That is convex for linear unknowns, so it forgets the
    # start.
    REGRESSION = enum.auto()
    CLOSED_ANYWAY = enum.auto()  # if the first was skipped
    NONE = enum.auto()


class _State(NamedTuple):
    attempt: Int[Array, ""]
    best: Fit
    skipped_closed: Bool[Array, ""]


@dataclass(frozen=True)
class LevenbergMarquardt:
    """The default method of `refine`. It falls back on multiple shooting by itself.

    Args:
        tolerance: Stop when the optimum is this many standard errors away. In float32 the limit
            is about 0.01.
    """

    _: KW_ONLY
    tolerance: float = 1e-4
    traits = TRAITS

    def __post_init__(self) -> None:
        if not 0 < self.tolerance <= 0.1:
            raise ValueError(f"tolerance must be above 0 and at most 0.1, not {self.tolerance}.")

    def minimise(
        self, problem: Problem, start: Point, max_steps: Int[Array, ""], history: History
    ) -> Fit:
        """For `refine`. Each attempt may take `max_steps`."""
        attempt = lambda state: _attempt(problem, start, self.tolerance, max_steps, state)
        first = _State(jnp.int32(_Attempt.CLOSED), Fit.blank(problem, history), jnp.array(False))
        return lax.while_loop(lambda state: state.attempt < _Attempt.NONE, attempt, first).best


def _attempt(
    problem: Problem, start: Point, tolerance: float, max_steps: Array, state: _State
) -> _State:
    first, regression, last = (
        state.attempt == kind
        for kind in (_Attempt.CLOSED, _Attempt.REGRESSION, _Attempt.CLOSED_ANYWAY)
    )
    is_open, dtype = ~first & ~last, problem.scale.dtype
    scaled, point, failed = opening(problem, start, is_open, jnp.where(last, MAX_STEPS, BRIEF))
    follows = jnp.all(problem.compare(point.states).errors() < scaled.scale)
    skip = ~is_open & failed | first & ~follows
    horizon = jnp.where(regression, jnp.finfo(dtype).eps ** 0.45, 1)
    descent = Descent(tolerance, Gaps(is_open.astype(dtype), horizon.astype(dtype)))
    fit = descent.minimise(scaled, point, jnp.where(skip, 0, max_steps), state.best.history)

    best = choose(first | (fit.objective < state.best.objective), fit, state.best)
    good = best.converged & _leaves_only_noise(problem, best)
    # Two attempts that agree have found what there is to find.
    agreed = fit.converged & (abs(fit.objective - state.best.objective) < _AGREEMENT)
    skipped_closed = state.skipped_closed | first & skip
    finished = good | agreed | regression & ~skipped_closed
    following = jnp.where(finished, jnp.int32(_Attempt.NONE), state.attempt + 1)
    return _State(following, best._replace(history=fit.history), skipped_closed)


def _leaves_only_noise(problem: Problem, fit: Fit) -> Bool[Array, ""]:
    """Whether the fit is not poor even if the data have no noise, and its residuals no pattern."""
    comparison = problem.compare(fit.point.states)
    unexplained, chance = comparison.unexplained(), by_chance(problem.measurements.counts)
    patterned = comparison.autocorrelation() > _PATTERN + _SHARE_OF_CHANCE * chance
    return ~jnp.any((unexplained > TOLERANCE) | patterned & (unexplained > _VISIBLE))
