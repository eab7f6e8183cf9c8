"""The solution over many short intervals at once, and its derivatives.

Multiple shooting solves thousands of problems of a few steps each. `diffeqsolve` under `vmap`
spends most of that time on bookkeeping, so a Runge-Kutta solver of diffrax is stepped here from
its own Butcher tableau, with the intervals on the last axis. That also allows two things that an
optimiser needs: step sizes from a fixed ladder, which makes the cost smooth, and derivatives
through the stage adjoints, whose cost hardly grows with the number of terms. Any other solver
goes through `diffeqsolve`.
"""

import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ._arrays import ratio
from ._model.field import Field
from ._model.solve import attainable, solve
from ._timeline import Intervals

MAX_STEPS = 20_000  # per interval


class Control(NamedTuple):
    tolerance: Float[Array, " n"]  # the absolute error allowed per step
    max_steps: Int[Array, ""]
    first_step: Float[Array, " points"]  # as a share of the interval


class Flow(NamedTuple):
    ends: Float[Array, "n points"]
    # Derivatives of `ends` by the starts, then by the unknowns; None if not asked for.
    jacobian: Any
    failed: Bool[Array, " points"]
    steps: Int[Array, ""]
    first_step: Float[Array, " points"]


class _Tableau(NamedTuple):
    a: np.ndarray  # below the diagonal
    diagonal: np.ndarray
    b: np.ndarray
    error: np.ndarray
    c: np.ndarray
    order: int


def advance(
    field: Field,
    starts: Float[Array, "n points"],
    intervals: Intervals,
    control: Control,
    solver: diffrax.AbstractSolver,
    columns: Int[Array, " c"] | slice | None = None,
) -> Flow:
    """Integrate over each interval. `columns` picks the unknowns to differentiate by."""
    if not isinstance(getattr(solver, "tableau", None), diffrax.ButcherTableau):
        return _by_diffeqsolve(field, starts, intervals, control, solver, columns)
    return _by_tableau(field, starts, intervals, control, _tableau(solver), columns)


def rollout(
    field: Field,
    start: Float[Array, "r n"],
    intervals: Intervals,
    targets: Float[Array, "m r n"],
    reset: Bool[Array, "m r n"],
    tolerance: Float[Array, " n"],
    solver: diffrax.AbstractSolver,
    max_steps: Any = MAX_STEPS,
) -> tuple[Float[Array, "m r n"], Bool[Array, ""]]:
    """The states at all knots, each from the last, and whether an interval failed.

    Where `reset` says so, a component continues from `targets`. After a failure all stay put.
    """

    def step(carry: tuple, row: tuple) -> tuple[tuple, Array]:
        (state, first_step, failed), (interval, target, reset, needless) = carry, row
        state = jnp.where(reset, target, state)
        interval = interval._replace(length=jnp.where(needless, 0, interval.length))
        control = Control(tolerance, jnp.where(failed, 0, max_steps), first_step)
        flow = advance(field, state.T, interval, control, solver)
        end = jnp.where(flow.failed[:, None], state, flow.ends.T)
        return (end, flow.first_step, failed | flow.failed.any()), state

    overwritten = jnp.roll(reset.all(-1), -1, 0)
    rows = jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), intervals), targets, reset, overwritten
    carry = start, jnp.ones(len(start), start.dtype), jnp.array(False)
    (_, _, failed), states = lax.scan(step, carry, rows)
    return states, failed


def product(left: Float[Array, "i j ..."], right: Float[Array, "j k ..."]) -> Array:
    """Matrix products with the batch on the last axes. Unrolled, they vectorise along it."""
    return functools.reduce(jnp.add, (left[:, j, None] * right[j] for j in range(len(right))))


def _tableau(solver: Any) -> _Tableau:
    given = solver.tableau
    count = len(given.b_sol)
    a = np.zeros((count, count))
    for stage, row in enumerate(given.a_lower, 1):
        a[stage, :stage] = row
    diagonal = np.zeros(count) if given.a_diagonal is None else given.a_diagonal
    order = solver.error_order(diffrax.ODETerm(lambda t, y, args: y))
    return _Tableau(a, diagonal, given.b_sol, given.b_error, np.append(given.c1, given.c), order)


