"""Which starts the default method tries, and in which order."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import choose, ratio, root
from .._integrate.flow import MAX_STEPS
from .fit import Fit, History, Outcome, is_closed, unevaluated
from .levenberg_marquardt import BRIEF, Plan, minimise
from .problem import Problem
from .shooting import Point, Stage, shoot, state_units, tolerance

# 0: gaps closed, if the start already follows the data. 1: gaps open. 2: gaps open, and at first
# next to no integration, which is convex for linear unknowns and so forgets the start.
# 3: gaps closed, if that has not been tried.
_ATTEMPTS = 4


class Best(NamedTuple):
    fit: Fit
    scale: Float[Array, " n"]  # now known for the components that were not measured too
    score: Float[Array, ""]


def fit_from_any_start(problem: Problem, plan: Plan, history: History) -> tuple[Best, History]:
    """Go on to the next attempt until one converges with residuals that look like noise."""
    x = problem.feasible(problem.x)

    def attempt(state: tuple) -> tuple:
        number, best, skipped, history = state
        opened = (number == 1) | (number == 2)
        scaled, point, levels, failed = first_point(
            problem, x, opened, jnp.where(number == 3, MAX_STEPS, BRIEF)
        )
        errors = ratio(problem.line.rms(point.states - problem.line.ys), scaled.scale)
        skip = (number == 0) & (failed | ~jnp.all(errors < 1)) | (number == 3) & failed
        stage = Stage(
            levels,
            opened.astype(x.dtype),
            jnp.where(number == 2, jnp.finfo(x.dtype).eps ** 0.45, 1).astype(x.dtype),
        )
        fit, history = minimise(scaled, point, stage, plan, history, skip)
        found = Best(fit, scaled.scale, misfit(scaled, fit))
        best = choose((found.score < best.score) | (number == 0), found, best)
        skipped |= skip & (number == 0)
        good = (best.fit.outcome == Outcome.CONVERGED) & ~_looks_poor(problem, best.fit)
        # Two attempts that agree have found what there is to find.
        agreed = (
            (fit.outcome == Outcome.CONVERGED)
            & (number > 0)
            & (abs(found.score - state[1].score) < 0.01)
        )
        finished = good | agreed | (number == 2) & ~skipped
        return jnp.where(finished, _ATTEMPTS, number + 1), best, skipped, history

    point = Point(x, problem.starts.values, problem.line.ys)
    stage = Stage.closed(problem.noise.levels)
    blank = Best(unevaluated(problem, point, stage), problem.scale, jnp.array(jnp.inf, x.dtype))
    start = jnp.int32(0), blank, jnp.array(False), history
    _, best, _, history = lax.while_loop(lambda state: state[0] < _ATTEMPTS, attempt, start)
    return best, history


def first_point(
    problem: Problem, x: Array, anchored: Array | bool, max_steps: Array | int = MAX_STEPS
) -> tuple[Problem, Point, Array, Array]:
    """The problem with a scale for each component, a point, noise levels, and whether it failed."""
    line, levels = problem.line, problem.noise.levels
    seen = line.counts > 0
    allowed = tolerance(problem, state_units(problem, levels), jnp.where(seen, 1e-3, 1e-7))
    point, failed = shoot(problem, x, problem.starts.values, anchored, allowed, max_steps)
    reached = jnp.abs(point.states).max((0, 1))
    scale = jnp.where(seen | (reached == 0), problem.scale, reached)
    problem = dataclasses.replace(problem, scale=scale)
    errors = ratio(
        jnp.where(line.measured, point.states - line.ys, 0), levels * problem.noise.shape
    )
    fitted = problem.new_levels(levels, jnp.sum(errors**2, (0, 1)), True)
    return problem, point, jnp.where(anchored | failed, levels, fitted), failed


def misfit(problem: Problem, fit: Fit) -> Float[Array, ""]:
    """Minus twice the log likelihood. A fit whose gaps are still open has none."""
    levels = problem.new_levels(fit.stage.levels, fit.at.costs, False)
    value = jnp.sum(
        2 * problem.line.counts * jnp.log(levels) + fit.at.costs * (fit.stage.levels / levels) ** 2
    )
    value += jnp.where(fit.outcome == Outcome.CONVERGED, 0, 0.1 + fit.at.defect)
    closed = is_closed(fit) & jnp.isfinite(value)
    return jnp.where(fit.at.failed, jnp.inf, jnp.where(closed, value, 1e30))


def _looks_poor(problem: Problem, fit: Fit) -> Bool[Array, ""]:
    line = problem.line
    residuals = jnp.where(line.measured, fit.at.states(fit.point) - line.ys, 0)
    errors = line.rms(residuals)
    patterned = line.autocorrelation(ratio(residuals, errors)) > 0.5 + root(ratio(2, line.counts))
    return jnp.any((errors > 0.3 * problem.scale) | patterned & (errors > 1e-3 * problem.scale))
