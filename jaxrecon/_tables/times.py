"""Which columns hold time, and their cells as numbers."""

import re
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from .._data.units import SECONDS, time_unit_named
from .cells import (
    as_text,
    folded,
    has_short_year,
    is_date,
    is_missing,
    parse_clock,
    parse_date,
    parse_number,
    split_duration,
)
from .headings import DATE_WORD, is_time_name, time_word, words
from .messages import listed, option
from .numbers import NumberReader
from .table import Column, unique_reference
from .years import in_centuries, passes_a_century

_DAY = SECONDS["days"]
_OTHERWISE = f"To choose another, set {option('time', 'NAME')}."
_CALENDAR = (["year", "month"], ["year", "month", "day"])


@dataclass(frozen=True)
class Times:
    """One vector of times for each time column, by the column's number."""

    values: dict[int, np.ndarray]
    unit: str
    written_unit: str | None = None  # of the plain numbers in the table; None for dates and clocks


def guess_time_columns(columns: list[Column], notes: list[str]) -> list[Column]:
    usable = [column for column in columns if column.kind != "empty"]
    sure = [c for c in usable if is_time_name(c.name) or c.kind in ("date", "clock")]
    sure = [column for column in sure if column.kind != "text"] or sure
    likely = [c for c in usable if c in sure or (time_word(c.name) and c.kind != "text")]
    for found in (likely, sure):
        if _one_per_component(found, usable):
            notes.append(
                f"columns {listed(column.number for column in found)} are times, each for the "
                f"columns to its right. For one time, set {option('time', found[0].number)}."
            )
            return found
    if len(sure) == 1 or _are_parts(sure):
        return sure
    if len(sure) == 2 and sure[0].number == 1 and not sure[0].name and sure[0].kind == "date":
        # Beside row names that are dates, a column that repeats is only a part of them.
        dates, named = sure
        distinct = len(set(named.filled)) == len(named.cells)
        chosen = named if distinct and (named.kind != "number" or _is_ordered(named)) else dates
        notes.append(f"took column {chosen} as time. {_OTHERWISE}")
        return [chosen]
    if len(found := sure or likely) > 1:
        raise ValueError(
            f"the columns {listed(repr(c.heading or c.number) for c in found)} could each be time. "
            f"Choose one, such as {option('time', unique_reference(found[0], found))}."
        )
    if found and (found[0].uncomputed or _is_ordered(found[0])):
        if not any(map(time_unit_named, words(found[0].name))):
            notes.append(f"took column {found[0]} as time. {_OTHERWISE}")
        return found
    return [_by_order([column for column in usable if column.kind == "number"], notes)]


def _by_order(numeric: list[Column], notes: list[str]) -> Column:
    """The first column, if its values are ordered and no named column rivals it."""
    if len(numeric) < 2:
        raise ValueError(
            "a table needs a column of times and a column of numbers. If the cells are not told "
            f"apart, set the delimiter, such as {option('delimiter', ';')}."
        )
    first = numeric[0]
    first.check_computed(f"If it is not time, set {option('time', 'NAME')}.")
    ordered = [column for column in numeric if _is_ordered(column, rising=True)]
    rivalled = len(ordered) > 1 and ordered[1].name and (first.name or _counts_rows(first))
    if first not in ordered or rivalled:
        raise ValueError(
            f"none of the columns {listed(numeric)} is clearly time. Choose one, such as "
            f"{option('time', min(ordered or numeric, key=_counts_rows).reference)}."
        )
    notes.append(f"took column {first} as time. {_OTHERWISE}")
    return first


def _counts_rows(column: Column) -> bool:
    texts = list(map(as_text, column.cells))
    return any(texts == [str(start + row) for row in range(len(texts))] for start in (0, 1))


