"""CSV that spreadsheets and `read_table` read as it was meant."""

import math
import numbers
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TextIO

from ._headings import escape, split_unit


def write_csv(
    rows: Iterable[Iterable[Any]],
    file: str | os.PathLike | TextIO,
    *,
    units: Mapping[str, str] | None = None,
) -> None:
    """Write rows, the first of which holds the column names. `units` are added to those by name.

    Numbers keep every digit, and None and NaN leave the cell empty. Text that a spreadsheet would
    run or convert gets a leading apostrophe. A path is written whole or not at all, as UTF-8 with
    a byte-order mark if it is not ASCII: without one, Excel garbles accents.
    """
    rows = iter(rows)
    header = [_heading(str(name), (units or {}).get(name, "")) for name in next(rows, [])]
    text = "".join(",".join(map(_field, row)) + "\n" for row in (header, *rows))
    if not isinstance(file, str | os.PathLike):
        file.write(text)
        return
    path = Path(file)
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        draft.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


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
