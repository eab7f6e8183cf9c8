"""The step that minimises the quadratic model of a linearisation, within the layout's limits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._numerics.linalg import matmul, solve_positive
from .._numerics.quadratic import constrained_step
from .._problem.layout import Layout, Unknowns
from .._problem.normal_equations import NormalEquations
from .._problem.problem import Problem
from .linearisation import Linearisation

# This much damping keeps JᵀJ positive through rounding, where a direction is unidentified.
_RIDGE = {"float64": 1e-12, "float32": 4e-6}
# A logarithm can run off to where it has no effect. This curvature keeps the step along it finite.
_FLAT = 1e-6
# A per-run unknown is damped as if it had at least this curvature, in its state's unit.
_LEAST_CURVATURE = 1e-6
# A step may miss a bound by this distance through rounding, in state units.
_ON_BOUND = 1e-6
# The bounds that a step meets are sought in at most so many rounds.
_EXCHANGES = 12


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
    # That without the unidentified directions, where only the ridge limits the step. The error of
    # integration gives them a slope, and so a promise that no trial can keep.
    real_gain: Float[Array, ""]
    hessian: Float[Array, "x x"]  # as in `Reduced`
    gradient: Float[Array, " x"]
    further: Any = None  # the change of whatever else the formulation fits


def reduce(
    normal: NormalEquations,
    free: Bool[Array, "r n"],
    damping: Array | float = 0.0,
    forced: Float[Array, "r n"] | None = None,
) -> Reduced:
    """Eliminate the `free` per-run unknowns by a Schur complement. Others move by `forced`."""
    gradient, gain, offset = normal.gradient, 0.0, 0.0
    if forced is not None:
        offset, gradient = forced, normal.gradient_at(Unknowns(0 * gradient.shared, forced))
        gain = -jnp.sum(forced * (normal.gradient.per_run + gradient.per_run))
    diagonal = jnp.diagonal(normal.per_run, axis1=1, axis2=2)
    free, identity = free & (diagonal > 0), jnp.eye(free.shape[1], dtype=diagonal.dtype)[None]
    added = (damping + ridge_for(diagonal.dtype)) * (diagonal + _LEAST_CURVATURE)
    block = normal.per_run + identity * added[:, None]
    block = jnp.where(free[:, None] & free[..., None], block, identity)
    right = jnp.concatenate([gradient.per_run[..., None], normal.coupling], -1)
    right = jnp.where(free[..., None], right, 0)
    solved = solve_positive(block, right)
    flat = right.reshape(-1, right.shape[-1])
    removed = matmul(flat.T, solved.reshape(flat.shape))
    return Reduced(
        hessian=normal.shared - removed[1:, 1:],
        gradient=gradient.shared - removed[1:, 0],
        gain=gain + removed[0, 0],
        offset=offset - solved[..., 0],
        response=-solved[..., 1:],
    )


def solve_step(
    problem: Problem,
    linear: Linearisation,
    damping: Array | float = 0.0,
    added: Float[Array, "x x"] | float = 0.0,
) -> Step:
    """Return the step with `damping` on the per-run unknowns, and `added` to the shared JᵀJ.

    With neither it is the Gauss-Newton step.
    """
    layout, box, unknowns = problem.layout, problem.layout.per_run, linear.point.unknowns
    normal, units = linear.normal.with_prior(layout, unknowns, linear.units), linear.units[None]
    ridge = jnp.diag(ridge_on(jnp.diagonal(normal.shared), layout.logs))

    def solve(free: Array, forced: Array | None) -> Step:
        hessian, gradient, gain, offset, response = reduce(normal, free, damping, forced)
        damped = hessian + ridge + added
        shared = constrained_step(damped, gradient, unknowns.shared, layout.limits(unknowns))
        gain -= matmul(2 * gradient + matmul(hessian, shared), shared)
        per_run = offset + matmul(response, shared)
        real_gain = gain - _ridge_gain(normal, Unknowns(shared, per_run))
        return Step(Unknowns(shared, units * per_run), gain, real_gain, hessian, gradient)

    if box.lower is None:
        return solve(box.free, None)
    # The bounds of the runs are not among the `Constraints`, whose cost is cubic in their number.
    below, above = (room / units for room in box.room(unknowns.per_run))

    def within(active: Array) -> Step:
        return solve(
            box.free & (active == 0), jnp.where(active < 0, -below, jnp.where(active > 0, above, 0))
        )

    def exchange(last: _ActiveSet) -> _ActiveSet:
        change = within(last.active).change
        change = change._replace(per_run=change.per_run / units)
        held = jnp.where(last.active * normal.gradient_at(change).per_run < 0, last.active, 0)
        beyond = jnp.where(change.per_run < -below, -1, jnp.where(change.per_run > above, 1, 0))
        active = jnp.where(last.active == 0, beyond * box.free, held).astype(jnp.int32)
        return _ActiveSet(active, jnp.any(active != last.active), last.rounds + 1)

    # The exchanges can cycle. At an optimum this first guess is right, and needs none.
    slope = normal.gradient.per_run
    pressed = box.free & (jnp.where(slope > 0, below, above) <= _ON_BOUND)
    guess = jnp.where(pressed, jnp.where(slope > 0, -1, 1), 0).astype(jnp.int32)
    first = _ActiveSet(guess, jnp.array(True), jnp.int32(0))
    going = lambda last: last.changed & (last.rounds < _EXCHANGES)
    return within(lax.while_loop(going, exchange, first).active)


def _ridge_gain(normal: NormalEquations, step: Unknowns) -> Float[Array, ""]:
    """Return by how much the ridge lets the gain exceed the step's squared length, sᵀ JᵀJ s."""
    shared = jnp.sum(jnp.diagonal(normal.shared) * step.shared**2)
    per_run = jnp.sum(jnp.diagonal(normal.per_run, axis1=1, axis2=2) * step.per_run**2)
    # The gain has paid for the per-run ridge once, as a part of the reduced model.
    return ridge_for(shared.dtype) * (2 * shared + per_run)


class _ActiveSet(NamedTuple):
    """The state of the primal-dual active set method (Hintermüller, Ito and Kunisch 2002)."""

    active: Int[Array, "r n"]  # −1 where the step ends on the lower bound, and 1 on the upper
    changed: Bool[Array, ""]
    rounds: Int[Array, ""]


def stepped(layout: Layout, start: Unknowns, change: Unknowns) -> Unknowns:
    """Return the unknowns after this step, within all limits."""
    unknowns = jax.tree.map(jnp.add, start, change)
    shared, per_run = layout.feasible(unknowns) if layout.is_curved else layout.clip(unknowns)
    return Unknowns(shared, jnp.where(layout.per_run.free, per_run, start.per_run))


def ridge_on(diagonal: Float[Array, " x"], logs: Bool[Array, " x"] | None) -> Float[Array, " x"]:
    """Return what is added to this diagonal of JᵀJ, to keep every step finite."""
    ridge = ridge_for(diagonal.dtype) * diagonal
    return ridge if logs is None else ridge + _FLAT * logs


def ridge_for(dtype: jnp.dtype) -> float:
    return _RIDGE[jnp.dtype(dtype).name]
