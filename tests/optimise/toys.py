"""Least squares in a few unknowns, as objectives of the damped loop."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxrecon._numerics.objective import Evaluation, Objective, Trial
from jaxrecon._optimise.descent import Limits, descend
from jaxrecon._optimise.history import History


@dataclasses.dataclass
class Squares(Objective):
    """The sum of the squares of `residuals(x)`. Its record is the point and its cost."""

    residuals: Callable

    def evaluate(self, trial, last, progress):
        values, jacobian = self.residuals(trial.point), jax.jacfwd(self.residuals)(trial.point)
        cost, hessian, gradient = values @ values, jacobian.T @ jacobian, jacobian.T @ values
        gain = gradient @ jnp.linalg.solve(hessian, gradient)
        return last._replace(
            record=(trial.point, cost),
            fall=last.record[1] - cost,
            gain=gain,
            distance=gain,
            scaling=jnp.diagonal(hessian),
            failed=~jnp.isfinite(cost),
            hessian=hessian,
            gradient=gradient,
            rounding=1e-15 * cost,
            accuracy=trial.accuracy,
        )

    def propose(self, current, damping, added, progress):
        step = -jnp.linalg.solve(current.hessian + added, current.gradient)
        promise = -(2 * current.gradient + current.hessian @ step) @ step
        trial = Trial.step(current.record[0] + jnp.where(progress.is_stale, 0, step), step, promise)
        return trial._replace(is_restart=progress.is_stale)

    def row(self, trial, new, damping, accepted):
        return new.record[1], damping, accepted


def minimise(objective, start, max_steps=200, tolerance=1e-6, accuracy=3e-3):
    start = jnp.asarray(start, float)
    blank = Evaluation.blank((start, jnp.zeros(())), start)
    limits = Limits(tolerance, max_steps, accuracy)
    return descend(objective, start, blank, limits, History.empty(200, 3))
