"""From columns to components and inputs, with their times and standard deviations."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.units import same_unit
from .cells import as_text, clean, is_missing
from .headings import is_unit, split_unit
from .labels import groups
from .messages import option
from .numbers import NumberReader
from .split import Track
from .table import Column, as_list, find
from .times import Times


def widen(values: Column, labels: list[str], units: Column | None) -> dict[Column, np.ndarray]:
    """A column for each label of a long table, with the rows that belong to it."""
    wide = {}
    for label, rows in groups(labels).items():
        name, unit = split_unit(label)
        cells = [cell if own == label else "" for cell, own in zip(values.cells, labels)]
        unit = unit or (units and _one_unit(units, rows, label)) or values.unit
        wide[replace(values, heading=label, name=name, unit=unit, cells=cells)] = rows
    return wide


def _one_unit(units: Column, rows: np.ndarray, label: str) -> str:
    stated = {row: as_text(units.cells[row]) for row in rows if not is_missing(units.cells[row])}
    first = next(iter(stated.values()), "")
    for row, unit in stated.items():
        if not same_unit(unit, first):
            raise ValueError(
                f"{units.cell(row)} is not the unit that {label!r} has above, {first!r}. Convert "
                "its values to one unit."
            )
    return first


def input_modes(columns: list[Column], inputs: Any) -> dict[Column, str]:
    modes = inputs if isinstance(inputs, Mapping) else dict.fromkeys(as_list(inputs), "linear")
    for reference, mode in modes.items():
        if mode not in ("linear", "hold"):
            raise ValueError(f"input {reference!r} must be 'linear' or 'hold', not {mode!r}.")
    return {find(columns, reference, "inputs"): mode for reference, mode in modes.items()}


def make_track(
    column: Column,
    time: int | None,
    times: Times,
    rows: np.ndarray | None,
    numbers: NumberReader,
    mode: str | None = None,
) -> Track:
    """`time` is the number of the time column; by default the nearest one to the left.

    Without a `mode` it is a component, whose values may be limits.
    """
    if time is None:
        time = max((n for n in times.values if n < column.number), default=min(times.values))
    ts, values = times.values[time], numbers(column, limits=mode is None)
    for row in np.flatnonzero(np.isnan(ts) & ~np.isnan(values))[:1]:
        raise ValueError(f"{column.cell(row)} has no time. Fill it in, or remove the row.")
    track = Track(column, ts, values, np.flatnonzero(~np.isnan(ts)), mode=mode)
    return track if rows is None else track.within(rows)


def with_sigma(track: Track, column: Column | None, numbers: NumberReader) -> Track:
    if column is None:
        raise ValueError(
            f"sigma needs a column for every component, and lacks {track.column}. Add it to the "
            f"same option, or choose the components with {option('columns', 'NAMES')}."
        )
    sigma, unit = numbers(column), track.column.unit
    if column.unit == "%" != unit:
        sigma = sigma / 100 * abs(track.values)
    elif is_unit(column.unit) and is_unit(unit) and not same_unit(column.unit, unit):
        raise ValueError(
            f"column {column} is in {column.unit}, but {track.column} in {unit}. Convert one."
        )
    for row in np.flatnonzero(~np.isnan(track.values) & ~(sigma > 0))[:1]:
        problem = "missing" if is_missing(column.cells[row]) else "not positive"
        raise ValueError(f"{column.cell(row)} is a standard deviation, but is {problem}.")
    return replace(track, sigma=sigma)


def renamed(columns: list[Column], targets: list[Column], names: list) -> list[Column]:
    new = {target: clean(str(name)) for target, name in zip(targets, names)}
    return [column.renamed(new[column]) if column in new else column for column in columns]
