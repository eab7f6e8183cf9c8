"""Covariances from the linearised fit, and quantiles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import ratio, root
from .._numerics.linalg import matmul, solve_positive
from .._numerics.quadratic import null_projector
from .derivative import Summary
from .problem import Problem
from .shooting import start_slack, state_units


class Uncertainty(NamedTuple):
    """Unknowns are in the units of `Problem.x`, and starts in the user's.

    A start is `regression @ x` plus an error that is independent of x and of the other runs.
    """

    covariance: Float[Array, "x x"]  # within the directions that the data identify
    blind: Float[Array, "x x"]  # columns that span the other directions
    regression: Float[Array, "r n x"]
    start_covariance: Float[Array, "r n n"]
    errors: Float[Array, " x"]
    start_errors: Float[Array, "r n"]
    noise: Float[Array, " n"]
    dof: Float[Array, ""]


def uncertainty(problem: Problem, levels: Float[Array, " n"], summary: Summary) -> Uncertainty:
    normal, units = summary.normal, lax.stop_gradient(state_units(problem, levels))
    own = jnp.diagonal(normal.ss, axis1=1, axis2=2)
    inner, start_blind, start_rank, start_lost = jax.vmap(_inverse, (0, 0, 0, None))(
        normal.ss, own, problem.starts.free, None
    )
    regression = -matmul(inner, normal.sx)
    flat = lambda blocks: blocks.reshape(normal.s.size, len(normal.x))
    hessian = normal.xx + matmul(flat(normal.sx).T, flat(regression))
    constraints = problem.constraints
    rows = constraints.equalities if len(constraints.targets) else None
    covariance, blind, rank, lost = _inverse(
        hessian, jnp.diagonal(normal.xx), constraints.free, rows
    )

    dof = problem.line.counts.sum() - rank - start_rank.sum()
    factor = ratio(summary.costs.sum(), jnp.maximum(dof, 0))
    unknown_noise = dof <= 0
    if problem.line.sigma is not None:
        # Given errors are believed, unless the residuals are larger than they allow.
        given = jnp.max(jnp.where(problem.line.counts > 0, problem.noise.levels / levels, 0)) ** 2
        factor, unknown_noise = jnp.maximum(factor, given), False
        dof = jnp.where(factor > given, dof, jnp.inf)
    # The first state is the start without the gap that was allowed before it.
    inner -= start_slack(problem)[..., None] * jnp.eye(len(units), dtype=units.dtype)
    variances = jnp.diagonal(inner, axis1=1, axis2=2) + jnp.sum(
        matmul(regression, covariance) * regression, -1
    )
    dragged = jnp.sum(matmul(regression, blind) ** 2, -1) * own > _share(units.dtype)
    start_lost |= dragged | problem.starts.free & unknown_noise
    lost |= constraints.free & unknown_noise
    return Uncertainty(
        covariance=factor * covariance,
        blind=blind,
        regression=regression * units[:, None],
        start_covariance=factor * inner * units * units[:, None],
        errors=jnp.where(lost, jnp.inf, root(factor * jnp.diagonal(covariance))),
        start_errors=jnp.where(start_lost, jnp.inf, units * root(factor * variances)),
        noise=jnp.where(problem.line.counts > 0, levels * root(factor), jnp.nan),
        dof=dof,
    )


def _share(dtype: jnp.dtype) -> float:
    """From which squared share in a blind direction an unknown is lost."""
    return 1e-6 if dtype == jnp.float64 else 1e-3


def _inverse(
    matrix: Float[Array, "x x"],
    diagonal: Float[Array, " x"],
    free: Bool[Array, " x"],
    equalities: Float[Array, "e x"] | None,
) -> tuple[Array, Array, Array, Array]:
    """The inverse within the identified directions, the others, the rank, and who is in them."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    unit = lax.stop_gradient(jnp.where(free, ratio(1, root(diagonal), 1.0), 0))
    along = identity * free
    matrix = jnp.where(free[:, None] & free, matrix * unit * unit[:, None], 0)
    if equalities is not None:
        along = matmul(along, null_projector(equalities * unit)[0])
        matrix = matmul(matmul(along, matrix), along)
    matrix += identity - along
    finite = jnp.where(jnp.isfinite(matrix).all(), lax.stop_gradient(matrix), identity)
    values, vectors = jnp.linalg.eigh(finite) if len(matrix) else (diagonal, matrix)
    null = values < (1e-13 if matrix.dtype == jnp.float64 else 1e-6) * len(matrix)
    vectors = vectors * null
    projector = matmul(vectors, vectors.T)
    seen = along - projector
    inverse = matmul(seen, solve_positive(matrix + projector, seen))
    lost = jnp.diagonal(projector) > _share(matrix.dtype)
    return inverse * unit * unit[:, None], vectors * unit[:, None], jnp.round(jnp.trace(seen)), lost


@jax.jit
def quantile(level: Array | float, dof: Array) -> Array:
    """The square root of the quantile of F(1, dof): how many standard errors an interval spans."""
    level, dof = jnp.broadcast_arrays(*lax.stop_gradient((level, dof)))
    few = jnp.clip(dof, 1, 1000)

    def halve(_: Array, bracket: tuple) -> tuple:
        middle = (bracket[0] + bracket[1]) / 2
        beyond = jax.scipy.special.betainc(few / 2, 0.5, jnp.cos(middle) ** 2) < 1 - level
        return jnp.where(beyond, bracket[0], middle), jnp.where(beyond, middle, bracket[1])

    angle, _ = lax.fori_loop(0, 50, halve, (jnp.zeros_like(few), jnp.full_like(few, jnp.pi / 2)))
    z = jax.scipy.special.ndtri((1 + level) / 2)
    many = z + (z**3 + z) / (4 * dof) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * dof**2)
    return jnp.where(dof > 1000, many, jnp.sqrt(few) * jnp.tan(angle))
