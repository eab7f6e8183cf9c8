"""One Runge-Kutta step on many intervals at once, and its exact derivatives.

The derivatives go through the stage adjoints, whose cost hardly grows with the number of terms.
"""

import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.arrays import ratio
from .._numerics.linalg import UNROLLED
from .._system.field import Field


class Tableau(NamedTuple):
    a: np.ndarray  # with its diagonal
    b: np.ndarray
    error: np.ndarray
    c: np.ndarray
    order: int

    @classmethod
    def of(cls, solver: Any) -> "Tableau":
        given = solver.tableau
        a = np.diag(np.zeros(len(given.b_sol)) if given.a_diagonal is None else given.a_diagonal)
        for stage, row in enumerate(given.a_lower, 1):
            a[stage, :stage] = row
        order = solver.error_order(diffrax.ODETerm(lambda t, y, args: y))
        return cls(a, given.b_sol, given.b_error, np.append(given.c1, given.c), order)

    @property
    def is_implicit(self) -> bool:
        return bool(np.diagonal(self.a).any())


class Stages(NamedTuple):
    states: Float[Array, "s n points"]
    end: Float[Array, "n points"]
    error: Float[Array, "n points"]  # with what Newton's method left unsolved


def take_step(
    field: Field,
    y: Float[Array, "n points"],
    h: Float[Array, " points"],
    ts: Float[Array, "s points"],
    us: Float[Array, "k s points"],
    tableau: Tableau,
    tolerance: Float[Array, " n"],
) -> Stages:
    # Each slope is added at once to all the sums that hold it: the stages, the end and the error.
    shares = jnp.asarray(np.vstack([tableau.a, tableau.b, tableau.error]).T, y.dtype)

    def stage(index: Array, state: tuple) -> tuple:
        sums, unsolved = state
        t, u, base = ts[index], us[:, index], y + h * sums[index]
        slope = field(t, base, u)
        if tableau.is_implicit:
            lean, guess = h * shares[index, index], y + h * sums[jnp.maximum(index - 1, 0)]
            point, left = _newton(field, t, u, base, lean, guess, tolerance)
            # A stiff field would magnify what is left of Newton's error.
            slope, unsolved = ratio(point - base, lean, slope), jnp.maximum(unsolved, left)
        return sums + shares[index, :, None, None] * slope, unsolved

    count = len(tableau.b)
    start = (
        jnp.zeros((count + 2, *y.shape), y.dtype),
        jnp.zeros_like(y) if tableau.is_implicit else 0.0,
    )
    sums, unsolved = lax.fori_loop(0, count, stage, start)
    return Stages(y + h * sums[:count], y + h * sums[count], abs(h * sums[-1]) + unsolved)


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


def _solve(matrix: Float[Array, "n n *points"], right: Float[Array, "n k *points"]) -> Array:
    solved = jnp.linalg.solve(*(jnp.moveaxis(x, (0, 1), (-2, -1)) for x in (matrix, right)))
    return jnp.moveaxis(solved, (-2, -1), (0, 1))


def differentiate(
    field: Field,
    jacobian: Float[Array, "n c points"],
    states: Float[Array, "s n points"],
    h: Float[Array, " points"],
    ts: Float[Array, "s points"],
    us: Float[Array, "k s points"],
    tableau: Tableau,
    columns: Any,
) -> Float[Array, "n c points"]:
    """Carry the derivatives by the start and by the unknowns in `columns` through one step."""
    count = int(np.flatnonzero(tableau.b).max()) + 1  # later stages serve the error estimate only
    states, ts, us = states[:count].swapaxes(0, 1), ts[:count], us[:, :count]
    size = len(states)

    def shifted(shift: Array) -> Array:
        moved = field.with_parameters(field.parameters + shift[size:])
        return moved(ts, states + shift[:size, None, None], us)

    origin = jnp.zeros(size + len(field.parameters), states.dtype)
    along = lambda direction: jax.jvp(shifted, (origin,), (direction,))[1]
    derivative = jax.vmap(along, out_axes=1)(jnp.eye(len(origin), dtype=origin.dtype))
    values, _ = field.parts(ts, states, us)
    values = jnp.where(jnp.isfinite(values), values, 0)  # an absent term may be undefined
    chain = functools.partial(_chain, tableau, columns)
    parts = jacobian, jnp.moveaxis(derivative, 2, 0), values, h
    if size > UNROLLED:  # matrix products want the intervals first, where `vmap` leaves them
        return jax.vmap(chain, out_axes=-1)(*(jnp.moveaxis(part, -1, 0) for part in parts))
    return chain(*parts)


def _chain(
    tableau: Tableau,
    columns: Any,
    jacobian: Float[Array, "n c *points"],
    derivative: Float[Array, "s n inputs *points"],
    values: Float[Array, "terms s *points"],
    h: Float[Array, "*points"],
) -> Float[Array, "n c *points"]:
    """`derivative` is that of each stage's slope by the state, then by the parameters."""
    count, size = derivative.shape[:2]
    weights, by_start = _adjoints(tableau, derivative[:, :, :size], h)
    over_stages = lambda term: functools.reduce(jnp.add, map(term, range(count)))
    direct = over_stages(lambda s: _product(weights[s], derivative[s, :, size:]))
    if isinstance(columns, slice) or not len(values):
        linear = over_stages(lambda s: weights[s, :, :, None] * values[:, s])
        direct = jnp.concatenate([linear.reshape(size, -1, *h.shape), direct], 1)[:, columns]
    else:  # `columns` ends with all the parameters
        rows, places = jnp.divmod(columns[: len(columns) - direct.shape[1]], len(values))
        weights, values = weights[:, :, rows], values[places]
        direct = jnp.concatenate([over_stages(lambda s: weights[s] * values[:, s]), direct], 1)
    return _product(by_start, jacobian) + jnp.pad(direct, [(0, 0), (size, 0), *[(0, 0)] * h.ndim])


def _adjoints(
    tableau: Tableau, by_state: Float[Array, "s n n *points"], h: Float[Array, "*points"]
) -> tuple[Float[Array, "s n n *points"], Float[Array, "n n *points"]]:
    """The derivatives of the step's end by each stage's slope, and by its start."""
    count, size = by_state.shape[:2]
    spread = lambda x, axes: jnp.asarray(x, h.dtype).reshape(*x.shape, *[1] * (axes + h.ndim))
    identity, a = spread(np.eye(size), 0), tableau.a[:count, :count]
    shares = spread(np.column_stack([a, np.ones(count)]), 2)

    def pull_back(back: Array, sums: Array) -> Array:
        index = count - 1 - back
        weight = h * sums[index]
        if tableau.is_implicit:
            matrix = identity - h * shares[index, index] * by_state[index]
            weight = _solve(matrix.swapaxes(0, 1), weight.swapaxes(0, 1)).swapaxes(0, 1)
        return sums + shares[index] * _product(weight, by_state[index])

    start = spread(np.append(tableau.b[:count], 1), 2) * identity
    sums = lax.fori_loop(
        0, count, pull_back, jnp.broadcast_to(start, (count + 1, *by_state.shape[1:]))
    )
    return h * sums[:count], sums[count]


def _product(left: Float[Array, "i j *points"], right: Float[Array, "j k *points"]) -> Array:
    """Matrix products with the batch on the last axes. Unrolled, they vectorise along it."""
    if len(right) > UNROLLED:
        return jnp.einsum("ij...,jk...->ik...", left, right, precision="highest")
    return functools.reduce(jnp.add, (left[:, j, None] * right[j] for j in range(len(right))))
