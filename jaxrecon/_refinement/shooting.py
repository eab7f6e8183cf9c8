"""The residual of multiple shooting, linearised. `refine` and `discover` share it.

The state at every knot is an unknown. The cost is the weighted misfit of those states, plus the
gaps between each and the solution from the one before, weighted by their allowed `Stage.gap`.
With the gaps closed this is the cost of single shooting.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import ratio
from .._integrate.flow import MAX_STEPS, Control, Flow, advance, rollout
from .._numerics.elimination import eliminate
from .._numerics.linalg import matmul, solve_positive
from .._numerics.quadratic import constrained_step
from .problem import Problem

# Intervals integrated together: enough to vectorise, few enough to stay in cache.
_CHUNK = 512
FINE = 4e-6  # the error allowed per integration step at the optimum, in noise levels


class Point(NamedTuple):
    x: Float[Array, " x"]
    starts: Float[Array, "r n"]
    states: Float[Array, "m r n"]


class Stage(NamedTuple):
    levels: Float[Array, " n"]  # of the noise
    gap: Float[Array, ""]  # the standard deviation of a gap, in noise levels; zero when closed
    # The share of each interval that is integrated. The rest is extrapolated, which gives a
    # start that blows up between two samples a finite residual. Below one, measured states are
    # held too, so that the problem is close to a regression of differences on terms.
    reach: Float[Array, ""]

    @classmethod
    def closed(cls, levels: Float[Array, " n"]) -> "Stage":
        return cls(levels, jnp.zeros((), levels.dtype), jnp.ones((), levels.dtype))


class Effort(NamedTuple):
    """What one integration hands on to the next."""

    first_step: Float[Array, " points"]
    steps: Int[Array, ""]
    accuracy: Float[Array, ""]  # that it was asked for


class Normal(NamedTuple):
    """JᵀJ and Jᵀr with the states eliminated, in blocks: the unknowns, and each run's start."""

    xx: Float[Array, "x x"]
    sx: Float[Array, "r n x"]
    ss: Float[Array, "r n n"]
    x: Float[Array, " x"]
    s: Float[Array, "r n"]


class Linearisation(NamedTuple):
    normal: Normal
    # How the states move, in their units: by themselves, then with the starts, then with x.
    response: Float[Array, "m r n c"]
    units: Float[Array, " n"]
    costs: Float[Array, " n"]  # once the states have moved by themselves
    defect: Float[Array, ""]  # the square of that move
    present: Float[Array, ""]  # the cost before that move
    # Whether the model magnifies the trace of a closed gap so far that the gaps do the fitting.
    # The states are then no solution of the model, however small the gaps are.
    leaks: Bool[Array, ""]
    failed: Bool[Array, ""]
    effort: Effort

    def states(self, point: Point) -> Float[Array, "m r n"]:
        return point.states + self.units * self.response[..., 0]


class Step(NamedTuple):
    x: Float[Array, " x"]
    starts: Float[Array, "r n"]  # in the units of the states
    gain: Float[Array, ""]  # the fall in cost that JᵀJ promises
    # The quadratic model in x alone, with the starts eliminated.
    hessian: Float[Array, "x x"]
    gradient: Float[Array, " x"]


def first_effort(problem: Problem) -> Effort:
    return Effort(
        jnp.ones(problem.line.ts.size, problem.unit.dtype),
        jnp.int32(MAX_STEPS),
        jnp.ones((), problem.unit.dtype),
    )


def state_units(problem: Problem, levels: Float[Array, " n"]) -> Float[Array, " n"]:
    """About one noise level, for components that have none too."""
    seen = problem.line.counts > 0
    relative = jnp.minimum(levels / problem.scale, 0.3)
    return problem.scale * jnp.where(seen, relative, jnp.where(seen, relative, 1).min())


def start_slack(problem: Problem) -> Float[Array, "r n"]:
    """The variance of the gap between a start and the first state.

    A free start follows the first state, so any value gives the same optimum. With one, the
    filter keeps the derivatives of a chaotic solution bounded.
    """
    starts = problem.starts
    unbounded = jnp.isinf(starts.lower) & jnp.isinf(starts.upper)
    return (starts.free & unbounded).astype(problem.unit.dtype)


