"""Whether a header leaves out a first column of row names, as R's does."""

import re
from collections import Counter

from .cells import folded, is_clock, is_date, is_number, is_value, parse_number
from .headings import DATE_WORD, is_time_name, split_unit, time_word


def short_header(lines: list[str], rows: list[list[str]], delimiter: str) -> int | None:
    """The index of such a header among the lines, whose cells are `rows`."""
    widths = Counter(len(row) for row in rows if any(map(is_value, row)))
    if not widths:
        return None
    width = max(widths, key=lambda width: (widths[width], width))
    start = next(index for index, row in enumerate(rows) if len(row) == width)
    if start == 0 or len(rows[start - 1]) != width - 1:
        return None
    header, body = rows[start - 1], [row for row in rows[start:] if sum(map(is_value, row))]
    if not body or body[0] is not rows[start] or is_time_name(split_unit(body[0][0])[0]):
        return None  # a title above a complete header
    if any(len(row) != width for row in body) or not any(row[-1] for row in body):
        return None
    names, first = [row[0] for row in body], [row[1] for row in body]
    if len(set(names)) < len(names) or "" in names or _heads_dates(header[0], names, first):
        return None
    quoted = lines[start - 1].lstrip().startswith('"') and lines[start].lstrip().startswith('"')
    if quoted and any(map(is_value, header)) and not lines[start - 1].rstrip().endswith('"'):
        return None  # a row of data that ends early
    return start - 1 if quoted or _fits_without_quotes(header, body, delimiter) else None


def _heads_dates(heading: str, names: list[str], first: list[str]) -> bool:
    """Whether the first heading belongs to the first column after all."""
    says_date = DATE_WORD.fullmatch(folded(heading))
    return bool(says_date) and is_date(names[0]) and not is_date(first[0])


def _fits_without_quotes(header: list[str], body: list[list[str]], delimiter: str) -> bool:
    """Without quotes, the last name may be lacking instead, or a decimal comma split a cell."""
    if len(header) < 2 or "" in header or any(map(is_value, header)):
        return False
    timed = [i for i, heading in enumerate(header, 1) if time_word(split_unit(heading)[0])]
    if timed and not any(_could_be_times([row[i] for row in body]) for i in timed):
        return False
    numbers = [row[0] for row in body if is_number(row[0])]
    if timed and not all(re.fullmatch(r"[1-9]\d*", name) for name in numbers):
        return False  # beside a column of times, R's numbers count rows from 1
    # Distinct labels are row names, and so are dates if a later heading names time.
    plain = not is_value(body[0][0]) or (not numbers and max(timed, default=0) > 1)
    return plain or delimiter != "," or not all(map(_may_have_decimal_comma, body))


def _may_have_decimal_comma(row: list[str]) -> bool:
    pointed = any("." in cell and is_number(cell) for cell in row)
    pairs = (f"{left},{right}" for left, right in zip(row, row[1:]))
    return not pointed and any(parse_number(pair, ",") is not None for pair in pairs)


def _could_be_times(cells: list[str]) -> bool:
    if all(is_date(cell) or is_clock(cell) for cell in cells):
        return True
    numbers = [parse_number(cell.replace(",", "."), ".") for cell in cells]
    known = [number for number in numbers if number is not None]
    steps = [after - before for before, after in zip(known, known[1:])]
    return sum(step > 0 for step in steps) > 2 * sum(step < 0 for step in steps)
