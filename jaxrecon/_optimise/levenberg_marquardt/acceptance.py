"""Whether a trial is progress. A lower cost is, but it is not the only kind."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._problem.noise import Costs
from ..._problem.problem import Problem
from ..fit import Iterate
from ..step import Step
from .trial import Trial, rounding_error

_ERROR_GROWTH = 10  # empirical: the error of a state, in errors of one integration step


class Verdict(NamedTuple):
    accepted: Bool[Array, ""]
    fall: Float[Array, ""]  # in the cost; NaN if that says nothing of the quadratic model


def judge(
    problem: Problem,
    trial: Trial,
    old: Iterate,
    new: Iterate,
    newton_steps: tuple[Step, Step],
    rejections: Array,
) -> Verdict:
    """`newton_steps` are the undamped steps from `old` and from `new`."""
    before, after, rounding = old.linear, new.linear, rounding_error(problem, new.linear.units)
    eased = problem.layout.penalty(old.point.unknowns) - problem.layout.penalty(new.point.unknowns)
    old_costs = problem.relevelled(before.costs, old.moved, new.point.levels)
    fall = old_costs.deviance.sum() - after.costs.deviance.sum() + eased
    # The cost supposes that the states have made their own move, so that move counts against it.
    defect = before.defect * jnp.mean((before.units / after.units) ** 2)
    by_cost = fall + defect - after.defect > -rounding
    # Where the move outweighs the step's promise, shrinking it is progress enough.
    shrunk = after.defect < defect * (1 - own_share(rejections) / 2)
    by_defect = (trial.gain < before.defect) & shrunk
    # With open gaps the cost as it stands is meaningful too, and it trusts no linearisation.
    by_unmoved_cost = (old.gaps.width > 0) & (after.unmoved_cost - eased < before.unmoved_cost)
    # Near the end, differences in cost drown in the integration error, but the gradient does not.
    roughness = rounding + integration_error(problem, before.costs, before.effort.accuracy)
    old_gain, new_gain = (step.gain for step in newton_steps)
    by_gradient = (abs(fall) < roughness) & (old_gain < roughness)
    by_gradient &= new_gain + after.defect < old_gain + before.defect
    progress = by_cost | by_defect | by_unmoved_cost | by_gradient
    accepted = ~after.failed & (trial.is_restart | progress)
    return Verdict(accepted, jnp.where(accepted & ~by_cost & ~by_defect, jnp.nan, fall))


def integration_error(problem: Problem, costs: Costs, accuracy: Array) -> Float[Array, ""]:
    """How uncertain steps of this accuracy leave the cost."""
    count = problem.measurements.counts.sum()
    if any(problem.noise.held):  # residuals may then be far larger than their levels
        count = jnp.maximum(count, costs.deviance.sum())
    return _ERROR_GROWTH * accuracy * jnp.sqrt(count)


def own_share(rejections: Array) -> Float[Array, ""]:
    """How much of their own move the states make in a trial: less after each rejection."""
    return 0.5**rejections
