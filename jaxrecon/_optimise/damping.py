"""How far the quadratic model is believed: the damping, and a secant estimate of what JᵀJ lacks.

The damping follows Nielsen's rule (Madsen, Nielsen and Tingleff 2004). The secant estimate is that
of NL2SOL (Dennis, Gay and Welsch 1981); without it, convergence on large residuals is only linear.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.arrays import ratio
from .._numerics.linalg import matmul
from .._numerics.objective import Evaluation, Trial

# A descent begins with this damping.
_FIRST = 1e-3
# It is never less than this.
_LEAST = 1e-15
# A perfect step multiplies it by this factor.
_FASTEST_FALL = 0.1
# The gain ratio, or the fall over the promise, is taken to be this where it cannot be measured.
_ASSUMED_RATIO = 0.8
# It can be measured if the promise exceeds so many rounding errors.
_SIGNIFICANT = 10


class Damping(NamedTuple):
    """A step solves (JᵀJ + factor · diag(scaling) + curvature) s = −Jᵀr."""

    factor: Float[Array, ""]
    curvature: Float[Array, "x x"]
    uses_curvature: Bool[Array, ""]
    kappa: Float[Array, ""]  # the curvature along the last step, relative to JᵀJ

    @classmethod
    def first(cls, like: Float[Array, " x"]) -> "Damping":
        zero = jnp.zeros((), like.dtype)
        return cls(zero + _FIRST, jnp.diag(jnp.zeros_like(like)), jnp.array(False), zero)

    def added(self, scaling: Float[Array, " x"]) -> Float[Array, "x x"]:
        """Return what it adds to JᵀJ."""
        curvature = jnp.where(self.uses_curvature, self.curvature, 0)
        return jnp.diag(self.factor * scaling) + curvature

    def after(
        self,
        trial: Trial,
        old: Evaluation,
        current: Evaluation,
        accepted: Bool[Array, ""],
        fall: Float[Array, ""],
        rejections: Array,
    ) -> "Damping":
        """Return the damping after a trial. `current` is that trial if accepted, or else `old`."""
        change, is_step = trial.change, ~trial.is_restart
        rescale, is_reformed = jnp.where(accepted, current.rescale, 1), accepted & trial.is_reformed
        curvature, plain = rescale * self.curvature, rescale * trial.promise
        curved = plain - matmul(matmul(curvature, change), change)
        promise = jnp.where(self.uses_curvature, curved, plain)
        resolution = jnp.maximum(_SIGNIFICANT * current.rounding + old.leeway, old.correction)
        is_measured = (promise > resolution) & ~jnp.isnan(fall)

        gain_ratio = jnp.where(is_measured, jnp.clip(fall / promise, 0, 1), _ASSUMED_RATIO)
        lowered = jnp.maximum(_FASTEST_FALL, 1 - (2 * gain_ratio - 1) ** 3)
        growth = jnp.where(accepted, lowered, 2.0 ** (2 + rejections))
        factor = jnp.where(is_step, self.factor * growth, self.factor)
        factor = jnp.where(old.failed, jnp.fmax(factor, current.first_damping), factor)

        secant = _secant_update(curvature, change, old, current, rescale)
        has_learned = accepted & is_step & secant.is_convex & (promise > resolution)
        helps = abs(fall - curved) < abs(fall - plain)
        helps = jnp.where(is_measured & is_step, helps, self.uses_curvature)
        return Damping(
            factor=jnp.maximum(factor, _LEAST),
            curvature=jnp.where(
                has_learned, secant.curvature, jnp.where(is_reformed, 0, curvature)
            ),
            uses_curvature=helps & jnp.isfinite(trial.promise),
            kappa=jnp.where(has_learned, secant.kappa, self.kappa),
        )


class _Secant(NamedTuple):
    curvature: Float[Array, "x x"]
    kappa: Float[Array, ""]
    is_convex: Bool[Array, ""]  # whether the cost is, along the step


def _secant_update(
    curvature: Array, step: Array, old: Evaluation, new: Evaluation, rescale: Array
) -> _Secant:
    """Return the least change of `curvature` that explains the gradient's change along `step`."""
    change = new.gradient - rescale * old.gradient
    explained = matmul(new.hessian + rescale * old.hessian, step) / 2
    beyond, along = change - explained, matmul(change, step)
    expected = matmul(matmul(curvature, step), step)
    sized = curvature * jnp.minimum(1, ratio(abs(matmul(beyond, step)), abs(expected), 1.0))
    miss, direction = beyond - matmul(sized, step), ratio(change, along)
    update = jnp.outer(miss, direction)
    updated = sized + update + update.T - matmul(miss, step) * jnp.outer(direction, direction)
    return _Secant(updated, ratio(abs(matmul(beyond, step)), matmul(explained, step)), along > 0)
