"""Laplace's approximation of the marginal likelihood, with its gradient and Fisher's information.

With the curvature A of a run's data in its effects η, and their covariance Ω, the run costs

    −2 log p(data | η) + ηᵀ Ω⁻¹ η + log det(I + Ω A)

at the mode of the first two terms. Since A is that of Gauss and Newton, and the noise follows the
run's own predictions, this is the objective of FOCE with interaction (Wang 2007). The gradient is
exact: it has the *pull* of the determinant, both direct and through the move of the mode.

Fitted first states are at their best for each η. They are not integrated out, since a flat prior
would favour models that forget them. But the noise pays for the values that they use up.

The *outer* unknowns are the shared ones and then the *noise*: a relative change in the variance of
each column, and a change in its `evenness`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.arrays import choose
from ..._numerics.linalg import matmul, whitening
from ..._problem.problem import Point, Problem
from ..scoring import varied_levels
from .expansion import Expansion, effects_of
from .modes import (
    Inner,
    Newton,
    Quadratic,
    by_run,
    gauss_newton,
    pointwise,
    scores,
    spread_information,
    times,
)

# The full curvature serves only if it is at least this share of that of Gauss and Newton.
_FIRM = 0.05


class Laplace(NamedTuple):
    """After a step s in the outer unknowns, the cost is cost + 2 gradientᵀ s + sᵀ information s."""

    cost: Float[Array, ""]
    gradient: Float[Array, " outer"]
    information: Float[Array, "outer outer"]
    between: Float[Array, "x x"]  # the part of the information that differences between runs limit
    newton: Newton  # to the modes; its covariance is that of Gauss and Newton
    quadratic: Quadratic  # with the full curvature, where that is positive
    coupling: Float[Array, "r w outer"]  # the derivative of its gradient

    @classmethod
    def blank(cls, problem: Problem, inner: int) -> "Laplace":
        zeros = lambda *shape: jnp.zeros(shape, problem.scale.dtype)
        runs, shared = len(problem.layout.per_run.free), len(problem.layout.unit)
        outer, vectors = shared + 2 * len(problem.noise.held), zeros(runs, inner)
        squares = zeros(runs, inner, inner)
        return cls(
            *(zeros(), zeros(outer), zeros(outer, outer), zeros(shared, shared)),
            *(Newton(vectors, zeros(runs), squares), Quadratic(vectors, squares)),
            zeros(runs, inner, outer),
        )


def varied(problem: Problem, point: Point, change: Float[Array, " noise"]) -> Point:
    """Return the point after a change of the noise."""
    by_variance, by_evenness = jnp.split(change, 2)
    levels = varied_levels(problem, point.levels, by_variance)
    return point._replace(levels=levels, evenness=point.evenness + by_evenness)


def rebate(problem: Problem, levels: Float[Array, " c"]) -> Float[Array, ""]:
    """Return what the cost leaves out of −2 log p, for the values that first states use up."""
    counts = problem.measurements.counts
    spent = problem.layout.per_run.free[:, : -effects_of(problem).size].sum(dtype=counts.dtype)
    shares = jnp.minimum(spent / jnp.sum(counts > 0), jnp.maximum(counts - 1, 0))
    return 2 * jnp.sum(shares * jnp.log(levels))


def laplace(
    problem: Problem, point: Point, found: Expansion, bends: Float[Array, "m r c z w"]
) -> Laplace:
    """Return it as it would be at the modes, from unknowns that are near them."""
    effects, inner, size = effects_of(problem), Inner.at(problem, point.unknowns), bends.shape[-1]
    lead, still = size - effects.size, jnp.zeros(2 * len(point.levels), point.levels.dtype)
    slopes, bends, predicted = by_run(found.slopes), by_run(bends), found.predicted
    own, table = slopes[..., :size], lambda x: x.reshape(len(x), len(predicted), -1).swapaxes(0, 1)
    at = lambda predicted, change: scores(problem, varied(problem, point, change), predicted)
    (values, score), (_, bend) = jax.jvp(at, (predicted, still), (jnp.ones_like(predicted), still))
    by_noise = jax.jacfwd(lambda change: at(predicted, change))(still)
    weight = by_run(values.weight)
    expected = inner.with_prior(gauss_newton(score, values.weight, own))

    # The determinant. The rows of `whitened` have the covariance of the effects for their square.
    inverse = whitening(inner.precision(expected.curvature))
    whitened = matmul(inverse, inner.root.mT)
    logs = -jnp.log(jnp.diagonal(inverse, axis1=1, axis2=2)[:, lead:])
    duals = matmul(matmul(own, whitened[:, lead:].mT), whitened[:, lead:])
    leverages = table(jnp.sum(duals * own, -1))

    def by_weights(predicted: Array, change: Array) -> Float[Array, ""]:
        weights = pointwise(problem, varied(problem, point, change), predicted).weight
        return jnp.sum(weights * leverages) / 2

    on_predicted, on_noise = jax.grad(by_weights, (0, 1))(predicted, still)
    pull = jnp.sum(by_run(on_predicted)[..., None] * slopes, 1)
    pull += jnp.sum(bends * (weight[..., None] * duals)[:, :, None], (1, 3))

    # The modes, and how they move.
    full = matmul(own.mT, by_run(bend)[..., None] * slopes)
    full += jnp.sum(by_run(score)[..., None, None] * bends, 1).mT
    quadratic = inner.with_prior(Quadratic(0 * expected.gradient, full[..., :size]))
    free = inner.within_bounds(expected.gradient)
    quadratic = expected._replace(curvature=quadratic.curvature)
    lessened = (quadratic.curvature - _FIRM * expected.curvature) / (1 - _FIRM)
    is_convex = jnp.isfinite(
        jax.lax.stop_gradient(free.newton(quadratic._replace(curvature=lessened)).gain)
    )
    quadratic = jax.vmap(choose)(is_convex, quadratic, expected)
    newton, unmoved = free.newton(quadratic), jnp.zeros_like(full[..., :1])
    parts = full[..., size:], jnp.tile(unmoved, (1, 1, effects.variation_size))
    coupling = jnp.concatenate([*parts, matmul(own.mT, by_run(by_noise[1]))], -1)
    adjoint = -times(newton.covariance, pull[:, :size])

    # The gradient. Ω⁻¹η is `drawn`, as the data draw the effects out of zero.
    drawn = -quadratic.slope_after(newton.step)[:, lead:]
    left = (pull[:, :size] + times(quadratic.curvature, adjoint))[:, lead:]
    changes = jax.jacfwd(lambda x: effects.covariance(problem.layout.values(x)))(
        point.unknowns.shared
    )
    changes = changes[..., -effects.variation_size :]
    root_weight = jnp.sqrt(weight)[..., None]
    rows = _Rows.of(inner, inverse, whitened, root_weight * slopes)
    by_covariance = rows.on_effects / 2 + (left - drawn / 2)[..., None] * drawn[:, None]
    repaid = jax.grad(lambda change: rebate(problem, varied(problem, point, change).levels))(still)
    direct = [
        jnp.sum(by_run(score)[..., None] * slopes, (0, 1))[size:] + pull[:, size:].sum(0),
        jnp.sum(by_covariance.sum(0)[..., None] * changes, (0, 1)),
        (by_noise[0].cost.sum((0, 1, 2)) - repaid) / 2 + on_noise,
    ]
    gradient = jnp.concatenate(direct) + times(coupling.mT, newton.step + adjoint).sum(0)

    cost = values.cost.sum() + jnp.sum(inner.standard**2) + 2 * logs.sum()
    cost += 2 * jnp.sum(pull[:, :size] * newton.step) - newton.gain.sum()
    shares = by_run(by_noise[0].log_variance * jnp.sqrt(spread_information(problem) / 2)[..., None])
    covariance = effects.covariance(problem.layout.values(point.unknowns.shared))
    return Laplace(
        cost - rebate(problem, point.levels),
        gradient,
        *rows.information(covariance, changes, shares),
        newton._replace(covariance=matmul(whitened.mT, whitened)),
        quadratic,
        coupling,
    )


class _Rows(NamedTuple):
    """These give Fisher's information of the model that is linear in the inner unknowns.

    They are what is left of each slope once the inner unknowns have followed it. Differences of
    curvatures would lose all digits for precise data.
    """

    effects: Float[Array, "r values e"]
    hat: Float[Array, "r values w"]  # a root of the hat matrix
    products: Float[Array, "r e+x e+x"]  # of the slopes by the effects and the shared unknowns

    @classmethod
    def of(
        cls, inner: Inner, inverse: Array, whitened: Array, slopes: Float[Array, "r values z"]
    ) -> "_Rows":
        size, lead = len(inner.is_effect), int(np.sum(~inner.is_effect))
        hat, moved = matmul(slopes[..., :size], whitened.mT), slopes[..., lead:]
        taken = matmul(hat.mT, moved)
        standard = matmul(inverse.mT, taken)
        held = jnp.sqrt(inner.prior.precision)[..., None] * matmul(whitened.mT, taken)
        left = moved - matmul(hat, taken)
        rows = jnp.concatenate([left, held[:, :lead], standard[:, lead:]], 1)
        return cls(left[..., : size - lead], hat, matmul(rows.mT, rows))

    @property
    def on_effects(self) -> Float[Array, "r e e"]:
        """The information of each run on a shift of its effects' mean."""
        size = self.effects.shape[-1]
        return self.products[:, :size, :size]

    def information(
        self,
        covariance: Float[Array, "e e"],
        changes: Float[Array, "e e variation"],
        shares: Float[Array, "r values noise"],
    ) -> tuple[Float[Array, "outer outer"], Float[Array, "x x"]]:
        """Return it, and its part between the runs. `shares` are the changes of log variances."""
        product = lambda *operands: jnp.einsum(*operands, precision="highest")
        size, own = len(covariance), self.on_effects
        means, mixed = self.products[:, size:, size:].sum(0), self.products[:, :size, size:]
        variation = product(
            "abj,abcd,cdk->jk", changes, product("rbc,rda->abcd", own, own), changes
        )
        cross = product("abj,rka,rkb,rkv->jv", changes, self.effects, self.effects, shares)
        blocks = product("rka,rkb,rkv->rabv", self.hat, self.hat, shares)
        kept = 1 - 2 * jnp.sum(self.hat**2, -1)
        noise = product("rk,rku,rkv->uv", kept, shares, shares)
        noise += product("rabu,rabv->uv", blocks, blocks)
        variances = jnp.block([[variation, cross], [cross.T, noise]]) / 2
        between = product("raj,ab,rbk->jk", mixed, covariance, mixed)
        blocks = jax.scipy.linalg.block_diag
        return blocks(means, variances), blocks(between, variation / 2)
