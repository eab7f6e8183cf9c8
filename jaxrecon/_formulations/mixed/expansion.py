"""The predictions of each run, with their derivatives by its own unknowns and the shared ones.

As states, the effects would make each step of the integrator many times dearer. So here they are
constant inputs instead, and the sensitivity to a median gives that to its effect as well.

The *inner* unknowns of a run, on the axis `w`, are its first states if any of those is fitted, and
then its effects. The axis `z` has those, and then the shared unknowns without the variation.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._data.schedule import Schedule
from ..._integrate.flow import Control, advance
from ..._integrate.shot import Directions, Shot, shot
from ..._numerics.linalg import matmul
from ..._problem.layout import Unknowns
from ..._problem.problem import Problem
from ..._system.effects import Effects
from ..._system.expression import Apply, Symbol, substitute
from ..._system.system import System

# From so many runs on, steps that are written out save more than they cost to compile (empirical).
_MANY_RUNS = 64
# At most so many runs take their steps together, which keeps their arrays in the cache (empirical).
_BLOCK = 128


class Expansion(NamedTuple):
    """The predictions are one and their slopes zero where nothing was measured."""

    predicted: Float[Array, "m r c"]
    slopes: Float[Array, "m r c z"]
    path: Shot  # without the effects, and with sensitivities along `z`


def effects_of(problem: Problem) -> Effects:
    assert problem.system.effects is not None
    return problem.system.effects


def inner_of(problem: Problem) -> slice:
    """Return where the inner unknowns lie among the states."""
    size = len(problem.scale)
    return slice(0 if problem.layout.fits_runs else size - effects_of(problem).size, size)


def expanded(
    problem: Problem,
    unknowns: Unknowns,
    control: Control,
    integrator: Callable,
    wanted: Bool[Array, " r"] | None = None,
) -> Expansion:
    """Return the predictions and their first derivatives, which are right in the `wanted` runs."""
    effects, size = effects_of(problem), len(problem.scale) - effects_of(problem).size
    system = _without_effects(problem.layout.write(problem.system, unknowns), problem.schedule)
    is_hot = len(unknowns.per_run) >= _MANY_RUNS and integrator is advance
    system = dataclasses.replace(system, field=dataclasses.replace(system.field, is_hot=is_hot))
    schedule = _with_effects(problem.schedule, effects, unknowns.per_run)
    parameters, leading = system.field.parameters, size * problem.layout.fits_runs
    moving = np.flatnonzero(system.moves_states) if system.moves_states.any() else np.arange(1)
    directions = Directions.of(problem.solver, problem.layout.fits_runs, moving)  # pyright: ignore
    phases = tuple(x._replace(kept=tuple(y[:size] for y in x.kept)) for x in problem.steady_states)
    tolerance = jax.tree.map(lambda x: x[:size] if jnp.ndim(x) else x, control.tolerance)
    control = control._replace(tolerance=tolerance)
    wanted = jnp.ones(len(unknowns.per_run), bool) if wanted is None else wanted
    lengths = jnp.where(wanted[None], schedule.intervals.length, 0)
    solved = system, schedule._replace(intervals=schedule.intervals._replace(length=lengths))
    solve = lambda system, schedule, control: shot(
        system, schedule, phases, control, problem.solver, directions, integrator
    )
    is_whole = len(wanted) <= _BLOCK or bool(phases)
    path = solve(*solved, control) if is_whole else _in_blocks(solve, *solved, control, wanted)
    carried = path.sensitivities[..., size * directions.by_start - leading :]

    def seen(shift: Float[Array, " d"]) -> tuple[tuple[Array, Array], Array]:
        states = path.states + matmul(carried, jnp.append(shift[:leading], shift[leading:][moving]))
        field = system.field.with_parameters(parameters + shift[leading:])
        where = schedule.intervals.start, states, schedule.intervals.inputs
        predicted = dataclasses.replace(system, field=field).observe(*where)
        return (predicted, states), predicted

    def along_z(slopes: Float[Array, "m r a d"]) -> Float[Array, "m r a z"]:
        by_start, by_parameter = jnp.split(slopes, [leading], -1)
        medians, lead = np.array(effects.medians), (None,) * 3
        factors = jnp.where(np.array(effects.logs), parameters[medians], 1)
        by_shared = by_parameter * problem.layout.slopes(unknowns)[: len(parameters)][lead]
        return jnp.concatenate(
            [by_start, by_parameter[..., medians] * factors[lead], by_shared], -1
        )

    origin = jnp.zeros(leading + len(parameters), parameters.dtype)
    (slopes, sensitivities), predicted = jax.jacfwd(seen, has_aux=True)(origin)
    measured = problem.measurements.measured
    return Expansion(
        predicted=jnp.where(measured, predicted, 1),
        slopes=jnp.where(measured[..., None], along_z(slopes), 0),
        path=path._replace(sensitivities=along_z(sensitivities)),
    )


def with_bends(
    problem: Problem, unknowns: Unknowns, control: Control, integrator: Callable
) -> tuple[Expansion, Float[Array, "m r c z w"]]:
    """Return the expansion, and the derivatives of its slopes by the inner unknowns."""
    inner = inner_of(problem)

    def slopes(shift: Float[Array, " w"]) -> tuple[Array, Expansion]:
        per_run = unknowns.per_run + jnp.pad(shift, (inner.start, 0))[None]
        found = expanded(problem, unknowns._replace(per_run=per_run), control, integrator)
        return found.slopes, found

    bends, found = jax.jacfwd(slopes, has_aux=True)(jnp.zeros_like(problem.scale[inner]))
    return found, jnp.where(jnp.isfinite(bends), bends, 0)


def _in_blocks(
    solve: Callable[[System, Schedule, Control], Shot],
    system: System,
    schedule: Schedule,
    control: Control,
    wanted: Bool[Array, " r"],
) -> Shot:
    """Solve block by block. The wanted runs come first, so that the last blocks take no steps."""
    order, count = jnp.argsort(~wanted), math.ceil(len(wanted) / _BLOCK)

    def one(runs: Int[Array, " block"]) -> Shot:
        part, first_step = jax.tree.map(lambda x: x[..., runs], (schedule, control.first_step))
        own = {"initial_state": system.initial_state, "by_formula": system.by_formula}
        started = dataclasses.replace(system, **jax.tree.map(lambda x: x[runs], own))
        return solve(started, part, control._replace(first_step=first_step))

    found = lax.map(one, jnp.pad(order, (0, -len(order) % count), "edge").reshape(count, -1))
    joined = lambda x: x.swapaxes(0, 1).reshape(x.shape[1], -1, *x.shape[3:])[:, jnp.argsort(order)]
    states, sensitivities, first_step = map(
        joined, (found.states, found.sensitivities, found.first_step)
    )
    return Shot(states, sensitivities, found.failed.any(), found.steps.max(0), first_step)


def _without_effects(system: System, schedule: Schedule) -> System:
    """Return the system that reads η, or exp(η), from inputs after those of the schedule."""
    effects, field, inputs = system.effects, system.field, len(schedule.intervals.inputs)
    assert effects is not None
    size, table = len(field.known) - effects.size, {}
    for place, is_log in enumerate(effects.logs):
        state = Symbol(f"y{size + place}")
        table[Apply("exp", (state,)) if is_log else state] = Symbol(f"u{inputs + place}")
    rewritten: Any = lambda parts: tuple(part and substitute(part, table) for part in parts)
    field = dataclasses.replace(
        field,
        coefficients=field.coefficients[:size],
        parameters=field.parameters[: -effects.variation_size],
        known=rewritten(field.known[:size]),
        pace=rewritten([field.pace])[0],
    )
    by_formula = None if system.by_formula is None else system.by_formula[:, :size]
    formulas, observed = rewritten(system.formulas[:size]), rewritten(system.observed)
    return System(field, system.initial_state[:, :size], by_formula, formulas, observed)


def _with_effects(schedule: Schedule, effects: Effects, per_run: Float[Array, "r n"]) -> Schedule:
    """Return the schedule of the system without the effects."""
    own, logs = per_run[:, -effects.size :], np.array([effects.logs])
    values = jnp.where(logs, jnp.exp(jnp.where(logs, own, 0)), own).T
    values = jnp.broadcast_to(values[:, None], (effects.size, *schedule.knots.shape))
    intervals = schedule.intervals.for_states(per_run.shape[1] - effects.size)
    return schedule._replace(intervals=intervals.with_inputs(values))
