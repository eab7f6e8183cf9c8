"""How each measured value moves the estimates, in the linearised fit.

The columns of the Jacobian J come in two orthogonal groups: those of a run's own unknowns, and
those of the shared unknowns with the runs' own ones at their best. The *directions* d are the
first group and then the second.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import ratio, safe_sqrt
from .._formulations.sensor import rows_of, sensor_at
from .._formulations.step import ridge_for
from .._numerics.linalg import matmul, small_matmul, solve_positive
from .._numerics.quadratic import Constraints, null_projector
from .._optimise.fit import Fit
from .._problem.problem import Problem

# An eigenvalue of JᵀJ, scaled to a unit diagonal, is zero below this times its size (empirical).
_NULL = {"float64": 1e-13, "float32": 1e-6}
# An unknown is unidentified if its squared share in the null space exceeds this.
_SHARE = {"float64": 1e-6, "float32": 1e-3}


class Inverse(NamedTuple):
    """The inverse of a block of JᵀJ, which may lack rank."""

    inverse: Float[Array, "x x"]  # within the identified directions
    projector: Float[Array, "x x"]  # on those, along the others
    null_space: Float[Array, "x x"]
    rank: Float[Array, ""]
    lost: Bool[Array, " x"]  # who has a share in the null space


class Inverses(NamedTuple):
    """The inverse of JᵀJ in blocks. Per-run unknowns are in the units of the states here."""

    shared: Inverse  # of the Schur complement
    own: Inverse  # of each run's block
    regression: Float[Array, "r n x"]  # how a run's unknowns follow the shared ones
    diagonal: Float[Array, "r n"]  # of the runs' blocks

    def dragged(self) -> Bool[Array, "r n"]:
        """Which of the runs' unknowns move along the null space of the shared ones."""
        moves = jnp.sum(matmul(self.regression, self.shared.null_space) ** 2, -1)
        return moves * self.diagonal > _SHARE[moves.dtype.name]


class Influence(NamedTuple):
    """Rows for all values, which are zero where nothing was measured."""

    jacobian: Float[Array, "m r c d"]  # of the weighted residuals
    duals: Float[Array, "m r c d"]  # the hat matrix holds their products with the Jacobian's rows
    pulls: Float[Array, "m r c d"]  # the change in the estimates for a unit of weighted error

    @property
    def leverages(self) -> Float[Array, "m r c"]:
        """How much of each value the unknowns use up: the diagonal of the hat matrix."""
        return jnp.sum(self.jacobian * self.duals, -1)


def inverses_at(problem: Problem, fit: Fit, prior_weight: Array | float = 1.0) -> Inverses:
    """Return the inverses of the whole objective, with this factor on the prior."""
    layout, unknowns = problem.layout, fit.point.unknowns
    units, constraints = problem.state_units(fit.point.levels), layout.limits(unknowns)
    normal = fit.normal.with_prior(layout, unknowns, units, prior_weight)
    diagonal = jnp.diagonal(normal.per_run, axis1=1, axis2=2)
    own = jax.vmap(_inverse, (0, 0, 0, None))(normal.per_run, diagonal, layout.per_run.free, None)
    regression = -matmul(own.inverse, normal.coupling)
    flat = lambda blocks: blocks.reshape(diagonal.size, len(normal.shared))
    hessian = normal.shared + matmul(flat(normal.coupling).T, flat(regression))
    shared = _inverse(
        hessian, jnp.diagonal(normal.shared), constraints.free, _equalities(constraints)
    )
    return Inverses(shared, own, regression, diagonal)


def jacobian_at(problem: Problem, fit: Fit) -> Float[Array, "m r c d"]:
    """The derivatives of the weighted residuals by the per-run and then by the shared unknowns.

    A free initial state may give way, as in the fit. That leaves the span of the columns as it is,
    and keeps them bounded for a chaotic solution.
    """
    sensor = sensor_at(problem, fit.point, problem.state_units(fit.point.levels))
    jacobian = rows_of(sensor, fit.response)[..., 1:]
    return jnp.where(problem.measurements.measured[..., None] & jnp.isfinite(jacobian), jacobian, 0)


def influence_of(
    problem: Problem, fit: Fit, jacobian: Float[Array, "m r c d"], inverses: Inverses
) -> Influence:
    """The influence of the values, from `jacobian_at` and the inverses that go with it."""
    layout, units = problem.layout, problem.state_units(fit.point.levels)
    by_run, by_shared = jnp.split(jacobian, [len(units)], -1)
    by_run = jnp.where(layout.per_run.free[None, :, None], by_run, 0)
    by_shared += small_matmul(by_run, inverses.regression[None])
    on_shared = matmul(by_shared, inverses.shared.inverse)
    # The runs' blocks of JᵀJ include the giving way, so the hat matrix needs blocks of its own.
    blocks = matmul(by_each_run(by_run).mT, by_each_run(by_run))
    if layout.run_prior is not None:
        precision = layout.run_prior.precision * units[None] ** 2
        blocks += precision[..., None] * jnp.eye(len(units), dtype=units.dtype)[None]
    return Influence(
        jacobian=jnp.concatenate([by_run, by_shared], -1),
        duals=jnp.concatenate([small_matmul(by_run, loose_inverse(blocks)[None]), on_shared], -1),
        pulls=jnp.concatenate([small_matmul(by_run, inverses.own.inverse[None]), on_shared], -1),
    )


def by_each_run(rows: Float[Array, "m r c d"]) -> Float[Array, "r values d"]:
    """The rows of each run as one matrix."""
    knots, runs, columns, directions = rows.shape
    return rows.swapaxes(0, 1).reshape(runs, knots * columns, directions)


def loose_inverse(matrices: Float[Array, "*b k k"]) -> Float[Array, "*b k k"]:
    """The inverse of semidefinite matrices, which a ridge keeps finite. It is zero if it fails."""
    diagonal = jnp.diagonal(matrices, axis1=-2, axis2=-1)
    unit = lax.stop_gradient(ratio(1, safe_sqrt(diagonal)))
    scales = unit[..., None] * unit[..., None, :]
    identity = jnp.broadcast_to(jnp.eye(unit.shape[-1], dtype=unit.dtype), matrices.shape)
    ridge = identity * jnp.where(unit > 0, ridge_for(unit.dtype), 1).astype(unit.dtype)[..., None]
    inverse = solve_positive(matrices * scales + ridge, identity)
    return jnp.where(jnp.isfinite(inverse), inverse, 0) * scales


def _equalities(constraints: Constraints) -> Float[Array, "e x"] | None:
    return constraints.equalities if len(constraints.targets) else None


def _inverse(
    matrix: Float[Array, "x x"],
    diagonal: Float[Array, " x"],
    free: Bool[Array, " x"],
    equalities: Float[Array, "e x"] | None,
) -> Inverse:
    """Invert a matrix that `diagonal` scales, within the free unknowns and the equalities."""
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
    null = values < _NULL[matrix.dtype.name] * len(matrix)
    vectors = vectors * null[None]
    projector = matmul(vectors, vectors.T)
    seen = along - projector
    inverse = matmul(seen, solve_positive(matrix + projector, seen))
    return Inverse(
        inverse=inverse * unit[None] * unit[:, None],
        projector=seen * ratio(unit[:, None], unit[None]),
        null_space=vectors * unit[:, None],
        rank=jnp.round(jnp.trace(seen)),
        lost=jnp.diagonal(projector) > _SHARE[matrix.dtype.name],
    )