def _is_ordered(column: Column, rising: bool = False) -> bool:
    """Whether nearly every step goes one way, apart from returns to the start."""
    readings = (parse_number(c, ".") or parse_number(c, ",") or 0.0 for c in column.filled)
    values = np.fromiter(readings, float)
    steps = np.diff(values)[values[1:] != values[0]]
    up, down = (steps > 0).sum(), (steps < 0).sum()
    return bool(up > 9 * down or (not rising and down > 9 * up))


def _one_per_component(times: list[Column], columns: list[Column]) -> bool:
    """Whether columns that are called alike each stand before some values."""
    if len(times) < 2 or len({(time_word(c.name), c.kind) for c in times}) > 1:
        return False
    pattern = "".join(
        "t" if c in times else "v" for c in columns if c in times or c.kind == "number"
    )
    return bool(re.fullmatch("(tv+)+", pattern))


def _are_parts(columns: list[Column]) -> bool:
    """Whether the columns make one date together."""
    kinds = sorted(column.kind for column in columns)
    names = sorted(folded(column.name) for column in columns)
    return kinds == ["clock", "date"] or names in map(sorted, _CALENDAR)


def _joined(parts: list[Column]) -> Column:
    if {part.kind for part in parts} == {"date", "clock"}:
        day, clock = sorted(parts, key=lambda part: part.kind == "clock")
        dates = [as_text(cell).removesuffix(" 00:00:00") for cell in day.cells]
        # A date without its clock time is a bad cell, not midnight.
        cells = [f"{date} {time or '?'}".strip() for date, time in zip(dates, clock.cells)]
    else:
        ordered = sorted(parts, key=lambda part: _CALENDAR[1].index(folded(part.name)))
        ordered[0] = _with_full_years(ordered[0])
        rows = zip(*(map(as_text, part.cells) for part in ordered))
        cells = ["-".join([*row, "1"][:3]) if any(row) else "" for row in rows]
    return replace(parts[0], name=" + ".join(part.name for part in parts), cells=list(cells))


def _short_years(column: Column) -> dict[int, int]:
    """The cells of one or two digits, by row."""
    texts = enumerate(map(as_text, column.cells))
    return {row: int(text) for row, text in texts if re.fullmatch("[0-9]{1,2}", text)}


def _with_full_years(column: Column) -> Column:
    years = _short_years(column)
    full = dict(zip(years, map(str, in_centuries(list(years.values())))))
    return replace(column, cells=[full.get(row, cell) for row, cell in enumerate(column.cells)])


def _years_run_on(column: Column, notes: list[str]) -> Column:
    """A column of years that reads 98, 99, 00, 01, with their centuries."""
    if time_unit_named(column.name) != "years":
        return column
    years = list(_short_years(column).values())
    if not (len(years) == len(column.filled) > 1 and passes_a_century(years)):
        return column
    full = _with_full_years(column)
    notes.append(f"column {column} is read as the years {full.filled[0]} to {full.filled[-1]}.")
    return full


def read_times(
    columns: list[Column],
    numbers: NumberReader,
    dayfirst: bool | None,
    time_unit: str | None,
    notes: list[str],
) -> Times:
    columns = [_joined(columns)] if _are_parts(columns) else list(map(_with_dashes, columns))
    columns = [_years_run_on(_without_units(column, numbers), notes) for column in columns]
    kinds = {column.kind for column in columns}
    if kinds == {"date"}:
        values, since = _seconds_of_dates(columns, dayfirst)
    elif kinds == {"clock"}:
        values, since = [_seconds_of_clock(column, notes) for column in columns], ""
    else:
        return _plain_times(columns, numbers, time_unit, notes)
    unit = _known_unit(time_unit) if time_unit else _natural_unit(np.concatenate(values))
    if not time_unit:
        other = "hours" if unit == "days" else "days"
        notes.append(f"time is in {unit}{since}. To change that, set {option('time_unit', other)}.")
    return Times({c.number: v / SECONDS[unit] for c, v in zip(columns, values)}, unit + since)


def _known_unit(text: str) -> str:
    unit = time_unit_named(text)
    if unit is None:
        raise ValueError(f"time_unit must be one of {listed(SECONDS)}, not {text!r}.")
    return unit


