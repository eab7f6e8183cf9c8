"""What every method returns: where it stands, how it ended, and its steps."""

import dataclasses
import enum
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import namespace
from .._problem.marginal import Filtered
from .._problem.noise import Costs
from .._problem.normal_equations import NormalEquations
from .._problem.problem import Point, Problem
from .._problem.shooting import Gaps, Linearisation

UNSOLVED = 1e30  # the objective of states that are no solution of the model
_UNCONVERGED = 0.1  # added to the objective, so that a converged fit wins a tie


class Outcome(enum.IntEnum):
    RUNNING = 0
    CONVERGED = enum.auto()
    OUT_OF_STEPS = enum.auto()
    STALLED = enum.auto()
    NO_START = enum.auto()  # the first point could not be integrated
    GAPS_OPEN = enum.auto()  # it ended with states that are no solution of the model


def first_outcome(*cases: tuple[Array, Outcome]) -> Int[Array, ""]:
    """The outcome of the first condition that holds, or else RUNNING."""
    outcome = jnp.int32(Outcome.RUNNING)
    for condition, value in reversed(cases):
        outcome = jnp.where(condition, jnp.int32(value), outcome)
    return outcome


class History(NamedTuple):
    """The number of steps so far, and a row on each for as long as there is room."""

    rows: Float[Array, "rows columns"]
    steps: Int[Array, ""]

    @classmethod
    def empty(cls, rows: int = 0, columns: int = 0) -> "History":
        return cls(jnp.full((rows, columns), jnp.nan), jnp.int32(0))

    def append(self, *row: Array | float) -> "History":
        if not len(self.rows):
            return History(self.rows, self.steps + 1)
        values = jnp.array(row, self.rows.dtype)
        return History(self.rows.at[self.steps].set(values, mode="drop"), self.steps + 1)


class Iterate(NamedTuple):
    """A point that has been evaluated."""

    point: Point
    gaps: Gaps
    linear: Linearisation

    @classmethod
    def blank(cls, problem: Problem) -> "Iterate":
        return cls(problem.start(), Gaps.closed(problem.scale.dtype), Linearisation.blank(problem))

    @property
    def states(self) -> Float[Array, "m r n"]:
        """After their own move."""
        return self.point.states + self.linear.state_change()

    @property
    def moved(self) -> Point:
        return self.point._replace(states=self.states)

    @property
    def is_solution(self) -> Bool[Array, ""]:
        return (self.gaps.width == 0) & (self.gaps.horizon == 1) & ~self.linear.leaks


class Ends(NamedTuple):
    """Where the fits from several starts ended."""

    objective: Float[Array, " starts"]
    merit: Float[Array, " starts"]
    converged: Bool[Array, " starts"]
    values: Float[Array, "starts x"]  # of the shared unknowns, in the user's units


class Fit(NamedTuple):
    """The result of a method. `Refinement` and `Discovery` are made from it."""

    point: Point
    normal: NormalEquations  # of the data, without the prior
    costs: Costs
    objective: Float[Array, ""]  # to compare fits by: infinite after a failure, or `UNSOLVED`
    outcome: Int[Array, ""]
    kappa: Float[Array, ""]  # the incompatibility factor
    work: Int[Array, ""]  # steps of the integrator
    history: History
    scale: Float[Array, " n"]  # now known for the components that were not measured too
    shoots: Bool[Array, ""] | None  # as the problem did at the end
    weights: tuple[Array, ...]  # of a correction that was trained; else empty
    slopes: Float[Array, "m r n x"] | None  # for a study, of the states by the shared unknowns
    ends: Ends | None = None  # if it is the best of several
    filtered: Filtered | None = None  # if the problem has kicks
    is_careful: Bool[Array, ""] | None = None  # as the problem was at the end
    strays: Bool[Array, ""] | None = None  # whether it failed its audit; None before one
    penalty: Float[Array, ""] | None = None  # what its audit adds to its merit

    @classmethod
    def at(
        cls,
        problem: Problem,
        last: Iterate,
        outcome: Array,
        history: History,
        *,
        kappa: Array | float = jnp.nan,
        work: Array | int = 0,
        weights: tuple[Array, ...] = (),
    ) -> "Fit":
        """The fit that ended at `last`."""
        linear, point = last.linear, last.moved
        objective = problem.objective(linear.costs, point.levels)
        objective += jnp.where(outcome == Outcome.CONVERGED, 0, _UNCONVERGED + linear.defect)
        objective = jnp.where(last.is_solution & jnp.isfinite(objective), objective, UNSOLVED)
        return cls(
            point=point,
            normal=linear.normal,
            costs=linear.costs,
            objective=jnp.where(linear.failed, jnp.inf, objective),
            outcome=jnp.where(
                last.is_solution | linear.failed, outcome, jnp.int32(Outcome.GAPS_OPEN)
            ),
            kappa=jnp.asarray(kappa, problem.scale.dtype),
            work=jnp.asarray(work, jnp.int32),
            history=history,
            scale=problem.scale,
            shoots=problem.shoots,
            weights=weights,
            slopes=None if problem.study is None else linear.by_shared,
            is_careful=problem.is_careful,
        )

    @classmethod
    def blank(cls, problem: Problem, history: History, weights: tuple[Array, ...] = ()) -> "Fit":
        """One that has not begun."""
        outcome = jnp.int32(Outcome.NO_START)
        fit = cls.at(problem, Iterate.blank(problem), outcome, history, weights=weights)
        return fit._replace(filtered=Filtered.blank(problem)) if problem.diffusing else fit

    @property
    def converged(self) -> Bool[Array, ""]:
        return namespace(self.outcome).equal(self.outcome, Outcome.CONVERGED.value)

    def merit(self, problem: Problem) -> Float[Array, ""]:
        """Return the objective with the penalties of the prior and the audit. Lower is better."""
        merit = self.objective + jnp.nan_to_num(problem.layout.penalty(self.point.unknowns))
        return merit if self.penalty is None else merit + self.penalty

    def settle(self, problem: Problem) -> Problem:
        """The problem as this fit leaves it: with its scales, its weights and its correction."""
        problem = dataclasses.replace(
            problem, scale=self.scale, shoots=self.shoots, is_careful=self.is_careful
        )
        problem = problem.following(self.point)
        return with_weights(problem, self.weights)


def weights_of(problem: Problem) -> tuple[Array, ...]:
    correction = problem.system.field.correction
    return () if correction is None else correction.arrays


def with_weights(problem: Problem, weights: tuple[Array, ...]) -> Problem:
    if not weights:
        return problem
    return eqx.tree_at(lambda p: p.system.field.correction.arrays, problem, weights)
