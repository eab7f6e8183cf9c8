"""Where the table lies among the rows: titles, header, units, data and footer."""

import re
from collections import Counter
from dataclasses import replace
from itertools import accumulate

from .cells import (
    Cell,
    Uncomputed,
    as_text,
    bare,
    folded,
    is_missing,
    is_number,
    is_percentage,
    is_value,
    parse_number,
    without_percent,
)
from .headings import is_time_name, is_unit, split_unit, time_word, unescape
from .messages import listed, option
from .table import Column, Row

_SUMMARY = re.compile(
    r"((grand )?totals?|sum|summe|gesamt|mean|average|avg|median|sd|std|stdev|sem?|min|max|n):?"
)
_PERCENT_UNIT = re.compile(r"|.*%.*|per ?cent|pct")


def find_table(rows: list[Row], notes: list[str]) -> tuple[Row | None, Row | None, list[Row]]:
    """The header, the row of units and the rows of data."""
    rows = [row for row in rows if any(cell != "" for cell in row.cells)]
    plain = [row for row in rows if not row.comment]
    valued = _value_columns(plain)
    first = _first_data_row(plain, valued)
    # Rows between the header and the first good row are data with a bad cell, to be reported.
    start = next((i + 1 for i in reversed(range(first)) if _is_heading(plain[i], valued)), 0)
    header, units = _header(plain[:start], valued)
    body = plain[start:]
    top = rows.index(body[0])
    if header is None and top and _is_commented_header(rows[top - 1], body[0], valued):
        header = rows[top - 1]
    if units:
        notes.append(f"read {units} as units.")
    if titles := [row for row in plain[:start] if row not in (header, units)]:
        notes.append(f"skipped above the table: {listed(titles, 3)}.")
    if hidden := [row for row in rows if row.comment and _is_data(row, valued)]:
        notes.append(f"skipped as comments, though they look like data: {listed(hidden, 3)}.")
    _check_orientation(header, body)
    body = _without_remarks(body, header, valued, notes)
    if header and titles and rows.index(titles[-1]) + 1 == rows.index(header):
        header = _with_groups(header, titles[-1])
    _check_widths(header, body, notes)
    return header, units, body


def to_columns(header: Row | None, units: Row | None, body: list[Row]) -> list[Column]:
    places = [row.place for row in body]
    columns = []
    for index in range(max(len(row.cells) for row in (header, *body) if row)):
        heading = unescape(as_text(header.at(index))).replace("`", "'") if header else ""
        name, unit = split_unit(heading)
        if units and not unit and not is_missing(units.at(index)):
            unit = re.sub(r"^[(\[](.*)[)\]]$", r"\1", as_text(units.at(index)))
        cells = [row.at(index) for row in body]
        if _PERCENT_UNIT.fullmatch(folded(unit)) and _are_percentages(cells):
            cells, unit = list(map(_without_percent, cells)), unit if "%" in unit else "%"
        number = body[0].numbers[index] if body[0].numbers else index + 1
        apart = bool(columns) and (columns[-1].follows_gap or columns[-1].number < number - 1)
        if heading or any(cell != "" for cell in cells):
            formula = _first_uncomputed([row for row in (header, units) if row] + body, index)
            columns.append(Column(number, heading, name, unit, cells, places, apart, formula))
    return columns


def _first_uncomputed(rows: list[Row], index: int) -> tuple[str, Uncomputed] | None:
    cells = ((row.place, row.at(index)) for row in rows)
    return next(((place, cell) for place, cell in cells if isinstance(cell, Uncomputed)), None)


def _are_percentages(cells: list[Cell]) -> bool:
    """A bare number other than zero may be a share or a percentage, so it stays a bad cell."""
    filled = [cell for cell in cells if not is_missing(cell) and cell not in ("0", 0.0)]
    known = [cell for cell in filled if not isinstance(cell, Uncomputed)]
    shown = sum(map(is_percentage, known))
    limits = sum(is_percentage(bare(cell)) for cell in known) - shown
    has_bare = any(is_number(bare(cell)) for cell in known)
    return shown > 0 and 2 * (shown + limits) >= len(known) and not has_bare


def _without_percent(cell: Cell) -> Cell:
    is_limit = bare(cell) != cell and is_percentage(bare(cell))
    return as_text(cell)[:-1].rstrip() if is_limit else without_percent(cell)


