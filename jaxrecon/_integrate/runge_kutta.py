"""One Runge-Kutta step on many intervals at once, and its exact derivatives.

The derivatives go through the stage adjoints, whose cost hardly grows with the number of terms.
Implicit tableaus are stepped here too, because the derivative of diffrax's own implicit step raises
an error at a value that is not finite, which any trial of a fit may reach.
"""

import functools
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._base.arrays import ratio
from .._numerics.linalg import UNROLLED
from .._system.field import Field

# An implicit stage takes at least so many of Newton's steps.
_LEAST_NEWTON_STEPS = 2
# It takes at most so many.
_MOST_NEWTON_STEPS = 8
# They end once a correction is below this share of the error that a step is allowed.
_NEWTON_TOLERANCE = 0.01

Places = Int[Array, " x"] | slice  # among a field's unknowns


class Tableau(NamedTuple):
    """A Butcher tableau. A step is y + h Σ bᵢkᵢ, with kᵢ = f(t + cᵢh, y + h Σ aᵢⱼkⱼ)."""

    a: np.ndarray  # with its diagonal
    b: np.ndarray
    error: np.ndarray  # the weights of the error estimate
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
    def solution_stages(self) -> int:
        """Later ones serve the error estimate only."""
        return int(np.flatnonzero(self.b).max()) + 1

    @property
    def is_implicit(self) -> bool:
        return bool(np.diagonal(self.a).any())


class Step(NamedTuple):
    stages: Float[Array, "s n points"] | Any  # or a list of them
    end: Float[Array, "n points"]
    error: Float[Array, "n points"]  # with what Newton's method left unsolved


class Carried(NamedTuple):
    jacobian: Float[Array, "n d points"]  # at the end of a step
    decay: Float[Array, " points"]  # the fastest rate at which a component damps itself there


