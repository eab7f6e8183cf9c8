"""What the order of the rows says in a table with doses, as NONMEM reads it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._data.series import time_origin
from .messages import listed
from .split import Track
from .table import Column

# A delay of this share of a time survives the rounding to float32.
_DELAY = 2 * float(np.finfo(np.float32).eps)


def delayed_times(
    ts: np.ndarray, dosed: np.ndarray, sampled: np.ndarray, runs: Sequence[np.ndarray]
) -> np.ndarray:
    """The times, with each sample that follows a dose of its own time moved just behind that dose.

    A `Series` takes a sample at the time of a dose before it, and has no other way to say "after".
    Only an unbroken block of rows of one time has an order: doses that are listed apart from the
    samples say nothing about it. A further dose in the block moves with the sample above it.
    """
    delayed = ts.copy()
    for rows in runs:
        rows = rows[~np.isnan(ts[rows])]
        times = np.unique(ts[rows])
        for block in np.split(rows, 1 + np.flatnonzero(np.diff(ts[rows]))):
            if len(block) > 1 and (turns := _turns(dosed[block], sampled[block])).any():
                delayed[block] += turns * _delay(float(ts[block[0]]), times, turns[-1])
    return delayed


def _turns(dosed: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """For each row, how often a sample has followed a dose so far."""
    doses_above = np.cumsum(dosed) - dosed
    seen = np.maximum.accumulate(np.where(sampled, doses_above, 0))
    return np.cumsum(np.diff(seen, prepend=0) > 0)


def _delay(time: float, times: np.ndarray, count: int) -> float:
    """A delay that rounding keeps, and of which `count` do not reach the next of the `times`."""
    shortest = np.diff(times).min() if len(times) > 1 else 1.0
    # A `Series` that lies far from zero keeps its times as offsets, which are within its length.
    size = max(np.ptp(times) if time_origin(times) else abs(time), shortest)
    room = times[times > time].min(initial=np.inf) - time
    return min(max(_DELAY * size, 2 * np.spacing(abs(time))), room / (count + 1))


def with_delays(track: Track, delayed: np.ndarray) -> Track:
    """One run's track at the delayed times. An input keeps its start, so that it covers the run."""
    if track.mode not in (None, "doses") and len(track.known):
        delayed = np.where(track.ts == track.ts[track.known].min(), track.ts, delayed)
    return replace(track, ts=delayed)


def refuse_returns(
    tracks: Sequence[Track], runs: Mapping[str, np.ndarray], columns: Sequence[Column]
) -> None:
    """Refuse a label that comes back with more doses, or with more samples of one quantity.

    NONMEM begins a new subject there, and other programs go on with the old one. In a table that
    is sorted by time, the subjects only take turns.
    """
    for rows in runs.values():
        starts = rows[1:][np.diff(rows) > 1]
        for track in tracks if len(starts) else ():
            blocks = np.searchsorted(starts, track.within(rows).known, side="right")
            if len(set(blocks)) > 1 and (np.diff(track.ts[~np.isnan(track.ts)]) < 0).any():
                start = int(starts[blocks[blocks > blocks[0]][0] - 1])
                raise ValueError(
                    f"{columns[0].cell(start)} returns after the rows of other runs. If it is a "
                    "new subject, as in NONMEM, give it a label of its own. If it is the same one, "
                    f"sort the table by {listed(columns)}."
                )
