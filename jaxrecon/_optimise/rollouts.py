"""How a method begins and ends that shoots each run in one go, and has no formulation."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._formulations.choice import check_plain_shooting
from .._formulations.linearisation import Effort, Gaps, Linearisation
from .._formulations.multiple import MultipleShooting, shoot
from .._integrate.flow import MAX_STEPS
from .._problem.layout import Unknowns
from .._problem.problem import Point, Problem
from .descent import NEAR
from .fit import Fit
from .history import History
from .method import Attempt
from .reweighting import reweighted

# The error of an integration step in the last trajectory, in state units.
_LAST_ACCURACY = 1e-6


def settled(
    descend: Callable[[Problem, Point, Array, History], Fit],
    problem: Problem,
    attempt: Attempt,
    history: History,
    holds_levels: bool = False,
    weights: tuple[Array, ...] = (),
) -> Fit:
    """Return the fit of `descend(problem, start, max_steps, history)`, once it is `reweighted`."""
    check_plain_shooting(problem)
    start = problem.start()._replace(unknowns=attempt.origin.unknowns)
    blank = Fit.blank(problem, MultipleShooting(), history)._replace(weights=weights)
    minimise = lambda problem, start, history: descend(problem, start, attempt.max_steps, history)
    return reweighted(minimise, problem, start, blank, holds_levels=holds_levels)


def opening(problem: Problem, start: Point) -> tuple[Problem, Point]:
    """Return the problem with scales for all states, and a first point that is a solution."""
    gaps = Gaps.closed(problem.scale.dtype)
    point, scale, _ = MultipleShooting().trajectory(problem, start, gaps, jnp.int32(MAX_STEPS))
    return dataclasses.replace(problem, scale=scale), point


def closing(
    problem: Problem, unknowns: Unknowns, levels: Float[Array, " c"]
) -> tuple[Linearisation, Bool[Array, ""]]:
    """Evaluate a method's last point, and whether it is stationary: its own word is not enough."""
    tolerance = problem.tolerance(problem.state_units(levels), _LAST_ACCURACY)
    (states, failed), formulation = shoot(problem, unknowns, tolerance), MultipleShooting()
    point, gaps = Point(unknowns, states, levels), Gaps.closed(levels.dtype)
    linear = formulation.linearise(problem, point, gaps, Effort.full(problem))
    growth = problem.updated_levels(levels, linear.costs) / levels
    growth = jnp.average(growth, weights=problem.measurements.counts > 0)
    distance = (abs(formulation.step(problem, linear).real_gain) + linear.correction) / growth**2
    return linear, (distance < NEAR) & ~(failed | linear.failed | linear.leaks)


def ended(problem: Problem, last: Linearisation, outcome: Array, history: History) -> Fit:
    """Return the fit at a `closing`."""
    return Fit.at(problem, MultipleShooting(), last, outcome, history)