def _by_tableau(
    field: Field,
    starts: Array,
    intervals: Intervals,
    control: Control,
    tableau: _Tableau,
    columns: Any,
) -> Flow:
    size, count = starts.shape
    eps = jnp.finfo(starts.dtype).eps

    def attempt(state: tuple) -> tuple:
        y, jacobian, (done, step, first), steps = state
        share = jnp.minimum(step, 1 - done)
        h = share * intervals.length
        elapsed = (done + tableau.c.astype(y.dtype)[:, None] * share) * intervals.length
        ts = intervals.start + elapsed
        us = intervals.inputs[:, None] + intervals.input_slopes[:, None] * elapsed
        points, slopes, unsolved = _stages(field, y, h, ts, us, tableau, control.tolerance)
        end = y + h * _weighted(tableau.b, slopes)
        allowed = control.tolerance[:, None] + 10 * eps * jnp.abs(y)
        misses = (jnp.abs(h * _weighted(tableau.error, slopes)) + unsolved) / allowed
        error = lax.stop_gradient(functools.reduce(jnp.maximum, misses + 0 * end))
        accept = (error <= 1) & (h > 0)
        if jacobian is not None:
            carried = _differentiate(field, jacobian, points, h, ts, us, tableau, columns)
            jacobian = jnp.where(accept, carried, jacobian)
        # Steps are powers of √2, so that a small change in the unknowns seldom changes them.
        change = jnp.clip(-jnp.log2(error) / tableau.order - 0.15, -3, 3)
        change = jnp.where(jnp.isnan(change), -3, change)
        step = jnp.exp2(jnp.minimum(jnp.floor(2 * (jnp.log2(share) + change)) / 2, 0))
        first = jnp.where(accept & (done == 0), step, first)
        done = jnp.where(accept, jnp.where(share == 1 - done, 1, done + share), done)
        return jnp.where(accept, end, y), jacobian, jnp.stack([done, step, first]), steps + 1

    def going(state: tuple) -> Array:
        (done, step, _), steps = state[2:]
        return jnp.any((done < 1) & (step > 8 * eps * (done + eps))) & (steps < control.max_steps)

    jacobian = None
    if columns is not None:
        width = size + len(
            np.empty(field.unknowns.size)[columns] if isinstance(columns, slice) else columns
        )
        jacobian = jnp.broadcast_to(
            jnp.eye(size, width, dtype=starts.dtype)[..., None], (size, width, count)
        )
    done = (intervals.length == 0).astype(starts.dtype)
    progress = lax.stop_gradient(jnp.stack([done, control.first_step, control.first_step]))
    ends, jacobian, progress, steps = lax.while_loop(
        going, attempt, (starts, jacobian, progress, jnp.int32(0))
    )
    return Flow(ends, jacobian, progress[0] < 1, steps, progress[2])


def _weighted(weights: Any, slopes: Array) -> Array:
    weights = weights.astype(slopes.dtype)
    return functools.reduce(jnp.add, (weights[j] * slopes[j] for j in range(len(weights))))


def _stages(
    field: Field, y: Array, h: Array, ts: Array, us: Array, tableau: _Tableau, tolerance: Array
) -> tuple[Array, Array, Any]:
    """Each stage's state and slope, `(s, n, points)`, and what Newton's method left unsolved."""
    implicit = tableau.diagonal.any()

    def stage(index: Array, state: tuple) -> tuple:
        points, slopes, unsolved = state
        point = y + h * _weighted(jnp.asarray(tableau.a[:, :-1])[index], slopes)
        base, lean = point, h * jnp.asarray(tableau.diagonal, y.dtype)[index]
        if implicit:
            guess = points[jnp.maximum(index - 1, 0)]
            point, left = _newton(field, ts[index], us[:, index], base, lean, guess, tolerance)
            unsolved = jnp.maximum(unsolved, left)
        slope = field(ts[index], point, us[:, index])
        if implicit:  # a stiff field would magnify what is left of Newton's error
            slope = ratio(point - base, lean, slope)
        put = lax.dynamic_update_index_in_dim
        return put(points, point, index, 0), put(slopes, slope, index, 0), unsolved

    points = jnp.broadcast_to(y, (len(tableau.b), *y.shape))
    start = points, jnp.zeros_like(points), jnp.zeros_like(y) if implicit else 0.0
    return lax.fori_loop(0, len(tableau.b), stage, start)


