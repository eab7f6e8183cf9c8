"""A long recording, cut down to what the choice of terms needs. The final fit gets all the data.

Through the blur, further samples tell next to nothing, but each costs time and memory.
"""

import math

import numpy as np
from jaxtyping import Bool

from .recording import Recording

_MOST_KNOTS = 4000
# Samples are left out only while a signal changes by less than this share of its scale between
# those that remain.
_SLOW = 0.2
# A run that is cut short keeps at least so many knots.
_SHORTEST = 30


def thinned(data: Recording) -> Recording:
    """Leave out samples as far as the motion allows, and then the ends of the runs."""
    if len(data.times) <= _MOST_KNOTS:
        return data
    signals = np.hstack([data.smooth, data.inputs.T])
    sizes = np.append(data.scale, data.inputs.std(1))
    stride = math.ceil(len(data.times) / _MOST_KNOTS)
    while stride > 1:
        changes = (signals[stride:] - signals[:-stride])[data.run[stride:] == data.run[:-stride]]
        if len(changes) and np.all(np.sqrt(np.mean(changes**2, 0)) <= _SLOW * sizes):
            break
        stride //= 2
    is_due = data.measured & (data.measured.cumsum(0) % stride == 0)
    is_kept = is_due.any(1) | data.doses.any(1) | ~data.goes_on | ~np.roll(data.goes_on, 1)
    data = _joined(data, is_kept) if stride > 1 else data

    lengths = np.bincount(data.run)
    place = np.arange(len(data.run)) - (lengths.cumsum() - lengths)[data.run]
    room = np.maximum(lengths * _MOST_KNOTS // len(data.times), _SHORTEST)[data.run]
    goes_on = data.goes_on & (place + 1 < room)
    shorter = _picked(data._replace(goes_on=goes_on, length=data.length * goes_on), place < room)
    return shorter if np.all(shorter.counts > 1) else data


def _joined(data: Recording, is_kept: Bool[np.ndarray, " knots"]) -> Recording:
    """Join the intervals from each kept knot to the next. An input becomes the nearest line."""
    starts, h = np.flatnonzero(is_kept), data.length
    length = np.add.reduceat(h, starts)
    owner, before = is_kept.cumsum() - 1, h.cumsum() - h
    middles = before - before[starts][owner] + (h - length[owner]) / 2
    areas = h * (data.inputs + data.input_slopes * h / 2)
    moments = areas * middles + data.input_slopes * h**3 / 12
    span = np.where(length > 0, length, np.inf)
    slopes = 12 * np.add.reduceat(moments, starts, 1) / span**3
    inputs = np.add.reduceat(areas, starts, 1) / span - slopes * length / 2
    inputs = np.where(length > 0, inputs, data.inputs[:, starts])
    return _picked(data, is_kept)._replace(length=length, inputs=inputs, input_slopes=slopes)


def _picked(data: Recording, is_kept: Bool[np.ndarray, " knots"]) -> Recording:
    by_knot = set(data._fields) - {"inputs", "input_slopes", "scatter", "scale"}
    own = {x: getattr(data, x)[is_kept] for x in by_knot if getattr(data, x) is not None}
    return data._replace(
        inputs=data.inputs[:, is_kept], input_slopes=data.input_slopes[:, is_kept], **own
    )
