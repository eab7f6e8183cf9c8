"""CSV that spreadsheets and `read_table` read as it was meant."""

import math
import numbers
import os
from collections.abc import Iterable, Mapping
from typing import Any

from .._base.files import replacing
from .headings import escape, split_unit


def as_csv(rows: Iterable[Iterable[Any]], units: Mapping[str, str] | None = None) -> str:
    """The first row holds the column names, to which `units` are added by name.

    Numbers keep every digit, and None and NaN leave the cell empty. Text that a spreadsheet would
    run or convert gets a leading apostrophe.
    """
    rows = iter(rows)
    header = [_heading(str(name), (units or {}).get(name, "")) for name in next(rows, [])]
    return "".join(",".join(map(_field, row)) + "\n" for row in (header, *rows))


def write_csv(
    rows: Iterable[Iterable[Any]], path: str | os.PathLike, units: Mapping[str, str] | None = None
) -> None:
    """As UTF-8, with a byte-order mark unless it is ASCII: without one, Excel garbles accents."""
    text = as_csv(rows, units)
    with replacing(path) as scratch:
        scratch.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _heading(name: str, unit: str) -> str:
    # Empty brackets keep a name's own brackets from being read as its unit.
    return f"{name} ({unit})" if unit or split_unit(name)[0] != name else name


def _field(value: Any) -> str:
    value = value.item() if hasattr(value, "item") else value
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, numbers.Real):
        return str(value)
    text = escape(str(value))
    # Other delimiters are quoted too: a spreadsheet may split there and find a formula behind.
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',;\t|"\r\n') else text
