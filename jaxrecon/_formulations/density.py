"""The log likelihood of a problem at its own values, with no optimiser inside.

It has derivatives of any mode and order. They come from the sensitivities of the integrator.
Reverse mode could pass neither its loops, nor a formula that is undefined between the samples.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._integrate.flow import MAX_STEPS, Control
from .._integrate.shot import Directions, Shot, accurate_shot, shot
from .._integrate.tolerance import DEPTH
from .._numerics.forward_mode import through_forward_mode
from .._numerics.linalg import matmul
from .._problem.comparison import Comparison, compare
from .._problem.layout import Box, Unknowns
from .._problem.noise import Noise
from .._problem.problem import FINE, Problem
from .._problem.relative_noise import least_size
from .linearisation import Effort, Gaps
from .marginal import Marginal
from .mixed.expansion import effects_of
from .mixed.formulation import MixedEffects
from .mixed.modes import modes, stepped
from .multiple import MultipleShooting

# The relative error of a step in an exact solution.
_EXACT_ERROR = 1e-9
# Under process noise, the states are smoothed along themselves at most so often.
_SMOOTHINGS = 30
# They have settled when the square of their correction, in noise levels, is below this.
_SETTLED = 1e-8


class NoiseSizes(NamedTuple):
    """The spread of a value with the prediction y is hypot(constant · shape, share · y).

    The shape is that of the data's `sigma`, or else one.
    """

    constant: Float[Array, "#r c"]
    share: Float[Array, " c"]
    diffusion: Float[Array, " n"] | None = None  # of the process noise, if the problem has any


class _Seen(NamedTuple):
    """What a solution gives where something was measured."""

    predicted: Float[Array, "m r c"]
    factors: Float[Array, "m r c"] | None  # as in `Comparison`
    failed: Float[Array, ""]  # one or zero


def log_likelihood(
    problem: Problem, sizes: NoiseSizes | None = None, *, accuracy: float = FINE
) -> Float[Array, ""]:
    """Return it for noise of these sizes, or without them for the problem's own levels.

    Where the model cannot be solved or cannot give the data, it is −∞ and its derivatives are zero.
    `accuracy` is the error of an integration step in noise levels. Zero asks for the least.
    Random effects count as the system has them.
    """
    problem = dataclasses.replace(problem, noise=problem.noise.exact())
    if problem.diffusing:
        value = through_forward_mode(lambda given: _marginal(*given))((problem, sizes))
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)
    seen = _seen(_for_solving(problem, sizes), accuracy=accuracy)
    is_finite = jnp.isfinite(_density(*lax.stop_gradient((problem, sizes, seen))))
    is_finite &= seen.failed == 0
    guard = lambda x: (
        jnp.where(is_finite, x, lax.stop_gradient(x)) if eqx.is_inexact_array(x) else x
    )
    return jnp.where(is_finite, _density(*jax.tree.map(guard, (problem, sizes, seen))), -jnp.inf)


def marginal_log_likelihood(problem: Problem, sizes: NoiseSizes) -> Float[Array, ""]:
    """Return it with the random effects integrated out, or −∞ where that fails."""
    value = through_forward_mode(lambda given: _mixed(*given))((problem, sizes))
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def _mixed(problem: Problem, sizes: NoiseSizes) -> Float[Array, ""]:
    box, noise, data = problem.layout.per_run, problem.noise, problem.measurements
    is_effect = np.arange(len(problem.scale)) >= len(problem.scale) - effects_of(problem).size
    layout = dataclasses.replace(
        problem.layout, per_run=Box(box.free & is_effect[None]), fits_runs=False
    )
    least = least_size(problem.experiments) * np.array(noise.relative)
    squares = sizes.constant**2 + ((sizes.share * least) ** 2)[None]
    whole = squares + ((sizes.share * noise.typical) ** 2)[None]
    noise = noise.given(data, jnp.sqrt(whole)[None] * (1 if data.sigma is None else noise.shape))
    problem = dataclasses.replace(problem, layout=layout, noise=noise)
    point = problem.start()._replace(evenness=squares[0] / whole[0])
    formulation, gaps = MixedEffects(), Gaps.closed(problem.scale.dtype)
    held, start = lax.stop_gradient((problem, point))
    scale = formulation.trajectory(held, start, gaps, jnp.int32(MAX_STEPS)).scale
    problem, held = (dataclasses.replace(x, scale=scale) for x in (problem, held))
    effort = Effort.full(held)
    control = Control(
        held.tolerance(held.state_units(start.levels), FINE),
        effort.steps,
        jnp.ones_like(held.schedule.knots),
    )
    found = point.unknowns._replace(per_run=modes(held, start, control, effort.accuracy)[0])

    def newton(unknowns: Unknowns, _: None) -> tuple[Unknowns, Array]:
        linear = formulation.linearise(problem, point._replace(unknowns=unknowns), gaps, effort)
        onward = stepped(problem, unknowns, linear.filtered.newton.step)
        return onward, jnp.where(linear.failed, jnp.nan, linear.cost)

    # After one step the modes have their first derivatives, and so the cost has its third.
    return -lax.scan(newton, found, length=2)[1][-1] / 2


def _density(problem: Problem, sizes: NoiseSizes | None, seen: _Seen) -> Float[Array, ""]:
    noise = problem.noise if sizes is None else _sized(problem, sizes, seen.predicted)
    comparison = Comparison(problem.measurements, seen.predicted, seen.factors)
    return noise.log_density(comparison, noise.levels)


def _sized(problem: Problem, sizes: NoiseSizes, predicted: Float[Array, "m r c"]) -> Noise:
    """Return the noise with these sizes. Relative noise stops shrinking at the `least_size`."""
    noise, data = problem.noise, problem.measurements
    spreads = sizes.constant[None] * (1 if data.sigma is None else noise.shape)
    if any(noise.relative) or any(noise.combined):
        least = lax.stop_gradient(least_size(problem.experiments)) * np.array(noise.relative)
        parts = sizes.share[None, None] * jnp.maximum(abs(predicted), least[None, None])
        spreads = jnp.sqrt(jnp.where(data.measured, spreads**2 + parts**2, 1))
    return noise.given(data, spreads)


def _for_solving(problem: Problem, sizes: NoiseSizes | None) -> Problem:
    """Return the problem with levels that say how accurate its solution must be.

    Only the system and the schedule keep their derivatives, since nothing else moves the solution.
    """
    held = lax.stop_gradient(problem)
    noise = held.noise
    if sizes is not None:
        levels = _sized(held, lax.stop_gradient(sizes), held.measurements.ys).levels
        noise = dataclasses.replace(noise, levels=jnp.fmax(levels, noise.floor))
    depth = jnp.asarray(DEPTH[held.scale.dtype.name], held.scale.dtype)
    experiments = held.experiments._replace(schedule=problem.schedule)
    changes: Any = {"system": problem.system, "experiments": experiments}
    return dataclasses.replace(held, noise=noise, depth=depth, **changes)


def _shot(problem: Problem, directions: Directions | None, accuracy: float) -> Shot:
    system, schedule, phases = problem.system, problem.schedule, problem.steady_states
    if not accuracy:
        return accurate_shot(system, schedule, phases, problem.solver, _EXACT_ERROR, directions)
    tolerance = problem.tolerance(problem.state_units(problem.noise.levels), accuracy)
    control = Control(tolerance, jnp.int32(MAX_STEPS), jnp.ones_like(schedule.knots))
    return shot(system, schedule, phases, control, problem.solver, directions)


def _seen_at(problem: Problem, states: Float[Array, "m r n"], failed: Array) -> _Seen:
    _, *tables = compare(problem.system, problem.experiments, states)
    tables = jax.tree.map(lambda x: jnp.where(problem.measurements.measured, x, 1), tables)
    return _Seen._make([*tables, failed.astype(states.dtype)])


def _solved(problem: Problem, *, accuracy: float) -> _Seen:
    path = _shot(problem, None, accuracy)
    return _seen_at(problem, path.states, path.failed)


def _with_slopes(problem: Problem, *, accuracy: float, by_start: bool) -> tuple[_Seen, _Seen]:
    """Return also the derivatives by a run's own initial state, if asked, and then the unknowns."""
    system, size = problem.system, len(problem.scale) * by_start
    places = moving = problem.layout.places
    if not system.field.terms and problem.dynamic.any():  # the states do not depend on the others
        moving = np.flatnonzero(problem.dynamic)
    directions = Directions.of(problem.solver, by_start, moving)  # pyright: ignore
    path = _shot(problem, directions, accuracy)
    sensitivities = path.sensitivities[..., len(problem.scale) * directions.by_start - size :]

    def shifted(shift: Float[Array, " d"]) -> tuple[_Seen, _Seen]:
        change = jnp.zeros_like(system.field.unknowns).at[places].set(shift[size:])
        states = path.states + matmul(sensitivities, jnp.append(shift[:size], change[moving]))
        field = system.field.with_unknowns(system.field.unknowns + change)
        own = dataclasses.replace(problem, system=dataclasses.replace(system, field=field))
        seen = _seen_at(own, states, path.failed)
        return seen, seen

    origin = jnp.zeros(size + len(problem.layout.unit), problem.scale.dtype)
    slopes, seen = jax.jacfwd(shifted, has_aux=True)(origin)
    return seen, slopes


