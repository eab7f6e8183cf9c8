"""Measured values that are only known to lie below or above a limit."""

from dataclasses import replace

import numpy as np

from .cells import is_limit, split_limit
from .split import Track


def with_sides(tracks: list[Track], notes: list[str]) -> list[Track]:
    """If any component has a cell such as `<1.5`, all say on which side their values lie."""
    sides = {track: _sides(track) for track in tracks if track.mode is None}
    for track, own in sides.items():
        if len(rows := np.flatnonzero(own)):
            more = f", and so are {len(rows) - 1} more in that column" * (len(rows) > 1)
            notes.append(f"{track.column.cell(rows[0])} is read as a limit (censored){more}.")
    if not any(own.any() for own in sides.values()):
        return tracks
    return [replace(track, censored=sides.get(track)) for track in tracks]


def _sides(track: Track) -> np.ndarray:
    return np.array([split_limit(cell)[0] if is_limit(cell) else 0 for cell in track.column.cells])
