"""Covariances from the linearised fit, and quantiles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import ratio, safe_sqrt
from .._numerics.linalg import matmul, solve_positive
from .._numerics.quadratic import Constraints, null_projector
from .._optimise.fit import Fit
from .._problem.layout import Layout, Unknowns
from .._problem.marginal import kicked_slack
from .._problem.normal_equations import NormalEquations
from .._problem.problem import Problem
from .._problem.shooting import initial_slack

# Empirical. An eigenvalue of JᵀJ, scaled to a unit diagonal, is zero below the first times its
# size. An unknown is unidentified if its squared share in the null space exceeds the second.
_NULL, _FLOAT32_NULL = 1e-13, 1e-6
_SHARE, _FLOAT32_SHARE = 1e-6, 1e-3
_DRIFT = 1e-2  # along the null space, of the terms that add up to it, by which a forecast is lost
_MANY_DEGREES, _BISECTIONS = 1000, 50  # of freedom, beyond which a series gives the t quantile


class Uncertainty(NamedTuple):
    """In the units of `Unknowns`. The covariance is the inverse of JᵀJ, times the variance of the
    weighted residuals.

    A run's own unknowns are `regression @ shared`, plus an error that is independent of the shared
    unknowns and of the other runs.
    """

    covariance: Float[Array, "x x"]  # within the directions that the data identify
    null_space: Float[Array, "x x"]  # columns that span the other directions
    regression: Float[Array, "r n x"]
    run_covariance: Float[Array, "r n n"]
    run_null_space: Float[Array, "r n n"]  # the directions in one run's own unknowns alone
    dragged: Bool[Array, "r n"]  # whether one of them moves along `null_space`
    errors: Unknowns  # infinite for what is unidentified
    levels: Float[Array, " c"]  # of the noise, corrected for the degrees of freedom
    dof: Float[Array, ""]  # of the residuals
    error_dof: Float[Array, ""]  # of the errors, which has fewer if they rest on estimated kicks


def uncertainty(problem: Problem, fit: Fit) -> Uncertainty:
    layout, data, levels = problem.layout, problem.measurements, fit.point.levels
    units, constraints = problem.state_units(levels), layout.limits(fit.point.unknowns)
    with_prior = lambda weight: fit.normal.with_prior(layout, fit.point.unknowns, units, weight)
    normal = with_prior(1.0)
    shared, own, regression = _inverses(normal, constraints, layout.per_run.free)
    spent = shared.rank + own.rank.sum() - _left_to_prior(layout, shared, own, regression, units)
    variance, dof = _residual_variance(problem, fit, spent)
    if layout.prior is not None or layout.run_prior is not None:
        normal = with_prior(variance)  # which widens what the data say, and not the prior
        shared, own, regression = _inverses(normal, constraints, layout.per_run.free)
    diagonal, unknown_noise = jnp.diagonal(normal.per_run, axis1=1, axis2=2), dof <= 0
    # The first state is the initial state without the gap that was allowed before it.
    identity = jnp.eye(len(units), dtype=units.dtype)[None]
    slack = kicked_slack(problem, fit.point) if problem.kicked else initial_slack(problem)
    within = own.inverse - slack[..., None] * identity
    through_shared = jnp.sum(matmul(regression, shared.inverse) * regression, -1)
    run_variances = jnp.diagonal(within, axis1=1, axis2=2) + through_shared
    dragged = jnp.sum(matmul(regression, shared.null_space) ** 2, -1) * diagonal
    dragged = dragged > _share(units.dtype)
    run_lost = own.lost | dragged | layout.per_run.free & unknown_noise
    lost = shared.lost | constraints.free & unknown_noise
    errors = Unknowns(
        jnp.where(lost, jnp.inf, safe_sqrt(variance * jnp.diagonal(shared.inverse))),
        jnp.where(run_lost, jnp.inf, units[None] * safe_sqrt(variance * run_variances)),
    )
    return Uncertainty(
        covariance=variance * shared.inverse,
        null_space=shared.null_space,
        regression=regression * units[None, :, None],
        run_covariance=variance * within * units[None, None] * units[None, :, None],
        run_null_space=own.null_space * own.lost[..., None] * units[None, :, None],
        dragged=dragged,
        errors=errors,
        levels=jnp.where(data.counts > 0, levels * safe_sqrt(variance) * ~unknown_noise, jnp.nan),
        dof=dof,
        error_dof=dof if fit.filtered is None else jnp.minimum(dof, fit.filtered.dof),
    )


def _inverses(
    normal: NormalEquations, constraints: Constraints, free: Bool[Array, "r n"]
) -> tuple["_Inverse", "_Inverse", Float[Array, "r n x"]]:
    """Of the shared block's Schur complement and of each run's block, and the regression."""
    diagonal = jnp.diagonal(normal.per_run, axis1=1, axis2=2)
    own = jax.vmap(_inverse, (0, 0, 0, None))(normal.per_run, diagonal, free, None)
    regression = -matmul(own.inverse, normal.coupling)
    flat = lambda blocks: blocks.reshape(diagonal.size, len(normal.shared))
    hessian = normal.shared + matmul(flat(normal.coupling).T, flat(regression))
    equalities = constraints.equalities if len(constraints.targets) else None
    shared = _inverse(hessian, jnp.diagonal(normal.shared), constraints.free, equalities)
    return shared, own, regression


def _left_to_prior(
    layout: Layout, shared: "_Inverse", own: "_Inverse", regression: Array, units: Array
) -> Float[Array, ""] | float:
    """How many of the unknowns the prior determines, so that they cost the data nothing."""
    count = 0.0
    if layout.prior is not None:
        count += jnp.sum(layout.prior.precision * jnp.diagonal(shared.inverse))
    if layout.run_prior is not None:
        variances = jnp.diagonal(own.inverse, axis1=1, axis2=2)
        variances += jnp.sum(matmul(regression, shared.inverse) * regression, -1)
        count += jnp.sum(layout.run_prior.precision * units[None] ** 2 * variances)
    return count


def _residual_variance(
    problem: Problem, fit: Fit, spent: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """That of the weighted residuals, and its degrees of freedom, with so many `spent`."""
    data, noise = problem.measurements, problem.noise
    counts = data.uncensored_counts
    count = counts.sum(dtype=spent.dtype)
    dof = count - spent
    scatter = count * ratio(fit.costs.scatter.sum(), fit.costs.expected.sum(), 1.0)
    variance = ratio(scatter, jnp.maximum(dof, 0), 1.0)
    if data.sigma is not None:
        # Given errors are believed, unless the residuals are larger than they allow.
        given = jnp.max(jnp.where(data.counts > 0, noise.levels / fit.point.levels, 0)) ** 2
        is_larger = (variance > given) & (dof >= 1)
        return jnp.where(is_larger, variance, given), jnp.where(is_larger, dof, jnp.inf)
    if any(noise.held):  # such columns need no estimate of their noise
        share = ratio(jnp.where(np.array(noise.held), 0, counts).sum(), count)
        return 1 + share * (variance - 1), ratio(dof, share**2, jnp.inf)
    return variance, dof


@jax.jit
def propagated(
    known: Uncertainty,
    run: int,
    by_shared: Float[Array, "times c x"],
    by_run: Float[Array, "times c n"],
) -> Float[Array, "times c"]:
    """The standard errors of values of one run that have these derivatives by the unknowns."""
    total = by_shared + matmul(by_run, known.regression[run])
    variance = jnp.sum(matmul(total, known.covariance) * total, -1)
    variance += jnp.sum(matmul(by_run, known.run_covariance[run]) * by_run, -1)
    # A value is lost if it moves along a direction that the data could not see.
    parts = abs(by_shared) + matmul(abs(by_run), abs(known.regression[run]))
    lost = _drifts(total, parts, known.null_space) | (known.dof <= 0)
    lost |= _drifts(by_run, abs(by_run), known.run_null_space[run])
    return jnp.where(lost, jnp.inf, safe_sqrt(variance))


def _drifts(slopes: Array, parts: Array, null_space: Array) -> Bool[Array, "times n"]:
    """Whether `slopes` along the null space are more than the rounding of their `parts`."""
    drift = jnp.linalg.norm(matmul(slopes, null_space), axis=-1)
    size = jnp.linalg.norm(matmul(parts, abs(null_space)), axis=-1)
    return drift > _DRIFT * size.max(0, keepdims=True)


def _share(dtype: jnp.dtype) -> float:
    return _SHARE if dtype == jnp.float64 else _FLOAT32_SHARE


class _Inverse(NamedTuple):
    inverse: Float[Array, "x x"]  # within the identified directions
    null_space: Float[Array, "x x"]
    rank: Float[Array, ""]
    lost: Bool[Array, " x"]  # who has a share in the null space


def _inverse(
    matrix: Float[Array, "x x"],
    diagonal: Float[Array, " x"],
    free: Bool[Array, " x"],
    equalities: Float[Array, "e x"] | None,
) -> _Inverse:
    """Of a matrix that `diagonal` scales, within the free unknowns and the equalities."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    unit = lax.stop_gradient(jnp.where(free, ratio(1, safe_sqrt(diagonal), 1.0), 0))
    along = identity * free[None]
    matrix = jnp.where(free[:, None] & free[None], matrix * unit[None] * unit[:, None], 0)
    if equalities is not None:
        along = matmul(along, null_projector(equalities * unit[None])[0])
        matrix = matmul(matmul(along, matrix), along)
    matrix += identity - along
    finite = jnp.where(jnp.isfinite(matrix).all(), lax.stop_gradient(matrix), identity)
    values, vectors = jnp.linalg.eigh(finite) if len(matrix) else (diagonal, matrix)
    null = values < (_NULL if matrix.dtype == jnp.float64 else _FLOAT32_NULL) * len(matrix)
    vectors = vectors * null[None]
    projector = matmul(vectors, vectors.T)
    seen = along - projector
    inverse = matmul(seen, solve_positive(matrix + projector, seen))
    return _Inverse(
        inverse=inverse * unit[None] * unit[:, None],
        null_space=vectors * unit[:, None],
        rank=jnp.round(jnp.trace(seen)),
        lost=jnp.diagonal(projector) > _share(matrix.dtype),
    )


@jax.jit
def quantile(level: Array | float, dof: Array) -> Array:
    """The square root of the quantile of F(1, dof): how many standard errors an interval spans."""
    level, dof = jnp.broadcast_arrays(*lax.stop_gradient((level, dof)))
    few = jnp.clip(dof, 1, _MANY_DEGREES)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket  # angles, whose tangents are the quantile over √dof
        middle = (low + high) / 2
        beyond = jax.scipy.special.betainc(few / 2, 0.5, jnp.cos(middle) ** 2) < 1 - level
        return jnp.where(beyond, low, middle), jnp.where(beyond, middle, high)

    angle, _ = lax.fori_loop(
        0, _BISECTIONS, halve, (jnp.zeros_like(few), jnp.full_like(few, jnp.pi / 2))
    )
    z = jax.scipy.special.ndtri((1 + level) / 2)
    many = z + (z**3 + z) / (4 * dof) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * dof**2)
    return jnp.where(dof > _MANY_DEGREES, many, jnp.sqrt(few) * jnp.tan(angle))
