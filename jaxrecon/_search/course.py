"""The course of a law from each knot to the next, along which any term's effect is summed up.

It is integrated in NumPy, for all intervals at once. JAX would compile each law anew, and one
program that takes any law as data was several times slower than this.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .candidate import Candidate, Numbers, slopes_of
from .frame import Frame
from .grammar import Variables
from .steppers import Slopes, Stepper, extrapolated_euler, runge_kutta

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# These are Gauss's nodes as shares of an interval, and their weights.
NODES, WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
# The third-order estimate of a step's error may be this share of a state's size.
_ACCURACY = 3e-5
# That size is taken to be at least this share of the state's scale, or its least blur.
_LEAST_SIZE = 1e-3
# A law that needs more steps than this from node to node is given up in that interval.
_MOST_STEPS = 80
# It is given up at once where its step is under this share of the way that is left.
_LEAST_STEP = 1e-3
# It is also given up where it moves a state by so many times its scale.
_BLOWN_UP = 30
# The states are moved by this share of their size, for difference quotients.
_NUDGE = 1e-7


class Course(NamedTuple):
    """A law, linearised along given states. Changes of a state are in units of its `scale`."""

    states: Float[np.ndarray, "knots n"]
    scale: Float[np.ndarray, " n"]
    gaps: Float[np.ndarray, "knots n"]  # from the end of the interval to the next state
    transitions: Float[np.ndarray, "knots n n"]  # the derivatives of that end by the start
    effects: Float[np.ndarray, "n n nodes knots"]  # of each equation's slope at a node, on that end
    failed: Bool[np.ndarray, " knots"]  # where a straight line stands in for the solution
    variables: Variables  # at the nodes, on a path that joins the states even if there are gaps


def course_of(
    frame: Frame, candidate: Candidate, numbers: Numbers, states: Float[np.ndarray, "knots n"]
) -> Course:
    data, stepper = frame.recording, extrapolated_euler if frame.is_stiff else runge_kutta
    scale, length, field = data.scale_with(states), data.length, slopes_of(candidate, numbers)
    run = data.run
    slopes = lambda y, offset, knots: field([*y, *data.drivers(offset, knots)], y.shape, run[knots])
    least = np.append(np.sqrt(frame.blur.min(0)), np.ones(len(scale) - len(data.scale)))
    sizes = np.array([np.minimum(least, _LEAST_SIZE) * scale, scale])[..., None]
    first = data.dosed(states).T
    path, jacobians, failed = [first], [], np.zeros(len(states), bool)
    for begin, end in zip([0, *NODES], [*NODES, 1]):
        spans = (end - begin) * length * ~failed
        ends, jacobian, given_up = _leg(stepper, slopes, path[-1], begin * length, spans, sizes)
        path, jacobians, failed = [*path, ends], [*jacobians, jacobian], failed | given_up
    failed |= ~np.all(_BLOWN_UP * scale > np.abs(path[-1] - first).T, 1)
    path = np.where(failed, first, path[1:])
    onward = np.where(failed[:, None, None], np.eye(len(scale)), jacobians)
    for k in reversed(range(len(NODES))):
        onward[k] = onward[k + 1] @ onward[k]

    gaps = (np.roll(states, -1, 0).T - path[-1]) * data.goes_on
    # A gap in a fast component closes at once, and must not be spread over the interval.
    joined = path[:-1].swapaxes(0, 1) + NODES[:, None] * gaps[:, None] * (not frame.is_stiff)
    offsets, weights = NODES[:, None] * length, WEIGHTS[:, None] * length
    if failed.any():
        rise = weights * np.nan_to_num(slopes(joined, offsets, np.s_[:]), posinf=0, neginf=0)
        gaps = gaps - failed * rise.sum(1)
    return Course(
        states,
        scale,
        gaps.T / scale,
        onward[0] * scale / scale[:, None] * data.goes_on[:, None, None],
        np.ascontiguousarray(onward[1:].transpose(3, 2, 0, 1) * weights / scale[:, None, None]),
        failed,
        np.reshape([*joined, *data.drivers(offsets, np.s_[:])], (-1, offsets.size)),
    )


def _leg(
    stepper: Stepper,
    slopes: Slopes,
    start: Float[np.ndarray, "n knots"],
    begin: Float[np.ndarray, " knots"],
    span: Float[np.ndarray, " knots"],
    sizes: Float[np.ndarray, "2 n 1"],  # the least and the greatest that a state is taken to have
) -> tuple[np.ndarray, Float[np.ndarray, "knots n n"], Bool[np.ndarray, " knots"]]:
    """Return the ends, their derivatives by the start, and where the law was given up."""
    nudges = _NUDGE * (np.abs(start) + _LEAST_SIZE * sizes[1])
    copies = start[:, None] + np.eye(len(start), len(start) + 1, 1)[..., None] * nudges[:, None]
    left, step = span.copy(), span.copy()
    active: Int[np.ndarray, " k"] = np.flatnonzero(span > 0)
    least = _LEAST_STEP * (stepper is runge_kutta)  # an implicit step soon grows again
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        old, h = copies[..., active], np.minimum(step, left)[active]
        new, error = stepper(slopes, old, (begin + span - left)[active], h, active)
        size = np.minimum(np.abs(old[:, 0]) + np.abs(new[:, 0]) + sizes[0], sizes[1])
        excess = np.max(np.abs(error) / size, 0) / _ACCURACY
        excess = np.where(np.isfinite(new).all((0, 1)) & np.isfinite(excess), excess, np.inf)
        copies[..., active] = np.where(excess <= 1, new, old)
        left[active] -= h * (excess <= 1)
        step[active] = h * np.clip(0.85 * (excess + 1e-9) ** -0.25, 0.2, 5)
        active = active[(left[active] > 0) & (step[active] > least * left[active])]
    jacobian = (copies[:, 1:] - copies[:, :1]) / nudges
    return copies[:, 0], jacobian.transpose(2, 0, 1), left > 0
