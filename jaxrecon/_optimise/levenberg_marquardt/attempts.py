"""The default method: descents from several kinds of start, until one is good."""

import dataclasses
import enum
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._base.arrays import choose
from ..._compile.tracing import any_in_batch
from ..._integrate.automatic import Automatic
from ..._integrate.flow import MAX_STEPS
from ..._problem.problem import Point, Problem
from ..._problem.shooting import Gaps
from ..fit import UNSOLVED, Fit, History
from ..rollouts import opening
from . import hopping, indirect, kicked
from .descent import BRIEF, TRAITS, Descent
from .gap_schedule import regression_horizon
from .stopping import AGREEMENT, leaves_only_noise

_WORK_IF_ASTRAY = 2.5  # empirical: with several attempts, twice as much rescues no more starts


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
    # Implicit steps would let a hopeless fit go far into stiff regions, at great cost. So after the
    # first attempt they are only for a model that has shown a stiff solution.
    is_stiff: Bool[Array, ""]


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
        if problem.study is not None:
            return hopping.minimise(problem, start, self.tolerance, max_steps, history)
        if problem.diffusing:
            return kicked.minimise(problem, start, self.tolerance, max_steps, history)
        if not problem.is_direct:
            return indirect.minimise(problem, start, self.tolerance, max_steps, history)
        attempt = lambda state: _attempt(problem, start, self.tolerance, max_steps, state)
        first = _State(jnp.int32(_Attempt.CLOSED), Fit.blank(problem, history), *jnp.zeros(2, bool))
        return lax.while_loop(lambda state: state.attempt < _Attempt.NONE, attempt, first).best


def _attempt(
    problem: Problem, start: Point, tolerance: float, max_steps: Array, state: _State
) -> _State:
    first, regression, last = (
        state.attempt == kind
        for kind in (_Attempt.CLOSED, _Attempt.REGRESSION, _Attempt.CLOSED_ANYWAY)
    )
    is_open, dtype = ~first & ~last, problem.scale.dtype
    problem = dataclasses.replace(problem, implicit=first | state.is_stiff)
    scaled, point, failed = opening(problem, start, is_open, jnp.where(last, MAX_STEPS, BRIEF))
    follows = jnp.all(problem.compare(point).errors() < scaled.scale)
    skip = ~is_open & failed | first & ~follows
    horizon = jnp.where(regression, regression_horizon(dtype), 1)
    descent = Descent(
        tolerance,
        Gaps(is_open.astype(dtype), horizon.astype(dtype)),
        work_if_astray=_WORK_IF_ASTRAY,
    )
    fit = descent.minimise(scaled, point, jnp.where(skip, 0, max_steps), state.best.history)

    lead = state.best.merit(problem) - fit.merit(problem)
    best = choose(first | (lead > 0), fit, state.best)
    good = best.converged & leaves_only_noise(problem, best)
    # Two attempts that agree have found what there is to find.
    agreed = fit.converged & (abs(lead) < AGREEMENT)
    skipped_closed = state.skipped_closed | first & skip
    finished = good | agreed | regression & ~skipped_closed
    following = jnp.where(finished, jnp.int32(_Attempt.NONE), state.attempt + 1)
    is_stiff = state.is_stiff
    if type(problem.solver) is Automatic:
        look = lambda: problem.looks_stiff(
            choose(first & ~jnp.isfinite(fit.objective), point, fit.point)
        )
        is_due = ~finished & (first | (fit.objective < UNSOLVED))
        is_stiff |= is_due & lax.cond(any_in_batch(is_due), look, lambda: is_due)
    return _State(following, best._replace(history=fit.history), skipped_closed, is_stiff)