def _value_columns(rows: list[Row]) -> list[int]:
    """The columns that mostly hold numbers, dates or clock times."""
    if not rows:
        raise ValueError("the table is empty.")
    sample = rows[:: 1 + len(rows) // 500]
    counts = [sum(map(is_value, row.cells)) for row in sample]
    if not any(counts):
        raise ValueError(
            f"there are no rows of numbers; the last is {rows[-1]}. If its cells are not told "
            f"apart, set the delimiter, such as {option('delimiter', ';')}."
        )
    votes: Counter[int] = Counter()
    for row, count in zip(sample, counts):
        if count >= min(2, max(counts)):
            for index, cell in enumerate(row.cells):
                if not is_missing(cell):
                    votes[index] += 2 if is_value(cell) else -1
    return sorted(index for index, vote in votes.items() if vote > 0)


def _is_data(row: Row, valued: list[int]) -> bool:
    cells = [cell for cell in map(row.at, valued) if not is_missing(cell)]
    return len(cells) >= min(2, len(valued)) and all(map(is_value, cells))


def _has_values(row: Row, valued: list[int]) -> bool:
    return any(is_value(row.at(index)) for index in valued)


def _first_data_row(rows: list[Row], valued: list[int]) -> int:
    for test in (_is_data, _has_values):
        for index, row in enumerate(rows):
            if test(row, valued):
                return index
    raise ValueError(f"no column holds mostly numbers; the last row is {rows[-1]}.")


def _names_time(row: Row, valued: list[int]) -> bool:
    names = (split_unit(as_text(row.at(index)))[0] for index in valued)
    return any(time_word(name) and not re.search(r"\d", name) for name in names)


def _is_heading(row: Row, valued: list[int]) -> bool:
    """Whether the row is text. Beside a name for time, numbers count as names too."""
    if _has_values(row, valued):
        return _names_time(row, valued)
    return not all(map(is_missing, row.cells))


def _names_columns(row: Row, valued: list[int]) -> bool:
    """Whether the row covers the table, as a title does not. The corner may be empty."""
    named = sum(row.at(index) != "" for index in valued)
    if named > 1 and is_time_name(split_unit(as_text(row.at(valued[0])))[0]):
        return True  # further replicates may have no names of their own
    return 2 * named > len(valued) or (named > 0 and row.at(valued[0]) == "")


def _unit_share(row: Row) -> float:
    cells = [as_text(cell) for cell in row.cells if not is_missing(cell)]
    return sum(map(is_unit, cells)) / max(len(cells), 1)


def _header(rows: list[Row], valued: list[int]) -> tuple[Row | None, Row | None]:
    """The names and the units, which may stand above or below them."""
    wide = [index for index, row in enumerate(rows) if _names_columns(row, valued)]
    if not wide:
        return None, None
    lower, below = rows[wide[-1]], rows[wide[-1] + 1 :]
    if below and _unit_share(below[0]) == 1:
        return lower, below[0]
    if wide[-1] - 1 not in wide or _has_values(rows[wide[-1] - 1], valued):
        return lower, None
    upper = rows[wide[-1] - 1]
    if _unit_share(upper) > max(0.5, _unit_share(lower)) and _names_time(lower, valued):
        return lower, upper
    covers = all(upper.at(index) != "" for index in valued[1:])
    if covers and _names_time(upper, valued) and not _names_time(lower, valued):
        return upper, lower
    return (upper, lower) if covers and _unit_share(lower) > 0.5 else (lower, None)


def _is_commented_header(row: Row, data: Row, valued: list[int]) -> bool:
    fits = row.comment and len(row.cells) == len(data.cells)
    return fits and _is_heading(row, valued) and _names_columns(row, valued)


def _with_groups(header: Row, above: Row) -> Row:
    """Tell equal names apart by the row above, whose merged cells reach to the right."""
    names = list(map(as_text, header.cells))
    groups = accumulate((as_text(above.at(i)) for i in range(len(names))), lambda a, b: b or a)
    repeated = lambda name: name and names.count(name) > 1 and not is_time_name(split_unit(name)[0])
    cells = [
        f"{group} {name}".strip() if repeated(name) else name for group, name in zip(groups, names)
    ]
    return replace(header, cells=list(cells))


def _without_remarks(
    body: list[Row], header: Row | None, valued: list[int], notes: list[str]
) -> list[Row]:
    """Drop repeated headers, lines of prose, and totals at the end."""

    def is_remark(row: Row) -> bool:
        lone = sum(not is_missing(cell) for cell in row.cells) == 1
        repeats = header is not None and row.cells == header.cells
        return repeats or (lone and not _has_values(row, valued))

    times = [i for i in valued if header and _names_time(header, [i])] or valued[:1]

    def is_summary(row: Row) -> bool:
        labelled = any(_SUMMARY.fullmatch(folded(as_text(cell))) for cell in row.cells)
        return labelled and not _has_values(row, times)

    end = len(body)
    while end > 1 and (is_summary(body[end - 1]) or not _has_values(body[end - 1], valued)):
        end -= 1
    kept, skipped = [], []
    for index, row in enumerate(body):
        (skipped if index >= end or is_remark(row) else kept).append(row)
    if skipped := [row for row in skipped if not all(map(is_missing, row.cells))]:
        notes.append(f"skipped rows that are not data: {listed(skipped, 3)}.")
    return kept


def _check_orientation(header: Row | None, body: list[Row]) -> None:
    """Refuse a table whose top row holds the times, with a row for each component below."""
    top, rest = (header, body) if header else (body[0], body[1:])
    times = [parse_number(cell, ".") for cell in top.cells[1:] if cell != ""]
    numbers = [time for time in times if time is not None]
    rising = len(numbers) == len(times) > 2 and numbers == sorted(set(numbers))
    labelled = rest and not any(is_value(row.at(0)) for row in (top, *rest))
    if rising and labelled and (header or len(times) > len(rest)):
        raise ValueError(
            f"time seems to run along {top}. Transpose the table, so that each time has a row and "
            "each component a column."
        )


def _check_widths(header: Row | None, body: list[Row], notes: list[str]) -> None:
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    width = len(header.cells) if header else usual
    for row in body:
        if any(cell != "" for cell in row.cells[width:]):
            raise ValueError(
                f"{row} has {len(row.cells)} cells, but {header or 'most rows'} only {width}. Name "
                "every column, and put a cell that contains the delimiter in double quotes."
            )
    needed = max(i + 1 for i in range(width) if any(row.at(i) != "" for row in body))
    if short := [row for row in body if len(row.cells) < needed]:
        notes.append(f"rows end early, so their last values count as missing: {listed(short, 3)}.")