_seen = eqx.filter_custom_jvp(_solved)


@_seen.def_jvp
def _(primals: tuple, tangents: tuple, *, accuracy: float) -> tuple[_Seen, _Seen]:
    (problem,), (change,) = primals, tangents
    field, of_start = change.system.field, change.system.initial_state
    options = {"accuracy": accuracy, "by_start": of_start is not None}
    seen, slopes = through_forward_mode(functools.partial(_with_slopes, **options))(problem)
    given = problem.system.field
    unknowns = [
        jnp.zeros(x.size, problem.scale.dtype) if own is None else own.ravel()
        for own, x in (
            (field.coefficients, given.coefficients),
            (field.parameters, given.parameters),
        )
    ]
    shifts = jnp.tile(
        jnp.concatenate(unknowns)[problem.layout.places], (seen.predicted.shape[1], 1)
    )
    shifts = shifts if of_start is None else jnp.concatenate([of_start, shifts], 1)
    along = lambda x: jnp.sum(jnp.where(jnp.isfinite(x), x, 0) * shifts[None, :, None], -1)
    moved = _Seen._make([*jax.tree.map(along, slopes[:2]), jnp.zeros_like(seen.failed)])

    # Whatever else varies, such as a dose or the weights of a correction, has no sensitivities.
    is_none = lambda x: x is None
    done = lambda x: (
        x.system.field.coefficients,
        x.system.field.parameters,
        x.system.initial_state,
    )
    rest = eqx.tree_at(done, change, (None,) * 3, is_leaf=is_none)
    if not jax.tree.leaves(rest):
        return seen, moved
    varied, held = eqx.partition(
        problem, jax.tree.map(lambda x: x is not None, rest, is_leaf=is_none), is_leaf=is_none
    )
    solved = through_forward_mode(functools.partial(_solved, accuracy=accuracy))
    _, further = jax.jvp(lambda own: solved(eqx.combine(own, held)), (varied,), (rest,))
    return seen, jax.tree.map(jnp.add, moved, further)


