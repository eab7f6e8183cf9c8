"""A table with doses, whose rows are events: doses, samples or neither."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._data.units import same_unit
from . import constants, doses, measurements, order, regimens, samples
from .cells import folded, is_number, names_a_limit
from .events import Events
from .headings import is_unit
from .messages import listed, option
from .split import Track
from .table import Column
from .times import Times

# Derived from the time or from the row, so neither measured nor needed.
_DERIVED = {"row", "rownames", "tad", "tafd", "occ"}


@dataclass(frozen=True)
class Trial:
    events: Events
    doses: dict[str, Track]  # by component, within the rows of its doses
    repeats: np.ndarray
    intervals: np.ndarray
    sampled: np.ndarray
    delayed: np.ndarray | None  # the time of each row, if their order sets some samples after doses


def has_numbers(column: Column, columns: list[Column]) -> bool:
    """Also if most of them lie below a limit, and say only `BLQ`."""
    is_assay = any(map(names_a_limit, column.filled)) and any(map(is_number, column.filled))
    return is_assay or not measurements.reason_to_skip(column, columns)


def sort_columns(
    free: list[Column],
    asked: list[Column],
    is_complete: bool,
    runs: list[np.ndarray],
    notes: list[str],
) -> tuple[list[Column], list[Column]]:
    """The columns of values and of constants. `asked` are values, and if `is_complete` all."""
    named = [] if is_complete else [c for c in free if c not in asked and folded(c.name) == "dv"]
    numeric = [c for c in free if c not in (*asked, *named) and has_numbers(c, free)]
    steady = [
        column
        for column in numeric
        if constants.is_constant(column, runs) and not measurements.spread_of(column, free)
    ]
    varying = [column for column in numeric if column not in steady]
    others = [] if is_complete or named else [c for c in varying if folded(c.name) not in _DERIVED]
    values = [*asked, *named, *others]
    if not values:
        raise ValueError(
            f"none of the columns {listed(free, 30)} has numbers that change within a run. Name "
            f"the measured ones with {option('columns', 'NAMES')}."
        )
    if skipped := [column for column in varying if column not in values]:
        notes.append(
            f"skipped {listed(skipped, 20)}, since the samples are in {listed(values)}. To read "
            f"one, set {option('inputs', skipped[0].reference)} or {option('columns', 'NAMES')}."
        )
    return values, constants.complete(steady, runs, notes)


def read_trial(
    amounts: Mapping[str, Track],
    values: list[Column],
    events: Events,
    times: Times,
    runs: list[np.ndarray],
    notes: list[str],
) -> Trial:
    """`values` are the columns with nothing but samples."""
    sampled = np.any([samples.is_filled(column) for column in values], 0) | (events.sides != 0)
    if not sampled.any():
        raise ValueError(f"no row has a sample in column {listed(values)}.")
    doses.check_events(list(amounts.values()), events)
    given = {name: doses.dose_rows(x, events, runs, sampled, notes) for name, x in amounts.items()}
    given = regimens.by_compartment(given, events, notes)
    for track, rows in itertools.product(given.values(), runs):
        doses.check_simultaneous(track.within(rows), rows, sampled, notes)
    given = regimens.with_timing(given, events, times)
    delayed = _delayed([*given.values()], sampled, runs, notes) if len(times.values) == 1 else None
    intervals = regimens.intervals(events, times)
    return Trial(events, given, events.values("addl"), intervals, sampled, delayed)


def _delayed(
    given: list[Track], sampled: np.ndarray, runs: list[np.ndarray], notes: list[str]
) -> np.ndarray | None:
    ts, places = given[0].ts, given[0].column.places
    dosed = np.isin(np.arange(len(ts)), np.concatenate([track.rows for track in given]))
    delayed = order.delayed_times(ts, dosed, sampled, runs)
    if not (moved := delayed > ts).any():
        return None
    notes.append(
        f"a sample below a dose of the same time, as in {places[moved.argmax()]}, counts as taken "
        "just after it, and its time is raised by a trifle. If it was taken before, put its row "
        "above the dose."
    )
    return delayed


def dosed_runs(
    trial: Trial, tracks: list[Track], runs: Mapping[str, np.ndarray], notes: list[str]
) -> tuple[dict[str, list[Track]], dict[str, dict[str, Track]]]:
    """The tracks and the doses of each run that has something to fit."""
    states = [track for track in tracks if track.mode is None]
    _note_units(trial.doses, states, notes)
    # Other empty rows stay, since a run without doses may begin at one.
    dosing = np.concatenate([track.rows for track in trial.doses.values()])
    kept = np.setdiff1d(np.arange(len(trial.sampled)), dosing[~trial.sampled[dosing]])
    tracks = [track.within(kept) if track in states else track for track in tracks]
    in_order = lambda x: x if trial.delayed is None else order.with_delays(x, trial.delayed)
    amounts = {name: in_order(track) for name, track in trial.doses.items()}
    found, schedules, empty = {}, {}, []
    for label, rows in runs.items():
        run = [in_order(track.within(rows)) for track in tracks]
        given = {
            name: own
            for name, track in amounts.items()
            if len((own := doses.with_repeats(track, rows, trial.repeats, trial.intervals)).rows)
        }
        sampled = np.concatenate([x.ts[x.known] for x in run if x.mode is None])
        start = np.concatenate([sampled, *(x.ts for x in given.values())]).min(initial=np.inf)
        if (sampled > start).any():
            found[label], schedules[label] = run, given
        else:
            empty.append(f"{label} ({states[0].column.places[rows[0]]})".strip())
    if not found:
        raise ValueError(f"no run has a sample after its first dose or sample: {listed(empty)}.")
    if empty:
        notes.append(f"skipped runs with no sample after their start: {listed(empty, 20)}.")
    return found, schedules


def _note_units(given: Mapping[str, Track], states: list[Track], notes: list[str]) -> None:
    for state in states:
        unit, dose = state.column.unit, given.get(state.column.name)
        if dose and is_unit(unit) and is_unit(own := dose.column.unit) and not same_unit(unit, own):
            notes.append(
                f"column {dose.column} is in {own}, and is added as it is to {state.column} in "
                f"{unit}. To scale it, give the model a component for the amount and an observable."
            )