def tolerance(problem: Problem, units: Float[Array, " n"], accuracy: float | Array) -> Array:
    least = 1e-11 if units.dtype == jnp.float64 else 3e-7
    return lax.stop_gradient(jnp.maximum(accuracy * units, least * problem.scale))


def shoot(
    problem: Problem,
    x: Array,
    starts: Array,
    anchored: Array | bool,
    allowed: Array,
    max_steps: Array | int,
) -> tuple[Point, Bool[Array, ""]]:
    """States from the starts. If `anchored`, each later measurement replaces its state."""
    line = problem.line
    reset = line.measured & anchored & (line.ts > line.ts[0])[..., None]
    field = problem.field_at(x)
    states, failed = rollout(
        field, starts, line.intervals, line.ys, reset, allowed, problem.solver, max_steps
    )
    return Point(x, starts, states), failed


def linearise(
    problem: Problem,
    point: Point,
    stage: Stage,
    effort: Effort,
    accuracy: float | Array = FINE,
    integrator: Callable = advance,
) -> Linearisation:
    """`accuracy` is the error allowed per step, in noise levels."""
    return whitened(problem, point, stage, effort, accuracy, integrator)[1]


def whitened(
    problem: Problem,
    point: Point,
    stage: Stage,
    effort: Effort,
    accuracy: float | Array,
    integrator: Callable,
) -> tuple[Float[Array, "m r n c"], Linearisation]:
    """The residuals beside their Jacobian, and the linearisation that they give."""
    line, (knots, runs, size) = problem.line, point.states.shape
    units = lax.stop_gradient(state_units(problem, stage.levels))
    control = Control(tolerance(problem, units, accuracy), effort.steps, effort.first_step)
    flow = _integrate(problem, point, stage.reach, control, integrator)
    ends = flow.ends.T.reshape(point.states.shape)
    jacobian = jnp.moveaxis(flow.jacobian, -1, 0).reshape(knots, runs, size, -1)[:-1]
    identity = jnp.eye(size, dtype=units.dtype)
    transitions = (
        identity + (jacobian[..., :size] * units / units[:, None] - identity) / stage.reach
    )
    by_x = jacobian[..., size:] * (problem.unit / stage.reach) / units[:, None]
    here = point.states[:-1]
    gaps = (here - point.states[1:] + (ends[:-1] - here) / stage.reach) / units

    # The starts enter through one more interval, before the first knot.
    before = lambda array: jnp.pad(array, [(1, 0)] + [(0, 0)] * (array.ndim - 1))
    gaps = jnp.concatenate([(point.starts - point.states[0])[None] / units, gaps])
    by_start = jnp.where(jnp.arange(knots)[:, None, None, None] == 0, identity, 0)
    by_start = jnp.broadcast_to(by_start, (knots, runs, size, size))
    forcing = jnp.concatenate([gaps[..., None], by_start, before(by_x)], -1)
    # Closed gaps keep a trace of variance, lest rounding make a covariance negative.
    fineness = (units / problem.scale).min() * problem.scale / units
    closed = (1e-9 if units.dtype == jnp.float64 else 1e-5) / knots * fineness**2
    variance = jnp.where(
        line.intervals.length[:-1, :, None] > 0, jnp.maximum(stage.gap**2, closed), 0
    )
    variance = jnp.concatenate(
        [start_slack(problem)[None], jnp.broadcast_to(variance, gaps[1:].shape)]
    )
    misfit = jnp.where(line.measured, point.states - line.ys, 0) / units
    weights = jnp.where(line.measured, units / (stage.levels * problem.noise.shape), 0)

    held = line.measured & (stage.reach < 1)
    transitions = before(jnp.where(held[:-1, :, None], 0, transitions))
    rows, response, costates = eliminate(transitions, forcing, variance, misfit, weights)
    move = response[..., 0]
    gap_costs = variance * costates**2
    costs = jnp.sum((weights * (misfit + move)) ** 2 + gap_costs, (0, 1))
    response = jnp.where(held[..., None], 0, response)
    defect = jnp.sum(response[..., 0] ** 2)
    present = jnp.sum((weights * misfit) ** 2 + ratio(gaps**2, variance))
    leaks = (gap_costs[1:].sum() > 2 + 0.03 * line.counts.sum()) | jnp.any(
        transitions**2 * closed > 1e-2
    )
    leaks &= stage.gap == 0
    failed = flow.failed.any() | ~jnp.isfinite(costs.sum() + defect)
    effort = Effort(flow.first_step, flow.steps, jnp.asarray(accuracy, units.dtype))
    facts = response, units, costs, defect, present, leaks, failed, effort
    return rows, Linearisation(_normal(rows), *facts)


