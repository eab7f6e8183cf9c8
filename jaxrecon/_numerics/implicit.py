"""The derivative of an optimum, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._base.arrays import choose, ratio
from .linalg import matmul

# GMRES builds a basis of at most this many vectors.
_KRYLOV_SIZE = 40
# From this relative residual on, GMRES returns NaN, since no derivative is better than a wrong one.
_USABLE = 1e-2


def optimum(search: Callable, conditions: Callable, problem: Any) -> tuple[Any, Any, Any]:
    """`search(problem)`, made differentiable with respect to `problem` in both modes.

    Args:
        search: Returns `(point, summary, extras)`. It is never differentiated itself.
        conditions: From `(point, problem, extras)` to `((step, summary), scale)`. `summary` is as
            from `search`, `step` is the Gauss-Newton step from `point`, and `scale` gives the
            size of a notable change in each entry of it.

    The step −(JᵀJ)⁻¹g vanishes at the optimum. Its Jacobian there is −(JᵀJ)⁻¹H with H the *full*
    Hessian, so the derivative is exact for large residuals too. That Jacobian is near −I whatever
    the size of the problem, and GMRES inverts it in a few products.
    """

    @eqx.filter_custom_jvp
    def solve(problem: Any) -> tuple[Any, Any, Any]:
        return search(problem)

    @solve.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        (problem,), (change,) = primals, tangents
        point, _, extras = result = solve(problem)
        moving = jax.tree.map(lambda x: x is not None, change, is_leaf=lambda x: x is None)
        varied, held = eqx.partition(problem, moving, is_leaf=lambda x: x is None)
        _, linear, scale = jax.linearize(
            lambda point, varied: conditions(point, eqx.combine(varied, held), extras),
            point,
            varied,
            has_aux=True,
        )
        unit, unravel = ravel_pytree(lax.stop_gradient(scale))
        still = jax.tree.map(jnp.zeros_like, change)

        def response(x: Array, change: Any) -> Array:
            return ravel_pytree(linear(unravel(x * unit), change)[0])[0] / unit

        push = response(jnp.zeros_like(unit), change)
        shift = lax.custom_linear_solve(lambda x: -response(x, still), push, _gmres, _gmres)
        shift = unravel(shift * unit)
        return result, (shift, linear(shift, change)[1], jax.tree.map(_no_change, extras))

    return solve(problem)


def _no_change(value: Array) -> Any:
    return (
        jnp.zeros_like(value)
        if eqx.is_inexact_array(value)
        else np.zeros(jnp.shape(value), jax.dtypes.float0)
    )


class _Krylov(NamedTuple):
    """This is the state of GMRES.

    In the basis, the images of its vectors are the columns of rotationᵀ @ triangle.
    """

    size: Array
    basis: Array
    rotation: Array  # its first column is the right-hand side, rotated
    triangle: Array
    residual: Array  # relative
    is_stuck: Array  # whether the last image was nothing new


def _gmres(linear: Callable, right: Array) -> Array:
    """Solve by one cycle of GMRES. JAX's own would compile `linear` several times over."""
    size, eps = min(len(right), _KRYLOV_SIZE), jnp.finfo(right.dtype).eps
    length, identity = jnp.linalg.norm(right), jnp.eye(size + 1, dtype=right.dtype)

    def extend(state: _Krylov) -> _Krylov:
        count, basis, rotation = state.size, state.basis, state.rotation
        vector, column = linear(basis[count]), jnp.zeros(size + 1, right.dtype)
        for _ in range(2):
            overlap = jnp.sum(basis * vector[None], 1)
            vector, column = vector - jnp.sum(overlap[:, None] * basis, 0), column + overlap
        norm, column = jnp.linalg.norm(vector), matmul(rotation, column)
        # A Givens rotation takes the new entry below the diagonal away.
        pivot, upper, lower = jnp.hypot(column[count], norm), rotation[count], rotation[count + 1]
        cosine, sine = ratio(column[count], pivot), ratio(norm, pivot)
        turned = jnp.stack([cosine * upper + sine * lower, cosine * lower - sine * upper])
        extended = _Krylov(
            size=count + 1,
            basis=basis.at[count + 1].set(ratio(vector, norm)),
            rotation=lax.dynamic_update_slice_in_dim(rotation, turned, count, 0),
            triangle=state.triangle.at[:, count].set(column.at[count].set(pivot)[:size]),
            residual=abs(turned[1, 0]),
            is_stuck=state.is_stuck,
        )
        is_new = pivot > size * eps * jnp.maximum(abs(state.triangle).max(), abs(column).max())
        return choose(is_new, extended, state._replace(is_stuck=jnp.array(True)))

    basis = identity[0][:, None] * ratio(right, length)[None]
    first = _Krylov(
        jnp.int32(0), basis, identity, identity[1:, 1:], jnp.sign(length), jnp.array(False)
    )
    going = lambda state: (state.size < size) & (state.residual > eps**0.6) & ~state.is_stuck
    end = lax.while_loop(going, extend, first)
    reached = jnp.where(jnp.arange(size) < end.size, end.rotation[:size, 0], 0)
    weights = jax.scipy.linalg.solve_triangular(end.triangle, reached)
    solution = length * jnp.sum(weights[:, None] * end.basis[:-1], 0)
    return jnp.where(end.residual < _USABLE, solution, jnp.nan)
