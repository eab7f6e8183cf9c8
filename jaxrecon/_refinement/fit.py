"""What every optimiser reports: where it stands, how it ended, and its steps."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .problem import Problem
from .shooting import Linearisation, Normal, Point, Stage, first_effort


class Outcome(enum.IntEnum):
    RUNNING = 0
    CONVERGED = enum.auto()
    OUT_OF_STEPS = enum.auto()
    STALLED = enum.auto()
    NO_START = enum.auto()  # the first point could not be integrated
    GAPS_OPEN = enum.auto()  # it ended with states that are no solution of the model


class History(NamedTuple):
    rows: Float[Array, "rows columns"]
    count: Int[Array, ""]

    @classmethod
    def empty(cls, rows: int, columns: int) -> "History":
        return cls(jnp.full((rows, columns), jnp.nan), jnp.int32(0))

    def append(self, *row: Array | float) -> "History":
        if not len(self.rows):
            return self._replace(count=self.count + 1)
        values = jnp.array(row, self.rows.dtype)
        return History(self.rows.at[self.count].set(values, mode="drop"), self.count + 1)


class Fit(NamedTuple):
    point: Point
    stage: Stage
    at: Linearisation
    outcome: Int[Array, ""]
    kappa: Float[Array, ""]
    work: Int[Array, ""]  # steps of the integrator


def is_closed(fit: Fit) -> Bool[Array, ""]:
    return (fit.stage.gap == 0) & (fit.stage.reach == 1) & ~fit.at.leaks


def final_outcome(fit: Fit) -> Int[Array, ""]:
    """For a fit that should have closed its gaps."""
    return jnp.where(is_closed(fit) | fit.at.failed, fit.outcome, Outcome.GAPS_OPEN.value)


def unevaluated(problem: Problem, point: Point, stage: Stage) -> Fit:
    """A fit that has not begun."""
    zeros = lambda *shape: jnp.zeros(shape, point.x.dtype)
    count, (runs, size) = len(point.x), point.starts.shape
    blocks = (count, count), (runs, size, count), (runs, size, size), (count,), (runs, size)
    at = Linearisation(
        normal=Normal(*(zeros(*shape) for shape in blocks)),
        response=zeros(*point.states.shape, 1 + size + count),
        units=stage.levels,
        costs=jnp.full_like(stage.levels, jnp.inf),
        defect=zeros(),
        present=zeros(),
        leaks=jnp.array(False),
        failed=jnp.array(True),
        effort=first_effort(problem),
    )
    return Fit(point, stage, at, jnp.int32(Outcome.NO_START), zeros(), jnp.int32(0))