def _integrate(
    problem: Problem, point: Point, reach: Array, control: Control, integrator: Callable
) -> Flow:
    field, count = problem.field_at(point.x), problem.line.ts.size
    intervals = jax.tree.map(lambda x: x.reshape(*x.shape[:-2], count), problem.line.intervals)
    intervals = intervals._replace(length=reach * intervals.length)
    pointwise = point.states.reshape(count, -1).T, intervals, control.first_step

    def run(pointwise: tuple) -> Flow:
        starts, intervals, first_step = pointwise
        own = control._replace(first_step=first_step)
        return integrator(field, starts, intervals, own, problem.solver, problem.picked)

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


def _normal(rows: Float[Array, "m r n c"]) -> Normal:
    _, runs, size, width = rows.shape
    flat = rows.reshape(-1, width)
    total = matmul(flat.T, flat)
    own = total[None, 1 : size + 1]
    if runs > 1:
        each = rows.swapaxes(0, 1).reshape(runs, -1, width)
        own = matmul(each[..., 1 : size + 1].mT, each)
    rest = slice(size + 1, None)
    return Normal(
        total[rest, rest], own[..., rest], own[..., 1 : size + 1], total[rest, 0], own[..., 0]
    )


def least_damping(dtype: jnp.dtype) -> float:
    """Enough to keep JᵀJ positive through rounding, where a direction is unidentified."""
    return 1e-12 if dtype == jnp.float64 else 4e-6


def solve_step(
    problem: Problem,
    point: Point,
    normal: Normal,
    damping: Array | float,
    extra: Float[Array, "x x"] | float,
) -> Step:
    """Minimise the quadratic model, with `extra` added to JᵀJ and `damping` on the starts."""
    starts, identity = problem.starts, jnp.eye(normal.s.shape[1], dtype=normal.s.dtype)
    least = least_damping(normal.s.dtype)
    pressed = jnp.where(normal.s > 0, point.starts <= starts.lower, point.starts >= starts.upper)
    diagonal = jnp.diagonal(normal.ss, axis1=1, axis2=2)
    free = starts.free & ~pressed & (diagonal > 0)
    block = normal.ss + identity * ((damping + least) * (diagonal + 1e-6))[:, None]
    block = jnp.where(free[:, None] & free[..., None], block, identity)
    coupling = jnp.where(free[..., None], jnp.concatenate([normal.s[..., None], normal.sx], -1), 0)
    solved = solve_positive(block, coupling)
    flat = coupling.reshape(-1, coupling.shape[-1])
    removed = matmul(flat.T, solved.reshape(flat.shape))
    hessian, gradient = normal.xx - removed[1:, 1:], normal.x - removed[1:, 0]
    ridge = jnp.diag(least * jnp.diagonal(normal.xx))
    dx = constrained_step(hessian + ridge + extra, gradient, point.x, problem.constraints)
    ds = -solved[..., 0] - matmul(solved[..., 1:], dx)
    gain = removed[0, 0] - matmul(2 * gradient + matmul(hessian, dx), dx)
    return Step(dx, ds, gain, hessian, gradient)


def moved(
    problem: Problem, point: Point, at: Linearisation, dx: Array, ds: Array, share: Array | float
) -> Point:
    """After a step, with `share` of the move that the states would make by themselves."""
    x = problem.constraints.clip(point.x + dx)
    starts = jnp.clip(point.starts + at.units * ds, problem.starts.lower, problem.starts.upper)
    starts = jnp.where(problem.starts.free, starts, point.starts)
    ds, size = ratio(starts - point.starts, at.units), len(at.units)
    response = at.response
    change = share * response[..., 0] + matmul(response[..., size + 1 :], x - point.x)
    change += jnp.sum(response[..., 1 : size + 1] * ds[:, None], -1)
    return Point(x, starts, point.states + at.units * change)