def _newton(
    field: Field, t: Array, u: Array, base: Array, lean: Array, guess: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Solve y = base + lean · f(y). Also returns the size of the last correction."""
    identity = jnp.eye(len(base), dtype=base.dtype)[..., None]

    def correct(state: tuple) -> tuple:
        y, _, count = state
        slope, linear = jax.linearize(lambda y: field(t, y, u), y)
        derivative = jax.vmap(linear, 1, 1)(jnp.broadcast_to(identity, (len(y), *y.shape)))
        change = _solve(identity - lean * derivative, (base + lean * slope - y)[:, None])[:, 0]
        return y + change, jnp.abs(change), count + 1

    def going(state: tuple) -> Array:
        return (state[2] < 2) | (jnp.any(state[1] > 0.01 * tolerance[:, None]) & (state[2] < 8))

    return lax.while_loop(going, correct, (guess, jnp.zeros_like(guess), 0))[:2]


def _solve(matrix: Float[Array, "n n points"], right: Float[Array, "n k points"]) -> Array:
    solved = jnp.linalg.solve(jnp.moveaxis(matrix, -1, 0), jnp.moveaxis(right, -1, 0))
    return jnp.moveaxis(solved, 0, -1)


def _differentiate(
    field: Field,
    jacobian: Array,
    points: Array,
    h: Array,
    ts: Array,
    us: Array,
    tableau: _Tableau,
    columns: Any,
) -> Array:
    """Carry the derivatives through one step, exactly."""
    count = int(np.flatnonzero(tableau.b).max()) + 1  # later stages serve the error estimate only
    points, ts, us = points[:count].swapaxes(0, 1), ts[:count], us[:, :count]
    size, terms = field.coefficients.shape

    def shifted(shift: Array) -> Array:
        moved = field.with_parameters(field.parameters + shift[size:])
        return moved(ts, points + shift[:size, None, None], us)

    origin = jnp.zeros(size + len(field.parameters), points.dtype)
    along = lambda direction: jax.jvp(shifted, (origin,), (direction,))[1]
    derivative = jax.vmap(along, out_axes=1)(jnp.eye(len(origin), dtype=origin.dtype))
    values, _ = field.parts(ts, points, us)
    by_state = derivative[:, :size]
    identity = jnp.eye(size, dtype=points.dtype)[..., None]

    # weights[s] is the derivative of the step's end by the slope of stage s.
    def pull_back(back: Array, state: tuple) -> tuple:
        weights, pulled = state
        index = count - 1 - back
        later = _weighted(jnp.asarray(tableau.a.T[:count, 1:count])[index], pulled[1:])
        weight = h * (jnp.asarray(tableau.b, h.dtype)[index] * identity + later)
        own = by_state[:, :, index]
        if tableau.diagonal.any():
            lean = h * jnp.asarray(tableau.diagonal, h.dtype)[index]
            weight = _solve((identity - lean * own).swapaxes(0, 1), weight.swapaxes(0, 1)).swapaxes(
                0, 1
            )
        put = lax.dynamic_update_index_in_dim
        return put(weights, weight, index, 0), put(pulled, product(weight, own), index, 0)

    zeros = jnp.zeros((count, size, size, len(h)), h.dtype)
    weights, pulled = lax.fori_loop(0, count, pull_back, (zeros, zeros))
    values = jnp.where(jnp.isfinite(values), values, 0)  # an absent term may be undefined
    over_stages = lambda term: functools.reduce(jnp.add, map(term, range(count)))
    by_parameter = over_stages(lambda s: product(weights[s], derivative[:, size:, s]))
    if isinstance(columns, slice) or not terms:
        by_coefficient = over_stages(lambda s: weights[s, :, :, None] * values[:, s])
        direct = jnp.concatenate([by_coefficient.reshape(size, -1, len(h)), by_parameter], 1)
        direct = direct[:, columns]
    else:  # `columns` ends with all the parameters
        rows, places = jnp.divmod(columns[: len(columns) - len(field.parameters)], terms)
        weights, values = weights[:, :, rows], values[places]
        direct = jnp.concatenate(
            [over_stages(lambda s: weights[s] * values[:, s]), by_parameter], 1
        )
    carried = product(identity + over_stages(lambda s: pulled[s]), jacobian)
    return carried + jnp.pad(direct, ((0, 0), (size, 0), (0, 0)))


def _by_diffeqsolve(
    field: Field, starts: Array, intervals: Intervals, control: Control, solver: Any, columns: Any
) -> Flow:
    size = len(starts)
    relative = attainable(solver, 100 * float(jnp.finfo(starts.dtype).eps))
    scale = lax.stop_gradient(control.tolerance) / relative

    def one(shift: Array, start: Array, interval: Intervals) -> tuple[Array, tuple]:
        moved = field
        if columns is not None:
            moved = field.with_unknowns(field.unknowns.at[columns].add(shift[size:]))

        def slope(x: Array, y: Array) -> Array:
            elapsed = x * interval.length
            u = interval.inputs + interval.input_slopes * elapsed
            return interval.length * moved(interval.start + elapsed, y, u)

        end = jnp.ones(1, start.dtype)
        mode = diffrax.ForwardMode()
        path = solve(
            slope, start + shift[:size], end, scale, relative, solver, mode, None, MAX_STEPS
        )
        return path.ys[0], (path.ys[0], path.failed)

    origin = jnp.zeros(
        size + (0 if columns is None else field.unknowns[columns].size), starts.dtype
    )
    job = one if columns is None else jax.jacfwd(one, has_aux=True)
    jacobian, (ends, failed) = jax.vmap(job, (None, -1, -1), -1)(origin, starts, intervals)
    jacobian = None if columns is None else jacobian
    return Flow(ends, jacobian, failed, jnp.int32(1), control.first_step)
