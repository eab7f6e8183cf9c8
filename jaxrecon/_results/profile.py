"""Profile likelihood: the best objective that is left when one unknown is held off its optimum.

Each walk takes one unknown to one side, and starts each fit from where the last steps point.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import ratio
from .._compile.tracing import compiled_at_once, map_batch
from .._formulations.choice import formulations_of
from .._formulations.linearisation import Effort, Gaps
from .._integrate.reverse_mode import transposable_advance
from .._optimise.fit import Fit
from .._problem.layout import Unknowns
from .._problem.problem import Point, Problem
from .walking import (
    FAR,
    FAR_IN_LOG,
    LONGEST_IN_LOG,
    Course,
    Outcome,
    Station,
    Walk,
    first_step,
    refitted,
    walked,
)


class Walks(NamedTuple):
    """For the shared unknowns and then the per-run ones, downwards and upwards."""

    ends: Float[Array, "all 2"]  # infinite if never reached; NaN if the fits failed before
    values: Float[Array, "all 2 trials"]  # those that were tried; NaN beyond
    rises: Float[Array, "all 2 trials"]


class _Direction(NamedTuple):
    index: Int[Array, ""]
    side: Float[Array, ""]
    error: Float[Array, ""]  # linearised; zero for an unknown that is left out
    goal: Float[Array, ""]  # the root at the end of the interval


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
    ends = _flat(fit.point.unknowns)[directions.index] + directions.side * walks.distance_to(goal)
    return ends, (walks, walks.has_crossed)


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


def _walk(problem: Problem, fit: Fit, direction: _Direction, is_single: bool | None) -> Walk:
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
    far = jnp.where(is_log, FAR_IN_LOG, FAR * size)

    def attempt(before: Station, here: Station, distance: Float[Array, ""]) -> Outcome:
        value = origin + direction.side * distance
        held = _holding(problem.scaled_by(here.point.states), direction.index, value)
        unknowns = _extrapolated(
            before.point.unknowns, here.point.unknowns, direction.index, value, logs
        )
        start = here.point._replace(unknowns=held.layout.feasible(unknowns))
        found = refitted(held, formulation, start)
        is_solved = found.is_solution & ~held.layout.violated(found.point.unknowns)
        rise = jnp.where(is_solved, found.merit(held) - lowest, jnp.inf)
        return Outcome(found.point, distance, rise, found.converged)

    first, longest = first_step(direction.error, size), jnp.where(is_log, LONGEST_IN_LOG, jnp.inf)
    return walked(fit.point, Course(goal, first, room, far, longest, direction.error > 0), attempt)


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
    power = now * jnp.exp(jnp.clip(pace * growth, -LONGEST_IN_LOG, LONGEST_IN_LOG))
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
