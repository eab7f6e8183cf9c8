"""Cut the measured quantities into runs, and make a `Series` of each."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.series import Series
from .messages import listed, option
from .table import Column


@dataclass(frozen=True, eq=False)
class Track:
    """A component, an input or doses. The vectors span the table, and `rows` says what counts."""

    column: Column
    ts: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    sigma: np.ndarray | None = None
    censored: np.ndarray | None = None
    mode: str | None = None  # None for a component; "linear", "hold" or "constant"; or "doses"
    timing: tuple[np.ndarray, ...] = ()  # of doses: their durations, and then their intervals

    @property
    def known(self) -> np.ndarray:
        """The rows that have a value."""
        return self.rows[~np.isnan(self.values[self.rows])]

    def within(self, rows: np.ndarray) -> "Track":
        return replace(self, rows=np.intersect1d(self.rows, rows, assume_unique=True))


def split_at_restarts(
    tracks: list[Track], columns: list[Column], notes: list[str]
) -> list[list[Track]]:
    """One list of tracks for each stretch after which time starts again."""
    cuts = [_restarts(track.ts[track.rows]) for track in tracks]
    track, cut = max(zip(tracks, cuts), key=lambda pair: len(pair[1]))
    ts = track.ts[track.rows]
    if not len(cut) or _is_shuffled(ts):
        return [tracks]
    places = [track.column.places[row] for row in track.rows[cut]]
    parts = np.split(track.rows, cut)
    label = next((column for column in columns if _labels_parts(column, parts)), None)
    alike = all(np.isin(track.ts[part], ts[: cut[0]]).any() for part in parts)
    if label or not alike or len(set(map(len, cuts))) > 1:
        remedy = "Name the column of runs" if label else "Add a column that names the runs"
        long = f" If it names components, set {option('long', label.reference)}." if label else ""
        raise ValueError(
            f"time starts again in {places[0]}, from {ts[cut[0] - 1]:g} to {ts[cut[0]]:g}. "
            f"{remedy}: {option('run', label.reference if label else 'NAME')}.{long} If all rows "
            f"are of one run, set {option('run', '')}."
        )
    notes.append(
        f"time starts again in {listed(places)}, so there are {len(parts)} runs. If all rows are "
        f"of one run, set {option('run', '')}."
    )
    pieces = [[replace(t, rows=r) for r in np.split(t.rows, c)] for t, c in zip(tracks, cuts)]
    return [list(run) for run in zip(*pieces)]


def refuse_restarts(tracks: list[Track]) -> None:
    """Where there are doses, the order of the rows does not say which run each belongs to."""
    for track in tracks:
        for row in track.rows[_restarts(track.ts[track.rows])]:
            raise ValueError(
                f"time starts again in {track.column.places[row]}. Name the column of subjects "
                f"with {option('run', 'NAME')}. If all rows are of one, set {option('run', '')}."
            )


def _forwards(ts: np.ndarray) -> np.ndarray:
    """The times, mirrored if the newest come first."""
    return -ts if np.sign(np.diff(ts)).sum() < 0 else ts


def _restarts(ts: np.ndarray) -> np.ndarray:
    """Where time falls back and goes on from there. One stray time does not do both."""
    ts = _forwards(ts)
    earlier, last, this, following = ts[:-3], ts[1:-2], ts[2:-1], ts[3:]
    falls = (this < last) & (this <= earlier) & (earlier <= last)
    return 2 + np.flatnonzero(falls & (this <= following) & (following <= last))


def _is_shuffled(ts: np.ndarray) -> bool:
    return len(set(ts)) == len(ts) and float((np.diff(_forwards(ts)) < 0).mean()) > 0.25


def _labels_parts(column: Column, parts: list[np.ndarray]) -> bool:
    found = [{column.cells[row] for row in part} - {""} for part in parts]
    return all(len(cells) == 1 for cells in found) and len(set.union(*found)) > 1


def note_disorder(tracks: list[Track], notes: list[str]) -> None:
    for track in tracks:
        ts = track.ts[track.rows]
        if len(falls := np.flatnonzero(np.diff(_forwards(ts)) < 0)):
            before, after = ts[falls[0] : falls[0] + 2]
            place = track.column.places[track.rows[falls[0] + 1]]
            notes.append(
                f"time is out of order in {place} ({after:g} after {before:g}), and left so."
            )


def _input(track: Track) -> Any:
    if len(track.rows) and not len(track.known):
        raise ValueError(f"{track.column.cell(track.rows[0])} leaves the input without values.")
    if track.mode == "constant":
        return track.values[track.known[0]]
    return track.ts[track.rows], track.values[track.rows], track.mode


def to_series(
    tracks: list[Track], doses: Mapping[str, Track], time_unit: str, label: str | None
) -> Series:
    states = {track.column.name: track for track in tracks if track.mode is None}
    inputs = {t.column.name: _input(t) for t in tracks if t.mode}
    units = {"t": time_unit} | {track.column.name: track.column.unit for track in tracks}
    units = {name: unit for name, unit in units.items() if unit}
    pairs = {
        name: (track.ts[track.rows], track.values[track.rows]) for name, track in states.items()
    }
    sigma = {name: t.sigma[t.rows] for name, t in states.items() if t.sigma is not None}
    sides = {name: t.censored[t.rows] for name, t in states.items() if t.censored is not None}
    given = {name: [x[t.rows] for x in (t.ts, t.values, *t.timing)] for name, t in doses.items()}
    shared: dict[str, Any] = {"inputs": inputs, "doses": given, "units": units, "label": label}
    times, values = zip(*pairs.values())
    if not all(np.array_equal(ts, times[0]) for ts in times):
        return Series.from_components(pairs, sigma=sigma or None, censored=sides or None, **shared)
    levels, censored = (np.stack(list(x.values()), 1) if x else None for x in (sigma, sides))
    ys = np.stack(values, 1)
    return Series(times[0], ys, names=list(states), sigma=levels, censored=censored, **shared)
