"""Dense linear algebra that stays batched on every device.

JAX's least squares does not fit: `lstsq` has NaN gradients at deficient rank, and pivoted `qr` runs
on the host when the data are on a GPU. So a tall matrix is reduced without pivoting, and only the
small triangle is pivoted, in plain array code.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._base.arrays import choose, ratio
from .._compile.tracing import any_in_batch

# Up to this size a loop of array operations beats a library call for each matrix.
_SMALL = 16
# Up to this many components, written-out sums beat matrix products.
UNROLLED = 6


class LeastSquares(NamedTuple):
    solution: Float[Array, "targets columns"]
    rank: Int[Array, ""]


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` at full precision; GPUs otherwise round float32 to ten bits."""
    return jnp.matmul(a, b, precision="highest")


def small_matmul(left: Array, right: Array) -> Array:
    """`matmul` for stacks of matrices that may be tiny."""
    size = left.shape[-1]
    if size > UNROLLED:
        return matmul(left, right)
    products = (left[..., j, None] * right[..., None, j, :] for j in range(size))
    return functools.reduce(jnp.add, products)


def solve_positive(matrix: Float[Array, "*b x x"], right: Float[Array, "..."]) -> Array:
    """Solve a symmetric system. The answer is NaN unless the matrix is positive definite."""
    size = matrix.shape[-1]
    if right.ndim < matrix.ndim:
        return solve_positive(matrix, right[..., None])[..., 0]
    if size > _SMALL:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), right)
    if not size:
        return right

    rows = jnp.arange(size).reshape(*[1] * (matrix.ndim - 2), size, 1)

    def eliminate(index: Array, table: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(table, index, axis) for axis in (-2, -1))
        pivot = lax.dynamic_index_in_dim(row, index, -1)
        row *= jnp.where(pivot > 0, 1 / pivot, jnp.nan)
        return jnp.where(rows == index, row, table - column * row)

    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, right], -1))[..., size:]


def whitening(matrix: Float[Array, "*b x x"]) -> Float[Array, "*b x x"]:
    """Return the inverse of Cholesky's factor. It is NaN unless the matrix is positive definite."""
    size = matrix.shape[-1]
    rows = jnp.arange(size).reshape(*[1] * (matrix.ndim - 2), size, 1)

    def eliminate(index: Array, table: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(table, index, axis) for axis in (-2, -1))
        factor = lax.rsqrt(lax.dynamic_index_in_dim(row, index, -1))
        below = jnp.where(rows > index, column * factor, 0)
        return jnp.where(rows == index, row * factor, table - below * (row * factor))

    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype), matrix.shape)
    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, identity], -1))[..., size:]


def least_squares(
    columns: Float[Array, "columns rows"], targets: Float[Array, "targets rows"]
) -> LeastSquares:
    """Minimise ‖solution @ columns − targets‖.

    Columns are scaled to length one, so that neither the rank nor the answer depends on units. At
    deficient rank the answer has least norm in that scaling.
    """
    size = 1.0
    if columns.dtype == jnp.float32:  # whose squares overflow early
        size = lax.stop_gradient(jnp.abs(columns).max(1))
        size = jnp.where(size > 0, size, 1)
        columns /= size[:, None]
    solution, scale, _, _, rank = _solve(columns, targets)
    return LeastSquares(solution / (scale * size)[None], rank)


