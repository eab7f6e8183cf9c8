"""The quadratic model of a cost at one point, which every formulation returns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import ratio
from .._integrate.flow import MAX_STEPS
from .._problem.layout import Unknowns
from .._problem.noise import Costs
from .._problem.normal_equations import NormalEquations, normal_equations
from .._problem.problem import FINE, Point, Problem


class Gaps(NamedTuple):
    """How far the states may depart from a solution."""

    width: Float[Array, ""]  # the standard deviation of a gap, in state units; zero when closed
    # The share of each interval that is integrated. The rest is extrapolated, which gives a
    # start that blows up between two samples a finite residual. Below one, measured states are
    # held too, so that the problem is close to a regression of differences on terms.
    horizon: Float[Array, ""]

    @classmethod
    def closed(cls, dtype: jnp.dtype) -> "Gaps":
        return cls(jnp.zeros((), dtype), jnp.ones((), dtype))


class Effort(NamedTuple):
    """What an integration of all intervals is allowed, or what it took."""

    first_step: Float[Array, " points"]  # in each interval, as a share of it
    steps: Int[Array, ""]  # the most in any interval
    accuracy: Float[Array, ""]  # the error per step, in state units

    @classmethod
    def full(cls, problem: Problem, accuracy: float = FINE) -> "Effort":
        knots = problem.schedule.knots
        first_step = jnp.ones(knots.size, knots.dtype)
        return cls(first_step, jnp.int32(MAX_STEPS), jnp.asarray(accuracy, knots.dtype))


class Linearisation(NamedTuple):
    """The quadratic model of the cost in the unknowns, with the states eliminated.

    Where the states are variables, they would move to lower the cost even with the unknowns held.
    That is their *correction*.
    """

    point: Point
    gaps: Gaps
    scale: Float[Array, " n"]  # of the states, in place of the problem's
    units: Float[Array, " n"]  # the problem's `state_units` at this point
    normal: NormalEquations  # of the data, without the prior
    # How the states move, in `units`: by their correction, then for each unit of a per-run
    # unknown, then for each shared one. The last two are their sensitivities.
    response: Float[Array, "m r n d"]
    slack: Float[Array, "r n"]  # the variance of a gap before the first knot
    costs: Costs  # after the correction, with those of the gaps
    cost: Float[Array, ""]  # their sum, at the levels of the point that was asked for
    uncorrected_cost: Float[Array, ""]  # the same before the correction; NaN if it has no meaning
    correction: Float[Array, ""]  # its square
    # Whether the model magnifies a closed gap so far that the gaps do the fitting. The states are
    # then no solution of the model, however small the gaps are.
    leaks: Bool[Array, ""]
    failed: Bool[Array, ""]
    effort: Effort
    load: Float[Array, ""]  # how many usual steps of the optimiser it cost, if more than one
    filtered: Any = None  # whatever else the formulation needs later

    @classmethod
    def blank(cls, problem: Problem) -> "Linearisation":
        """Return one that has failed. A formulation may fill it in with `_replace`."""
        start, zero = problem.start(), jnp.zeros((), problem.scale.dtype)
        directions = 1 + len(problem.scale) + len(start.unknowns.shared)
        infinite = jnp.full_like(start.levels, jnp.inf)
        return cls(
            point=start,
            gaps=Gaps.closed(zero.dtype),
            scale=problem.scale,
            units=problem.scale,
            normal=NormalEquations.zeros(start.unknowns),
            response=jnp.zeros((*start.states.shape, directions), zero.dtype),
            slack=jnp.zeros_like(start.unknowns.per_run),
            costs=Costs(infinite, infinite, problem.measurements.counts),
            cost=zero,
            uncorrected_cost=zero + jnp.nan,
            correction=zero,
            leaks=jnp.array(False),
            failed=jnp.array(True),
            effort=Effort.full(problem, 1.0)._replace(steps=jnp.int32(0)),
            load=zero,
        )

    @classmethod
    def of_squares(
        cls,
        problem: Problem,
        point: Point,
        rows: Float[Array, "m r c d"],
        counts: Float[Array, " c"],
    ) -> "Linearisation":
        """Return the model of a sum of squares, for states that need no correction.

        Args:
            problem: What is fitted.
            point: Where.
            rows: Each residual in its noise level, then its derivatives by the n per-run unknowns
                in their `state_units`, then by the shared ones. They are zero for no residual.
            counts: How many residuals each column has.
        """
        squares = jnp.sum(rows[..., 0] ** 2, (0, 1))
        return cls.blank(problem)._replace(
            point=point,
            units=problem.state_units(point.levels),
            normal=normal_equations(rows, len(problem.scale)),
            costs=Costs(squares, squares, counts),
            cost=squares.sum(),
            failed=~jnp.isfinite(rows).all(),
        )

    @property
    def corrected(self) -> Point:
        """The point after the correction of its states."""
        return self.point._replace(states=self.point.states + self.state_change())

    @property
    def is_solution(self) -> Bool[Array, ""]:
        return (self.gaps.width == 0) & (self.gaps.horizon == 1) & ~self.leaks

    def state_change(self, step: Unknowns | None = None, share: Array | float = 1.0) -> Array:
        """Return how the states follow a step, with this share of their correction."""
        size, change = len(self.units), share * self.response[..., 0]
        if step is not None:
            by_run = ratio(step.per_run, self.units[None])[None, :, None]
            change += jnp.matmul(self.response[..., size + 1 :], step.shared, precision="highest")
            change += jnp.sum(self.response[..., 1 : size + 1] * by_run, -1)
        return self.units[None, None] * change
