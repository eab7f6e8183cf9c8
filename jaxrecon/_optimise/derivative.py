"""What makes a fit differentiable: the conditions that hold at its optimum."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from .._base.arrays import ratio, safe_sqrt
from .._integrate.reverse_mode import transposable_advance
from .._numerics.implicit import optimum
from .._problem.layout import Unknowns
from .._problem.problem import Point, Problem
from .._problem.shooting import Effort, Gaps, linearise
from .fit import Fit
from .step import solve_step


def differentiable(
    search: Callable[[Problem, Array], Fit], problem: Problem, max_steps: Array
) -> Fit:
    """`search(problem, max_steps)`, with the derivatives of its point, its JᵀJ and its costs."""

    def solve(arguments: tuple[Problem, Array]) -> tuple[Point, tuple, Fit]:
        fit = search(*arguments)
        return fit.point, (fit.normal, fit.costs), fit

    def conditions(point: Point, arguments: tuple[Problem, Array], fit: Fit) -> tuple:
        return _conditions(fit._replace(point=point).settle(arguments[0]), point)

    point, (normal, costs), fit = optimum(solve, conditions, (problem, max_steps))
    return fit._replace(point=point, normal=normal, costs=costs)


def _conditions(problem: Problem, point: Point) -> tuple[tuple[Point, tuple], Point]:
    """The Gauss-Newton step in everything that is fitted, and a typical size for it."""
    gaps, layout, levels = Gaps.closed(problem.scale.dtype), problem.layout, point.levels
    linear = linearise(problem, point, gaps, Effort.full(problem), transposable_advance)
    fitted = solve_step(problem, point.unknowns, linear).change
    # What is held follows its given value.
    given, here = problem.start().unknowns, point.unknowns
    change = Unknowns(
        jnp.where(layout.constraints.free, fitted.shared, given.shared - here.shared),
        jnp.where(layout.per_run.free, fitted.per_run, given.per_run - here.per_run),
    )
    drift = jnp.log(problem.updated_levels(levels, linear.costs) / levels)
    # Levels of known ratio follow `sigma` in that ratio, and the residuals in size.
    offset = jnp.log(problem.noise.levels / levels)
    offset -= jnp.average(offset, weights=problem.measurements.counts)
    drift += jnp.where(problem.noise.pooled & ~jnp.array(problem.noise.held), offset, 0)
    step = Point(change, linear.state_change(change), levels * drift)
    units = lambda like: jnp.broadcast_to(linear.units, like.shape)
    errors = ratio(1, safe_sqrt(jnp.diagonal(linear.normal.shared)), 1.0)
    sizes = Point(Unknowns(errors, units(here.per_run)), units(point.states), levels)
    return (step, (linear.normal, linear.costs)), sizes