def _natural_unit(seconds: np.ndarray) -> str:
    seconds = seconds[~np.isnan(seconds)]
    if not (seconds % _DAY).any():
        return "days"
    units = ("days", "hours", "minutes")
    return next((unit for unit in units if np.ptp(seconds) >= 2 * SECONDS[unit]), "seconds")


def stated_unit(column: Column) -> str:
    """The unit in the heading, as in `time (h)`, `time_h` or `Day`."""
    return column.unit or next(filter(None, map(time_unit_named, _unit_words(column))), "")


def _unit_words(column: Column) -> list[str]:
    # In time_y or t_s a single letter is as likely to name a component.
    return [word for word in words(column.name) if len(word) > 1 or word == "h"]


def _plain_times(
    columns: list[Column], numbers: NumberReader, time_unit: str | None, notes: list[str]
) -> Times:
    stated = [stated_unit(column) for column in columns]
    if not time_unit and len({time_unit_named(unit) or unit for unit in stated if unit}) > 1:
        raise ValueError(
            f"the time columns have different units, {listed(stated)}. Choose one, such as "
            f"{option('time_unit', stated[0])}."
        )
    values = {}
    for column, unit in zip(columns, stated):
        values[column.number] = numbers(column, optional=False)
        if time_unit and unit and unit != time_unit:
            if not (source := time_unit_named(unit)):
                raise ValueError(f"time_unit cannot convert the {unit!r} of column {column}.")
            values[column.number] *= SECONDS[source] / SECONDS[_known_unit(time_unit)]
        if _looks_like_clock(column):
            notes.append(
                f"{column.cell(0)} is read as a plain number. If it is a clock time, write a colon "
                "between the hours and the minutes."
            )
        if DATE_WORD.fullmatch(folded(column.name)):
            notes.append(f"column {column} holds numbers, not dates. They are used as they are.")
    written = next(filter(None, stated), "")
    return Times(values, time_unit or written, written)


def _looks_like_clock(column: Column) -> bool:
    texts = list(map(as_text, column.filled))
    fitting = all(re.fullmatch(r"([01]\d|2[0-3])[0-5]\d", text) for text in texts)
    return fitting and any(text.startswith("0") for text in texts)


def _without_units(column: Column, numbers: NumberReader) -> Column:
    """Cells such as `30 min` and `Day 3` as numbers, in the heading's unit or else in the first."""
    parts = [split_duration(cell) for cell in column.cells]
    if not any(parts):
        return column
    dashed = [bool(re.search(r"[a-z]-\d", folded(as_text(cell)))) for cell in column.cells]
    if any(dashed) and any(part and not dash for part, dash in zip(parts, dashed)):
        raise ValueError(
            f"{column.cell(dashed.index(True))} may be negative. Write it as a number."
        )
    stated = time_unit_named(stated_unit(column))
    unit = stated or next(part[1] for part in parts if part)
    bare = [part[0] if part else cell for part, cell in zip(parts, column.cells)]
    values = numbers(replace(column, cells=bare), optional=False)
    cells: list = []
    for row, (part, value) in enumerate(zip(parts, values.tolist())):
        if not (part or stated) and abs(value) > 0:
            raise ValueError(f"{column.cell(row)} has no unit, though other times have one.")
        factor = SECONDS[part[1]] / SECONDS[unit] if part else 1.0
        cells.append("" if np.isnan(value) else value * factor)
    return replace(column, cells=cells, unit=column.unit if stated else unit)


def _with_dashes(column: Column) -> Column:
    """20240131 as 2024-01-31 and 202401 as 2024-01, if the whole column is like that."""
    parts = lambda match: "-".join(filter(None, match.groups()))
    dashed = lambda cell: re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)?$", parts, as_text(cell))
    if column.kind != "number" or column.unit or not all(is_date(dashed(c)) for c in column.filled):
        return column
    return replace(column, cells=list(map(dashed, column.cells)))