def take_step(
    field: Field,
    y: Float[Array, "n points"],
    h: Float[Array, " points"],
    ts: Float[Array, "s points"],
    us: Float[Array, "k s points"],
    tableau: Tableau,
    tolerance: Float[Array, "n 1"],
) -> Step:
    h = h[None]
    # Each slope is added at once to all the sums that hold it: the stages, the end and the error.
    shares = jnp.asarray(np.vstack([tableau.a, tableau.b, tableau.error]).T, y.dtype)

    def stage(index: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        sums, unsolved = carry
        t, u, base = ts[index], us[:, index], y + h * sums[index]
        slope = field(t, base, u)
        if tableau.is_implicit:
            weight, guess = h * shares[index, index], y + h * sums[jnp.maximum(index - 1, 0)]
            point, left = _newton(field, t, u, base, weight, guess, tolerance)
            # A stiff field would magnify what is left of Newton's error.
            slope, unsolved = ratio(point - base, weight, slope), jnp.maximum(unsolved, left)
        return sums + shares[index, :, None, None] * slope[None], unsolved

    count = len(tableau.b)
    start = (
        jnp.zeros((count + 2, *y.shape), y.dtype),
        jnp.zeros_like(y) if tableau.is_implicit else 0.0,
    )
    sums, unsolved = lax.fori_loop(0, count, stage, start)
    return Step(y[None] + h[None] * sums[:count], y + h * sums[count], abs(h * sums[-1]) + unsolved)


class _Newton(NamedTuple):
    y: Float[Array, "n points"]
    correction: Float[Array, "n points"]  # the size of the last one
    steps: Int[Array, ""]


def _newton(
    field: Field, t: Array, u: Array, base: Array, weight: Array, guess: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Solve y = base + weight · f(y). Also returns the size of the last correction."""
    identity = jnp.eye(len(base), dtype=base.dtype)[..., None]

    def correct(now: _Newton) -> _Newton:
        y = now.y
        slope, linear = jax.linearize(lambda y: field(t, y, u), y)
        derivative = jax.vmap(linear, 1, 1)(jnp.broadcast_to(identity, (len(y), *y.shape)))
        change = _solve(identity - weight[None] * derivative, (base + weight * slope - y)[:, None])[
            :, 0
        ]
        return _Newton(y + change, jnp.abs(change), now.steps + 1)

    def going(now: _Newton) -> Array:
        unsolved = jnp.any(now.correction > _NEWTON_TOLERANCE * tolerance)
        return (now.steps < _LEAST_NEWTON_STEPS) | (unsolved & (now.steps < _MOST_NEWTON_STEPS))

    end = lax.while_loop(going, correct, _Newton(guess, jnp.zeros_like(guess), jnp.int32(0)))
    return end.y, end.correction


def _solve(matrix: Float[Array, "n n *points"], right: Float[Array, "n k *points"]) -> Array:
    solved = jnp.linalg.solve(*(jnp.moveaxis(x, (0, 1), (-2, -1)) for x in (matrix, right)))
    return jnp.moveaxis(solved, (-2, -1), (0, 1))


def differentiate(
    field: Field,
    jacobian: Float[Array, "n d points"],
    states: Float[Array, "s n points"],
    h: Float[Array, " points"],
    ts: Float[Array, "s points"],
    us: Float[Array, "k s points"],
    tableau: Tableau,
    places: Any,
) -> Carried:
    """Carry the derivatives by the start and by the unknowns in `places` through one step."""
    count = tableau.solution_stages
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
    chain = functools.partial(_chain, tableau, places)
    parts = jacobian, jnp.moveaxis(derivative, 2, 0), values, h
    decay = -jnp.diagonal(derivative[:, :size, 0]).min(-1)
    if size > UNROLLED:  # matrix products want the intervals first, where `vmap` leaves them
        parts = (jnp.moveaxis(part, -1, 0) for part in parts)
        return Carried(jax.vmap(chain, out_axes=-1)(*parts), decay)
    return Carried(chain(*parts), decay)


def _chain(
    tableau: Tableau,
    places: Any,
    jacobian: Float[Array, "n d *points"],
    derivative: Float[Array, "s n inputs *points"],
    values: Float[Array, "terms s *points"],
    h: Float[Array, "*points"],
) -> Float[Array, "n d *points"]:
    """`derivative` is that of each stage's slope by the state, then by the parameters."""
    count, size = derivative.shape[:2]
    weights, by_start = _adjoints(tableau, derivative[:, :, :size], h)
    over_stages = lambda term: functools.reduce(jnp.add, map(term, range(count)))
    direct = over_stages(lambda s: product(weights[s], derivative[s, :, size:]))
    if isinstance(places, slice) or not len(values):
        linear = over_stages(lambda s: weights[s, :, :, None] * values[None, None, :, s])
        direct = jnp.concatenate([linear.reshape(size, -1, *h.shape), direct], 1)[:, places]
    else:  # `places` ends with all the parameters
        rows, terms = jnp.divmod(places[: len(places) - direct.shape[1]], len(values))
        weights, values = weights[:, :, rows], values[terms]
        direct = jnp.concatenate(
            [over_stages(lambda s: weights[s] * values[None, :, s]), direct], 1
        )
    return product(by_start, jacobian) + jnp.pad(direct, [(0, 0), (size, 0), *[(0, 0)] * h.ndim])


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
        weight = h[None, None] * sums[index]
        if tableau.is_implicit:
            matrix = identity - h[None, None] * shares[index, index] * by_state[index]
            weight = _solve(matrix.swapaxes(0, 1), weight.swapaxes(0, 1)).swapaxes(0, 1)
        return sums + shares[index] * product(weight, by_state[index])[None]

    start = spread(np.append(tableau.b[:count], 1), 2) * identity[None]
    sums = lax.fori_loop(
        0, count, pull_back, jnp.broadcast_to(start, (count + 1, *by_state.shape[1:]))
    )
    return h[None, None, None] * sums[:count], sums[count]


def product(left: Float[Array, "i j *points"], right: Float[Array, "j k *points"]) -> Array:
    """Matrix products with the batch on the last axes. Unrolled, they vectorise along it."""
    if len(right) > UNROLLED:
        return jnp.einsum("ij...,jk...->ik...", left, right, precision="highest")
    return functools.reduce(jnp.add, (left[:, j, None] * right[None, j] for j in range(len(right))))
