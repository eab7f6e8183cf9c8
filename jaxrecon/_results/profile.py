"""Profile likelihood: the best objective that is left when one unknown is held off its optimum.

Each *walk* takes one unknown to one side, and fits all the others again at each step, from where
the last steps point. It steers by the *root*, the square root of the rise in the objective, which
is a straight line where the linearised errors hold.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import choose, ratio, safe_sqrt
from .._compile.tracing import compiled_at_once, map_batch
from .._formulations.choice import formulations_of
from .._formulations.linearisation import Effort, Gaps
from .._integrate.reverse_mode import transposable_advance
from .._optimise.fit import Fit
from .._optimise.fitting import Descent
from .._optimise.history import History
from .._problem.layout import Unknowns
from .._problem.problem import Point, Problem

# A walk makes at most so many fits.
_TRIALS = 80
# Each of them takes at most so many steps.
_STEPS = 100
# Each stops so many standard errors from its optimum.
_TOLERANCE = 3e-3
# A step aims to raise the root by this share of its value at the threshold (empirical).
_STRIDE = 0.25
# It may overshoot by this share.
_OVERSHOOT = 0.3
# The first step is so many standard errors long.
_FIRST_STRIDE = 0.5
# It is at most this in a logarithm, or this share of the unknown's size.
_FIRST_STEP = 0.5
# The root at an end is found to within this.
_PRECISION = 1e-3
# A step is at most so many times as long as the last.
_GROWTH = 4
# One that is rejected is cut by this factor.
_CUT = 3
# No step changes a logarithm by more than this.
_LONGEST_IN_LOG = 2.5
# An end counts as never reached so many sizes of the unknown away from the optimum.
_FAR = 1e5
# For a logarithm this is that distance.
_FAR_IN_LOG = 20
# A walk is stuck if its step has shrunk to this share of the way so far.
_STUCK = 1e-4


class Walks(NamedTuple):
    """For the shared unknowns and then the per-run ones, downwards and upwards."""

    ends: Float[Array, "all 2"]  # infinite if never reached; NaN if the fits failed before
    values: Float[Array, "all 2 trials"]  # those that were tried; NaN beyond
    rises: Float[Array, "all 2 trials"]


class _End(enum.IntEnum):
    WALKING = 0
    CROSSED = enum.auto()
    EDGE = enum.auto()  # a bound, or the last value for which the model has a solution
    NEVER = enum.auto()
    FAILED = enum.auto()


class _Direction(NamedTuple):
    index: Int[Array, ""]
    side: Float[Array, ""]
    error: Float[Array, ""]  # linearised; zero for an unknown that is left out
    goal: Float[Array, ""]  # the root at the end of the interval


class _Station(NamedTuple):
    distance: Float[Array, ""]  # from the optimum
    root: Float[Array, ""]
    point: Point


class _Walk(NamedTuple):
    before: _Station
    here: _Station
    step: Float[Array, ""]
    end: Int[Array, ""]
    trials: Int[Array, ""]
    trail: Float[Array, "trials 2"]  # distances and rises


@compiled_at_once
def walk(
    problem: Problem,
    fit: Fit,
    errors: Float[Array, " all"],
    thresholds: Float[Array, " all"],
    *,
    is_single: bool | None,
) -> Walks:
    """Make all walks in one batch, until the objective has risen by each unknown's threshold.

    `errors` are the linearised ones; an unknown whose error is zero is left out. The fits
    take the formulation that found the optimum. If `is_single` says which, only that is compiled.
    """
    count, dtype = len(errors), errors.dtype
    sides = jnp.tile(jnp.array([-1, 1], dtype), count)
    twice = lambda x: jnp.repeat(x, 2)
    directions = _Direction(
        twice(jnp.arange(count)), sides, twice(errors), twice(jnp.sqrt(thresholds))
    )
    ends, (walks, _) = _ends(problem, *lax.stop_gradient((fit, directions)), is_single=is_single)
    origins = lax.stop_gradient(_flat(fit.point.unknowns))[directions.index]
    values = origins[:, None] + sides[:, None] * walks.trail[..., 0]
    by_unknown = lambda x: x.reshape(count, 2, *x.shape[1:])
    return Walks(*map(by_unknown, (ends, values, walks.trail[..., 1])))


@eqx.filter_custom_jvp
def _ends(
    problem: Problem, fit: Fit, directions: _Direction, *, is_single: bool | None
) -> tuple[Array, tuple]:
    problem, goal = fit.settle(problem), directions.goal
    walks = map_batch(lambda direction: _walk(problem, fit, direction, is_single), directions)
    before, here = walks.before, walks.here
    last = ratio((goal - here.root) * (here.distance - before.distance), here.root - before.root)
    distances = jnp.select(
        [walks.end == _End.CROSSED, walks.end == _End.EDGE, walks.end == _End.NEVER],
        [here.distance + last, here.distance, jnp.inf],
        jnp.nan,
    )
    ends = _flat(fit.point.unknowns)[directions.index] + directions.side * distances
    return ends, (walks, walks.end == _End.CROSSED)


@_ends.def_jvp
def _(primals: tuple, tangents: tuple, *, is_single: bool | None) -> tuple[tuple, tuple]:
    """An end moves so that its rise stays. By the envelope theorem, no other unknown need move."""
    (problem, fit, directions), change = primals, tangents[0]
    ends, (walks, crossed) = result = _ends(*primals, is_single=is_single)
    moving = jax.tree.map(lambda x: x is not None, change, is_leaf=lambda x: x is None)
    varied, still = eqx.partition(problem, moving, is_leaf=lambda x: x is None)
    settled = lambda varied: fit.settle(eqx.combine(varied, still))
    centre = lambda varied: _merit_at(settled(varied), fit.point)
    centre_change = jax.jvp(centre, (varied,), (change,))[1]

    def shift(direction: tuple[Array, Point, Array]) -> Array:
        index, point, is_crossed = direction
        value = _flat(point.unknowns)[index]
        merit = lambda varied, value: _merit_at(
            _holding(settled(varied).scaled_by(point.states), index, value), point
        )
        rise = jax.jvp(lambda varied: merit(varied, value), (varied,), (change,))[1] - centre_change
        slope = jax.jvp(lambda value: merit(varied, value), (value,), (jnp.ones_like(value),))[1]
        return rise * ratio(-1.0 * is_crossed, jnp.where(is_crossed, slope, 0))

    at_centre = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(ends), *x.shape)), fit.point)
    pick = lambda a, b: jnp.where(crossed.reshape(-1, *[1] * (a.ndim - 1)), a, b)
    points = jax.tree.map(pick, walks.here.point, at_centre)
    zero: Any = lambda x: (
        jnp.zeros_like(x) if eqx.is_inexact_array(x) else np.zeros(x.shape, jax.dtypes.float0)
    )
    return result, (
        map_batch(shift, (directions.index, points, crossed)),
        jax.tree.map(zero, result[1]),
    )


def _merit_at(problem: Problem, point: Point) -> Float[Array, ""]:
    """Differentiably, with whatever the problem holds at its given value."""
    layout, noise, given = problem.layout, problem.noise, problem.start().unknowns
    free = Unknowns(layout.constraints.free, layout.per_run.free)
    unknowns = layout.feasible(jax.tree.map(jnp.where, free, point.unknowns, given))
    levels = jnp.where(np.array(noise.held), noise.levels, point.levels)
    point = point._replace(unknowns=unknowns, levels=levels)
    gaps, effort = Gaps.closed(point.levels.dtype), Effort.full(problem)
    formulation = formulations_of(problem).exact
    linear = formulation.linearise(problem, point, gaps, effort, None, transposable_advance)
    data = linear.cost
    if not formulation.fits_levels:
        data = noise.minus_twice_log_likelihood(problem.measurements, linear.costs, point.levels)
    return data + layout.penalty(unknowns)


def _walk(problem: Problem, fit: Fit, direction: _Direction, is_single: bool | None) -> _Walk:
    goal, formulations = direction.goal, formulations_of(problem)
    formulation = formulations.final or formulations.searching(
        fit.is_single if is_single is None else is_single
    )
    origin, lowest = _flat(fit.point.unknowns)[direction.index], fit.merit(problem)
    logs, layout = _flat(_logs(problem)), problem.layout
    is_log, box = logs[direction.index], layout.per_run.room(fit.point.unknowns.per_run)
    limits = layout.constraints
    shared_room = fit.point.unknowns.shared - limits.lower, limits.upper - fit.point.unknowns.shared
    below, above = (_flat(Unknowns(*pair))[direction.index] for pair in zip(shared_room, box))
    room = jnp.maximum(jnp.where(direction.side < 0, below, above), 0)
    units = Unknowns(jnp.ones_like(layout.unit), jnp.broadcast_to(problem.scale, box[0].shape))
    size = jnp.where(is_log, 1, jnp.maximum(abs(origin), _flat(units)[direction.index]))
    far = jnp.where(is_log, _FAR_IN_LOG, _FAR * size)

    def advance(now: _Walk) -> _Walk:
        before, here = now.before, now.here
        distance = jnp.clip(here.distance + now.step, 0, room)
        value = origin + direction.side * distance
        held = _holding(problem.scaled_by(here.point.states), direction.index, value)
        unknowns = _extrapolated(
            before.point.unknowns, here.point.unknowns, direction.index, value, logs
        )
        start = here.point._replace(unknowns=held.layout.feasible(unknowns))
        descent = Descent(_TOLERANCE, Gaps.closed(goal.dtype))
        found = descent.minimise(held, formulation, start, jnp.int32(_STEPS), History.empty())
        is_solved = found.is_solution & ~held.layout.violated(found.point.unknowns)
        rise = jnp.where(is_solved, found.merit(held) - lowest, jnp.inf)
        root, step = safe_sqrt(rise), distance - here.distance
        # Any fit shows that a value lies inside. Only a converged one, after a step that was not
        # too bold, shows that it lies outside.
        is_modest = root < here.root + (_STRIDE + _OVERSHOOT) * goal
        accepted = is_modest & (found.converged | (root < (1 - _STRIDE) * goal))
        before, here = choose(
            accepted, (here, _Station(distance, root, found.point)), (before, here)
        )
        is_inside = here.root < goal
        slope = ratio(here.root - before.root, here.distance - before.distance)
        aim = jnp.minimum(here.root + _STRIDE * goal, goal) - here.root
        onward = jnp.where(
            slope > 0, ratio(aim, slope), jnp.where(is_inside, jnp.inf, -abs(step) / 2)
        )
        longest = jnp.where(
            is_log, jnp.minimum(_GROWTH * abs(step), _LONGEST_IN_LOG), _GROWTH * abs(step)
        )
        is_stuck = ~accepted & (abs(step) <= _STUCK * jnp.maximum(here.distance, first))
        end = jnp.select(
            [
                abs(here.root - goal) < _PRECISION,
                is_inside & (here.distance >= room),
                is_inside & (here.distance > far),
                is_stuck & (found.converged | ~is_solved),
                is_stuck | (now.trials + 1 >= _TRIALS),
            ],
            [_End.CROSSED, _End.EDGE, _End.NEVER, _End.EDGE, _End.FAILED],
            _End.WALKING,
        )
        return _Walk(
            before=before,
            here=here,
            step=jnp.where(accepted, jnp.clip(onward, -longest, longest), step / _CUT),
            end=end.astype(jnp.int32),
            trials=now.trials + 1,
            trail=now.trail.at[now.trials].set(
                jnp.where(accepted, jnp.stack([distance, rise]), jnp.nan)
            ),
        )

    first = jnp.minimum(_FIRST_STRIDE * direction.error, _FIRST_STEP * size)
    centre = _Station(0 * goal, 0 * goal, fit.point)
    end = jnp.where(direction.error > 0, _End.WALKING, _End.FAILED).astype(jnp.int32)
    trail = jnp.full((_TRIALS, 2), jnp.nan, goal.dtype)
    begun = _Walk(centre, centre, first, end, jnp.int32(0), trail)
    return lax.while_loop(lambda now: now.end == _End.WALKING, advance, begun)


def _extrapolated(
    before: Unknowns, here: Unknowns, index: Array, value: Array, logs: Bool[Array, " all"]
) -> Unknowns:
    """Where the others will be when one has this value. Along a ridge they often follow a power
    law, as two factors of a constant product do, and a straight line would change their signs."""
    old, now = _flat(before), _flat(here)
    growth = jnp.log(ratio(now, old, -1.0))
    by_power = ~logs & jnp.isfinite(growth)
    straight = ratio(value - now[index], now[index] - old[index])
    curved = ratio(jnp.log(ratio(value, now[index], -1.0)), growth[index])
    pace = jnp.where(by_power[index] & jnp.isfinite(curved), curved, straight)
    power = now * jnp.exp(jnp.clip(pace * growth, -_LONGEST_IN_LOG, _LONGEST_IN_LOG))
    guess = jnp.where(by_power, power, now + pace * (now - old))
    return _shaped(guess.at[index].set(value), here)


def _holding(problem: Problem, index: Int[Array, ""], value: Float[Array, ""]) -> Problem:
    """With one more unknown held, at this value."""
    layout, given = problem.layout, problem.start().unknowns
    others = _shaped(jnp.arange(_flat(given).size) != index, given)
    system = layout.write(problem.system, _shaped(_flat(given).at[index].set(value), given))
    box = layout.per_run._replace(free=layout.per_run.free & others.per_run)
    layout = dataclasses.replace(layout.freeing(others.shared), per_run=box)
    return dataclasses.replace(problem, system=system, layout=layout)


def _logs(problem: Problem) -> Unknowns:
    layout, shared = problem.layout, problem.layout.is_log
    return Unknowns(
        shared, jnp.broadcast_to(jnp.array(problem.logarithmic), layout.per_run.free.shape)
    )


def _flat(unknowns: Unknowns) -> Array:
    return jnp.append(unknowns.shared, unknowns.per_run)


def _shaped(values: Array, like: Unknowns) -> Unknowns:
    count = len(like.shared)
    return Unknowns(values[:count], values[count:].reshape(like.per_run.shape))
