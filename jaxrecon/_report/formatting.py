"""Numbers, counts and aligned columns."""

import math
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

# A report's sentences are wrapped to this many characters.
WIDTH = 100


class Table(NamedTuple):
    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]
    left: tuple[int, ...] = (0,)  # the columns of words; numbers go to the right


def number(value: Any, digits: int = 4) -> str:
    """Write a number to significant digits, so that nothing rounds to zero."""
    value = float(value)
    if 10**digits <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def instant(time: Any) -> str:
    """A time, with enough digits for seconds since 1970."""
    return f"{float(time):.12g}"


def to_error(value: float, error: float) -> str:
    """`value` down to the second digit of `error`, with 3 to 10 significant digits."""
    if not (value and math.isfinite(value) and 0 < error < math.inf):
        return number(value, 6)
    digits = _exponent(value) - _exponent(error) + 2
    return _with_zeros(value, min(max(digits, 3), 10))


def error_text(value: float, error: float) -> str:
    """Two digits, or three where `to_error` goes further."""
    if not 0 < error < math.inf:
        return number(error)
    vague = 0 < abs(value) < math.inf and _exponent(value) <= _exponent(error)
    return _with_zeros(error, 2 + vague)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[str], limit: int = 12) -> str:
    words = list(items)
    if len(words) > limit:
        words = [*words[:limit], f"{len(words) - limit} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def filled(sentences: str) -> str:
    return textwrap.fill(sentences, WIDTH, break_long_words=False, break_on_hyphens=False)


def aligned(table: Table, indent: str = "  ") -> str:
    rows = [table.header, *table.rows]
    widths = [max(map(_width, column)) for column in zip(*rows)]

    def padded(column: int, cell: str) -> str:
        room = " " * (widths[column] - _width(cell))
        return cell + room if column in table.left else room + cell

    lines = ("  ".join(padded(*entry) for entry in enumerate(row)) for row in rows)
    return "\n".join((indent + line).rstrip() for line in lines)


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _with_zeros(value: float, digits: int) -> str:
    """Trailing zeros stay, since they say how well a value is known."""
    rounded = float(f"{value:.{digits}g}")
    if 10 ** (digits - 1) <= abs(rounded) < 1e7:
        return f"{rounded:.0f}"
    return f"{value:#.{digits}g}".replace(".e", "e").removesuffix(".")


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(bool(unicodedata.combining(letter)) for letter in text)
