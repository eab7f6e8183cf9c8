"""What one cell holds: nothing, a number, a date, a clock time or text."""

import math
import numbers
import re
import unicodedata
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Any, Self

from .._data.units import time_unit_named

# Numbers from workbooks and frames stay floats, so that no decimal mark has to be guessed.
Cell = str | float


class Percentage(str):
    """A workbook's number that is shown as `5%`. Unlike typed text, it has no mark to guess."""

    number: float

    def __new__(cls, number: float) -> Self:
        cell = super().__new__(cls, f"{number:.15g}%")
        cell.number = number
        return cell


class Uncomputed(str):
    """A formula without a result. It stands in for a number until its column is used."""

    address: str

    def __new__(cls, formula: str, address: str) -> Self:
        cell = super().__new__(cls, f"={formula or '...'}")
        cell.address = address
        return cell


_MISSING = frozenset(
    {"", "-", "--", "---", ".", "..", "...", "?", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>"}
    | {"nan", "-nan", "nat", "nd", "n.d.", "null", "none", "missing", "\\n"}
)
# Not NFKC, which would turn 10² into 102.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans("−–—’", "---'")
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\u200b\u200e\u200f\ufeff]")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[ed][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_LIMIT = re.compile(r"(?:(?P<below><=?|[≤≦⩽])|>=?|[≥≧⩾]) ?(?P<rest>.*)")
_CLOCK = re.compile(
    r"(?:(?P<days>[+-]?\d+) days?,? )?(?P<sign>[+-])?(?P<h>\d+):(?P<m>[0-5]\d)"
    r"(?::(?P<s>[0-5]\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
)
_DATE = re.compile(
    r"(?P<day>.*?\d)(?:(?:t|,? )(?P<clock>\d\d?:\d\d(?::[\d.,]+)?(?: ?[ap]m)?)"
    r" ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
)
_DURATION = re.compile(
    r"(?P<number>-?\d[\d.,]*) ?(?P<after>[a-z]+)|"
    r"(?P<before>[a-z]{3,})[ _-]?(?P<count>-?\d[\d.,]*)"
)
_NAMED_MONTHS = [
    pattern.replace("%b", month)
    for pattern in ("%d %b %Y", "%b %d %Y", "%d %b %y", "%Y %b %d", "%b %Y")
    for month in ("%b", "%B")
]


