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
from .stages import STAGES, Stage

# The first window has so many samples.
_FIRST_SAMPLES = 2
# It has at least this share of them.
_LEAST_WINDOW = 1 / 512
# Each window is so many times as long as the last (empirical).
_WINDOW_GROWTH = 2**0.5
# A descent on a window takes at most so many steps.
_WINDOW_STEPS = 10
# Each prior is so many times as wide as the last.
_WIDENING = 10 / 3
# A descent with closed gaps under such a prior takes at most so many steps.
_PRIOR_STEPS = 25
# A descent on an eased problem stops so many standard errors from its optimum (empirical).
_EASED_TOLERANCE = 0.1
# This is that distance in a rough attempt, and where another formulation takes over.
_ROUGH_TOLERANCE = 0.3
# Under a prior, it takes at most so many integration steps in an interval.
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
            return _continued(problem, formulation, attempt, self.tolerance, None, history)
        near = _continued(problem, formulation, attempt, _ROUGH_TOLERANCE, final.width, history)
        problem, closed = near.settle(problem), Gaps.closed(near.scale.dtype)
        start, scale, failed = final.trajectory(problem, near.point, closed, jnp.int32(MAX_STEPS))
        failed |= attempt.stage.must_follow & ~Verdict.at(problem, near.point).follows()
        steps = jnp.where(jnp.isfinite(near.objective) & ~failed, attempt.max_steps, 0)
        problem = dataclasses.replace(problem, scale=scale)
        descent = Descent(self.tolerance, closed)
        minimise = lambda problem, *rest: descent.minimise(problem, final, rest[0], steps, rest[1])
        return reweighted(minimise, problem, start, Fit.blank(problem, final, near.history))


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


def _continued(
    problem: Problem,
    formulation: Formulation,
    attempt: Attempt,
    tolerance: float,
    last_width: float | None,
    history: History,
) -> Fit:
    """Return the fit at the end of the continuation. Open gaps narrow down to any `last_width`."""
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
        is_last |= is_open & (last_width is not None)
        fit = _descended(
            problem, formulation, attempt, state, is_last, tolerance, last_width or 0.0
        )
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
    tolerance: float,
    last_width: float,
) -> Fit:
    """Return the fit after one descent, in the unknowns of the true problem."""
    stage, (is_first, window, spread), last = attempt.stage, state.easing, state.fit
    is_open, dtype = is_first & stage.opens_gaps, window.dtype
    # Where the residuals are far larger than their noise levels, the data count for that much less.
    misfit = jnp.where(
        is_first, 1, jnp.fmax(last.costs.scatter.sum() / last.costs.expected.sum(), 1)
    )
    true = dataclasses.replace(problem, scale=last.scale, noise=problem.noise.standing_in(is_open))
    posed, start = true, last.point
    if attempt.is_eased:
        posed = easing.windowed(
            easing.with_prior(true, attempt.origin, spread / misfit**0.5), window
        )
        is_held = is_first & stage.fits_outputs_first & problem.dynamic
        posed = dataclasses.replace(posed, layout=posed.layout.freeing(~is_held))
        start = easing.translated(start, true, posed)
        start = start._replace(levels=jnp.maximum(start.levels, posed.noise.floor))

    horizon = jnp.where(is_open & stage.is_regression, regression_horizon(dtype), 1)
    gaps = Gaps(jnp.asarray(is_open, dtype), horizon.astype(dtype))
    substeps = jnp.where(jnp.isinf(spread), stage.most_substeps, _EASED_SUBSTEPS).astype(jnp.int32)
    # Gaps that have closed keep their states, since a shot may stray from a sensitive solution.
    keeps_states = ~is_first & stage.opens_gaps
    shot_steps = jnp.where(is_open | stage.must_follow, jnp.minimum(BRIEF, substeps), substeps)
    opening = formulation.trajectory(posed, start, gaps, shot_steps * ~keeps_states)
    kept = Opening(start, posed.scaled_by(start.states).scale, jnp.array(False))
    start, scale, failed = choose(keeps_states, kept, opening)

    steps = jnp.where(
        window < 1, _WINDOW_STEPS, jnp.where(is_open, attempt.max_steps, _PRIOR_STEPS)
    )
    steps = jnp.minimum(jnp.where(is_last | is_open, stage.most_steps, steps), attempt.max_steps)
    tolerance = jnp.where(is_last, tolerance, _EASED_TOLERANCE)  # pyright: ignore
    descent = Descent(
        tolerance=jnp.where(stage.is_rough, _ROUGH_TOLERANCE * misfit**0.5, tolerance).astype(
            dtype
        ),
        gaps=gaps,
        last_width=last_width,
        accuracy=jnp.where(is_last & (last_width == 0), stage.accuracy, COARSE).astype(dtype),
        max_substeps=substeps,
        must_follow=stage.must_follow,
    )
    steps = jnp.where(failed, 0, steps).astype(jnp.int32)

    def minimise(posed: Problem, start: Point, history: History) -> Fit:
        return descent.minimise(posed, formulation, start, steps, history)

    posed, settles = dataclasses.replace(posed, scale=scale), is_last & (last_width == 0)
    fit = reweighted(minimise, posed, start, last, settles)
    return (
        fit._replace(point=easing.translated(fit.point, posed, true)) if attempt.is_eased else fit
    )
