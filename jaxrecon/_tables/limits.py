"""Measured values that are only known to lie below or above a limit."""

from dataclasses import replace

import numpy as np

from .cells import is_limit, split_limit
from .events import BELOW, LOWER_LIMIT, TWO_SIDED, Events, refuse
from .messages import listed
from .samples import is_filled
from .split import Track


def with_sides(tracks: list[Track], events: Events | None, notes: list[str]) -> list[Track]:
    """If any component has a limit, all say on which side their values lie."""
    sided = [x if x.mode else replace(x, censored=_written_sides(x)) for x in tracks]
    if events:
        sided = _with_flags(sided, events)
        _note_unmarked(sided, events, notes)
    found = [
        (x, rows) for x in sided if x.censored is not None and len(rows := x.censored.nonzero()[0])
    ]
    if events and (other_end := events.column("limit")):  # even 0 is a bound here
        for track, _ in found:
            refuse(other_end, is_filled(other_end) & (track.censored != 0), TWO_SIDED)
    for track, rows in found:
        more = f", and {len(rows) - 1} more in that column as limits too" * (len(rows) > 1)
        notes.append(
            f"{track.column.cell(rows[0])} is read as a limit (censored) at "
            f"{track.values[rows[0]]:g}{more}."
        )
    return sided if found else tracks


def _written_sides(track: Track) -> np.ndarray:
    return np.array([split_limit(cell)[0] if is_limit(cell) else 0 for cell in track.column.cells])


def _note_unmarked(tracks: list[Track], events: Events, notes: list[str]) -> None:
    column, lower = events.column(*LOWER_LIMIT), events.values(*LOWER_LIMIT)
    for track in (track for track in tracks if not track.mode):
        for row in np.flatnonzero((lower != 0) & (track.values < lower) & (track.censored == 0))[
            :1
        ]:
            notes.append(
                f"{track.column.cell(row)} lies below {column}, yet is read as it is. To censor "
                "it, add a column BLQ that is 1 in its row."
            )


def _with_flags(tracks: list[Track], events: Events) -> list[Track]:
    """With CENS the value is the limit. With BLQ it is the LLOQ, or else the value."""
    sides, cens, lower = events.sides, events.values("cens"), events.values(*LOWER_LIMIT)
    column = events.column("cens") if cens.any() else events.column(*BELOW)
    sources = {track.column.number: track.column for track in tracks if not track.mode}
    if len(sources) > 1:
        problem = (
            f"may belong to any of {listed(sources.values())}. Write '<0.5' in the cell itself"
        )
        refuse(column, sides != 0, problem)

    def flagged(track: Track, written: np.ndarray) -> Track:
        own = np.isin(np.arange(len(sides)), track.rows) & (sides != 0)
        refuse(column, own & (written == -sides), f"contradicts the sign in column {track.column}")
        # Below a limit, tables often hold 0 or nothing in place of the value.
        unstated = np.nan_to_num(track.values) == 0
        replaced = own & (sides < 0) & (lower != 0) & (written == 0) & (unstated | (cens == 0))
        problem = f"marks a limit, but {track.column} does not hold it. Write it there, or in LLOQ"
        refuse(column, own & unstated & ~replaced & (written == 0), problem)
        values = np.where(replaced, lower, track.values)
        return replace(track, values=values, censored=np.where(own, sides, written))

    return [x if x.censored is None else flagged(x, x.censored) for x in tracks]