def _seconds_of_dates(columns: list[Column], dayfirst: bool | None) -> tuple[list[np.ndarray], str]:
    dates = _in_centuries(columns, [_dates(column, dayfirst) for column in columns])
    zoned = next(date for date in dates[0] if date).tzinfo is not None
    for column, moments in zip(columns, dates):
        for row, moment in enumerate(moments):
            if moment and (moment.tzinfo is not None) != zoned:
                raise ValueError(f"{column.cell(row)}: give a time zone in every row or in none.")
    origin = min(date for moments in dates for date in moments if date)
    second = timedelta(seconds=1)
    values = [np.array([(d - origin) / second if d else np.nan for d in ds]) for ds in dates]
    return values, f" since {origin.isoformat(' ').removesuffix(' 00:00:00')}"


def _in_centuries(
    columns: list[Column], dates: list[list[datetime | None]]
) -> list[list[datetime | None]]:
    """Move the dates with two-digit years to the centuries in which they run on."""
    known = [(i, row, d) for i, own in enumerate(dates) for row, d in enumerate(own) if d]
    written = [
        d.year % 100 if has_short_year(columns[i].cells[row]) else d.year for i, row, d in known
    ]
    moved = [list(own) for own in dates]
    for (i, row, date), year in zip(known, in_centuries(written)):
        try:
            moved[i][row] = date.replace(year=year)
        except ValueError:
            raise ValueError(
                f"{columns[i].cell(row)} is not a date in {year}. Write the years with four digits."
            ) from None
    return moved


def _dates(column: Column, dayfirst: bool | None) -> list[datetime | None]:
    filled = [row for row, cell in enumerate(column.cells) if not is_missing(cell)]
    orders = (True, False) if dayfirst is None else (dayfirst,)
    readings = {order: [parse_date(cell, order) for cell in column.cells] for order in orders}
    bad = {order: [row for row in filled if not readings[order][row]] for order in orders}
    order = min(orders, key=lambda order: len(bad[order]))
    if bad[order]:
        row = bad[order][0]
        reason = f" with the {'day' if order else 'month'} first" * is_date(column.cells[row])
        raise ValueError(f"{column.cell(row)} is not a date{reason}.")
    if dayfirst is None and not bad[not order] and readings[True] != readings[False]:
        row = next(row for row in filled if readings[True][row] != readings[False][row])
        raise ValueError(
            f"{column.cell(row)} may have the day or the month first. Set "
            f"{option('dayfirst', True)} or {option('dayfirst', False)}."
        )
    return readings[order]


def _seconds_of_clock(column: Column, notes: list[str]) -> np.ndarray:
    seconds = np.array([parse_clock(cell) for cell in column.cells], float)
    for row in np.flatnonzero(np.isnan(seconds)).tolist():
        if not is_missing(column.cells[row]):
            raise ValueError(f"{column.cell(row)} is not a clock time such as 13:05 or 13:05:30.")
    short = np.array([as_text(cell).count(":") == 1 for cell in column.cells])
    unit = folded(stated_unit(column))
    if re.fullmatch(r"m+:s+|min:s(ec)?", unit) or time_unit_named(unit) == "minutes":
        return np.where(short, seconds / 60, seconds)
    if short.any() and not unit:
        notes.append(
            f"{column.cell(int(short.argmax()))} is read as hours and minutes. For minutes and "
            "seconds, put (mm:ss) after the column's name."
        )
    rows = np.flatnonzero(~np.isnan(seconds))
    steps = np.diff(seconds[rows])
    # Time passed midnight if the step over it is no longer than twice the longest other step.
    midnight = (steps < -_DAY / 2) & (steps + _DAY <= 2 * steps.max(initial=0))
    if midnight.any() and np.nanmin(seconds) >= 0 and np.nanmax(seconds) < _DAY:
        first = int(rows[1:][midnight][0])
        notes.append(f"{column.cell(first)} is taken to be on the next day.")
        seconds[rows[1:]] += _DAY * np.cumsum(midnight)
    return seconds
