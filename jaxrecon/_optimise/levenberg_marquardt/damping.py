"""How far the quadratic model is believed: the damping, and a secant estimate of what JᵀJ lacks.

The damping follows Nielsen's rule (Madsen, Nielsen and Tingleff 2004). The secant estimate is that
of NL2SOL (Dennis, Gay and Welsch 1981); without it, convergence on large residuals is only linear.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._base.arrays import ratio
from ..._numerics.linalg import matmul
from ..._problem.problem import Problem
from ..fit import Iterate
from ..step import Step
from .acceptance import Verdict
from .trial import Trial, rounding_error

# Empirical.
_FIRST, _MOST_AT_NEW_GAPS, _LEAST, _LEAST_AFTER_REJECTION = 1e-3, 0.1, 1e-15, 1e-7
_FASTEST_FALL = 0.1  # the factor on the damping after a perfect step
_ASSUMED_QUALITY = 0.8  # fall / promise, where that cannot be measured
_SIGNIFICANT = 10  # rounding errors that a promise must exceed to be measured
_MEMORY = 0.5  # how much of its past size an unknown's scaling keeps at each accepted step


class Damping(NamedTuple):
    """A step solves (JᵀJ + factor · diag(scaling) + curvature) s = −Jᵀr."""

    factor: Float[Array, ""]
    scaling: Float[Array, " x"]
    rejections: Float[Array, ""]  # in a row
    curvature: Float[Array, "x x"]
    uses_curvature: Bool[Array, ""]
    kappa: Float[Array, ""]  # the curvature along the last step, relative to JᵀJ

    @classmethod
    def first(cls, like: Float[Array, " x"]) -> "Damping":
        zero, zeros = jnp.zeros((), like.dtype), jnp.zeros_like(like)
        return cls(zero + _FIRST, zeros, zero, jnp.diag(zeros), jnp.array(False), zero)

    def added(self) -> Float[Array, "x x"]:
        """What it adds to JᵀJ."""
        curvature = jnp.where(self.uses_curvature, self.curvature, 0)
        return jnp.diag(self.factor * self.scaling) + curvature

    def updated(
        self,
        problem: Problem,
        trial: Trial,
        verdict: Verdict,
        old: Iterate,
        current: Iterate,
        newton_steps: tuple[Step, Step],
    ) -> "Damping":
        """After a trial. `current` is the trial if it was accepted, and else `old`."""
        accepted, fall = verdict
        # Costs are in units of the noise variance, which may have changed.
        levels = old.point.levels / current.point.levels
        rescale = jnp.average(levels**2, weights=problem.measurements.counts)
        curvature = rescale * self.curvature
        plain = rescale * trial.gain
        curved = plain - matmul(matmul(curvature, trial.change), trial.change)
        promise = jnp.where(self.uses_curvature, curved, plain)
        telling = promise > _SIGNIFICANT * rounding_error(problem, current.linear)
        telling &= promise > old.linear.defect
        measured = telling & ~jnp.isnan(fall)
        new_gaps = (current.gaps.width != old.gaps.width) | (
            current.gaps.horizon != old.gaps.horizon
        )

        quality = jnp.where(measured, jnp.clip(fall / promise, 0, 1), _ASSUMED_QUALITY)
        lowered = jnp.maximum(_FASTEST_FALL, 1 - (2 * quality - 1) ** 3)
        change = jnp.where(accepted, lowered, 2 ** (2 + self.rejections))
        factor = jnp.where(trial.is_restart, self.factor, self.factor * change)
        factor = jnp.where(new_gaps, jnp.minimum(factor, _MOST_AT_NEW_GAPS), factor)

        secant = _secant_update(curvature, trial.change, *newton_steps, rescale)
        learned = accepted & ~trial.is_restart & secant.is_convex & telling
        helps = jnp.where(
            measured & ~trial.is_restart,
            abs(fall - curved) < abs(fall - plain),
            self.uses_curvature,
        )
        normal = current.linear.normal.with_prior(
            problem.layout, current.point.unknowns, current.linear.units
        )
        remembered = jnp.where(accepted, _MEMORY, 1) * rescale * self.scaling
        scaling = jnp.maximum(jnp.diagonal(normal.shared), remembered)
        if problem.study is not None:
            scaling, factor = _isotropic(problem, normal.gradient.shared, old, factor)
        rejections = jnp.where(accepted, 0, self.rejections + ~trial.is_restart)
        return Damping(
            factor=jnp.maximum(factor, jnp.where(accepted, _LEAST, _LEAST_AFTER_REJECTION)),
            scaling=scaling,
            rejections=jnp.where(trial.is_restart & ~new_gaps, self.rejections, rejections),
            curvature=jnp.where(learned, secant.curvature, jnp.where(new_gaps, 0, curvature)),
            uses_curvature=helps & jnp.isfinite(trial.gain),
            kappa=jnp.where(learned, secant.kappa, self.kappa),
        )


def _isotropic(
    problem: Problem, gradient: Float[Array, " x"], old: Iterate, factor: Float[Array, ""]
) -> tuple[Float[Array, " x"], Float[Array, ""]]:
    """The scaling and the factor for a study, whose first step is at most one stride long.

    Scaling by JᵀJ would let the rates that matter least move farthest, to where they never matter.
    """
    strides = problem.layout.strides()
    first = jnp.linalg.norm(jnp.where(problem.layout.constraints.free, gradient * strides, 0))
    return strides**-2, jnp.where(old.linear.failed, first, factor)


class _Secant(NamedTuple):
    curvature: Float[Array, "x x"]
    kappa: Float[Array, ""]
    is_convex: Bool[Array, ""]  # the cost, along the step


def _secant_update(curvature: Array, step: Array, old: Step, new: Step, rescale: Array) -> _Secant:
    """The least change of `curvature` that explains how the gradient changed along `step`."""
    change = new.gradient - rescale * old.gradient
    explained = matmul(new.hessian + rescale * old.hessian, step) / 2
    beyond, along = change - explained, matmul(change, step)
    expected = matmul(matmul(curvature, step), step)
    sized = curvature * jnp.minimum(1, ratio(abs(matmul(beyond, step)), abs(expected), 1.0))
    miss, direction = beyond - matmul(sized, step), ratio(change, along)
    update = jnp.outer(miss, direction)
    updated = sized + update + update.T - matmul(miss, step) * jnp.outer(direction, direction)
    return _Secant(updated, ratio(abs(matmul(beyond, step)), matmul(explained, step)), along > 0)
