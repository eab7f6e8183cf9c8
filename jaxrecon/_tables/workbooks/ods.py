"""The sheets of an ods workbook, from its XML."""

import io
import re
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from itertools import product
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from zipfile import ZipFile

from ..cells import Cell, Uncomputed, clean, to_cell
from .formats import number_cell
from .sheet import MOST_COLUMNS, PasswordError, Position, Sheet, address, check_copies

_OFFICE, _TABLE, _TEXT, _STYLE, _NUMBER = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "table", "text", "style", "datastyle")
)
_MANIFEST = "META-INF/manifest.xml"
_DURATION = re.compile(r"(-)?P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")
_ERROR = re.compile(r"#[A-Z].*|Err:\d+")
_VALUES = ("value", "date-value", "time-value", "boolean-value", "string-value")


class _Block(NamedTuple):
    """A cell with content, and the rows and columns over which it is repeated."""

    rows: range
    columns: range
    cell: Element
    line: Element


def is_open_document(content: bytes) -> bool:
    return b"vnd.oasis.opendocument" in content[:200] or _MANIFEST.encode() in content


def sheets(content: bytes) -> list[Sheet]:
    with ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        if _MANIFEST in names and b"encryption-data" in archive.read(_MANIFEST):
            raise PasswordError
        parts = ["styles.xml"] * ("styles.xml" in names) + ["content.xml"]
        roots = [ElementTree.fromstring(archive.read(part)) for part in parts]
    body = roots[-1].find(f"{_OFFICE}body/{_OFFICE}spreadsheet")
    if body is None:
        raise ValueError("it has no sheets")
    tables = body.findall(f"{_TABLE}table")
    blocks = (block for table in tables for block in _blocks(table))
    check_copies(sum(len(block.rows) * len(block.columns) - 1 for block in blocks))
    codes = _format_codes(roots)
    hidden = {
        style.get(f"{_STYLE}name")
        for style in roots[-1].iter(f"{_STYLE}style")
        if style.find(f"*[@{_TABLE}display='false']") is not None
    }
    return [_sheet(table, table.get(f"{_TABLE}style-name") in hidden, codes) for table in tables]


def _format_codes(roots: list[Element]) -> dict[str | None, str]:
    """For each style of cells that shows a percent sign, a number format that does the same."""
    named = lambda tag: {e.get(f"{_STYLE}name"): e for root in roots for e in root.iter(tag)}
    formats = dict.fromkeys(named(f"{_NUMBER}percentage-style"), "0%")
    for name, style in named(f"{_NUMBER}number-style").items():
        if "".join(e.text or "" for e in style.iterfind(f"{_NUMBER}text")).strip() == "%":
            formats[name] = '0"%"'
    styles = named(f"{_STYLE}style")

    def code(name: str | None) -> str:
        if name not in styles:
            return ""
        own = styles[name].get(f"{_STYLE}data-style-name")
        return formats.get(own, "") if own else code(styles[name].get(f"{_STYLE}parent-style-name"))

    return {name: code(name) for name in styles if name}


def _spans(elements: Iterable[Element], what: str) -> Iterator[tuple[range, Element]]:
    """The rows or columns, counted from 1, that each element stands for."""
    start = 1
    for element in elements:
        stop = start + max(int(element.get(f"{_TABLE}number-{what}-repeated", 1)), 1)
        yield range(start, stop), element
        start = stop


def _blocks(table: Element) -> Iterator[_Block]:
    for rows, line in _spans(table.iter(f"{_TABLE}table-row"), "rows"):
        for columns, cell in _spans(line, "columns"):
            if cell.tag == f"{_TABLE}table-cell" and (_has_content(cell) or _formula(cell)):
                yield _Block(rows, columns, cell, line)


def _is_hidden(element: Element) -> bool:
    return element.get(f"{_TABLE}visibility", "visible") != "visible"


def _sheet(table: Element, hidden: bool, codes: dict[str | None, str]) -> Sheet:
    sheet = Sheet(table.get(f"{_TABLE}name", ""), hidden)
    default = f"{_TABLE}default-cell-style-name"
    column_styles: dict[int, str | None] = {}
    for columns, element in _spans(table.iter(f"{_TABLE}table-column"), "columns"):
        real = range(columns.start, min(columns.stop, MOST_COLUMNS + 1))
        column_styles |= dict.fromkeys(real, element.get(default))
        if _is_hidden(element):
            sheet.hidden_columns.append(columns)
    for rows, line in _spans(table.iter(f"{_TABLE}table-row"), "rows"):
        if _is_hidden(line):
            sheet.hidden_rows.append(rows)
    for rows, columns, cell, line in _blocks(table):
        style = cell.get(f"{_TABLE}style-name") or line.get(default)
        for position in product(rows, columns):
            code = codes.get(style or column_styles.get(position[1]), "")
            sheet.cells[position] = _cell(cell, position, code)
    return sheet


def _formula(cell: Element) -> str:
    return re.sub(r"^\w*:?=", "", cell.get(f"{_TABLE}formula", ""))


def _has_content(cell: Element) -> bool:
    stored = any(_OFFICE + key in cell.attrib for key in _VALUES)
    return stored or cell.find(f"{_TEXT}p") is not None


def _cell(cell: Element, position: Position, code: str) -> Cell:
    if not _has_content(cell):
        return Uncomputed(_formula(cell), address(position))
    stored = lambda key: cell.get(_OFFICE + key, "")
    kind = stored("value-type")
    shown = clean(" ".join(map(_text, cell.iterfind(f"{_TEXT}p"))))
    if _ERROR.fullmatch(shown):  # an error may be stored as the number 0
        return shown
    if kind in ("float", "percentage", "currency") and stored("value"):
        return number_cell(float(stored("value")), "0%" if kind == "percentage" else code)
    if kind == "date":
        return to_cell(_date(stored("date-value")))
    if kind == "time":
        return to_cell(_duration(stored("time-value")))
    if kind == "boolean":
        return to_cell(stored("boolean-value").lower() in ("true", "1"))
    return clean(stored("string-value")) or shown


def _text(element: Element) -> str:
    if element.tag in (f"{_TEXT}s", f"{_TEXT}tab", f"{_TEXT}line-break"):
        return " "
    return (element.text or "") + "".join(_text(child) + (child.tail or "") for child in element)


def _date(text: str) -> datetime | str:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        return text  # one bad cell, not a bad file


def _duration(text: str) -> timedelta | str:
    match = _DURATION.fullmatch(text)
    if not match:
        return text
    days, hours, minutes, seconds = (float(part or 0) for part in match.groups()[1:])
    span = timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
    return -span if match[1] else span
