"""What makes a fit differentiable: the conditions that hold at its optimum."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from .._base.arrays import ratio, safe_sqrt
from .._integrate.reverse_mode import transposable_advance
from .._numerics.implicit import optimum
from .._problem.layout import Unknowns
from .._problem.marginal import marginal, usual_length
from .._problem.problem import Point, Problem
from .._problem.shooting import Effort, Gaps, Linearisation, linearise
from .fit import Fit
from .levenberg_marquardt import scoring_step
from .step import solve_step


def differentiable(
    search: Callable[[Problem, Array], Fit], problem: Problem, max_steps: Array
) -> Fit:
    """`search(problem, max_steps)`, with the derivatives of its point, its JᵀJ and its costs."""
    names = ("normal", "objective", "filtered") if problem.diffusing else ("normal", "costs")
    at_optimum = _marginal_conditions if problem.diffusing else _conditions

    def solve(arguments: tuple[Problem, Array]) -> tuple[Point, dict, Fit]:
        fit = search(*arguments)
        return fit.point, {name: getattr(fit, name) for name in names}, fit

    def conditions(point: Point, arguments: tuple[Problem, Array], fit: Fit) -> tuple:
        return at_optimum(fit._replace(point=point).settle(arguments[0]), point)

    point, summary, fit = optimum(solve, conditions, (problem, max_steps))
    return fit._replace(point=point, **summary)


def _conditions(problem: Problem, point: Point) -> tuple[tuple[Point, dict], Point]:
    """The Gauss-Newton step in everything that is fitted, and a typical size for it."""
    gaps, levels = Gaps.closed(problem.scale.dtype), point.levels
    linear = linearise(problem, point, gaps, Effort.full(problem), transposable_advance)
    change = _with_held(problem, point, solve_step(problem, point.unknowns, linear).change)
    drift = jnp.log(problem.updated_levels(levels, linear.costs) / levels)
    # Levels of known ratio follow `sigma` in that ratio, and the residuals in size.
    offset = jnp.log(problem.noise.levels / levels)
    offset -= jnp.average(offset, weights=problem.measurements.counts)
    drift += jnp.where(problem.noise.pooled & ~jnp.array(problem.noise.held), offset, 0)
    step = Point(change, linear.state_change(change), levels * drift)
    return (step, {"normal": linear.normal, "costs": linear.costs}), _sizes(point, linear)


def _marginal_conditions(problem: Problem, point: Point) -> tuple[tuple[Point, dict], Point]:
    """The same for a problem with kicks."""
    here = marginal(problem, point, Effort.full(problem), transposable_advance)
    move, linear, noise = scoring_step(problem, point, here), here.linear, problem.noise
    change = _with_held(problem, point, move.unknowns)
    levels = jnp.where(jnp.array(noise.held), noise.levels, move.levels)
    states = linear.state_change(change) + move.by_variances
    step = Point(change, states, levels - point.levels, move.diffusion - point.diffusion)
    summary = {"normal": move.normal, "objective": here.objective, "filtered": here.filtered}
    diffusion = point.diffusion + linear.units / jnp.sqrt(usual_length(problem))
    return (step, summary), _sizes(point, linear)._replace(diffusion=diffusion)


def _with_held(problem: Problem, point: Point, fitted: Unknowns) -> Unknowns:
    """A step in which what is held follows its given value."""
    layout, given, here = problem.layout, problem.start().unknowns, point.unknowns
    return Unknowns(
        jnp.where(layout.constraints.free, fitted.shared, given.shared - here.shared),
        jnp.where(layout.per_run.free, fitted.per_run, given.per_run - here.per_run),
    )


def _sizes(point: Point, linear: Linearisation) -> Point:
    units = lambda like: jnp.broadcast_to(linear.units, like.shape)
    errors = ratio(1, safe_sqrt(jnp.diagonal(linear.normal.shared)), 1.0)
    return Point(Unknowns(errors, units(point.unknowns.per_run)), units(point.states), point.levels)
