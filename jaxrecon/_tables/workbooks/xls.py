"""The sheets of an xls workbook, by xlrd."""

import io
import re
from typing import Any

from ..cells import Cell, Uncomputed, to_cell
from .formats import duration, number_cell
from .sheet import PasswordError, Position, Sheet, address

# An xlsx workbook with a password is wrapped in the container of xls, under this name.
_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")
# xlrd does not show formulas, but xlwt stores empty text for them and for nothing else. It is known
# by its record of the author, which lacks the length that spreadsheets put before the name.
_BY_XLWT = re.compile(rb"\x5c\x00\x70\x00[ -~]{112}")


def sheets(content: bytes) -> list[Sheet]:
    import xlrd

    log: Any = io.StringIO()
    try:
        book = xlrd.open_workbook(
            file_contents=content, formatting_info=True, ragged_rows=True, logfile=log
        )
    except Exception as error:
        if _ENCRYPTED in content or "encrypted" in str(error):
            raise PasswordError from None
        raise
    computed = not _BY_XLWT.search(content)
    return [_sheet(source, book, computed) for source in book.sheets()]


def _sheet(source: Any, book: Any, computed: bool) -> Sheet:
    cells = {
        (row, column): _cell(cell, (row, column), book, computed)
        for row, line in enumerate(source.get_rows(), 1)
        for column, cell in enumerate(line, 1)
    }
    rows = [i for i, info in source.rowinfo_map.items() if info.hidden or not info.height]
    columns = [i for i, info in source.colinfo_map.items() if info.hidden or not info.width]
    spans = lambda indices: [range(index + 1, index + 2) for index in indices]
    return Sheet(source.name, bool(source.visibility), cells, spans(rows), spans(columns))


def _cell(cell: Any, position: Position, book: Any, computed: bool) -> Cell:
    import xlrd

    if cell.ctype == xlrd.XL_CELL_NUMBER:
        return number_cell(cell.value, _code(cell, book))
    if cell.ctype == xlrd.XL_CELL_DATE:
        span = duration(cell.value, _code(cell, book))
        return to_cell(_date(cell.value, book) if span is None else span)
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return to_cell(bool(cell.value))
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
    if cell.ctype == xlrd.XL_CELL_TEXT and not cell.value and not computed:
        return Uncomputed("", address(position))
    return to_cell(cell.value)


def _code(cell: Any, book: Any) -> str:
    found = book.format_map.get(book.xf_list[cell.xf_index].format_key)
    return (found and found.format_str) or ""


def _date(days: float, book: Any) -> Any:
    import xlrd

    try:
        return xlrd.xldate_as_datetime(days, book.datemode)
    except OverflowError:
        return "#VALUE!"  # one bad cell, not a bad file
