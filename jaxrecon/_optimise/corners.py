"""Descending a cost that has corners, as it does where a switch falls on a knot.

At an optimum in a corner no gradient vanishes, but a mixture of those from its sides does (Clarke
1983). So the last trials are kept, and a step follows the best mixture of their gradients, with a
penalty on each for how far off it was taken. That is a bundle method (Kiwiel 1985).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.arrays import choose, ratio
from .._formulations.interface import Formulation
from .._formulations.linearisation import Linearisation
from .._formulations.step import Step
from .._numerics.linalg import matmul
from .._numerics.quadratic import nonnegative
from .._problem.layout import Unknowns
from .._problem.problem import Problem

# So many trials are kept (empirical).
_KEPT = 8
# The penalty on a gradient is at least this for each squared standard error of its distance.
_LOCALITY = 0.25
# That the shares add up to one counts so many times more than the length of the mixture.
_RIGID = 1e3


class Bundle(NamedTuple):
    """Earlier trials, the latest first. Gradients are by the unknowns, and without the prior."""

    unknowns: Unknowns
    gradients: Unknowns
    rises: Float[Array, " kept"]  # in the cost, above the current point; infinite for no trial

    @classmethod
    def empty(cls, like: Unknowns) -> "Bundle":
        zeros = jax.tree.map(lambda x: jnp.zeros((_KEPT, *x.shape), x.dtype), like)
        return cls(zeros, zeros, jnp.full(_KEPT, jnp.inf, like.shared.dtype))

    def updated(
        self,
        old: Linearisation,
        new: Linearisation,
        accepted: Array,
        fall: Array,
        is_restart: Bool[Array, ""],
    ) -> "Bundle":
        """Return the bundle with whichever of the two points does not stay the current one."""
        other, fall = choose(accepted, old, new), jnp.nan_to_num(fall)
        gradient = other.normal.gradient
        gradient = gradient._replace(per_run=gradient.per_run / other.units[None])
        entry = Bundle(other.point.unknowns, gradient, jnp.where(accepted, fall, -fall))
        kept = self._replace(rises=self.rises + jnp.where(accepted, fall, 0))
        pushed = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs[:-1]]), entry, kept)
        is_comparable = old.effort.accuracy == new.effort.accuracy
        afresh = is_restart | ~is_comparable | (new.gaps.width > 0)
        return choose(afresh, Bundle.empty(gradient), choose(other.failed, self, pushed))

    def step(
        self,
        formulation: Formulation,
        problem: Problem,
        linear: Linearisation,
        damping: Array | float = 0.0,
        added: Array | float = 0.0,
    ) -> Step:
        """Return the step for the best mixture. Its gain includes the penalties."""
        here, layout = linear.point.unknowns, problem.layout
        normal, units = linear.normal, linear.units[None]
        whole = normal.with_prior(layout, here, linear.units)
        scaled = lambda change: change._replace(per_run=change.per_run / units)

        def carried(unknowns: Unknowns, gradient: Unknowns, rise: Array) -> tuple[Unknowns, Array]:
            """Return how its gradient would differ here on a quadratic cost, and its penalty."""
            way = scaled(jax.tree.map(jnp.subtract, unknowns, here))
            gradient = gradient._replace(per_run=gradient.per_run * units)
            jump = jax.tree.map(jnp.subtract, gradient, normal.gradient_at(way))
            slope, later = _dot(whole.gradient, way), _dot(whole.gradient_at(way), way)
            miss = abs(slope + later + 2 * _dot(jump, way) - rise)
            return jump, jnp.maximum(miss, _LOCALITY * (later - slope))

        def solve(jump: Unknowns) -> Step:
            own = normal._replace(gradient=jax.tree.map(jnp.add, normal.gradient, jump))
            return formulation.step(problem, linear._replace(normal=own), damping, added)

        jumps, penalties = jax.vmap(carried)(*self)
        usable = jnp.isfinite(penalties)
        first = lambda x: jnp.concatenate(
            [jnp.zeros_like(x[:1]), jnp.where(usable.reshape(-1, *[1] * (x.ndim - 1)), x, 0)]
        )
        jumps, penalties = jax.tree.map(first, (jumps, penalties))
        steps = jax.vmap(lambda jump: scaled(solve(jump).change))(jumps)
        gradients = jax.vmap(lambda jump: jax.tree.map(jnp.add, whole.gradient, jump))(jumps)
        gram = -jax.vmap(jax.vmap(_dot, (None, 0)), (0, None))(gradients, steps)
        shares = _mixture((gram + gram.T) / 2, penalties, jnp.append(True, usable))
        step = solve(
            jax.tree.map(lambda x: jnp.tensordot(shares, x, 1, precision="highest"), jumps)
        )
        return step._replace(gain=step.gain + matmul(shares, penalties))


def _mixture(gram: Float[Array, "k k"], penalties: Array, usable: Bool[Array, " k"]) -> Array:
    """Return the shares, not negative and one in all, that minimise sᵀ gram s + penaltiesᵀ s."""
    size = jnp.maximum(gram[0, 0], jnp.finfo(gram.dtype).tiny ** 0.5)
    matrix = gram / size + _RIGID + 1e-6 * jnp.eye(len(gram), dtype=gram.dtype)
    shares = nonnegative(matrix, jnp.where(usable, _RIGID - penalties / (2 * size), -1))
    shares = ratio(shares, shares.sum())
    return jnp.where(abs(shares.sum() - 1) < 0.5, shares, jnp.arange(len(shares)) == 0)


def _dot(first: Unknowns, second: Unknowns) -> Float[Array, ""]:
    return jnp.sum(first.shared * second.shared) + jnp.sum(first.per_run * second.per_run)
