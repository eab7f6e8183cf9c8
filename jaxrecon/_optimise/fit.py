"""What every method returns: where it stands, how it ended, and its steps."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import namespace
from .._formulations.interface import Formulation, Summary
from .._formulations.linearisation import Linearisation
from .._numerics.objective import Outcome
from .._problem.noise import Costs
from .._problem.normal_equations import NormalEquations
from .._problem.problem import Point, Problem
from .history import History

# The objective of states that are no solution of the model.
UNSOLVED = 1e30
# This is added to the objective of an unconverged fit, so that a converged one wins a tie.
_UNCONVERGED = 0.1


class Ends(NamedTuple):
    """Where the fits from several starts ended."""

    objective: Float[Array, " starts"]
    merit: Float[Array, " starts"]
    converged: Bool[Array, " starts"]
    values: Float[Array, "starts x"]  # of the shared unknowns, in the user's units


class Audit(NamedTuple):
    """What the checks of `_problem/audit.py` found."""

    strays: Bool[Array, ""]
    penalty: Float[Array, ""]  # on a solution that outruns its samples

    @classmethod
    def passed(cls, like: Float[Array, ""]) -> "Audit":
        return cls(jnp.array(False), jnp.zeros_like(like))


class Fit(NamedTuple):
    """The result of a method. `Refinement` and `Discovery` are made from it.

    Its first fields are those of a `Summary`.
    """

    objective: Float[Array, ""]  # to compare fits by: infinite after a failure, or `UNSOLVED`
    normal: NormalEquations
    costs: Costs
    response: Float[Array, "m r n d"]
    slack: Float[Array, "r n"]
    filtered: Any
    point: Point
    scale: Float[Array, " n"]  # now known for the components that were not measured too
    outcome: Int[Array, ""]
    kappa: Float[Array, ""]  # the incompatibility factor
    work: Int[Array, ""]  # steps of the integrator
    load: Float[Array, ""]  # as in `Linearisation`, over all its steps
    history: History
    weights: tuple[Array, ...]  # of a correction that was trained; else empty
    is_single: Bool[Array, ""]  # whether it asked for single shooting
    is_careful: Bool[Array, ""] | None  # as the problem was
    audit: Audit | None = None
    ends: Ends | None = None  # if it is the best of several

    @classmethod
    def at(
        cls,
        problem: Problem,
        formulation: Formulation,
        last: Linearisation,
        outcome: Array,
        history: History,
    ) -> "Fit":
        """Return the fit that ended at `last`."""
        problem = dataclasses.replace(problem, scale=last.scale)
        summary, is_converged = formulation.summary(problem, last), outcome == Outcome.CONVERGED
        objective = summary.objective + jnp.where(is_converged, 0, _UNCONVERGED + last.correction)
        objective = jnp.where(last.is_solution & jnp.isfinite(objective), objective, UNSOLVED)
        summary = summary._replace(objective=jnp.where(last.failed, jnp.inf, objective))
        is_open = ~last.is_solution & ~last.failed
        outcome = jnp.where(is_open, jnp.int32(Outcome.GAPS_OPEN), outcome)
        return cls._of(problem, summary, last.corrected, outcome, history)

    @classmethod
    def blank(cls, problem: Problem, formulation: Formulation, history: History) -> "Fit":
        """Return one that has not begun."""
        linear = formulation.blank(problem)
        parts = linear.normal, linear.costs, linear.response, linear.slack, linear.filtered
        summary = Summary(linear.cost + jnp.inf, *parts)
        return cls._of(problem, summary, linear.point, jnp.int32(Outcome.NO_START), history)

    @classmethod
    def _of(
        cls, problem: Problem, summary: Summary, point: Point, outcome: Array, history: History
    ) -> "Fit":
        zero = jnp.zeros((), problem.scale.dtype)
        return cls(
            *summary,
            point=point,
            scale=problem.scale,
            outcome=outcome,
            kappa=zero + jnp.nan,
            work=jnp.int32(0),
            load=zero,
            history=history,
            weights=(),
            is_single=jnp.array(False),
            is_careful=problem.is_careful,
        )

    @property
    def converged(self) -> Bool[Array, ""]:
        return namespace(self.outcome).equal(self.outcome, Outcome.CONVERGED.value)

    @property
    def has_ended(self) -> Bool[Array, ""]:
        """Whether it was not cut short."""
        return self.converged | (self.outcome == Outcome.STALLED)

    @property
    def is_solution(self) -> Bool[Array, ""]:
        return self.objective < UNSOLVED / 2

    def merit(self, problem: Problem) -> Float[Array, ""]:
        """Return the objective with the penalties of the prior and the audit. Lower is better."""
        merit = self.objective + jnp.nan_to_num(problem.layout.penalty(self.point.unknowns))
        return merit if self.audit is None else merit + self.audit.penalty

    def settle(self, problem: Problem) -> Problem:
        """Return the problem as this fit leaves it: with its scales, weights and correction."""
        problem = dataclasses.replace(problem, scale=self.scale, is_careful=self.is_careful)
        return with_weights(problem.following(self.point), self.weights)


def weights_of(problem: Problem) -> tuple[Array, ...]:
    correction = problem.system.field.correction
    return () if correction is None else correction.arrays


def with_weights(problem: Problem, weights: tuple[Array, ...]) -> Problem:
    if not weights:
        return problem
    return eqx.tree_at(lambda p: p.system.field.correction.arrays, problem, weights)
