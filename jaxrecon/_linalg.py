"""Least squares by QR, for any rank and shape.

JAX's routines do not fit: `lstsq` has NaN gradients at deficient rank, and pivoted `qr` runs on
the host when the data are on a GPU. So the tall matrix is reduced without pivoting, and only the
small triangle is pivoted, in plain array code.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ._arrays import ratio, root
from ._control import any_in_batch

# Up to this many columns, unrolled array code beats a library call per matrix.
_SMALL = 16


class LeastSquares(NamedTuple):
    solution: Float[Array, "targets columns"]
    rank: Int[Array, ""]


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` at full precision; GPUs otherwise round float32 to ten bits."""
    return jnp.matmul(a, b, precision="highest")


def least_squares(
    columns: Float[Array, "columns rows"], targets: Float[Array, "targets rows"]
) -> LeastSquares:
    """Minimise ‖solution @ columns − targets‖.

    Each column is scaled to a largest entry of one, so that neither the rank nor the answer
    depends on units. At deficient rank the answer has least norm in that scaling.
    """
    scale = jnp.max(jnp.abs(columns), 1)
    scale = jnp.where(scale > 0, scale, 1)
    solution, _, _, rank = _solve(columns * (1 / scale)[:, None], targets)
    return LeastSquares(solution / scale, rank)


@jax.custom_jvp
def _solve(a: Array, b: Array) -> tuple[Array, Array, Array, Array]:
    """The solution, the pseudo-inverse of `a aᵀ`, the projector on its null space, the rank."""
    size = len(a)
    reduced = _triangle(a, b)
    r, projected = reduced[:, :size], reduced[:, size:]
    tolerance = _rank_tolerance(r.dtype, size)
    inverse = _invert_triangle(r)
    # Frobenius norms overestimate the condition number, so no deficient matrix passes.
    clear = jnp.sum(r**2) * jnp.sum(inverse**2) * tolerance**2 < 1

    def revealed() -> tuple[Array, Array]:
        q, pivoted = pivoted_qr(r, tolerance)
        rank = jnp.where(clear, size, jnp.any(pivoted != 0, 1).sum(dtype=jnp.int32))
        return jnp.where(clear, inverse, truncated_inverse(q, pivoted)), rank

    inverse, rank = lax.cond(any_in_batch(~clear), revealed, lambda: (inverse, jnp.int32(size)))
    null = jnp.where(rank < size, jnp.eye(size, dtype=r.dtype) - matmul(inverse, r), 0)
    solution = jnp.sum(inverse[None] * projected.T[:, None], -1)
    return solution, matmul(inverse, inverse.T), null, rank


@_solve.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    # Golub and Pereyra's derivative of the pseudo-inverse, which holds at constant rank.
    (a, b), (da, db) = primals, tangents
    x, g, null, rank = _solve(a, b)
    dm = matmul(da, a.T) + matmul(a, da.T)
    change = matmul(b - matmul(x, a), da.T) + matmul(db - matmul(x, da), a.T)
    turn = matmul(matmul(g, dm), null)
    dx = matmul(change, g) + matmul(x, turn)
    dg = matmul(g, turn) + matmul(turn.T, g) - matmul(matmul(g, dm), g)
    return (x, g, null, rank), (dx, dg, -turn - turn.T, jnp.zeros((), jax.dtypes.float0))


def _rank_tolerance(dtype: jnp.dtype, size: int) -> float:
    # Columns come from smoothed data, so an exact dependence holds only to many roundings.
    eps = float(jnp.finfo(dtype).eps)
    return max(1e-11, 4 * size**0.5 * eps)


def _triangle(a: Array, b: Array) -> Array:
    """The first rows of R in the QR factorisation of the columns [a; b]."""
    size, rest = len(a), jnp.concatenate([a, b])
    if size > _SMALL:
        r = jnp.linalg.qr(rest.T, mode="r")[:size]
        return jnp.pad(r, ((0, size - len(r)), (0, 0)))
    # Modified Gram-Schmidt on the augmented matrix is as stable as Householder (Björck 1967).
    rows = []
    for index in range(size):
        products = jnp.sum(rest * rest[0], 1)
        weights = ratio(products, products[0])
        rows.append(jnp.pad(weights * root(products[0]), (index, 0)))
        rest = rest[1:] - weights[1:, None] * rest[0]
    return jnp.stack(rows)


def _invert_triangle(r: Array) -> Array:
    identity = jnp.eye(len(r), dtype=r.dtype)
    if len(r) > _SMALL:
        return jax.scipy.linalg.solve_triangular(r, identity)
    rows: dict[int, Array] = {}
    for index in reversed(range(len(r))):
        known = sum(r[index, later] * row for later, row in rows.items())
        rows[index] = (identity[index] - known) / r[index, index]
    return jnp.stack([rows[index] for index in range(len(r))])


def pivoted_qr(
    matrix: Float[Array, "rows columns"], tolerance: float
) -> tuple[Float[Array, "columns rows"], Float[Array, "columns columns"]]:
    """`matrix ≈ q.T @ r`, taking the largest remaining column each time.

    Rows of `q` and `r` beyond the rank are zero.
    """
    size = matrix.shape[1]
    floor = tolerance**2 * jnp.max(jnp.sum(matrix**2, 0))

    def eliminate(index: Array, state: tuple) -> tuple:
        rest, q, r = state
        norms = jnp.sum(rest**2, 0)
        pivot = jnp.argmax(norms)
        direction = rest[:, pivot]
        direction -= matmul(matmul(q, direction), q)  # once more, to stay orthogonal
        direction = jnp.where(norms[pivot] > floor, ratio(direction, jnp.linalg.norm(direction)), 0)
        row = matmul(direction, rest)
        rest = jnp.where(jnp.arange(size) == pivot, 0, rest - direction[:, None] * row)
        return rest, q.at[index].set(direction), r.at[index].set(row)

    empty = jnp.zeros_like(matrix.T), jnp.zeros((size, size), matrix.dtype)
    return lax.fori_loop(0, size, eliminate, (matrix, *empty))[1:]


def truncated_inverse(q: Array, r: Array) -> Float[Array, "columns rows"]:
    """The pseudo-inverse of `q.T @ r` from `pivoted_qr`, by a second factorisation, rᵀ = z t."""
    kept = jnp.any(r != 0, 1)
    z, t = jnp.linalg.qr(r.T)
    t = jnp.where(kept[:, None] & kept, t, jnp.eye(len(t), dtype=t.dtype))
    return matmul(z, jax.scipy.linalg.solve_triangular(t, q, trans=1))
