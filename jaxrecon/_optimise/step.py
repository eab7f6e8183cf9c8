"""The step that minimises the quadratic model of a linearisation, within the layout's limits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.linalg import matmul, solve_positive
from .._numerics.quadratic import constrained_step
from .._problem.layout import Box, Unknowns
from .._problem.normal_equations import NormalEquations
from .._problem.problem import Point, Problem
from .._problem.shooting import Linearisation

# Enough damping to keep JᵀJ positive through rounding, where a direction is unidentified.
_RIDGE, _FLOAT32_RIDGE = 1e-12, 4e-6
_LEAST_CURVATURE = 1e-6  # by which a per-run unknown is damped, in its state's unit


class Reduced(NamedTuple):
    """The quadratic model in the shared unknowns, with the per-run ones at their best for each."""

    hessian: Float[Array, "x x"]
    gradient: Float[Array, " x"]
    gain: Float[Array, ""]  # the fall in cost from the per-run unknowns alone
    # Their step is offset + response @ (the shared step), in the units of the states.
    offset: Float[Array, "r n"]
    response: Float[Array, "r n x"]


class Step(NamedTuple):
    change: Unknowns
    gain: Float[Array, ""]  # the fall in cost that JᵀJ promises
    hessian: Float[Array, "x x"]  # as in `Reduced`
    gradient: Float[Array, " x"]


def reduce(
    normal: NormalEquations, box: Box, values: Float[Array, "r n"], damping: Array | float = 0.0
) -> Reduced:
    """Eliminate the per-run unknowns, which stand at `values`, by a Schur complement."""
    slope, identity = normal.gradient.per_run, jnp.eye(values.shape[1], dtype=values.dtype)[None]
    below, above = box.room(values)
    active = jnp.where(slope > 0, below, above) <= 0
    diagonal = jnp.diagonal(normal.per_run, axis1=1, axis2=2)
    free = box.free & ~active & (diagonal > 0)
    added = (damping + _ridge(values.dtype)) * (diagonal + _LEAST_CURVATURE)
    block = normal.per_run + identity * added[:, None]
    block = jnp.where(free[:, None] & free[..., None], block, identity)
    right = jnp.where(free[..., None], jnp.concatenate([slope[..., None], normal.coupling], -1), 0)
    solved = solve_positive(block, right)
    flat = right.reshape(-1, right.shape[-1])
    removed = matmul(flat.T, solved.reshape(flat.shape))
    return Reduced(
        hessian=normal.shared - removed[1:, 1:],
        gradient=normal.gradient.shared - removed[1:, 0],
        gain=removed[0, 0],
        offset=-solved[..., 0],
        response=-solved[..., 1:],
    )


def solve_step(
    problem: Problem,
    unknowns: Unknowns,
    linear: Linearisation,
    damping: Array | float = 0.0,
    added: Float[Array, "x x"] | float = 0.0,
) -> Step:
    """With `damping` on the per-run unknowns, and `added` to JᵀJ of the shared ones.

    With neither it is the Gauss-Newton step.
    """
    layout = problem.layout
    normal = linear.normal.with_prior(layout, unknowns)
    hessian, gradient, gain, offset, response = reduce(
        normal, layout.per_run, unknowns.per_run, damping
    )
    ridge = jnp.diag(_ridge(hessian.dtype) * jnp.diagonal(normal.shared))
    shared = constrained_step(
        hessian + ridge + added, gradient, unknowns.shared, layout.constraints
    )
    per_run = linear.units[None] * (offset + matmul(response, shared))
    gain -= matmul(2 * gradient + matmul(hessian, shared), shared)
    return Step(Unknowns(shared, per_run), gain, hessian, gradient)


def moved(
    problem: Problem, point: Point, linear: Linearisation, change: Unknowns, own: Array | float
) -> Point:
    """After a step that the states follow, with the share `own` of their own move."""
    unknowns = problem.layout.clip(jax.tree.map(jnp.add, point.unknowns, change))
    per_run = jnp.where(problem.layout.per_run.free, unknowns.per_run, point.unknowns.per_run)
    unknowns = Unknowns(unknowns.shared, per_run)
    change = jax.tree.map(jnp.subtract, unknowns, point.unknowns)
    return Point(unknowns, point.states + linear.state_change(change, own), point.levels)


def _ridge(dtype: jnp.dtype) -> float:
    return _RIDGE if dtype == jnp.float64 else _FLOAT32_RIDGE
