"""The step that minimises a quadratic model under bounds and linear equalities."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import ratio, safe_sqrt
from .linalg import matmul, solve_positive


class Constraints(eqx.Module):
    """`equalities @ x = targets` and `lower <= x <= upper`, where only `free` entries may move."""

    free: Bool[Array, " x"]
    lower: Float[Array, " x"]
    upper: Float[Array, " x"]
    equalities: Float[Array, "e x"]
    targets: Float[Array, " e"]
    # The finite bounds again, as rows of `inequalities @ x <= limits`.
    inequalities: Float[Array, "b x"]
    limits: Float[Array, " b"]

    @classmethod
    def box(cls, free: Bool[Array, " x"], lower: Array, upper: Array) -> "Constraints":
        """Return finite bounds on a step. An entry that is not free may lie beyond them."""
        identity = jnp.eye(len(free), dtype=lower.dtype)
        limits = jnp.where(jnp.tile(free, 2), jnp.append(-lower, upper), 0)
        walls = jnp.concatenate([-identity, identity])
        return cls(free, lower, upper, identity[:0], limits[:0], walls, limits)

    def beside(self, other: "Constraints") -> "Constraints":
        """Return the constraints on these entries followed by those of the other."""
        joined = lambda a, b: jnp.append(a, b) if a.ndim == 1 else jax.scipy.linalg.block_diag(a, b)
        return jax.tree.map(joined, self, other)

    def restricted(self, free: Bool[Array, " x"]) -> "Constraints":
        return eqx.tree_at(lambda tree: tree.free, self, self.free & free)

    def picked(self, places: Int[Array, " chosen"]) -> "Constraints":
        """Return the constraints on these entries alone, when all others are zero."""
        free, lower, upper = self.free[places], self.lower[places], self.upper[places]
        equalities, inequalities = self.equalities[:, places], self.inequalities[:, places]
        return Constraints(free, lower, upper, equalities, self.targets, inequalities, self.limits)

    def in_units(self, unit: Float[Array, " x"]) -> "Constraints":
        """Return the constraints on x / unit."""
        equalities, inequalities = self.equalities * unit[None], self.inequalities * unit[None]
        lower, upper = self.lower / unit, self.upper / unit
        return Constraints(
            self.free, lower, upper, equalities, self.targets, inequalities, self.limits
        )

    def in_logarithms(self, turned: Bool[Array, " x"], unit: Float[Array, " x"]) -> "Constraints":
        """The bounds on log(x / unit) where `turned`, and the equalities on x / unit."""
        scaled = self.in_units(unit)
        lower, upper = jnp.sort(jnp.stack([scaled.lower, scaled.upper]), 0)
        logarithm = lambda x: jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny))
        lower, upper = (jnp.where(turned, logarithm(x), x) for x in (lower, upper))
        factors = jnp.where(turned[None], scaled.inequalities, 0).sum(1)  # a row has one entry
        signs = jnp.where(turned[None], jnp.sign(scaled.inequalities), scaled.inequalities)
        limits = jnp.sign(factors) * logarithm(ratio(self.limits, factors))
        limits = jnp.where(factors == 0, self.limits, limits)
        return Constraints(self.free, lower, upper, scaled.equalities, self.targets, signs, limits)

    def clip(self, x: Float[Array, " x"]) -> Float[Array, " x"]:
        if not len(self.limits):
            return x
        return jnp.where(self.free, jnp.clip(x, self.lower, self.upper), x)

    def violated(self, x: Float[Array, " x"]) -> Bool[Array, ""]:
        if not len(self.targets):
            return jnp.array(False)
        size = matmul(abs(self.equalities), abs(x)) + abs(self.targets)
        slack = jnp.finfo(x.dtype).eps ** 0.4 * (size + 1e-6 * size.max())
        return jnp.any(abs(matmul(self.equalities, x) - self.targets) > slack)


def null_projector(rows: Float[Array, "e x"]) -> tuple[Float[Array, "x x"], Float[Array, "x e"]]:
    """The projector on the null space of `rows`, which may be dependent, and their inverse."""
    norms = ratio(1, safe_sqrt(jnp.sum(rows**2, 1)))
    rows = rows * norms[:, None]
    gram = matmul(rows, rows.T)
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(gram))
    redundant = matmul(vectors * (values < 100 * jnp.finfo(rows.dtype).eps)[None], vectors.T)
    inverse = solve_positive(gram + redundant, rows).T
    return jnp.eye(rows.shape[1], dtype=rows.dtype) - matmul(inverse, rows), inverse * norms[None]


def constrained_step(
    hessian: Float[Array, "x x"],
    gradient: Float[Array, " x"],
    x: Float[Array, " x"],
    constraints: Constraints,
) -> Float[Array, " x"]:
    """Minimise ½ sᵀ hessian s + gradientᵀ s so that x + s is feasible, which x need not be.

    `hessian` must be positive definite on the free entries, but for rows that are all zero.
    """
    identity = jnp.eye(len(x), dtype=x.dtype)
    diagonal = jnp.diagonal(hessian)
    unit = lax.stop_gradient(jnp.where(constraints.free, ratio(1, safe_sqrt(diagonal), 1.0), 0))
    idle = ~constraints.free | (diagonal == 0)
    hessian = jnp.where(idle[:, None] | idle[None], identity, hessian * unit[None] * unit[:, None])
    gradient = jnp.where(idle, 0, gradient * unit)
    step = jnp.zeros_like(x)
    bounds = constraints.inequalities * unit[None]
    room = constraints.limits - matmul(constraints.inequalities, x)
    if len(constraints.targets):
        along, inverse = null_projector(constraints.equalities * unit[None])
        step = matmul(inverse, constraints.targets - matmul(constraints.equalities, x))
        gradient = matmul(along, gradient + matmul(hessian, step))
        hessian = matmul(matmul(along, hessian), along) + identity - along
        room, bounds = room - matmul(bounds, step), matmul(bounds, along)
    else:
        along = None
    if len(room):
        solved = solve_positive(hessian, jnp.concatenate([-gradient[None], bounds]).T)
        multipliers = nonnegative(
            matmul(bounds, solved[:, 1:]), matmul(bounds, solved[:, 0]) - room
        )
        move = solved[:, 0] - matmul(solved[:, 1:], multipliers)
    else:
        move = solve_positive(hessian, -gradient)
    return unit * (step + (move if along is None else matmul(along, move)))


class _ActiveSet(NamedTuple):
    multipliers: Float[Array, " b"]
    active: Bool[Array, " b"]
    changed: Bool[Array, ""]
    exchanges: Int[Array, ""]


def nonnegative(matrix: Float[Array, "b b"], right: Float[Array, " b"]) -> Float[Array, " b"]:
    """Minimise ½ vᵀ matrix v − rightᵀ v over v ≥ 0, by Lawson and Hanson's active sets.

    This is the dual of the bounded step. It starts from v = 0, so needs no feasible point.
    """
    eps, size = jnp.finfo(right.dtype).eps, len(right)
    unit = lax.stop_gradient(ratio(1, safe_sqrt(jnp.diagonal(matrix))))
    matrix, right = matrix * unit[None] * unit[:, None], right * unit
    identity = jnp.eye(size, dtype=right.dtype)

    def solve(matrix: Array, right: Array, active: Array) -> Array:
        block = jnp.where(active[:, None] & active[None], matrix + 10 * eps * identity, identity)
        return solve_positive(block, jnp.where(active, right, 0))

    fixed_matrix, fixed_right = lax.stop_gradient((matrix, right))

    def exchange(state: _ActiveSet) -> _ActiveSet:
        v, active, _, count = state
        aim = solve(fixed_matrix, fixed_right, active)
        share = jnp.where(active & (aim <= 0), ratio(v, v - aim), jnp.inf)
        blocked = share.min() <= 1
        v = v + jnp.minimum(share.min(), 1) * (aim - v)
        push = jnp.where(active, 0, fixed_right - matmul(fixed_matrix, v))
        enters = ~blocked & (push.max() > 100 * eps * abs(fixed_right[push.argmax()]))
        changed = jnp.arange(size) == jnp.where(blocked, share.argmin(), push.argmax())
        return _ActiveSet(v, active ^ (changed & (blocked | enters)), blocked | enters, count + 1)

    zeros, violated = jnp.zeros_like(fixed_right), jnp.any(fixed_right > 0)
    first = _ActiveSet(zeros, jnp.zeros(size, bool), violated, jnp.int32(0))
    going = lambda state: state.changed & (state.exchanges < 4 * size + 4)  # rounding may cycle
    return unit * solve(matrix, right, lax.while_loop(going, exchange, first).active)
