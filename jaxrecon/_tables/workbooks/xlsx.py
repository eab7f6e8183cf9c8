"""The sheets of an xlsx workbook.

openpyxl gives the values. Its streaming reader leaves out what is hidden, and gives either a
formula or its result, so those two come from the XML.
"""

import io
import posixpath
from collections.abc import Iterator
from datetime import datetime
from itertools import islice, product
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from zipfile import ZipFile

from ..cells import Cell, Uncomputed, to_cell
from .formats import duration, number_cell
from .sheet import MOST_ROWS, LimitError, Position, Sheet, address, check_copies

_TRUE = ("1", "true")


def sheets(content: bytes) -> list[Sheet]:
    import openpyxl

    book: Any = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    with ZipFile(io.BytesIO(content)) as archive:
        parts, stale = _contents(archive)
        found = []
        for source in book.worksheets:
            sheet = Sheet(source.title, source.sheet_state != "visible", _values(source, book))
            _add_markup(sheet, archive.read(parts[sheet.title]), stale)
            found.append(sheet)
    return found


def _values(source: Any, book: Any) -> dict[Position, Cell]:
    source.reset_dimensions()  # some programs store too small a size
    rows = islice(source.iter_rows(), MOST_ROWS)  # it walks through the empty ones too
    cells = (cell for row in rows for cell in row if cell.value is not None)
    return {(c.row, c.column): _cell(c.value, c.number_format or "", book.epoch) for c in cells}


def _cell(value: Any, code: str, epoch: datetime) -> Cell:
    if type(value) in (int, float):
        return number_cell(value, code)
    if isinstance(value, datetime) and value.year < 1910:
        from openpyxl.utils.datetime import to_excel

        # Under `h:mm`, openpyxl makes a date of a time below 0:00 or from 24:00.
        days: Any = to_excel(value, epoch)
        return to_cell(duration(days, code) or value)
    return to_cell(value)


def _contents(archive: ZipFile) -> tuple[dict[str, str], bool]:
    """The part that holds each sheet, and whether the writer left the computing to the reader."""
    links = _links(archive, "")
    main = next(part for link, part in links if link.get("Type", "").endswith("/officeDocument"))
    targets = {link.get("Id"): part for link, part in _links(archive, main)}
    root = ElementTree.fromstring(archive.read(main))
    parts = {
        sheet.get("name", ""): targets[value]
        for sheet in root.iterfind("{*}sheets/{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id") and value in targets
    }
    return parts, any(e.get("fullCalcOnLoad") in _TRUE for e in root.iterfind("{*}calcPr"))


def _links(archive: ZipFile, part: str) -> Iterator[tuple[Element, str]]:
    folder, name = posixpath.split(part)
    listing = archive.read(posixpath.join(folder, "_rels", f"{name}.rels"))
    for link in ElementTree.fromstring(listing):
        yield link, posixpath.normpath(posixpath.join(folder, link.get("Target", ""))).lstrip("/")


def _add_markup(sheet: Sheet, xml: bytes, stale: bool) -> None:
    """Enter the hidden rows and columns, and the formulas that have no result."""
    row, copies = 0, 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.endswith("}col") and _is_hidden(element, "width"):
            first, last = int(element.get("min", 1)), int(element.get("max", 0))
            sheet.hidden_columns.append(range(first, max(first, last) + 1))
        elif element.tag.endswith("}row"):
            row = int(float(element.get("r", row + 1)))
            if row > MOST_ROWS:
                raise LimitError(
                    f"this workbook has a row {row:,}, and the limit is {MOST_ROWS:,}."
                )
            if _is_hidden(element, "ht"):
                sheet.hidden_rows.append(range(row, row + 1))
            if element.find("*/{*}f") is not None:
                for rows, columns, formula in _uncomputed(element, row, sheet.cells, stale):
                    check_copies(copies := copies + max(len(rows) * len(columns) - 1, 0))
                    for position in product(rows, columns):
                        sheet.cells[position] = Uncomputed(formula, address(position))
            element.clear()


def _is_hidden(element: Element, size: str) -> bool:
    return element.get("hidden") in _TRUE or float(element.get(size) or 1) == 0


def _uncomputed(
    element: Element, row: int, values: dict[Position, Cell], stale: bool
) -> Iterator[tuple[range, range, str]]:
    """The rows and columns that each formula without a result covers, and its text."""
    from openpyxl.utils.cell import coordinate_to_tuple

    column = 0
    for cell in element.iterfind("{*}c"):
        column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
        formula, result = cell.find("{*}f"), cell.findtext("{*}v")
        if formula is None:
            continue
        # Empty text is a result. In a file that asks to be computed, it and 0 only hold the place.
        absent = not result and (stale or cell.get("t") not in ("str", "inlineStr"))
        absent = absent and values.get((row, column), "") == ""
        if absent or (stale and result in ("0", "0.0") and cell.get("t") not in ("b", "s")):
            corners = formula.get("ref", "") if formula.get("t") == "array" else ""
            ends = [coordinate_to_tuple(end) for end in corners.split(":") if end]
            bottom, right = ends[-1] if ends else (row, column)
            yield range(row, bottom + 1), range(column, right + 1), formula.text or ""
