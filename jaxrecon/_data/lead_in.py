"""The lead-in: the span from a model's initial time to the first thing that happens in a run.

If the initial time is a number, the run simply gets a knot there. If it is a formula, the knots
cannot follow it during a fit. The lead-in then has a nominal length, and four further inputs let
the system stretch time over it (see `_system/stretching.py`).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arrays import namespace
from .doses import Doses
from .series import Input

# The nominal length of a stretched lead-in is this share of the remainder of its run.
_NOMINAL_SHARE = 0.125
# A stretched lead-in adds this many inputs after the model's own.
STRETCHING_INPUTS = 4
# This time is later than any other, and unlike infinity it may be the value of an input.
_NEVER = 1e30


class LeadIn(NamedTuple):
    """The offset of each run's leading knot, and the inputs as they are from there on."""

    start: Float[Array, "*runs"]
    inputs: tuple[Input, ...]


def fixed_lead_in(start: Float[Array, "*runs"], inputs: tuple[Input, ...]) -> LeadIn:
    """The lead-in from a known time. An input that never changes has its value then too."""
    xp = namespace(start, inputs)
    return LeadIn(start, tuple(_reaching(x, start, xp.isinf(_first_change(x))) for x in inputs))


def stretched_lead_in(
    origin: Float[Array, "*runs"],
    times: Float[Array, "*runs times"],
    inputs: tuple[Input, ...],
    doses: tuple[Doses | None, ...],
) -> LeadIn:
    """The lead-in from a time that is not known yet. Each input keeps its first value in it."""
    xp = namespace(origin, times, inputs, doses)
    end = xp.minimum(earliest(times), first_event(inputs, doses))
    end = xp.where(xp.isfinite(end), end, 0)
    span = -earliest(-times) - end
    start = end - xp.where(span > 0, _NOMINAL_SHARE * span, 1)
    ends, zero = xp.stack([start, end], -1), xp.zeros_like(start)
    remaining = Input(ends, xp.stack([zero + 1, zero], -1), hold=False)
    rate = Input(ends, xp.stack([1 / (end - start), zero], -1), hold=True)
    first_change = xp.minimum(origin + first_event(inputs, ()), _NEVER)
    constants = _constant(start, origin + start), _constant(start, first_change)
    own = (_reaching(x, start, True) for x in inputs)
    return LeadIn(start, (*own, remaining, rate, *constants))


def no_stretch(start: Float[Array, ""], inputs: tuple[Input, ...]) -> LeadIn:
    """The inputs of a stretched system for a solution that starts at a known time after all."""
    own = (_reaching(x, start, True) for x in inputs)
    return LeadIn(start, (*own, *(_constant(start, x) for x in (0, 0, 0, _NEVER))))


def first_event(
    inputs: tuple[Input, ...], doses: tuple[Doses | None, ...]
) -> Float[Array, "*runs"]:
    """The offset of the first dose or change of an input, which is infinite if there is none."""
    xp, first = namespace(inputs, doses), np.inf
    for time in (*map(_first_change, inputs), *(earliest(x.offsets) for x in doses if x)):
        first = xp.minimum(first, time)
    return xp.asarray(first)


def earliest(times: Float[Array, "*runs times"]) -> Float[Array, "*runs"]:
    """The least of the times that are not NaN, which is infinite if there is none."""
    xp = namespace(times)
    return xp.where(xp.isnan(times), np.inf, times).min(-1, initial=np.inf)


def _constant(start: Float[Array, "*runs"], value: Float[Array, "*runs"] | float) -> Input:
    values = namespace(start, value).zeros_like(start) + value
    return Input(start[..., None], values[..., None], hold=True)


def _first_sample(given: Input) -> tuple[Float[Array, "*runs 1"], Float[Array, "*runs 1"]]:
    """The offset and the value with which an input begins."""
    xp = namespace(given)
    times = xp.where(xp.isnan(given.values + given.offsets), np.inf, given.offsets)
    first = times.argmin(-1)[..., None]
    return xp.take_along_axis(times, first, -1), xp.take_along_axis(given.values, first, -1)


def _first_change(given: Input) -> Float[Array, "*runs"]:
    """The offset up to which an input keeps its first value."""
    xp, (_, value) = namespace(given), _first_sample(given)
    times = xp.where(xp.isnan(given.values), np.nan, given.offsets)
    other = earliest(xp.where(given.values == value, np.nan, times))
    if given.hold:
        return other
    last_same = -earliest(xp.where(times < other[..., None], -times, np.nan))
    return xp.where(xp.isinf(other), other, last_same)


def _reaching(
    given: Input, start: Float[Array, "*runs"], wanted: Bool[Array, "*runs"] | bool
) -> Input:
    """The input with its first value from `start` on, in the runs where that is `wanted`."""
    xp, (time, value) = namespace(given, start, wanted), _first_sample(given)
    is_added = (xp.asarray(wanted) & (start < time[..., 0]))[..., None]
    offsets = xp.concatenate([xp.where(is_added, start[..., None], np.nan), given.offsets], -1)
    values = xp.concatenate([xp.where(is_added, value, np.nan), given.values], -1)
    return Input(offsets, values, given.hold)
