"""What the default method does about a fit that is not to be trusted.

A fit that fails its audit is repeated with careful integration. One that is poor, or may be an
alias, is tried again from starts that are slower or faster. Such a start sees the first few
samples, and then more and more: over a short time, even a frequency has a single optimum.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import choose
from .._problem import easing
from .._problem.audit import haste, strays
from .._problem.problem import Point, Problem
from .fit import UNSOLVED, Fit, History

# The factors on all shared unknowns that give the further starts, in the order of trial.
_FACTORS = (1, 1 / 4, 4, 1 / 16, 1 / 256)
# The number of samples in the first window. Each later one has twice as many as the last.
_FIRST_SAMPLES = 4
# The least share of the samples in the first window.
_LEAST_WINDOW = 1 / 256
# The most steps of the optimiser on one window.
_WINDOW_STEPS = 30
# No further start begins after so many times `max_steps` in all.
_PATIENCE = 4
# What one unit of `haste` adds to minus twice the log likelihood when two fits are compared.
_HASTE_PENALTY = 3
# What a failed audit adds. Such a fit loses to any solution, and beats open gaps.
_STRAY_PENALTY = UNSOLVED**0.5
# A later fit must be better by this much, so that of two mirror images the first one stays.
_TIE = 0.5

Minimise = Callable[[Problem, Point, Array, History], Fit]


def audited(problem: Problem, fit: Fit, is_wanted: Array | bool = True) -> Fit:
    """Return the fit with the result of its audit, and with the penalty for that and for haste."""
    settled = fit.settle(problem)
    is_wanted = is_wanted & (fit.objective < UNSOLVED)
    failed = strays(settled, fit.point, is_wanted)
    penalty = _HASTE_PENALTY * jnp.where(is_wanted, haste(settled, fit.point), 0)
    return fit._replace(strays=failed, penalty=jnp.where(failed, _STRAY_PENALTY, penalty))


def blank_audit(fit: Fit) -> Fit:
    """Return the fit with the fields of an audit that found nothing."""
    return fit._replace(strays=jnp.array(False), penalty=jnp.zeros_like(fit.objective))


class _State(NamedTuple):
    """The best fit so far, and the descent that is due."""

    best: Fit
    is_running: Bool[Array, ""]
    factor: Int[Array, ""]  # its place in `_FACTORS`, or −1 for the given start
    window: Float[Array, ""]  # the share of the samples that it sees
    start: Point
    is_careful: Bool[Array, ""]


def with_second_look(
    minimise: Minimise,
    problem: Problem,
    start: Point,
    max_steps: Int[Array, ""],
    history: History,
    may_move: Array | bool = True,
) -> Fit:
    """Return the best audited fit. Unless it `may_move`, no other start is tried."""
    problem = dataclasses.replace(problem, is_careful=jnp.array(False))

    def advance(state: _State) -> _State:
        is_whole = state.window >= 1
        posed = dataclasses.replace(problem, is_careful=state.is_careful)
        if problem.is_direct:  # the attempts on any other problem have windows of their own
            centre = _scaled(problem, start, state.factor).unknowns
            posed = easing.windowed(easing.anchored(posed, centre, ~is_whole), state.window)
        steps = jnp.where(is_whole, max_steps, jnp.minimum(max_steps, _WINDOW_STEPS))
        fit = audited(problem, minimise(posed, state.start, steps, state.best.history), is_whole)
        is_first = (state.factor < 0) & ~state.is_careful
        is_better = is_first | is_whole & (fit.merit(problem) < state.best.merit(problem) - _TIE)
        best = choose(is_better, fit, state.best)._replace(history=fit.history)

        is_solution = fit.objective < UNSOLVED
        onward = choose(is_solution, fit.point.unknowns, state.start.unknowns)
        # Gaps that stay open are the other sign of a trace that grows again.
        assert fit.strays is not None
        is_suspect = fit.strays | is_first & (fit.objective == UNSOLVED)
        repeats = is_whole & is_suspect & ~state.is_careful
        same_start = state._replace(
            best=best,
            window=jnp.minimum(2 * state.window, 1),
            start=start._replace(unknowns=onward),
            is_careful=state.is_careful | repeats,
        )
        factor = state.factor + 1
        has_means = may_move & (factor < len(_FACTORS)) & (fit.history.steps < budget)
        next_start = _State(
            best=best,
            is_running=has_means & _is_doubtful(problem, best),
            factor=factor,
            window=_first_window(problem),
            start=_scaled(problem, start, factor),
            is_careful=state.is_careful,
        )
        return choose(~is_whole | repeats, same_start, next_start)

    # With a small `max_steps` the user asks for those steps, and for no search.
    budget = jnp.where(max_steps > _WINDOW_STEPS, history.steps + _PATIENCE * max_steps, 0)
    blank, whole = blank_audit(Fit.blank(problem, history)), jnp.ones((), problem.scale.dtype)
    first = _State(blank, jnp.array(True), jnp.int32(-1), whole, start, jnp.array(False))
    return lax.while_loop(lambda state: state.is_running, advance, first).best


def _is_doubtful(problem: Problem, fit: Fit) -> Bool[Array, ""]:
    """Return whether the fit has a solution that is poor, too hasty, or failed its audit."""
    assert fit.penalty is not None
    is_poor = fit.settle(problem).poor(fit.point).any()
    return (fit.objective < UNSOLVED) & (is_poor | (fit.penalty > 0))


def _scaled(problem: Problem, start: Point, place: Int[Array, ""]) -> Point:
    """Return the start with all free shared unknowns multiplied by one of the factors."""
    layout, shared = problem.layout, start.unknowns.shared
    factor = jnp.array(_FACTORS, shared.dtype)[jnp.clip(place, 0, len(_FACTORS) - 1)]
    scaled = factor * shared
    if layout.logs is not None:
        scaled = jnp.where(layout.logs, shared + jnp.log(factor), scaled)
    scaled = layout.constraints.clip(jnp.where(layout.constraints.free, scaled, shared))
    return start._replace(unknowns=start.unknowns._replace(shared=scaled))


def _first_window(problem: Problem) -> Float[Array, ""]:
    samples = problem.measurements.measured.any(-1).sum(0, dtype=problem.scale.dtype).max()
    window = jnp.clip(_FIRST_SAMPLES / samples, _LEAST_WINDOW, 1)
    return window if problem.is_direct else jnp.ones_like(window)
