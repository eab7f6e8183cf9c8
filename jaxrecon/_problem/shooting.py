"""The objective by multiple shooting, linearised.

The state at every knot is a variable. The cost is the deviance of those states, plus the square of
each *gap*, between a state and the solution from the knot before, over the gaps' width. With the
gaps closed it is the cost of single shooting.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import ratio
from .._integrate.flow import MAX_STEPS, Control, Flow, advance
from .._integrate.rollout import Anchors, Rollout, rollout
from .._integrate.tolerance import Tolerance, smallness
from .._numerics.elimination import Sensor, eliminate
from .layout import Unknowns
from .noise import Costs
from .normal_equations import NormalEquations, normal_equations
from .problem import Point, Problem

# Empirical.
FINE = 4e-6  # the error allowed per integration step at the optimum, in state units
_CHUNK = 512  # intervals integrated together: enough to vectorise, few enough to stay in cache
# Closed gaps keep this variance over a whole run, lest rounding make a covariance negative.
_TRACE, _FLOAT32_TRACE = 1e-9, 1e-5
# They leak if their cost exceeds a constant plus a share for each value, or if one interval
# magnifies their variance to this.
_LEAK_COST, _LEAK_COST_PER_VALUE, _LEAK_VARIANCE = 2, 0.03, 1e-2
# In a careful fit a closed gap shrinks with its state, down to this power of the least number.
_CAREFUL_DEPTH = 0.3


class Gaps(NamedTuple):
    """How far the states may depart from a solution."""

    width: Float[Array, ""]  # the standard deviation of a gap, in state units; zero when closed
    # The share of each interval that is integrated. The rest is extrapolated, which gives a
    # start that blows up between two samples a finite residual. Below one, measured states are
    # held too, so that the problem is close to a regression of differences on terms.
    horizon: Float[Array, ""]

    @classmethod
    def closed(cls, dtype: jnp.dtype) -> "Gaps":
        return cls(jnp.zeros((), dtype), jnp.ones((), dtype))


class Effort(NamedTuple):
    """What an integration of all intervals is allowed, or what it took."""

    first_step: Float[Array, " points"]
    steps: Int[Array, ""]
    accuracy: Float[Array, ""]  # the error per step, in state units

    @classmethod
    def full(cls, problem: Problem, accuracy: float = FINE) -> "Effort":
        knots = problem.schedule.knots
        first_step = jnp.ones(knots.size, knots.dtype)
        return cls(first_step, jnp.int32(MAX_STEPS), jnp.asarray(accuracy, knots.dtype))


class Linearisation(NamedTuple):
    """The quadratic model of the cost at a point, with the states eliminated.

    Even with the unknowns held, the states would move to lower the cost: their *own move*.
    """

    normal: NormalEquations
    # How the states move, in `units`: their own move, then for each per-run and shared unknown.
    response: Float[Array, "m r n d"]
    units: Float[Array, " n"]
    costs: Costs  # after the own move, with those of the gaps
    unmoved_cost: Float[Array, ""]  # before it
    defect: Float[Array, ""]  # its square
    # Whether the model magnifies the trace of a closed gap so far that the gaps do the fitting.
    # The states are then no solution of the model, however small the gaps are.
    leaks: Bool[Array, ""]
    failed: Bool[Array, ""]
    effort: Effort

    @classmethod
    def blank(cls, problem: Problem) -> "Linearisation":
        """A failed one, to begin a loop with."""
        start, zero = problem.start(), jnp.zeros((), problem.scale.dtype)
        directions = 1 + len(problem.scale) + len(start.unknowns.shared)
        response = jnp.zeros((*start.states.shape, directions), zero.dtype)
        infinite = jnp.full_like(start.levels, jnp.inf)
        return cls(
            normal=NormalEquations.zeros(start.unknowns),
            response=response,
            units=problem.scale,
            costs=Costs(infinite, infinite, problem.measurements.counts),
            unmoved_cost=zero,
            defect=zero,
            leaks=jnp.array(False),
            failed=jnp.array(True),
            effort=Effort.full(problem, 1.0),
        )

    @property
    def by_shared(self) -> Float[Array, "m r n x"]:
        """How the states follow the shared unknowns."""
        return self.units[None, None, :, None] * self.response[..., len(self.units) + 1 :]

    def state_change(self, step: Unknowns | None = None, own: Array | float = 1.0) -> Array:
        """How the states follow a step in the unknowns, with this share of their own move."""
        size, change = len(self.units), own * self.response[..., 0]
        if step is not None:
            by_run = ratio(step.per_run, self.units[None])[None, :, None]
            change += jnp.matmul(self.response[..., size + 1 :], step.shared, precision="highest")
            change += jnp.sum(self.response[..., 1 : size + 1] * by_run, -1)
        return self.units[None, None] * change


def shoot(
    problem: Problem,
    unknowns: Unknowns,
    tolerance: Tolerance,
    max_steps: Array | int = MAX_STEPS,
    anchored: Array | bool = False,
) -> Rollout:
    """The states from the initial ones.

    If `anchored`, each later measurement replaces the state that it measures.
    """
    ys, measured = problem.anchors()
    where = measured & anchored & problem.experiments.after_first_knot()
    system, intervals = problem.system_at(unknowns), problem.schedule.intervals
    first_step = jnp.ones_like(intervals.length[0])
    control = Control(
        tolerance, jnp.asarray(max_steps), first_step, problem.implicit, problem.unrolls
    )
    return rollout(system, intervals, Anchors(ys, where), control, problem.solver)


def initial_slack(problem: Problem) -> Float[Array, "r n"]:
    """The variance of the gap between an initial state and the state at the first knot.

    A free initial state follows that state, so any value gives the same optimum. With one, the
    filter keeps the derivatives of a chaotic solution bounded.
    """
    box = problem.layout.per_run
    below, above = box.room(problem.system.initial_state)
    follows = box.free & jnp.isinf(below) & jnp.isinf(above)
    if problem.shoots is not None:
        follows &= ~problem.shoots & ~problem.constant[None]
    return follows.astype(problem.scale.dtype)


def initial_slopes(problem: Problem, unknowns: Unknowns) -> Unknowns:
    """Of the initial states, by the shared unknowns and by those of their own run."""

    def initial(shift: Unknowns) -> Float[Array, "r n"]:
        moved = Unknowns(unknowns.shared + shift.shared, unknowns.per_run + shift.per_run[None])
        return problem.system_at(moved).initial_state

    return jax.jacfwd(initial)(Unknowns(0 * unknowns.shared, jnp.zeros_like(problem.scale)))


def linearise(
    problem: Problem, point: Point, gaps: Gaps, effort: Effort, integrator: Callable = advance
) -> Linearisation:
    return whitened(problem, point, gaps, effort, integrator)[1]


def whitened(
    problem: Problem, point: Point, gaps: Gaps, effort: Effort, integrator: Callable = advance
) -> tuple[Float[Array, "m r c d"], Linearisation]:
    """The whitened residuals beside their Jacobian, and the linearisation that they give."""
    data, units = problem.measurements, problem.state_units(point.levels)
    flow, transitions, forcing = state_space(problem, point, gaps.horizon, effort, integrator)
    held = problem.anchors()[1] & (gaps.horizon < 1)
    transitions = jnp.where(shifted(held[:-1])[..., None, :], 0, transitions)

    sensor = sensor_at(problem, point, units)
    later = gap_variance(problem, point, gaps.width, sensor)
    variance = jnp.concatenate([initial_slack(problem)[None], later])
    rows, response, costates, _ = eliminate(transitions, forcing, variance, sensor)

    gap_costs = variance * costates**2
    costs = problem.costs(
        point._replace(states=point.states + units[None, None] * response[..., 0])
    )
    if problem.system.observed is None:
        costs = costs.plus_squares(gap_costs.sum((0, 1)))
    else:
        costs = costs.plus_squares(gap_costs.sum() * data.counts / data.counts.sum())
    unmoved = problem.costs(point).deviance.sum()
    response = jnp.where(held[..., None], 0, response)
    defect = jnp.sum((response[..., 0] * _strictness(problem, sensor)) ** 2)
    leaks = gap_costs[1:].sum() > _LEAK_COST + _LEAK_COST_PER_VALUE * data.counts.sum()
    traces = _closed_variance(problem, units)[None, None] if problem.is_direct else variance[1:-1]
    if problem.is_careful is not None:
        traces = jnp.where(problem.is_careful, variance[1:-1], traces)
    leaks |= jnp.any(transitions[2:] ** 2 * traces[..., None, :] > _LEAK_VARIANCE)
    return rows, Linearisation(
        normal=normal_equations(rows, len(units)),
        response=response,
        units=units,
        costs=costs,
        unmoved_cost=unmoved + jnp.sum(ratio(forcing[..., 0] ** 2, variance)),
        defect=defect,
        leaks=leaks & (gaps.width == 0),
        failed=flow.failed.any() | ~jnp.isfinite(costs.deviance.sum() + defect),
        effort=Effort(flow.first_step, flow.steps, effort.accuracy),
    )


def sensor_at(problem: Problem, point: Point, units: Float[Array, " n"]) -> Sensor:
    """The working residuals, linearised in the states and the unknowns."""
    measured = problem.measurements.measured
    residuals, deviations = problem.noise.working(problem.compare(point), point.levels)
    if problem.system.observed is None:
        weights = jnp.where(measured, units[None, None] / deviations, 0)
        return Sensor(None, residuals / units[None, None], weights)

    def predicted(by_state: Float[Array, " n"], by_shared: Float[Array, " x"]) -> Array:
        unknowns = point.unknowns._replace(shared=point.unknowns.shared + by_shared)
        states = point.states + (by_state * units)[None, None]
        return problem.compare(Point(unknowns, states, point.levels)).predicted / deviations

    slopes = jax.jacfwd(predicted, (0, 1))(0 * units, jnp.zeros_like(point.unknowns.shared))
    by_state, by_shared = (jnp.where(measured[..., None], x, 0) for x in slopes)
    offset = [(residuals / deviations)[..., None], jnp.zeros_like(by_state), by_shared]
    return Sensor(by_state, jnp.concatenate(offset, -1), measured.astype(units.dtype))


def _strictness(problem: Problem, sensor: Sensor) -> Float[Array, "m r n"] | float:
    """What the own move of a state counts for: less where its value is noisier than the typical.

    Else, with weights over decades, the large values would bear only tiny steps.
    """
    if not problem.is_direct:
        return 1.0
    return jnp.where(problem.measurements.measured, jnp.minimum(sensor.weights, 1), 1)


def gap_variance(
    problem: Problem, point: Point, width: Array, sensor: Sensor
) -> Float[Array, "m-1 r n"]:
    """Of the gap before each later knot. Where values are far more exact than the typical one, a
    closed gap must be finer too."""
    closed = _closed_variance(problem, problem.state_units(point.levels))
    shares = lax.stop_gradient(abs(point.states[1:]) / problem.scale[None, None])
    if problem.is_direct:
        weights, measured = sensor.weights, problem.measurements.measured
        exactness = jnp.where(measured, weights, weights.max(0, keepdims=True))[1:]
        fineness = 1 / lax.stop_gradient(jnp.maximum(exactness, 1))
    else:
        fineness = smallness(shares)
    if problem.is_careful is not None:  # a gap must not refill a trace that is about to grow
        least = float(jnp.finfo(shares.dtype).tiny) ** _CAREFUL_DEPTH
        finer = jnp.minimum(fineness, jnp.maximum(shares, least))
        fineness = jnp.where(problem.is_careful, finer, fineness)
    is_open = problem.is_direct | (jnp.arange(len(closed)) < problem.moving)
    widths = jnp.where(is_open, width, 0)
    variance = jnp.maximum(widths[None, None] ** 2, closed[None, None] * fineness**2)
    if not problem.is_direct:
        variance = jnp.where(problem.constant[None, None], 0, variance)
    return jnp.where(problem.schedule.intervals.length[:-1, :, None] > 0, variance, 0)


def state_space(
    problem: Problem, point: Point, horizon: Array, effort: Effort, integrator: Callable
) -> tuple[Flow, Float[Array, "m r n n"], Float[Array, "m r n d"]]:
    """Corrections to the states, in their units, obey d[k] = transitions[k] d[k−1] + forcing[k].

    The initial states enter through one more interval, before the first knot.
    """
    (knots, runs, size), units = point.states.shape, problem.state_units(point.levels)
    tolerance = problem.tolerance(units, effort.accuracy)
    control = Control(tolerance, effort.steps, effort.first_step, problem.implicit, problem.unrolls)
    flow = _integrate(problem, point, horizon, control, integrator)
    ends = flow.ends.T.reshape(point.states.shape)[:-1]
    jacobian = jnp.moveaxis(flow.jacobian, -1, 0).reshape(knots, runs, size, -1)[:-1]
    identity = jnp.eye(size, dtype=units.dtype)[None, None]
    by_state = jacobian[..., :size] * (units[None] / units[:, None])[None, None]
    slopes = problem.layout.slopes(point.unknowns)
    by_shared = jacobian[..., size:] * (slopes[None] / horizon / units[:, None])[None, None]
    by_shared, by_run = shifted(by_shared), identity
    if problem.system.by_formula is not None:
        slopes = initial_slopes(problem, point.unknowns)
        by_shared = by_shared.at[0].set(slopes.shared / units[None, :, None])
        by_run = (slopes.per_run * (units[None] / units[:, None])[None])[None]
    by_run = jnp.where(jnp.arange(knots)[:, None, None, None] == 0, by_run, 0)
    by_run = jnp.broadcast_to(by_run, (knots, runs, size, size))
    here = point.states[:-1]
    first = problem.system_at(point.unknowns).initial_state[None] - point.states[:1]
    gaps = jnp.concatenate([first, here - point.states[1:] + (ends - here) / horizon])
    forcing = [(gaps / units[None, None])[..., None], by_run, by_shared]
    transitions = shifted(identity + (by_state - identity) / horizon)
    return flow, transitions, jnp.concatenate(forcing, -1)


def shifted(array: Array) -> Array:
    """From the intervals to the knots at which they end."""
    return jnp.pad(array, [(1, 0)] + [(0, 0)] * (array.ndim - 1))


def _closed_variance(problem: Problem, units: Float[Array, " n"]) -> Float[Array, " n"]:
    """The same share of each component's scale, which is small even for the most exact one."""
    fineness = (units / problem.scale).min() * problem.scale / units
    trace = _TRACE if units.dtype == jnp.float64 else _FLOAT32_TRACE
    return trace / len(problem.schedule.knots) * fineness**2


def _integrate(
    problem: Problem, point: Point, horizon: Array, control: Control, integrator: Callable
) -> Flow:
    """All intervals of all runs, each from its own state."""
    system, count = problem.system_at(point.unknowns), problem.schedule.knots.size
    intervals = problem.schedule.intervals.flattened()
    intervals = intervals._replace(length=horizon * intervals.length)
    pointwise = point.states.reshape(count, -1).T, intervals, control.first_step

    def run(pointwise: tuple) -> Flow:
        states, intervals, first_step = pointwise
        own = control._replace(first_step=first_step)
        return integrator(system, states, intervals, own, problem.solver, problem.layout.places)

    if count <= _CHUNK or jax.default_backend() != "cpu":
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
