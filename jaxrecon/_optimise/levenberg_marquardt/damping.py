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


class Lesson(NamedTuple):
    """What a trial showed of the quadratic model."""

    change: Float[Array, " x"]  # in the shared unknowns
    gain: Float[Array, ""]  # the fall in cost that JᵀJ promised for it
    verdict: Verdict
    resolution: Float[Array, ""]  # a smaller promise cannot be tested
    rescale: Float[Array, ""]  # the `cost_factor` since the last trial
    diagonal: Float[Array, " x"]  # of JᵀJ at the current point
    newton_steps: tuple[Step, Step]  # undamped, before and after the trial
    is_restart: Bool[Array, ""]
    new_gaps: Bool[Array, ""] | bool = False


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
        """After a trial of a `Descent`. `current` is the trial if it was accepted, else `old`."""
        linear, gaps = current.linear, current.gaps
        normal = linear.normal.with_prior(problem.layout, current.point.unknowns, linear.units)
        damping = self.after(
            Lesson(
                change=trial.change,
                gain=trial.gain,
                verdict=verdict,
                resolution=jnp.maximum(resolution(problem, linear.units), old.linear.defect),
                rescale=cost_factor(problem, old.point.levels, current.point.levels),
                diagonal=jnp.diagonal(normal.shared),
                newton_steps=newton_steps,
                is_restart=trial.is_restart,
                new_gaps=(gaps.width != old.gaps.width) | (gaps.horizon != old.gaps.horizon),
            )
        )
        if problem.study is None:
            return damping
        scaling, factor = _isotropic(problem, normal.gradient.shared, old, damping.factor)
        return damping._replace(scaling=scaling, factor=jnp.maximum(factor, _LEAST))

    def after(self, lesson: Lesson) -> "Damping":
        (accepted, fall), change, rescale = lesson.verdict, lesson.change, lesson.rescale
        is_restart, new_gaps = lesson.is_restart, jnp.asarray(lesson.new_gaps)
        curvature = rescale * self.curvature
        plain = rescale * lesson.gain
        curved = plain - matmul(matmul(curvature, change), change)
        promise = jnp.where(self.uses_curvature, curved, plain)
        telling = promise > lesson.resolution
        measured = telling & ~jnp.isnan(fall)

        quality = jnp.where(measured, jnp.clip(fall / promise, 0, 1), _ASSUMED_QUALITY)
        lowered = jnp.maximum(_FASTEST_FALL, 1 - (2 * quality - 1) ** 3)
        growth = jnp.where(accepted, lowered, 2 ** (2 + self.rejections))
        factor = jnp.where(is_restart, self.factor, self.factor * growth)
        factor = jnp.where(new_gaps, jnp.minimum(factor, _MOST_AT_NEW_GAPS), factor)

        secant = _secant_update(curvature, change, *lesson.newton_steps, rescale)
        learned = accepted & ~is_restart & secant.is_convex & telling
        helps = jnp.where(
            measured & ~is_restart, abs(fall - curved) < abs(fall - plain), self.uses_curvature
        )
        remembered = jnp.where(accepted, _MEMORY, 1) * rescale * self.scaling
        rejections = jnp.where(accepted, 0, self.rejections + ~is_restart)
        return Damping(
            factor=jnp.maximum(factor, jnp.where(accepted, _LEAST, _LEAST_AFTER_REJECTION)),
            scaling=jnp.maximum(lesson.diagonal, remembered),
            rejections=jnp.where(is_restart & ~new_gaps, self.rejections, rejections),
            curvature=jnp.where(learned, secant.curvature, jnp.where(new_gaps, 0, curvature)),
            uses_curvature=helps & jnp.isfinite(lesson.gain),
            kappa=jnp.where(learned, secant.kappa, self.kappa),
        )


def resolution(problem: Problem, units: Float[Array, " n"]) -> Float[Array, ""]:
    """The least fall in cost that rounding allows to be measured."""
    return _SIGNIFICANT * rounding_error(problem, units)


def cost_factor(
    problem: Problem, old: Float[Array, " c"], new: Float[Array, " c"]
) -> Float[Array, ""]:
    """Costs are in units of the noise variance, so they change with the levels."""
    return jnp.average((old / new) ** 2, weights=problem.measurements.counts)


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
