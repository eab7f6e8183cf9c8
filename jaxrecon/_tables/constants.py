"""Inputs that have one value for each run, such as a subject's weight."""

from dataclasses import replace

import numpy as np

from .cells import Cell, is_missing, is_number, parse_number
from .messages import listed, option
from .split import Track
from .table import Column


def is_constant(column: Column, runs: list[np.ndarray]) -> bool:
    """Whether it repeats one value in each run, or has one only in the run's first row.

    One value in a later row is a single sample.
    """
    filled = [[row for row in rows if not is_missing(column.cells[row])] for rows in runs]
    steady = all(len({_value(column.cells[row]) for row in own}) < 2 for own in filled)
    repeated = any(len(own) > 1 for own in filled)
    only_first = all(own in ([], [rows[0]]) for own, rows in zip(filled, runs))
    return (steady and (repeated or only_first)) or _has_fillers(column, runs)


def _has_fillers(column: Column, runs: list[np.ndarray]) -> bool:
    """Whether each run has a number in its first row and then zeros, NONMEM's empty cells."""
    values = list(map(_value, column.cells))
    later = {values[row] for rows in runs for row in rows[1:]}
    return later == {0} and any(values[rows[0]] != 0 for rows in runs)


def note_fillers(inputs: list[Column], runs: list[np.ndarray], notes: list[str]) -> None:
    """An input that was asked for may be a pulse, so its zeros count."""
    for column in inputs:
        if _has_fillers(column, runs):
            notes.append(
                f"input {column} falls to 0 after the first row of each run. If it is a constant, "
                "leave those cells empty."
            )


def _value(cell: Cell) -> Cell:
    return next((x for mark in ".," if (x := parse_number(cell, mark)) is not None), cell)


def complete(columns: list[Column], runs: list[np.ndarray], notes: list[str]) -> list[Column]:
    """The constants that have a number for each run. Nobody asked for them, so none is an error."""
    kept = []
    for column in columns:
        cells = column.cells
        lacking = [rows[0] for rows in runs if all(is_missing(cells[row]) for row in rows)]
        odd = [row for row, cell in enumerate(cells) if not (is_missing(cell) or is_number(cell))]
        if faulty := lacking + odd:
            notes.append(
                f"{column.cell(faulty[0])} leaves a run without a number. The column is skipped."
            )
        else:
            kept.append(column)
    if kept:
        notes.append(
            f"read as constant inputs, since they never change within a run: {listed(kept, 20)}. "
            f"If one is a component, list the components with {option('columns', 'NAMES')}."
        )
    return kept


def with_constants(runs: list[list[Track]], has_doses: bool) -> list[list[Track]]:
    """Make constants of the inputs that keep one value in every run, from its first sample on.

    Without doses, an input that is given in every row covers its run as it is.
    """

    def is_steady(track: Track, run: list[Track]) -> bool:
        rows = track.known
        if not has_doses:
            return track.mode == "linear" and len(rows) == 1 and rows[0] == track.rows[0]
        first = min(x.ts[x.known].min(initial=np.inf) for x in run if x.mode is None)
        return len(set(track.values[rows])) == 1 and track.ts[rows].min() <= first

    inputs = [k for k, track in enumerate(runs[0]) if track.mode]
    steady = [k for k in inputs if all(is_steady(run[k], run) for run in runs)]
    return [
        [replace(x, mode="constant") if k in steady else x for k, x in enumerate(run)]
        for run in runs
    ]
