"""One attempt of the default method: descents on ever less eased problems, and on the true one."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import choose
from .._formulations.choice import formulations_of
from .._formulations.interface import Formulation, Opening
from .._formulations.linearisation import Gaps
from .._integrate.flow import MAX_STEPS
from .._numerics.objective import Outcome
from .._problem.problem import Point, Problem
from .._problem.verdict import Verdict
from . import easing
from .descent import COARSE
from .fit import Fit
from .fitting import BRIEF, COLUMNS, Descent
from .gap_schedule import regression_horizon
from .history import History
from .method import Attempt, Traits
from .reweighting import reweighted
from .stages import FINISHING_STAGES, STAGES, Stage

# The first window has so many samples.
_FIRST_SAMPLES = 2
# It has at least this share of them.
_LEAST_WINDOW = 1 / 512
# Each window is so many times as long as the last (empirical).
_WINDOW_GROWTH = 2**0.5
# Each prior is so many times as wide as the last.
_WIDENING = 10 / 3
# A descent with closed gaps on an eased problem takes at most so many steps.
_EASED_STEPS = 25
# A descent on an eased problem stops so many standard errors from its optimum (empirical).
_EASED_TOLERANCE = 0.1
# This is that distance in a rough attempt, and where another formulation takes over.
_ROUGH_TOLERANCE = 0.3
# A descent under a prior takes at most so many integration steps in an interval.
_EASED_SUBSTEPS = 1000


@dataclass(frozen=True)
class LevenbergMarquardt:
    """The default method of `refine`. It falls back on multiple shooting by itself.

    Args:
        tolerance: Stop when the optimum is this many standard errors away. In float32 the limit
            is about 0.01.
    """

    _: KW_ONLY
    tolerance: float = 1e-4
    traits = Traits(300, COLUMNS, tuple(STAGES.values()))

    def __post_init__(self) -> None:
        if not 0 < self.tolerance <= 0.1:
            raise ValueError(f"tolerance must be above 0 and at most 0.1, not {self.tolerance}.")

    def minimise(self, problem: Problem, attempt: Attempt, history: History) -> Fit:
        """Make one attempt for `refine`. Each of its descents may take `max_steps`."""
        formulations = formulations_of(problem, is_wary=attempt.stage.must_follow)
        formulation, final = formulations.searching(attempt.stage.is_single), formulations.final
        if final is None:
            return _continued(problem, formulation, attempt, _Goal(self.tolerance), history)
        goal = _Goal(_ROUGH_TOLERANCE, final.width)
        near = _continued(problem, formulation, attempt, goal, history)
        return _taken_over(near.settle(problem), final, attempt, near, self.tolerance)


@dataclass(frozen=True)
class Finishing(LevenbergMarquardt):
    """The default method, with only the attempts that a start next to the optimum needs."""

    traits = LevenbergMarquardt.traits._replace(stages=tuple(FINISHING_STAGES.values()))


class _Goal(NamedTuple):
    """Where a continuation ends."""

    tolerance: float
    width: float = 0.0  # of open gaps, if another formulation is to take over there


class _Easing(NamedTuple):
    """How the next descent differs from one on the true problem."""

    is_first: Bool[Array, ""]
    window: Float[Array, ""]  # the share of the samples that it sees
    spread: Float[Array, ""]  # of the prior; infinite for none

    def lessened(self, stage: Stage) -> "_Easing":
        """Return the next one: with a longer window, or else with a wider prior, or with none."""
        is_kept = (self.window < 1) | self.is_first & stage.fits_outputs_first
        wider = jnp.where(self.spread < stage.last_spread, _WIDENING * self.spread, jnp.inf)
        window = jnp.minimum(_WINDOW_GROWTH * self.window, 1)
        return _Easing(jnp.array(False), window, jnp.where(is_kept, self.spread, wider))


class _State(NamedTuple):
    fit: Fit
    easing: _Easing
    is_running: Bool[Array, ""]

    @property
    def misfit(self) -> Float[Array, ""]:
        """How far the squared residuals exceed their levels. The data count for that much less."""
        return jnp.where(self.easing.is_first, 1, jnp.fmax(self.fit.costs.excess, 1))


def _continued(
    problem: Problem, formulation: Formulation, attempt: Attempt, goal: _Goal, history: History
) -> Fit:
    """Return the fit at the end of the continuation."""
    stage, dtype = attempt.stage, problem.scale.dtype
    samples = problem.measurements.measured.any(-1).sum(0, dtype=dtype).max()
    window = jnp.clip(_FIRST_SAMPLES / samples, _LEAST_WINDOW, 1)
    window = jnp.where(stage.grows_window, window, 1)
    start = problem.start()._replace(unknowns=attempt.origin.unknowns)
    blank = Fit.blank(problem, formulation, history)._replace(point=start)

    def advance(state: _State) -> _State:
        now = state.easing
        is_open = now.is_first & stage.opens_gaps
        is_last = (now.window == 1) & jnp.isinf(now.spread) & (~is_open | problem.measures_states)
        is_last |= is_open & (goal.width > 0)
        fit = _descended(problem, formulation, attempt, state, is_last, goal)
        fit = fit._replace(work=state.fit.work + fit.work, load=state.fit.load + fit.load)
        return _State(fit, now.lessened(stage), ~is_last & jnp.isfinite(fit.objective))

    spread = jnp.asarray(stage.first_spread, dtype)
    first = _State(blank, _Easing(jnp.array(True), window, spread), jnp.array(True))
    fit = lax.while_loop(lambda state: state.is_running, advance, first).fit
    # A rough fit must not pass for a finished one.
    is_rough = stage.is_rough & fit.has_ended
    outcome = jnp.where(is_rough, jnp.int32(Outcome.OUT_OF_STEPS), fit.outcome)
    return fit._replace(outcome=outcome, is_single=jnp.asarray(stage.is_single))


def _descended(
    problem: Problem,
    formulation: Formulation,
    attempt: Attempt,
    state: _State,
    is_last: Bool[Array, ""],
    goal: _Goal,
) -> Fit:
    """Return the fit after one descent, in the unknowns of the true problem."""
    stage, now, last = attempt.stage, state.easing, state.fit
    is_open = now.is_first & stage.opens_gaps
    true = dataclasses.replace(problem, scale=last.scale, noise=problem.noise.standing_in(is_open))
    posed, start = _eased(true, attempt, state) if attempt.is_eased else (true, last.point)
    descent = _descent(stage, state, is_last, goal)
    start, scale, failed = _opening(posed, formulation, stage, now, start, descent)

    steps = jnp.where(is_last | is_open, stage.most_steps, _EASED_STEPS)
    steps = jnp.where(failed, 0, jnp.minimum(steps, attempt.max_steps)).astype(jnp.int32)

    def minimise(posed: Problem, start: Point, history: History) -> Fit:
        return descent.minimise(posed, formulation, start, steps, history)

    posed = dataclasses.replace(posed, scale=scale)
    fit = reweighted(minimise, posed, start, last, is_last & (goal.width == 0))
    if not attempt.is_eased:
        return fit
    return fit._replace(point=easing.translated(fit.point, posed, true))


def _eased(problem: Problem, attempt: Attempt, state: _State) -> tuple[Problem, Point]:
    """Return the problem of the next descent, and the last point in its unknowns."""
    is_first, window, spread = state.easing
    eased = easing.with_prior(problem, attempt.origin, spread / state.misfit**0.5)
    eased = easing.windowed(eased, window)
    is_held = is_first & attempt.stage.fits_outputs_first & problem.dynamic
    eased = dataclasses.replace(eased, layout=eased.layout.freeing(~is_held))
    start = easing.translated(state.fit.point, problem, eased)
    return eased, start._replace(levels=jnp.maximum(start.levels, eased.noise.floor))


def _descent(stage: Stage, state: _State, is_last: Bool[Array, ""], goal: _Goal) -> Descent:
    """Return the settings of the next descent."""
    now, dtype = state.easing, state.easing.window.dtype
    is_open = now.is_first & stage.opens_gaps
    horizon = jnp.where(is_open & stage.is_regression, regression_horizon(dtype), 1)
    tolerance = jnp.where(is_last, goal.tolerance, _EASED_TOLERANCE)
    tolerance = jnp.where(stage.is_rough, _ROUGH_TOLERANCE * state.misfit**0.5, tolerance)
    substeps = jnp.where(jnp.isinf(now.spread), stage.most_substeps, _EASED_SUBSTEPS)
    return Descent(
        tolerance=tolerance.astype(dtype),
        gaps=Gaps(jnp.asarray(is_open, dtype), horizon.astype(dtype)),
        last_width=goal.width,
        accuracy=jnp.where(is_last & (goal.width == 0), stage.accuracy, COARSE).astype(dtype),
        max_substeps=substeps.astype(jnp.int32),
        must_follow=stage.must_follow,
    )


def _opening(
    problem: Problem,
    formulation: Formulation,
    stage: Stage,
    now: _Easing,
    start: Point,
    descent: Descent,
) -> Opening:
    """Return the start with the states that the next descent begins with."""
    # Gaps that have closed keep their states, since a shot may stray from a sensitive solution.
    keeps_states = ~now.is_first & stage.opens_gaps
    is_brief = (descent.gaps.width > 0) | stage.must_follow
    steps = jnp.where(is_brief, jnp.minimum(BRIEF, descent.max_substeps), descent.max_substeps)
    opening = formulation.trajectory(problem, start, descent.gaps, steps * ~keeps_states)
    kept = Opening(start, problem.scaled_by(start.states).scale, jnp.array(False))
    return choose(keeps_states, kept, opening)


def _taken_over(
    problem: Problem, final: Formulation, attempt: Attempt, near: Fit, tolerance: float
) -> Fit:
    """Return the fit that the final formulation reaches from the end of a continuation."""
    closed = Gaps.closed(near.scale.dtype)
    start, scale, failed = final.trajectory(problem, near.point, closed, jnp.int32(MAX_STEPS))
    failed |= attempt.stage.must_follow & ~Verdict.at(problem, near.point).follows()
    steps = jnp.where(jnp.isfinite(near.objective) & ~failed, attempt.max_steps, 0)

    def minimise(problem: Problem, start: Point, history: History) -> Fit:
        return Descent(tolerance, closed).minimise(problem, final, start, steps, history)

    problem = dataclasses.replace(problem, scale=scale)
    return reweighted(minimise, problem, start, Fit.blank(problem, final, near.history))
