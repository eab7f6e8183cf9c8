"""NONMEM's `DATE` beside `TIME`: the day of each row, and the hour of that day."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._data.units import time_unit_named
from .cells import folded, is_missing, parse_clock
from .events import refuse
from .headings import is_time_name
from .messages import option
from .numbers import NumberReader
from .table import Column, as_list, matching
from .times import read_times, stated_unit

# NONMEM's names for the column of days.
_DATE = re.compile("date|dat[123]")
# The hours in a day.
_DAY = 24


class DayAndHour(NamedTuple):
    """Two columns that may make one time together."""

    day: Column
    hour: Column
    named: int  # how many of the two the option `time` names


def find_day_and_hour(columns: list[Column], time: Any) -> DayAndHour | None:
    """The two columns, unless `time` asks for others or they are an ordinary date and clock."""
    days = [c for c in columns if _DATE.fullmatch(folded(c.name)) and c.kind in ("number", "date")]
    named = [column for name in as_list(time) for column in matching(columns, name)]
    others = [c for c in named or columns if c not in days and (named or is_time_name(c.name))]
    if len(days) != 1 or len(others) != 1 or len(named) != len(as_list(time)):
        return None
    (day,), (hour,) = days, others
    is_ordinary = (day.kind, hour.kind) == ("date", "clock") and len(named) != 1
    if is_ordinary or hour.kind not in ("number", "clock"):
        return None
    return DayAndHour(day, hour, len(named))


def joined_time(
    pair: DayAndHour,
    runs: Sequence[np.ndarray],
    numbers: NumberReader,
    dayfirst: bool | None,
    notes: list[str],
) -> Column:
    """The hours since each run's first row, or the column of hours as it is if it runs on."""
    day, hour, named = pair
    alone = f"column {hour} is the time as it is, so column {day} is skipped."
    if len(set(day.filled)) == 1 or not _may_be_hours(hour):
        notes.append(alone)
        return hour
    hours = _hours(hour, numbers)
    if named == 1 and (day.kind, hour.kind) == ("date", "number") and _only_rises(hours, runs):
        notes.append(alone)
        return hour
    days = _days(day, numbers, dayfirst)
    refuse(day, np.isnan(days) & ~np.isnan(hours), f"gives no day for column {hour}. Fill it in")
    days_on, hours_on = _since_first_row(days, runs), _since_first_row(hours, runs)
    if named < 2:
        fits_the_days = not (abs(hours_on - _DAY * days_on) >= _DAY).any()
        if not np.nan_to_num(days_on).any() or (fits_the_days and (hours >= _DAY).any()):
            notes.append(alone)
            return hour
        both = option("time", [day.reference, hour.reference])
        problem = f"is no hour of a day. If {day} adds to it, set {both}. If not, remove {day}"
        refuse(hour, (hours > _DAY) | (hours < 0), problem)
    notes.append(f"columns {day} and {hour} give the hours since the first row of each run.")
    cells: list = ["" if np.isnan(x) else x for x in (_DAY * days_on + hours_on).tolist()]
    return replace(hour, cells=cells, unit="h")


def _may_be_hours(column: Column) -> bool:
    return time_unit_named(stated_unit(column)) in (None, "hours")


def _hours(column: Column, numbers: NumberReader) -> np.ndarray:
    """Clock times and decimal hours, which NONMEM lets one column mix."""
    clocks = np.array([parse_clock(cell) for cell in column.cells], float) / 3600
    rest = [cell if np.isnan(clock) else "" for cell, clock in zip(column.cells, clocks)]
    if all(map(is_missing, rest)):
        return clocks
    return np.where(np.isnan(clocks), numbers(replace(column, cells=rest), optional=False), clocks)


def _days(column: Column, numbers: NumberReader, dayfirst: bool | None) -> np.ndarray:
    return read_times([column], numbers, dayfirst, "days", []).values[column.number]


def _only_rises(hours: np.ndarray, runs: Sequence[np.ndarray]) -> bool:
    return not any((np.diff(hours[rows]) < 0).any() for rows in runs)


def _since_first_row(values: np.ndarray, runs: Sequence[np.ndarray]) -> np.ndarray:
    since = values.copy()
    for rows in runs:
        if len(known := rows[~np.isnan(values[rows])]):
            since[rows] -= values[known[0]]
    return since