@jax.custom_jvp
def _solve(a: Array, b: Array) -> tuple[Array, Array, Array, Array, Array]:
    """The solution for scaled columns and their scale; then the pseudo-inverse of their Gram
    matrix, the projector on its null space, and the rank."""
    size, eps = len(a), float(jnp.finfo(a.dtype).eps)
    identity = jnp.eye(size, dtype=a.dtype)
    gram, projected = jnp.split(jnp.inner(jnp.concatenate([a, b]), a, precision="highest"), [size])
    scale = jnp.sqrt(jnp.where(jnp.diagonal(gram) == 0, 1, jnp.diagonal(gram)))
    # Where the columns are far from dependent, the normal equations and one correction are as
    # accurate as QR (Björck 1987), and several times faster. Ten digits need no correction.
    inverse = solve_positive(gram / scale[None] / scale[:, None], identity)
    solution = matmul(projected / scale[None], inverse)
    # Where the columns are dependent the inverse is rounding error, and its trace may be negative.
    condition = abs(jnp.diagonal(inverse)).sum()
    rough = ~(condition * eps < 1e-10)  # about their relative error

    def corrected() -> Array:
        left = b - matmul(solution / scale[None], a)
        return solution + jnp.where(rough, matmul(matmul(left, a.T) / scale[None], inverse), 0)

    solution = lax.cond(any_in_batch(rough), corrected, lambda: solution)
    quick = solution, inverse, 0 * identity, jnp.int32(size)
    safe = condition < 1e-2 * eps**-0.7

    def by_qr() -> tuple:
        reduced = _triangle(jnp.concatenate([a / scale[:, None], b]).T)[:size]
        reduced = jnp.pad(reduced, ((0, size - len(reduced)), (0, 0)))
        # Columns come from smoothed data, so an exact dependence holds only to many roundings.
        q, r = pivoted_qr(reduced[:, :size], max(1e-11, 4 * size**0.5 * eps))
        pseudo, rank = truncated_inverse(q, r), jnp.any(r != 0, 1).sum(dtype=jnp.int32)
        null = jnp.where(rank < size, identity - matmul(pseudo, reduced[:, :size]), 0)
        found = (
            matmul(pseudo, reduced[:, size:]).T + 0 * scale.sum(),
            matmul(pseudo, pseudo.T),
            null,
            rank,
        )
        return choose(safe, quick, found)

    solution, inverse, null, rank = lax.cond(any_in_batch(~safe), by_qr, lambda: quick)
    return solution, scale, inverse, null, rank


@_solve.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    # Golub and Pereyra's derivative of the pseudo-inverse, which holds at constant rank.
    (a, b), (da, db) = primals, tangents
    x, scale, g, null, _ = result = _solve(a, b)
    a = a / scale[:, None]
    stretch = jnp.sum(a * da, 1)
    da = (da - a * stretch[:, None]) / scale[:, None]
    dm = matmul(da, a.T) + matmul(a, da.T)
    change = matmul(b - matmul(x, a), da.T) + matmul(db - matmul(x, da), a.T)
    turn = matmul(matmul(g, dm), null)
    dx = matmul(change, g) + matmul(x, turn)
    dg = matmul(g, turn) + matmul(turn.T, g) - matmul(matmul(g, dm), g)
    return result, (dx, stretch, dg, -turn - turn.T, np.zeros((), jax.dtypes.float0))


def _triangle(matrix: Float[Array, "rows columns"]) -> Float[Array, "least columns"]:
    """R of its QR factorisation. A GPU would form Q for one member of a batch at a time."""
    return jnp.triu(jnp.linalg.qr(matrix, mode="raw")[0].T[: min(matrix.shape)])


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
        rest = jnp.where(jnp.arange(size)[None] == pivot, 0, rest - jnp.outer(direction, row))
        return rest, q.at[index].set(direction), r.at[index].set(row)

    empty = jnp.zeros_like(matrix.T), jnp.zeros((size, size), matrix.dtype)
    return lax.fori_loop(0, size, eliminate, (matrix, *empty))[1:]


def truncated_inverse(q: Array, r: Array) -> Float[Array, "columns rows"]:
    """The pseudo-inverse of `q.T @ r` from `pivoted_qr`, by a second factorisation, rᵀ = z t."""
    kept = jnp.any(r != 0, 1)
    identity = jnp.eye(len(r), dtype=r.dtype)
    t, turned = jnp.split(_triangle(jnp.concatenate([r.T, identity], 1)), 2, 1)  # t and zᵀ
    t = jnp.where(kept[:, None] & kept[None], t, identity)
    return matmul(turned.T, jax.scipy.linalg.solve_triangular(t, q, trans=1))
