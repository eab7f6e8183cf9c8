"""Multiple shooting: the state at every knot is a variable.

The cost is the deviance of those states, plus the square of each *gap*, between a state and the
solution from the knot before, over the gaps' width. With the gaps closed it is the cost of single
shooting.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import choose, ratio
from .._compile.devices import on_cpu
from .._integrate.flow import MAX_STEPS, Control, Flow, advance
from .._integrate.rollout import Anchors, Rollout, rollout
from .._integrate.tolerance import Tolerance
from .._numerics.elimination import Sensor, eliminate
from .._problem.layout import Unknowns
from .._problem.normal_equations import normal_equations
from .._problem.problem import Point, Problem
from .interface import Formulation, Opening
from .linearisation import Effort, Gaps, Linearisation
from .sensor import sensor_at

# So many intervals are integrated together: enough to vectorise, few enough to stay in the cache.
_CHUNK = 512
# Closed gaps keep this variance over a whole run, lest rounding make a covariance negative.
_CLOSED_VARIANCE = {"float64": 1e-9, "float32": 1e-5}
# They leak if their cost exceeds this, and a share for each value (empirical).
_LEAK_COST = 2
# This is that share.
_LEAK_COST_PER_VALUE = 0.03
# They also leak if one interval magnifies their variance to this.
_LEAK_VARIANCE = 1e-2
# In a careful fit a closed gap shrinks with its state, down to this power of the least number.
_CAREFUL_DEPTH = 0.3
# The error of a step in the first trajectory, in state units.
_FIRST_ACCURACY = 1e-3
# That error for a state without data, whose unit cannot be trusted yet.
_FIRST_ACCURACY_UNMEASURED = 1e-7


class MultipleShooting(Formulation):
    """A Kalman smoother eliminates the states, so its time is linear in the number of knots.

    Attributes:
        has_slack: Whether a gap may lie between a free initial state and the first knot.
    """

    has_slack: Bool[Array, ""] | bool = True

    def linearise(
        self,
        problem: Problem,
        point: Point,
        gaps: Gaps,
        effort: Effort,
        last: Linearisation | None = None,
        integrator: Callable = advance,
    ) -> Linearisation:
        slack = initial_slack(problem) * self.has_slack
        return whitened(problem, point, gaps, effort, slack, integrator)[1]

    def trajectory(self, problem: Problem, start: Point, gaps: Gaps, max_steps: Array) -> Opening:
        """Shoot from `start`. With open gaps the states follow the data, and else the levels do."""
        is_open, unknowns = gaps.width > 0, start.unknowns
        accuracy = jnp.where(problem.seen, _FIRST_ACCURACY, _FIRST_ACCURACY_UNMEASURED)
        tolerance = problem.tolerance(problem.state_units(start.levels), accuracy)
        states, failed = shoot(problem, unknowns, tolerance, max_steps, is_open)
        problem, point = problem.scaled_by(states), start._replace(states=states)
        fitted = problem.updated_levels(start.levels, problem.costs(point), pooled=True)
        levels = jnp.where(is_open | failed | ~jnp.isfinite(fitted), start.levels, fitted)
        opening = Opening(point._replace(levels=levels), problem.scale, failed & ~is_open)
        if problem.system.observed is None:
            return opening
        return choose(is_open, _flattened(problem, opening), opening)


def _flattened(problem: Problem, opening: Opening) -> Opening:
    """Return the opening with the states that observables see held at their first values.

    A shot from a poor start is worse than none. Their scales are those that move the observables.
    """
    point = opening.point

    def seen(change: Float[Array, " n"]) -> Float[Array, "m r c"]:
        states = jnp.broadcast_to(point.states[:1] + change[None, None], point.states.shape)
        predicted = problem.compare(point._replace(states=states)).predicted
        return predicted / problem.noise.scale[None, None]

    effects = abs(jax.jacfwd(seen)(jnp.zeros_like(problem.scale))).max((0, 1, 2))
    is_component = np.arange(len(effects)) < problem.moving
    is_held = (effects > 0) & jnp.isfinite(effects) & ~problem.seen & is_component
    states = jnp.where(is_held[None, None], point.states[:1], point.states)
    scale = jnp.where(is_held, ratio(1, effects), problem.scale)
    return opening._replace(point=point._replace(states=states), scale=scale)


def shoot(
    problem: Problem,
    unknowns: Unknowns,
    tolerance: Tolerance,
    max_steps: Array | int = MAX_STEPS,
    anchored: Array | bool = False,
) -> Rollout:
    """Return the states that follow from the initial ones.

    If `anchored`, each later measurement replaces the state that it measures.
    """
    ys, measured = problem.anchors()
    where = measured & anchored & problem.experiments.after_first_knot()
    system, intervals = problem.system_at(unknowns), problem.schedule.intervals
    first_step = jnp.ones_like(intervals.length[0])
    control = Control(tolerance, jnp.asarray(max_steps), first_step, problem.implicit)
    return rollout(system, intervals, Anchors(ys, where), control, problem.solver)


def initial_slack(problem: Problem) -> Float[Array, "r n"]:
    """Return the variance of the gap between an initial state and the state at the first knot.

    A free initial state follows that state, so any value gives the same optimum. With one, the
    filter keeps the sensitivities of a chaotic solution bounded.
    """
    box = problem.layout.per_run
    below, above = box.room(problem.system.initial_state)
    follows = box.free & jnp.isinf(below) & jnp.isinf(above) & ~problem.constant[None]
    return follows.astype(problem.scale.dtype)


def whitened(
    problem: Problem,
    point: Point,
    gaps: Gaps,
    effort: Effort,
    slack: Float[Array, "r n"],
    integrator: Callable = advance,
) -> tuple[Float[Array, "m r c d"], Linearisation]:
    """Return the whitened residuals beside their Jacobian, and the linearisation that they give."""
    data, units = problem.measurements, problem.state_units(point.levels)
    flow, transitions, forcing = state_space(problem, point, gaps.horizon, effort, integrator)
    held = problem.anchors()[1] & (gaps.horizon < 1)
    transitions = jnp.where(shifted(held[:-1])[..., None, :], 0, transitions)

    sensor = sensor_at(problem, point, units)
    variance = jnp.concatenate([slack[None], gap_variance(problem, point, gaps.width, sensor)])
    rows, response, costates, _ = eliminate(transitions, forcing, variance, sensor)

    gap_costs, corrected = (
        variance * costates**2,
        point.states + units[None, None] * response[..., 0],
    )
    costs = problem.costs(point._replace(states=corrected))
    if problem.system.observed is None:
        costs = costs.plus_squares(gap_costs.sum((0, 1)))
    else:
        costs = costs.plus_squares(gap_costs.sum() * data.counts / data.counts.sum())
    uncorrected = problem.costs(point).deviance.sum() + ratio(forcing[..., 0] ** 2, variance).sum()
    response = jnp.where(held[..., None], 0, response)
    correction = jnp.sum((response[..., 0] * _strictness(problem, sensor)) ** 2)
    leaks = gap_costs[1:].sum() > _LEAK_COST + _LEAK_COST_PER_VALUE * data.counts.sum()
    leaks |= jnp.any(transitions[2:] ** 2 * variance[1:-1, :, None] > _LEAK_VARIANCE)
    return rows, Linearisation(
        point=point,
        gaps=gaps,
        scale=problem.scale,
        units=units,
        normal=normal_equations(rows, len(units)),
        response=response,
        slack=slack,
        costs=costs,
        cost=costs.deviance.sum(),
        uncorrected_cost=jnp.where(gaps.width > 0, uncorrected, jnp.nan),
        correction=correction,
        leaks=leaks & (gaps.width == 0),
        failed=flow.failed.any() | ~jnp.isfinite(costs.deviance.sum() + correction),
        effort=Effort(flow.first_step, flow.steps, effort.accuracy),
        load=jnp.zeros_like(correction),
    )


def _strictness(problem: Problem, sensor: Sensor) -> Float[Array, "m r n"] | float:
    """Return what the correction of a state counts for: less where its value is noisier.

    Else, with weights over decades, the large values would bear only tiny steps.
    """
    if sensor.by_state is not None:
        return 1.0
    return jnp.where(problem.measurements.measured, jnp.minimum(sensor.weights, 1), 1)


def gap_variance(
    problem: Problem, point: Point, width: Array, sensor: Sensor
) -> Float[Array, "m-1 r n"]:
    """Return the variance of the gap before each later knot.

    A closed gap is finer where a state is small, or a value far more exact than the typical one.
    """
    closed = _closed_variance(problem, problem.state_units(point.levels))
    shares = lax.stop_gradient(abs(point.states[1:]) / problem.scale[None, None])
    fineness = jnp.clip(shares, problem.depth, 1)
    if sensor.by_state is None:
        weights, measured = sensor.weights, problem.measurements.measured
        exactness = jnp.where(measured, weights, weights.max(0, keepdims=True))[1:]
        fineness = jnp.minimum(fineness, 1 / lax.stop_gradient(jnp.maximum(exactness, 1)))
    if problem.is_careful is not None:  # a gap must not refill a trace that is about to grow
        least = float(jnp.finfo(shares.dtype).tiny) ** _CAREFUL_DEPTH
        finer = jnp.minimum(fineness, jnp.maximum(shares, least))
        fineness = jnp.where(problem.is_careful, finer, fineness)
    widths = jnp.where(np.arange(len(closed)) < problem.moving, width, 0)
    variance = jnp.maximum(widths[None, None] ** 2, closed[None, None] * fineness**2)
    is_real = (problem.schedule.intervals.length[:-1, :, None] > 0) & ~problem.constant[None, None]
    return jnp.where(is_real, variance, 0)


def _initial_sensitivities(problem: Problem, unknowns: Unknowns) -> Unknowns:
    """Return those of the initial states, to the shared unknowns and to those of their own run."""

    def initial(shift: Unknowns) -> Float[Array, "r n"]:
        moved = Unknowns(unknowns.shared + shift.shared, unknowns.per_run + shift.per_run[None])
        return problem.system_at(moved).initial_state

    return jax.jacfwd(initial)(Unknowns(0 * unknowns.shared, jnp.zeros_like(problem.scale)))


def state_space(
    problem: Problem, point: Point, horizon: Array, effort: Effort, integrator: Callable
) -> tuple[Flow, Float[Array, "m r n n"], Float[Array, "m r n d"]]:
    """Corrections to the states, in their units, obey d[k] = transitions[k] d[k−1] + forcing[k].

    The initial states enter through one more interval, before the first knot.
    """
    (knots, runs, size), units = point.states.shape, problem.state_units(point.levels)
    tolerance = problem.tolerance(units, effort.accuracy)
    control = Control(tolerance, effort.steps, effort.first_step, problem.implicit)
    flow = _integrate(problem, point, horizon, control, integrator)
    ends = flow.ends.T.reshape(point.states.shape)[:-1]
    jacobian = jnp.moveaxis(flow.jacobian, -1, 0).reshape(knots, runs, size, -1)[:-1]
    identity = jnp.eye(size, dtype=units.dtype)[None, None]
    by_state = jacobian[..., :size] * (units[None] / units[:, None])[None, None]
    slopes = problem.layout.slopes(point.unknowns)
    by_shared = jacobian[..., size:] * (slopes[None] / horizon / units[:, None])[None, None]
    by_shared, by_run = shifted(by_shared), identity
    if problem.system.by_formula is not None:
        initial = _initial_sensitivities(problem, point.unknowns)
        by_shared = by_shared.at[0].set(initial.shared / units[None, :, None])
        by_run = (initial.per_run * (units[None] / units[:, None])[None])[None]
    by_run = jnp.where(jnp.arange(knots)[:, None, None, None] == 0, by_run, 0)
    by_run = jnp.broadcast_to(by_run, (knots, runs, size, size))
    here = point.states[:-1]
    first = problem.system_at(point.unknowns).initial_state[None] - point.states[:1]
    gaps = jnp.concatenate([first, here - point.states[1:] + (ends - here) / horizon])
    forcing = [(gaps / units[None, None])[..., None], by_run, by_shared]
    transitions = shifted(identity + (by_state - identity) / horizon)
    return flow, transitions, jnp.concatenate(forcing, -1)


def shifted(array: Array) -> Array:
    """Return the array moved from the intervals to the knots at which they end."""
    return jnp.pad(array, [(1, 0)] + [(0, 0)] * (array.ndim - 1))


def _closed_variance(problem: Problem, units: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return one share of each component's scale, which is small even for the most exact one."""
    fineness = (units / problem.scale).min() * problem.scale / units
    return _CLOSED_VARIANCE[units.dtype.name] / len(problem.schedule.knots) * fineness**2


def _integrate(
    problem: Problem, point: Point, horizon: Array, control: Control, integrator: Callable
) -> Flow:
    """Integrate all intervals of all runs, each from its own state."""
    system, count = problem.system_at(point.unknowns), problem.schedule.knots.size
    intervals = problem.schedule.intervals.flattened()
    intervals = intervals._replace(length=horizon * intervals.length)
    pointwise = point.states.reshape(count, -1).T, intervals, control.first_step

    def run(pointwise: tuple) -> Flow:
        states, intervals, first_step = pointwise
        own = control._replace(first_step=first_step)
        return integrator(system, states, intervals, own, problem.solver, problem.layout.places)

    if count <= _CHUNK or not on_cpu():
        return run(pointwise)
    chunks = -(-count // _CHUNK)
    length = -(-count // chunks)

    def split(array: Array) -> Array:  # padding has intervals of length zero
        array = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, chunks * length - count)])
        return jnp.moveaxis(array.reshape(*array.shape[:-1], chunks, length), -2, 0)

    def join(array: Array) -> Array:
        if array.ndim == 1:
            return array.max()
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)[..., :count]

    return jax.tree.map(join, lax.map(run, jax.tree.map(split, pointwise)))
