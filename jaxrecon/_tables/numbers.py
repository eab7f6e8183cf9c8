"""A column of cells as numbers."""

import math
from collections.abc import Iterable

import numpy as np

from .cells import (
    Cell,
    as_text,
    bare,
    folded,
    is_limit,
    is_missing,
    is_number,
    names_a_limit,
    parse_number,
)
from .messages import limit_remedy, option
from .table import Column

_SWITCH = {"true": 1.0, "false": 0.0}
# In single precision, so that they are also found in a column of that type.
_STAND_INS = np.array([-999.0, -9999.0, -99999.0, -999.9, -99.99], np.float32)


class NumberReader:
    """Reads columns with the given decimal mark, else with the one that the table shows."""

    def __init__(self, columns: list[Column], decimal: str | None, notes: list[str]):
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
        self._given = decimal
        self._columns = columns
        self._notes = notes

    def __call__(self, column: Column, optional: bool = True, limits: bool = False) -> np.ndarray:
        """`optional` says whether a missing value would be any help. `limits` reads `<2` as 2."""
        mark = self._given or self._mark(column)
        values = np.full(len(column.cells), np.nan)
        for row, cell in enumerate(column.cells):
            if is_missing(cell):
                continue
            value = parse_number(bare(cell) if limits else cell, mark)
            value = _SWITCH.get(folded(as_text(cell))) if value is None else value
            if value is None or not math.isfinite(value):
                raise ValueError(_bad_cell(column, row, mark, optional, limits))
            values[row] = value
        lowest = np.nanmin(values, initial=0)
        stands_in = np.isclose(lowest, _STAND_INS, rtol=1e-7, atol=0).any()
        if stands_in and not ((lowest < values) & (values < lowest / 2)).any():
            self._notes.append(
                f"{column.cell(int(np.nanargmin(values)))} is read as a number. If it marks a "
                f"missing value, set {option('missing', f'{lowest:g}')}."
            )
        return values

    def _mark(self, column: Column) -> str:
        cells = list(map(bare, column.cells))
        readings = [(parse_number(c, "."), parse_number(c, ",")) for c in cells]
        doubtful = [row for row, (a, b) in enumerate(readings) if a and b and a != b]
        mark = _shown_mark(cells)
        if not doubtful:
            return mark or "."
        numeric = (other for other in self._columns if other.kind == "number")
        mark = mark or _shown_mark(cell for other in numeric for cell in other.cells)
        with_comma = [row for row in doubtful if "," in str(column.cells[row])]
        if mark is None and with_comma:
            point, comma = readings[with_comma[0]]
            raise ValueError(
                f"{column.cell(with_comma[0])} may be {comma:g} or {point:g}. Set "
                f"{option('decimal', ',')} for the first, or else {option('decimal', '.')}."
            )
        if mark is None:
            # 1.234 beside 900 looks like a count with its thousands grouped.
            if any(a and a == b and 100 <= abs(a) < 1000 for a, b in readings):
                self._notes.append(
                    f"{column.cell(doubtful[0])} is read with a decimal point. If the point "
                    f"groups thousands, set {option('decimal', ',')}."
                )
            return "."
        other = "," if mark == "." else "."
        if grouped := [row for row in doubtful if other in str(column.cells[row])]:
            value = parse_number(cells[grouped[0]], mark)
            self._notes.append(
                f"{column.cell(grouped[0])} is read as {value:g}, since other cells have the "
                f"decimal mark {mark!r}. Otherwise set {option('decimal', other)}."
            )
        return mark


def _shown_mark(cells: Iterable[Cell]) -> str | None:
    """The decimal mark of most cells that can be read in only one way."""
    lead = votes = 0
    for cell in cells:
        if isinstance(cell, str):
            vote = (parse_number(cell, ",") is None) - (parse_number(cell, ".") is None)
            lead, votes = lead + vote, votes + abs(vote)
    return None if not votes else "." if lead >= 0 else ","


def _bad_cell(column: Column, row: int, mark: str, optional: bool, limits: bool) -> str:
    cell = column.cells[row]
    text = as_text(cell)
    if is_limit(cell) and not limits:
        return f"{column.cell(row)} is a limit, which only a measured value can be. Write a number."
    if names_a_limit(cell) and limits:
        return f"{column.cell(row)} {limit_remedy(text)}."
    if is_number(bare(cell)) and parse_number(bare(cell), mark) is None:
        other = "," if mark == "." else "."
        return (
            f"{column.cell(row)} is not a number with the decimal mark {mark!r}. Correct it, or "
            f"set {option('decimal', other)}."
        )
    if text.startswith("="):
        return f"{column.cell(row)} is a formula without a result. Save it from a spreadsheet."
    if not optional:
        return f"{column.cell(row)} is not a finite number. Correct it, or remove the row."
    return (
        f"{column.cell(row)} is not a finite number. Correct it, or set {option('missing', text)} "
        "if it marks a missing value."
    )
