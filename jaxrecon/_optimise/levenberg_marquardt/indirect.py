"""The attempts on a problem whose data cannot simply be taken for its states.

Open gaps then have little to hold on to, and a poor start wanders off. So the searching attempts
work on an eased problem (see `easing`), and a last descent finishes each on the true one.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import choose
from ..._integrate.flow import MAX_STEPS
from ..._problem import easing
from ..._problem.comparison import MOSTLY
from ..._problem.problem import Point, Problem
from ..._problem.shooting import Gaps
from ..fit import UNSOLVED, Fit, History
from ..rollouts import opening
from .descent import BRIEF, Descent
from .gap_schedule import regression_horizon
from .stopping import AGREEMENT, leaves_only_noise

# Empirical.
_FIRST_SAMPLES, _LEAST_WINDOW, _WINDOW_GROWTH, _WINDOW_STEPS = 2, 1 / 512, 2**0.5, 10
_SEARCH_TOLERANCE, _SEARCH_SUBSTEPS = 0.1, 500
_AGREEMENT_PER_VALUE = 1e-3  # in the objective, which on long data has many tiny optima
_RESCALE = 100  # a change in the scale of a state after which its tolerances are set again


class _Attempt(enum.IntEnum):
    SHOT = 0  # by single shooting, if the start already follows the data
    GROWING = enum.auto()  # on the first samples, and then on more and more
    OPEN = enum.auto()  # by multiple shooting
    REGRESSION = enum.auto()  # as for a direct problem, if some state is measured
    SHOT_ANYWAY = enum.auto()  # if the first was skipped
    NONE = enum.auto()


class _Stage(NamedTuple):
    """One descent of an attempt."""

    attempt: Int[Array, ""]
    window: Float[Array, ""]  # the share of the samples that it sees
    is_finish: Bool[Array, ""]
    start: Point

    def searches(self, *attempts: _Attempt) -> Bool[Array, ""]:
        return jnp.isin(self.attempt, jnp.array(attempts)) & ~self.is_finish


class _State(NamedTuple):
    stage: _Stage
    best: Fit
    skipped_shot: Bool[Array, ""]


def minimise(
    problem: Problem, start: Point, tolerance: float, max_steps: Int[Array, ""], history: History
) -> Fit:
    """Each descent may take `max_steps`."""
    start = start._replace(unknowns=problem.layout.feasible(start.unknowns))
    stage = _opening_stage(problem, start, jnp.int32(_Attempt.SHOT))
    first = _State(stage, Fit.blank(problem, history), jnp.array(False))
    going = lambda state: (state.stage.attempt < _Attempt.NONE) & (max_steps > 0)
    advance = lambda state: _advance(problem, start, tolerance, max_steps, state)
    return lax.while_loop(going, advance, first).best


def _advance(
    problem: Problem, start: Point, tolerance: float, max_steps: Array, state: _State
) -> _State:
    stage, best = state.stage, state.best
    fit, is_rescaled, skipped = _descend(problem, start, stage, tolerance, max_steps, best.history)
    is_first = stage.searches(_Attempt.SHOT)
    goes_on = ~stage.is_finish & jnp.isfinite(fit.objective) & (~is_first | is_rescaled)
    window = jnp.minimum(_WINDOW_GROWTH * stage.window, 1)
    onward = _Stage(stage.attempt, window, stage.window == 1, fit.point)

    lead = best.merit(problem) - fit.merit(problem)
    # Of two mirrored solutions, the earlier one is nearer to the start.
    best = choose(~goes_on & (lead > AGREEMENT), fit, best)._replace(history=fit.history)
    # Attempts can agree on a local optimum too, but that seldom explains much.
    unexplained = problem.noise.tamed(problem.compare(best.point), best.point.levels).unexplained()
    margin = jnp.maximum(AGREEMENT, _AGREEMENT_PER_VALUE * problem.measurements.counts.sum())
    agreed = fit.converged & (abs(lead) < margin) & jnp.all(unexplained < MOSTLY)
    skipped_shot = state.skipped_shot | is_first & skipped
    # All searching attempts fit locally at first, so their agreement spares no plain shot.
    following = jnp.maximum(stage.attempt + 1, agreed * _Attempt.SHOT_ANYWAY.value)
    following += (following == _Attempt.REGRESSION) & ~problem.seen.any()
    following += (following == _Attempt.SHOT_ANYWAY) & ~skipped_shot
    is_good = best.converged & leaves_only_noise(problem, best)
    following = jnp.where(is_good, _Attempt.NONE, following).astype(jnp.int32)
    stage = choose(goes_on, onward, _opening_stage(problem, start, following))
    return _State(stage, best, skipped_shot)


def _opening_stage(problem: Problem, start: Point, attempt: Int[Array, ""]) -> _Stage:
    samples = problem.measurements.measured.any(-1).sum(0, dtype=problem.scale.dtype).max()
    window = jnp.clip(_FIRST_SAMPLES / samples, _LEAST_WINDOW, 1)
    return _Stage(
        attempt, jnp.where(attempt == _Attempt.GROWING, window, 1), jnp.array(False), start
    )


def _descend(
    problem: Problem,
    start: Point,
    stage: _Stage,
    tolerance: float,
    max_steps: Array,
    history: History,
) -> tuple[Fit, Bool[Array, ""], Bool[Array, ""]]:
    """The fit in the problem's terms, whether it outgrew its scales, and whether it was skipped."""
    dtype, is_first = problem.scale.dtype, stage.searches(_Attempt.SHOT)
    is_open = stage.searches(_Attempt.OPEN, _Attempt.REGRESSION)
    is_eased = stage.searches(_Attempt.GROWING, _Attempt.OPEN)
    posed = easing.windowed(easing.tethered(problem, start.unknowns, is_eased), stage.window)
    posed = dataclasses.replace(posed, noise=posed.noise.standing_in(is_open))
    posed = choose(stage.is_finish, posed.scaled_by(stage.start.states), posed)
    origin = easing.translated(stage.start, problem, posed)
    origin = origin._replace(levels=jnp.maximum(origin.levels, posed.noise.floor))
    substeps = jnp.where(is_eased | is_open | is_first, BRIEF, MAX_STEPS)
    scaled, point, failed = opening(posed, origin, is_open, substeps)
    scaled, point = choose(is_open, easing.at_rest(scaled, point), (scaled, point))
    # If a solution is so sensitive that a shot strays from it, only multiple shooting can finish.
    strays = jnp.any(
        abs(point.states - origin.states) > posed.state_units(origin.levels)[None, None]
    )
    keeps_states = stage.is_finish & (failed | strays) & (stage.attempt >= _Attempt.OPEN)
    scaled, point = choose(keeps_states, (posed, origin), (scaled, point))
    scaled = dataclasses.replace(scaled, shoots=~is_open & ~keeps_states)

    comparison = scaled.noise.tamed(scaled.compare(point), point.levels)
    skipped = scaled.shoots & failed | is_first & ~jnp.all(comparison.errors() < scaled.noise.scale)
    steps = jnp.where(
        stage.searches(_Attempt.GROWING), jnp.minimum(max_steps, _WINDOW_STEPS), max_steps
    )
    horizon = jnp.where(stage.searches(_Attempt.REGRESSION), regression_horizon(dtype), 1)
    descent = Descent(
        tolerance=jnp.where(is_eased, _SEARCH_TOLERANCE, tolerance),
        gaps=Gaps(is_open.astype(dtype), horizon.astype(dtype)),
        max_substeps=jnp.where(is_eased, _SEARCH_SUBSTEPS, MAX_STEPS).astype(jnp.int32),
    )
    fit = descent.minimise(scaled, point, jnp.where(skipped, 0, steps), history)
    change = jnp.abs(jnp.log(scaled.scaled_by(fit.point.states).scale / scaled.scale)).max()
    is_rescaled = (change > jnp.log(_RESCALE)) & (fit.objective < UNSOLVED)
    return fit._replace(point=easing.translated(fit.point, posed, problem)), is_rescaled, skipped
