"""What the optimiser knows of a formulation."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.arrays import ratio, safe_sqrt
from .._integrate.flow import advance
from .._problem.layout import Unknowns
from .._problem.noise import Costs
from .._problem.normal_equations import NormalEquations
from .._problem.problem import Point, Problem
from .linearisation import Effort, Gaps, Linearisation
from .step import Step, solve_step, stepped


class Opening(NamedTuple):
    """The point from which a descent begins."""

    point: Point
    scale: Float[Array, " n"]  # now known for the states without data too
    failed: Bool[Array, ""]


class Summary(NamedTuple):
    """What a fit keeps of its last linearisation. All of it can be differentiated."""

    objective: Float[Array, ""]  # minus twice the log likelihood
    normal: NormalEquations
    costs: Costs
    response: Float[Array, "m r n d"]
    slack: Float[Array, "r n"]
    filtered: Any


class Formulation(eqx.Module):
    """A way to write a problem as a cost with a quadratic model. Only `linearise` is required.

    The defaults suit any sum of squares that is measured in noise levels, and the deviance of the
    data. `Linearisation.of_squares` makes the result from residuals and their derivatives, and
    `tests/optimise/test_formulation.py` is a whole example.
    """

    # Whether its own steps move the noise levels. Else the optimiser updates them between steps.
    fits_levels: ClassVar[bool] = False
    # Whether its states are a solution of the model, which the audit then checks.
    solves_model: ClassVar[bool] = True
    # How wide the gaps of multiple shooting should still be when this formulation takes over.
    width: ClassVar[float] = 0.0

    def linearise(
        self,
        problem: Problem,
        point: Point,
        gaps: Gaps,
        effort: Effort,
        last: Linearisation | None = None,
        integrator: Callable = advance,
    ) -> Linearisation:
        """Return the quadratic model at this point, with the shapes and types of `blank`.

        Args:
            problem: What is fitted.
            point: Where. The result's own point may differ in what follows from the unknowns.
            gaps: How far the states may depart from a solution, if they are variables.
            effort: What the integration is allowed.
            last: The last accepted one, which has `failed` at the start of a descent. It is None
                outside a descent, where the point's levels and the problem's scales must stay.
            integrator: `advance`, or a form of it that reverse mode can pass.
        """
        raise NotImplementedError

    def blank(self, problem: Problem) -> Linearisation:
        """Return a linearisation that has failed, to begin a loop with."""
        return Linearisation.blank(problem)

    def trajectory(self, problem: Problem, start: Point, gaps: Gaps, max_steps: Array) -> Opening:
        """Return `start` with the states that a descent should begin with.

        It may take `max_steps` of the integrator in each interval.
        """
        return Opening(start, problem.scale, jnp.array(False))

    def coordinates(self, point: Point) -> Float[Array, " outer"]:
        """Return what its steps are damped in: the shared unknowns, and whatever it adds to them.

        The Hessian and the gradient of its `step` are in these, and so is what that gets `added`.
        """
        return point.unknowns.shared

    def cost(self, problem: Problem, linear: Linearisation, levels: Array) -> Float[Array, ""]:
        """Return the cost of an earlier linearisation at other noise levels."""
        return problem.relevelled(linear.costs, linear.corrected, levels).deviance.sum()

    def leeway(self, problem: Problem, distance: Float[Array, ""]) -> Float[Array, ""]:
        """Return by how much the cost may rise in a good step, so far from the optimum."""
        return jnp.zeros_like(distance)

    def step(
        self,
        problem: Problem,
        linear: Linearisation,
        damping: Array | float = 0.0,
        added: Float[Array, "x x"] | float = 0.0,
    ) -> Step:
        """Return the step that minimises the quadratic model, as `solve_step` does."""
        return solve_step(problem, linear, damping, added)

    def moved(self, problem: Problem, linear: Linearisation, step: Step, share: Array) -> Point:
        """Return the point after a step, with this share of the correction of its states."""
        point = linear.point
        unknowns = stepped(problem.layout, point.unknowns, step.change)
        change = jax.tree.map(jnp.subtract, unknowns, point.unknowns)
        states = point.states + linear.state_change(change, share)
        return point._replace(unknowns=unknowns, states=states)

    def summary(self, problem: Problem, linear: Linearisation) -> Summary:
        objective = problem.objective(linear.costs, linear.point.levels)
        return Summary(objective, linear.normal, linear.costs, linear.response, linear.slack, None)

    def stationarity(self, problem: Problem, linear: Linearisation) -> tuple[Point, Point]:
        """Return the Gauss-Newton step in all that is fitted, and a typical size for each entry.

        The step vanishes at an optimum, which gives that its derivative. So it is not clipped.
        """
        change, levels = with_held(problem, linear, self.step(problem, linear)), linear.point.levels
        drift = jnp.log(problem.updated_levels(levels, linear.costs) / levels)
        # Levels of known ratio follow `sigma` in that ratio, and the residuals in size.
        offset = jnp.log(problem.noise.levels / levels)
        offset -= jnp.average(offset, weights=problem.measurements.counts)
        drift += jnp.where(problem.noise.pooled & ~jnp.array(problem.noise.held), offset, 0)
        return Point(change, linear.state_change(change), levels * drift), typical_sizes(linear)


def with_held(problem: Problem, linear: Linearisation, step: Step) -> Unknowns:
    """Return the change of the unknowns, in which what is held follows its given value."""
    layout, given, here = problem.layout, problem.start().unknowns, linear.point.unknowns
    return Unknowns(
        jnp.where(layout.constraints.free, step.change.shared, given.shared - here.shared),
        jnp.where(layout.per_run.free, step.change.per_run, given.per_run - here.per_run),
    )


def typical_sizes(linear: Linearisation) -> Point:
    """Return a notable change in the unknowns, the states and the levels."""
    point, units = linear.point, lambda like: jnp.broadcast_to(linear.units, like.shape)
    errors = ratio(1, safe_sqrt(jnp.diagonal(linear.normal.shared)), 1.0)
    return Point(Unknowns(errors, units(point.unknowns.per_run)), units(point.states), point.levels)