def clean(text: str) -> str:
    """Text without invisible characters, with single spaces and composed accents."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def folded(text: str) -> str:
    """Lower case, with full-width and typographic characters as their ASCII forms."""
    return (text if text.isascii() else text.translate(_TO_ASCII)).lower()


def to_cell(value: Any) -> Cell:
    if value is None or isinstance(value, bool):
        return "" if value is None else str(value)
    if isinstance(value, numbers.Real | Decimal):
        return "" if math.isnan(value) else float(value)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds()), 9), 60)
        sign = "-" if value.total_seconds() < 0 else ""
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:012.9f}"
    # A pandas period counts from its start. Dates and times print in ISO form.
    return clean(str(getattr(value, "start_time", value)))


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and folded(cell) in _MISSING


def parse_number(cell: Cell, decimal: str) -> float | None:
    """The number, if the cell is one with this decimal mark. Thousands may be grouped."""
    if not isinstance(cell, str):
        return cell
    text = folded(cell)
    if not _NUMBER[decimal].fullmatch(text):
        return None
    for group in " ',.".replace(decimal, ""):
        text = text.replace(group, "")
    return float(text.replace(",", ".").replace("d", "e"))


def is_number(cell: Cell) -> bool:
    if not isinstance(cell, str) or isinstance(cell, Uncomputed):
        return True
    text = folded(cell)
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def split_limit(cell: Cell) -> tuple[int, Cell]:
    """`<1.5` as -1 and `1.5`, `>200` as 1 and `200`. A cell without such a sign has the side 0."""
    match = _LIMIT.fullmatch(folded(cell)) if isinstance(cell, str) else None
    return (-1 if match["below"] else 1, match["rest"]) if match else (0, cell)


def bare(cell: Cell) -> Cell:
    """Without the sign of a limit."""
    return split_limit(cell)[1]


def is_limit(cell: Cell) -> bool:
    side, rest = split_limit(cell)
    return bool(side) and is_number(rest)


def names_a_limit(cell: Cell) -> bool:
    """Whether it says that there is a limit but not where, as `<LOD` and `BLQ` do."""
    word = re.fullmatch(r"b(lq|ql|dl|ld)|[abul]?lo[dq]|alq", folded(as_text(cell)))
    return bool(word or split_limit(cell)[0]) and not is_limit(cell)


def says_below(cell: Cell) -> bool:
    """Whether it says that a value lies below the limit of quantification, but not the limit."""
    return bool(re.fullmatch(r"b(lq|ql|l?loq)|< ?l?loq", folded(as_text(cell))))


def parse_clock(cell: Cell) -> float | None:
    """The seconds in a clock time or a duration, h:mm or h:mm:ss."""
    match = _CLOCK.fullmatch(folded(cell)) if isinstance(cell, str) else None
    if not match:
        return None
    hours = int(match["h"])
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"] == "pm")
    seconds = 3600 * hours + 60 * int(match["m"]) + float((match["s"] or "0").replace(",", "."))
    # The days and the rest each have their own sign: `-1 day, 23:00:00` is an hour before zero.
    negative = match["sign"] == "-" or match["days"] == "-0"
    return 86400 * int(match["days"] or 0) + (-seconds if negative else seconds)


def parse_date(cell: Cell, dayfirst: bool) -> datetime | None:
    """A date with an optional clock time and zone. The day and month are never swapped to fit."""
    match = _DATE.fullmatch(folded(cell)) if isinstance(cell, str) else None
    day = _parse_day(match["day"], dayfirst) if match else None
    if not match or day is None:
        return None
    seconds = parse_clock(match["clock"] or "0:00")
    if seconds is None or seconds > 86400:
        return None
    try:
        if zone := match["zone"]:
            offset = (
                UTC if zone.isalpha() else datetime.fromisoformat(f"2000-01-01T00{zone}").tzinfo
            )
            day = day.replace(tzinfo=offset)
        return day + timedelta(seconds=seconds)
    except (ValueError, OverflowError):
        return None


@lru_cache(maxsize=1024)
def _parse_day(text: str, dayfirst: bool) -> datetime | None:
    if re.fullmatch(r"\d{4}([-/.])\d\d?\1\d\d?|\d{4}[-/]\d\d", text):
        patterns = ["%Y %m %d" if len(text) > 7 else "%Y %m"]
    elif re.fullmatch(r"\d\d?([-/.])\d\d?\1(\d\d|\d{4})", text):
        patterns = [f"{'%d %m' if dayfirst else '%m %d'} {year}" for year in ("%Y", "%y")]
    elif re.search(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", text):
        patterns = _NAMED_MONTHS
    else:
        return None
    for pattern in patterns:
        try:
            return datetime.strptime(re.sub(r"[-/., ]+", " ", text), pattern)
        except ValueError:
            continue
    return None


def has_short_year(cell: Cell) -> bool:
    """Whether a date has only two digits of its year."""
    match = _DATE.fullmatch(folded(as_text(cell)))
    return bool(match) and not re.search(r"\d{4}", match["day"])


def is_date(cell: Cell) -> bool:
    return bool(parse_date(cell, True) or parse_date(cell, False))


def is_clock(cell: Cell) -> bool:
    return parse_clock(cell) is not None


def is_percentage(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.endswith("%") and is_number(cell[:-1].rstrip())


def without_percent(cell: Cell) -> Cell:
    if isinstance(cell, Percentage):
        return cell.number
    return as_text(cell)[:-1].rstrip() if is_percentage(cell) else cell


def split_duration(cell: Cell) -> tuple[str, str] | None:
    """The number and the unit of time in `30 min` or `Day 3`."""
    match = _DURATION.fullmatch(folded(cell)) if isinstance(cell, str) else None
    unit = match and time_unit_named(match["after"] or match["before"])
    return (match["number"] or match["count"], unit) if match and unit else None


def is_value(cell: Cell) -> bool:
    return is_number(cell) or is_clock(cell) or is_date(cell) or is_percentage(cell)