def _marginal(problem: Problem, sizes: NoiseSizes) -> Float[Array, ""]:
    """Return the likelihood under process noise, linearised along the likeliest states."""
    box = problem.layout.per_run._replace(free=jnp.zeros_like(problem.layout.per_run.free))
    problem = dataclasses.replace(problem, layout=dataclasses.replace(problem.layout, per_run=box))
    ones, formulation = jnp.ones((), problem.scale.dtype), Marginal()
    start = MultipleShooting().trajectory(problem, problem.start(), Gaps(ones, ones), MAX_STEPS)  # pyright: ignore
    problem = dataclasses.replace(problem, scale=lax.stop_gradient(start.scale))

    def smoothed(last: _Smoothing) -> _Smoothing:
        point = start.point._replace(states=last.states, diffusion=sizes.diffusion)
        noise = _sized(problem, sizes, problem.compare(point).predicted)
        own, point = dataclasses.replace(problem, noise=noise), point._replace(levels=noise.levels)
        linear = formulation.linearise(own, point, Gaps.closed(ones.dtype), Effort.full(own))
        cost = jnp.where(linear.failed, jnp.nan, linear.cost)
        return _Smoothing(linear.corrected.states, cost, linear.correction, last.count + 1)

    going = lambda last: (last.correction > _SETTLED) & (last.count < _SMOOTHINGS)
    end = lax.while_loop(going, smoothed, _Smoothing(start.point.states, ones, ones, jnp.int32(0)))
    return jnp.where(end.correction < 1, -end.cost / 2, -jnp.inf)


class _Smoothing(NamedTuple):
    states: Float[Array, "m r n"]
    cost: Float[Array, ""]
    correction: Float[Array, ""]
    count: Array
