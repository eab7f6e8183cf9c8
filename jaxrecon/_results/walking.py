"""A *walk* takes a value from the optimum to one side, and fits all else again at each step.

It steers by the *root*, the square root of the rise in the objective, which is a straight line
where the linearised errors hold.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import choose, ratio, safe_sqrt
from .._formulations.interface import Formulation
from .._formulations.linearisation import Gaps
from .._optimise.fit import Fit
from .._optimise.fitting import Descent
from .._optimise.history import History
from .._problem.problem import Point, Problem

# A walk makes at most so many fits.
_TRIALS = 80
# Each of them takes at most so many steps.
_STEPS = 100
# Each stops so many standard errors from its optimum.
_TOLERANCE = 3e-3
# A step aims to raise the root by this share of its value at the threshold (empirical).
_STRIDE = 0.25
# It may overshoot by this share.
_OVERSHOOT = 0.3
# The first step is so many standard errors long.
_FIRST_STRIDE = 0.5
# It is at most this in a logarithm, or this share of the unknown's size.
_FIRST_STEP = 0.5
# The root at an end is found to within this.
_PRECISION = 1e-3
# A step is at most so many times as long as the last.
_GROWTH = 4
# One that is rejected is cut by this factor.
_CUT = 3
# No step changes a logarithm by more than this.
LONGEST_IN_LOG = 2.5
# An end counts as never reached so many sizes of the unknown away from the optimum.
FAR = 1e5
# For a logarithm this is that distance.
FAR_IN_LOG = 20
# A walk is stuck if its step has shrunk to this share of the way so far.
_STUCK = 1e-4


class _End(enum.IntEnum):
    WALKING = 0
    CROSSED = enum.auto()
    EDGE = enum.auto()  # a bound, or the last value for which the model has a solution
    NEVER = enum.auto()
    FAILED = enum.auto()


class Course(NamedTuple):
    """Where a walk may go. Distances are from the optimum."""

    goal: Float[Array, ""]  # the root at the end of the interval
    first: Float[Array, ""]  # step
    room: Float[Array, ""] | float  # up to a bound
    far: Float[Array, ""]  # from here on, the end counts as never reached
    longest: Float[Array, ""] | float  # step
    is_wanted: Bool[Array, ""]


class Station(NamedTuple):
    distance: Float[Array, ""]
    root: Float[Array, ""]
    point: Point


class Outcome(NamedTuple):
    """What the fit of one step came to."""

    point: Point
    distance: Float[Array, ""]
    rise: Float[Array, ""]  # infinite if there is no solution
    converged: Bool[Array, ""]


class Walk(NamedTuple):
    before: Station
    here: Station
    step: Float[Array, ""]
    end: Int[Array, ""]
    trials: Int[Array, ""]
    trail: Float[Array, "trials 2"]  # distances and rises

    @property
    def has_crossed(self) -> Bool[Array, ""]:
        return self.end == _End.CROSSED

    def distance_to(self, goal: Float[Array, ""]) -> Float[Array, ""]:
        """Return that of its end: infinite if it is never reached, and NaN if the fits failed."""
        before, here = self.before, self.here
        last = ratio(
            (goal - here.root) * (here.distance - before.distance), here.root - before.root
        )
        return jnp.select(
            [self.has_crossed, self.end == _End.EDGE, self.end == _End.NEVER],
            [here.distance + last, here.distance, jnp.inf],
            jnp.nan,
        )


def first_step(error: Float[Array, ""], size: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.minimum(_FIRST_STRIDE * error, _FIRST_STEP * size)


def refitted(problem: Problem, formulation: Formulation, start: Point) -> Fit:
    descent = Descent(_TOLERANCE, Gaps.closed(start.levels.dtype))
    return descent.minimise(problem, formulation, start, jnp.int32(_STEPS), History.empty())


def walked(
    optimum: Point, course: Course, attempt: Callable[[Station, Station, Array], Outcome]
) -> Walk:
    """Return the finished walk. `attempt` gets the last two stations, and a distance to aim for."""
    goal, first, room, far, longest_step, is_wanted = course

    def advance(now: Walk) -> Walk:
        before, here = now.before, now.here
        aimed = jnp.clip(here.distance + now.step, 0, room)
        point, distance, rise, converged = attempt(before, here, aimed)
        root, step = safe_sqrt(rise), aimed - here.distance
        # Any fit shows that a value lies inside. Only a converged one, after a step that was not
        # too bold, shows that it lies outside.
        is_modest = root < here.root + (_STRIDE + _OVERSHOOT) * goal
        accepted = is_modest & (converged | (root < (1 - _STRIDE) * goal))
        before, here = choose(accepted, (here, Station(distance, root, point)), (before, here))
        is_inside = here.root < goal
        slope = ratio(here.root - before.root, here.distance - before.distance)
        aim = jnp.minimum(here.root + _STRIDE * goal, goal) - here.root
        onward = jnp.where(
            slope > 0, ratio(aim, slope), jnp.where(is_inside, jnp.inf, -abs(step) / 2)
        )
        longest = jnp.minimum(_GROWTH * abs(step), longest_step)
        is_stuck = ~accepted & (abs(step) <= _STUCK * jnp.maximum(here.distance, first))
        end = jnp.select(
            [
                abs(here.root - goal) < _PRECISION,
                is_inside & (here.distance >= room),
                is_inside & (here.distance > far),
                is_stuck & (converged | jnp.isinf(rise)),
                is_stuck | (now.trials + 1 >= _TRIALS),
            ],
            [_End.CROSSED, _End.EDGE, _End.NEVER, _End.EDGE, _End.FAILED],
            _End.WALKING,
        )
        return Walk(
            before=before,
            here=here,
            step=jnp.where(accepted, jnp.clip(onward, -longest, longest), step / _CUT),
            end=end.astype(jnp.int32),
            trials=now.trials + 1,
            trail=now.trail.at[now.trials].set(
                jnp.where(accepted, jnp.stack([distance, rise]), jnp.nan)
            ),
        )

    centre = Station(0 * goal, 0 * goal, optimum)
    end = jnp.where(is_wanted, _End.WALKING, _End.FAILED).astype(jnp.int32)
    trail = jnp.full((_TRIALS, 2), jnp.nan, goal.dtype)
    begun = Walk(centre, centre, first, end, jnp.int32(0), trail)
    return lax.while_loop(lambda now: now.end == _End.WALKING, advance, begun)
