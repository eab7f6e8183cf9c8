"""JᵀJ and Jᵀr in blocks. Runs are coupled only by the shared unknowns, so their cost is linear."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.linalg import matmul
from .layout import Layout, Unknowns


class NormalEquations(NamedTuple):
    """After a step s the cost is about cost + 2 gradientᵀ s + sᵀ JᵀJ s.

    Per-run unknowns are in the units of the states here.
    """

    shared: Float[Array, "x x"]
    coupling: Float[Array, "r n x"]
    per_run: Float[Array, "r n n"]
    gradient: Unknowns

    @classmethod
    def zeros(cls, like: Unknowns) -> "NormalEquations":
        zeros = lambda *shape: jnp.zeros(shape, like.shared.dtype)
        count, (runs, size) = len(like.shared), like.per_run.shape
        gradient = Unknowns(zeros(count), zeros(runs, size))
        return cls(zeros(count, count), zeros(runs, size, count), zeros(runs, size, size), gradient)

    def leading(self, count: int) -> "NormalEquations":
        """With all but the first so many shared unknowns held."""
        gradient = self.gradient._replace(shared=self.gradient.shared[:count])
        blocks = self.shared[:count, :count], self.coupling[..., :count], self.per_run
        return NormalEquations(*blocks, gradient)

    def gradient_at(self, step: Unknowns) -> Unknowns:
        """That of the quadratic model after a step."""
        per_run = matmul(self.per_run, step.per_run[..., None])[..., 0]
        shared = jnp.sum(self.coupling * step.per_run[..., None], (0, 1))
        return Unknowns(
            self.gradient.shared + matmul(self.shared, step.shared) + shared,
            self.gradient.per_run + matmul(self.coupling, step.shared) + per_run,
        )

    def with_prior(
        self,
        layout: Layout,
        unknowns: Unknowns,
        units: Float[Array, " n"],
        weight: Array | float = 1.0,
    ) -> "NormalEquations":
        """Those of the whole objective, from those of the data alone."""
        (shared, coupling, per_run, (by_shared, by_run)), unit = self, units[None]
        if (prior := layout.prior_near(unknowns)) is not None:
            shared += jnp.diag(weight * prior.precision)
            by_shared += weight * prior.slope(unknowns.shared)
        if layout.run_prior is not None:
            curvature = weight * layout.run_prior.precision * unit**2
            per_run += curvature[..., None] * jnp.eye(len(units), dtype=units.dtype)[None]
            by_run += weight * layout.run_prior.slope(unknowns.per_run) * unit
        if (tether := layout.tether) is not None:
            common, own = tether.weights.shared, tether.weights.per_run * unit
            shared += jnp.outer(common, common)
            coupling += own[..., None] * common[None, None]
            per_run += own[..., None] * own[:, None]
            by_shared += tether.residual(unknowns) * common
            by_run += tether.residual(unknowns) * own
        return NormalEquations(shared, coupling, per_run, Unknowns(by_shared, by_run))


def normal_equations(rows: Float[Array, "m r c d"], size: int) -> NormalEquations:
    """`rows` hold each residual, then its derivatives by `size` per-run and the shared unknowns."""
    _, runs, _, directions = rows.shape
    per_run, shared = slice(1, size + 1), slice(size + 1, None)
    flat = rows.reshape(-1, directions)
    total = matmul(flat.T, flat)
    own = total[None, per_run]
    if runs > 1:
        each = rows.swapaxes(0, 1).reshape(runs, -1, directions)
        own = matmul(each[..., per_run].mT, each)
    gradient = Unknowns(total[shared, 0], own[..., 0])
    return NormalEquations(total[shared, shared], own[..., shared], own[..., per_run], gradient)
