"""Which columns are components, inputs and standard deviations, and what they are called."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .cells import clean, is_missing
from .headings import is_time_name, split_unit
from .labels import groups, is_identifier
from .messages import listed, option, quoted
from .numbers import NumberReader
from .split import Track
from .table import Column, as_list, find
from .times import Times

_SPREAD = re.compile(r"(.+)[ _.](sd|std|stdev|se|sem|sigma|err|error)", re.IGNORECASE)


def value_column(columns: list[Column], names: Column) -> Column:
    """The one column that can hold the values of a long table."""
    numeric = [column for column in columns if not _reason_to_skip(column)]
    if len(numeric) != 1:
        example = [names.reference, numeric[0].reference if numeric else "VALUES"]
        raise ValueError(f"say which column holds the values, such as {option('long', example)}.")
    return numeric[0]


def widen(values: Column, labels: list[str]) -> dict[Column, np.ndarray]:
    """A column for each label of a long table, with the rows that belong to it."""
    wide = {}
    for label, rows in groups(labels).items():
        name, unit = split_unit(label)
        cells = [cell if own == label else "" for cell, own in zip(values.cells, labels)]
        wide[replace(values, heading=label, name=name, unit=unit or values.unit, cells=cells)] = (
            rows
        )
    return wide


def input_modes(columns: list[Column], inputs: Any) -> dict[Column, str]:
    modes = inputs if isinstance(inputs, Mapping) else dict.fromkeys(as_list(inputs), "linear")
    for reference, mode in modes.items():
        if mode not in ("linear", "hold"):
            raise ValueError(f"input {reference!r} must be 'linear' or 'hold', not {mode!r}.")
    return {find(columns, reference, "inputs"): mode for reference, mode in modes.items()}


def is_row_label(column: Column) -> bool:
    """Whether this is the unnamed index that R and pandas write before the other columns."""
    return column.number == 1 and column.name in ("", "Unnamed: 0")


def _reason_to_skip(column: Column) -> str | None:
    if column.kind == "empty":
        return "no values"
    if column.kind != "number":
        return f"not numbers, such as {quoted(column.filled[0])}"
    if is_identifier(column):
        return "labels"
    if is_row_label(column):
        return "row labels"
    return "another time" if is_time_name(column.name) else None


def measured(columns: list[Column], notes: list[str]) -> list[Column]:
    """The columns that hold measurements."""
    reasons = {column: _reason_to_skip(column) for column in columns}
    if skipped := [f"column {c} ({reason})" for c, reason in reasons.items() if reason]:
        notes.append(f"skipped {listed(skipped, 20)}.")
    kept = [column for column, reason in reasons.items() if not reason]
    if not kept:
        found = f": there is only {listed(skipped)}" if skipped else ""
        raise ValueError(f"no column beside time holds measured numbers{found}.")
    for column in kept:
        match = _SPREAD.fullmatch(column.name)
        if match and any(other.name == match[1] for other in kept):
            notes.append(
                f"column {column} is read as a component. If it holds standard deviations, set "
                f"{option('sigma', {match[1]: column.name})}."
            )
    return kept


def make_track(
    column: Column,
    time: int | None,
    times: Times,
    rows: np.ndarray | None,
    numbers: NumberReader,
) -> Track:
    """`time` is the number of the time column; by default the nearest one to the left."""
    if time is None:
        time = max((n for n in times.values if n < column.number), default=min(times.values))
    ts, values = times.values[time], numbers(column)
    for row in np.flatnonzero(np.isnan(ts) & ~np.isnan(values))[:1]:
        raise ValueError(f"{column.cell(row)} has no time. Fill it in, or remove the row.")
    track = Track(column, ts, values, np.flatnonzero(~np.isnan(ts)))
    return track if rows is None else track.within(rows)


def with_sigma(track: Track, column: Column | None, numbers: NumberReader) -> Track:
    if column is None:
        raise ValueError(f"sigma needs a column for every component, and lacks {track.column}.")
    sigma = numbers(column)
    for row in np.flatnonzero(~np.isnan(track.values) & ~(sigma > 0))[:1]:
        problem = "missing" if is_missing(column.cells[row]) else "not positive"
        raise ValueError(f"{column.cell(row)} is a standard deviation, but is {problem}.")
    return replace(track, sigma=sigma)


def renamed(columns: list[Column], targets: list[Column], names: list) -> list[Column]:
    new = {target: clean(str(name)) for target, name in zip(targets, names)}
    return [column.renamed(new[column]) if column in new else column for column in columns]


def distinct_names(columns: list[Column]) -> list[str]:
    """The names, with the unit left in where only that tells two apart."""
    plain = [column.name for column in columns]
    names = [
        f"{c.name} ({c.unit})" if c.unit and (plain.count(c.name) > 1 or c.name == "t") else c.name
        for c in columns
    ]
    for column, name in zip(columns, names):
        if name == "t" or names.count(name) > 1:
            problem = "which stands for time" if name == "t" else "and so is another"
            raise ValueError(
                f"column {column.number} is called {name!r}, {problem}. Rename it: "
                f"{option('names', {column.number: 'NAME'})}."
            )
    return names
