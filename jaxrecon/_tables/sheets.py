"""From a workbook or a data frame to cells."""

import datetime
import io
import math
import numbers
import warnings
from decimal import Decimal
from typing import Any

from .cells import Cell, clean, is_value
from .headings import split_unit, time_word
from .messages import listed, option
from .table import Row


def to_cell(value: Any) -> Cell:
    if value is None or isinstance(value, bool):
        return "" if value is None else str(value)
    if isinstance(value, numbers.Real | Decimal):
        return "" if math.isnan(value) else float(value)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds()), 9), 60)
        sign = "-" if value.total_seconds() < 0 else ""
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:012.9f}"
    # A pandas period counts from its start. Dates and times print in ISO form.
    return clean(str(getattr(value, "start_time", value)))


def workbook_rows(content: bytes, sheet: str | int | None, notes: list[str]) -> list[Row]:
    sheets = _sheets(content)
    if sheet is not None:
        by_number = {str(number): title for number, title in enumerate(sheets, 1)}
        title = str(sheet) if str(sheet) in sheets else by_number.get(str(sheet))
        if title is None:
            raise ValueError(f"there is no sheet {sheet!r}, only {listed(map(repr, sheets))}.")
        return sheets[title]
    used = [title for title, rows in sheets.items() if rows]
    tables = [title for title in used if _has_table(sheets[title])] or used[:1]
    if len(tables) > 1:
        raise ValueError(
            f"the sheets {listed(map(repr, tables))} all hold tables. Choose one, such as "
            f"{option('sheet', tables[0])}."
        )
    if others := [repr(title) for title in used if title not in tables]:
        notes.append(f"read sheet {tables[0]!r}, and skipped {listed(others)}: no table there.")
    return sheets[tables[0]] if tables else []


def _has_table(rows: list[Row]) -> bool:
    return sum(sum(map(is_value, row.cells)) > 1 for row in rows[:500]) > 1


def _sheets(content: bytes) -> dict[str, list[Row]]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter
            results, formulas = _load(content, data_only=True), _load(content, data_only=False)
    except Exception as error:  # a damaged archive fails in many ways
        raise ValueError(
            f"this is not a readable xlsx workbook ({error}). Save it as CSV."
        ) from None
    sheets = {}
    for title, grid in results.items():
        width = max(map(len, grid), default=0)
        rows = [
            Row(f"row {number}", [*map(_sheet_cell, row, written), *[""] * (width - len(row))])
            for number, (row, written) in enumerate(zip(grid, formulas[title]), 1)
        ]
        sheets[title] = [row for row in rows if any(cell != "" for cell in row.cells)]
    return sheets


def _load(content: bytes, data_only: bool) -> dict[str, list]:
    import openpyxl

    book: Any = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs store too small a size
    return {sheet.title: list(sheet.iter_rows()) for sheet in book.worksheets}


def _sheet_cell(result: Any, written: Any) -> Cell:
    # A formula that no spreadsheet has computed yet is a bad cell, not a missing value.
    uncomputed = result.value is None and result.data_type == "n"
    return to_cell(written.value if uncomputed else result.value)


def frame_rows(frame: Any) -> tuple[Row, list[Row]]:
    """The header and the rows of a pandas or polars frame. Rows count from 0, as they do there."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(frame).__mro__}
    if "pandas" in libraries and hasattr(frame, "index"):
        columns = _pandas_columns(frame.to_frame() if frame.ndim == 1 else frame)
    elif "polars" in libraries and hasattr(frame, "get_columns"):
        columns = [(column.name, column.to_list()) for column in frame.get_columns()]
    else:
        raise TypeError(
            f"read_table takes a path or a pandas or polars DataFrame, not {type(frame).__name__}. "
            "For arrays, use Series(ts, ys)."
        )
    header = Row("the header", [clean(name) for name, _ in columns])
    records = zip(*(values for _, values in columns))
    return header, [Row(f"row {i}", list(map(to_cell, row))) for i, row in enumerate(records)]


def _pandas_columns(frame: Any) -> list[tuple[str, list]]:
    def text(label: Any) -> str:
        parts = label if isinstance(label, tuple) else (label,)
        return " ".join(str(part) for part in parts if part is not None)

    columns = [(text(label), values.tolist()) for label, values in frame.items()]
    has_time = any(time_word(split_unit(name)[0]) for name, _ in columns)
    levels = []
    for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
        counts_rows = level.dtype.kind in "iu" and (has_time or list(level) == [*range(len(level))])
        if level.name is not None or not counts_rows:
            levels.append((text(level.name), level.tolist()))
    return [level for level in levels if level not in columns] + columns
