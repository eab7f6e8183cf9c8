"""What the damped loop knows of the cost that it minimises."""

import abc
import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import choose


class Outcome(enum.IntEnum):
    """How a minimisation ended."""

    RUNNING = 0
    CONVERGED = enum.auto()
    OUT_OF_STEPS = enum.auto()
    STALLED = enum.auto()
    NO_START = enum.auto()  # the first point could not be evaluated
    GAPS_OPEN = enum.auto()  # it ended with states that are no solution of the model


def first_outcome(*cases: tuple[Array, Outcome]) -> Int[Array, ""]:
    """Return the outcome of the first condition that holds, or else RUNNING."""
    outcome = jnp.int32(Outcome.RUNNING)
    for condition, value in reversed(cases):
        outcome = jnp.where(condition, jnp.int32(value), outcome)
    return outcome


class Evaluation(NamedTuple):
    """The quadratic model at a point. Costs are in units in which a standard error counts one.

    After a step s the cost is about cost + 2 gradientᵀ s + sᵀ hessian s. The fields after `failed`
    may keep the values of `blank`.
    """

    record: Any  # whatever the objective needs in order to go on from here
    fall: Float[Array, ""]  # in the cost, from the last accepted point
    gain: Float[Array, ""]  # that the undamped step promises
    distance: Float[Array, ""]  # that gain, without what no trial could keep
    scaling: Float[Array, " x"]  # to which the damping of each unknown is in proportion
    failed: Bool[Array, ""]
    # The loop learns from these what curvature the Hessian lacks, unless the gradient is zero.
    hessian: Float[Array, "x x"]
    gradient: Float[Array, " x"]
    first_damping: Float[Array, ""]  # the least that a descent from here should begin with
    rescale: Float[Array, ""]  # the factor on all costs since the last accepted point
    # The square of a move of eliminated variables that the cost presupposes, and whether the cost
    # has fallen without that move.
    correction: Float[Array, ""]
    is_plainly_lower: Bool[Array, ""]
    rounding: Float[Array, ""]  # how uncertain rounding leaves the cost
    roughness: Float[Array, ""]  # how uncertain the `accuracy` leaves it
    accuracy: Float[Array, ""]  # as its trial asked for
    leeway: Float[Array, ""]  # by how much the cost may rise in a good step from here
    least_distance: Float[Array, ""]  # that rounding allows
    drift: Float[Array, ""]  # the square of a change that is due in the objective's weights
    is_final: Bool[Array, ""]  # whether the objective has reached its last form
    is_spurious: Bool[Array, ""]  # whether an optimum here would be an artefact
    work: Int[Array, ""]

    @classmethod
    def blank(cls, record: Any, like: Float[Array, " x"]) -> "Evaluation":
        """Return one that has failed, to begin a descent with."""
        zero, zeros, no = jnp.zeros((), like.dtype), jnp.zeros_like(like), jnp.array(False)
        return cls(
            record=record,
            fall=zero,
            gain=zero,
            distance=zero,
            scaling=zeros,
            failed=~no,
            hessian=jnp.diag(zeros),
            gradient=zeros,
            first_damping=zero,
            rescale=zero + 1,
            correction=zero,
            is_plainly_lower=no,
            rounding=zero,
            roughness=zero,
            accuracy=zero,
            leeway=zero,
            least_distance=zero,
            drift=zero,
            is_final=~no,
            is_spurious=no,
            work=jnp.int32(0),
        )


class Trial(NamedTuple):
    """A point that is to be evaluated."""

    point: Any
    change: Float[Array, " x"]  # from the current point
    promise: Float[Array, ""]  # the fall in cost that the quadratic model expects
    is_restart: Bool[Array, ""]  # whether it only evaluates the current point anew
    is_reformed: Bool[Array, ""]  # whether the objective changes its form for that
    accuracy: Float[Array, ""]  # that is asked of the evaluation

    @classmethod
    def step(cls, point: Any, change: Float[Array, " x"], promise: Float[Array, ""]) -> "Trial":
        """Return a plain step. The loop fills in its accuracy."""
        no = jnp.array(False)
        return cls(point, change, promise, no, no, jnp.zeros_like(promise))


class Progress(NamedTuple):
    """What a descent has come to."""

    trial: Trial  # the last one
    steps: Int[Array, ""]
    since_reform: Int[Array, ""]  # steps since the objective changed its form
    near_optimum: Int[Array, ""]  # steps there
    rejections: Int[Array, ""]  # in a row
    failed_restarts: Int[Array, ""]
    work: Int[Array, ""]
    restart_failed: Bool[Array, ""]  # whether the last trial was such a one
    is_stale: Bool[Array, ""]  # whether the current point should be evaluated anew
    is_running: Bool[Array, ""]  # under `vmap`, a descent that has ended is still evaluated


class Objective(abc.ABC):
    """A cost with a quadratic model. The first two methods are required."""

    @abc.abstractmethod
    def evaluate(self, trial: Trial, last: Evaluation, progress: Progress) -> Evaluation:
        """Return the quadratic model at a trial. `last` is the last accepted one, or the blank."""

    @abc.abstractmethod
    def propose(
        self, current: Evaluation, damping: Array, added: Float[Array, "x x"], progress: Progress
    ) -> Trial:
        """Return the step with `added` to the Hessian, or a restart if the point `is_stale`.

        `damping` is the factor on the scaling in that, for any unknowns that were eliminated.
        """

    def kept(self, trial: Trial, old: Evaluation, new: Evaluation, accepted: Array) -> Evaluation:
        """Return the current point after a trial. It may remember something of the other one."""
        return choose(accepted, new, old)

    def gives_up(self, current: Evaluation, progress: Progress) -> Bool[Array, ""]:
        """Return whether further steps would be wasted."""
        return progress.restart_failed

    def row(self, trial: Trial, new: Evaluation, damping: Array, accepted: Array) -> tuple:
        """Return the numbers that a history keeps of a trial."""
        return ()
