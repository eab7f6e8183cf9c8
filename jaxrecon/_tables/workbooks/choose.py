"""Open a workbook, choose its sheet, and tell of what is hidden."""

import io
import warnings
from bisect import bisect_left
from zipfile import ZipFile

from ..cells import is_value
from ..messages import listed, option
from ..table import Row
from . import ods, xls, xlsx
from .sheet import LimitError, PasswordError, Sheet, letters

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# The bytes in an xlsx or ods workbook, once it is unpacked.
_LARGEST = 10**9


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _COMPOUND_FILE))


def workbook_rows(content: bytes, wanted: str | int | None, notes: list[str]) -> list[Row]:
    sheets = _sheets(content)
    sheet = _with_table(sheets, notes) if wanted is None else _named(sheets, wanted)
    _note_hidden(sheet, notes)
    return sheet.rows


def _sheets(content: bytes) -> list[Sheet]:
    if content.startswith(_COMPOUND_FILE):
        kind, read = "xls", xls.sheets
    elif ods.is_open_document(content):
        kind, read = "ods", ods.sheets
    else:
        kind, read = "xlsx", xlsx.sheets
    try:
        if content.startswith(_ZIP):
            _check_size(content)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter
            return read(content)
    except PasswordError:
        raise ValueError("this workbook has a password. Save a copy without one.") from None
    except (ImportError, LimitError):
        raise
    except Exception as error:  # a damaged file fails in many ways
        raise ValueError(
            f"this is not a readable {kind} workbook ({error}). It is damaged, or of another "
            "kind. Save it again from a spreadsheet, as xlsx or CSV."
        ) from None


def _check_size(content: bytes) -> None:
    with ZipFile(io.BytesIO(content)) as archive:
        size = sum(part.file_size for part in archive.infolist())
    if size > _LARGEST:
        raise LimitError(
            f"this workbook unpacks to {size:,} bytes, and the limit is {_LARGEST:,}. Save the "
            "table as CSV."
        )


def _named(sheets: list[Sheet], wanted: str | int) -> Sheet:
    by_title = {sheet.title: sheet for sheet in sheets}
    by_number = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    sheet = by_title.get(str(wanted)) or by_number.get(str(wanted))
    if sheet is None:
        raise ValueError(f"there is no sheet {wanted!r}, only {_titles(sheets)}.")
    return sheet


def _with_table(sheets: list[Sheet], notes: list[str]) -> Sheet:
    """The one sheet with a table. A hidden one counts only if no other has a table."""
    used = [sheet for sheet in sheets if sheet.rows]
    if not used:
        raise ValueError("the table is empty.")
    tables = [sheet for sheet in used if _has_table(sheet.rows)] or used[:1]
    tables = [sheet for sheet in tables if not sheet.hidden] or tables
    chosen = tables[0]
    if len(tables) > 1:
        raise ValueError(
            f"the sheets {_titles(tables)} all hold tables. Choose one, such as "
            f"{option('sheet', chosen.title)}."
        )
    others = [sheet for sheet in used if sheet is not chosen]
    if shown := [sheet for sheet in others if not sheet.hidden]:
        notes.append(f"read sheet {chosen.title!r}, and skipped {_titles(shown)}: no table there.")
    if hidden := [sheet for sheet in others if sheet.hidden]:
        notes.append(
            f"skipped hidden sheets: {_titles(hidden)}. To read one, set "
            f"{option('sheet', hidden[0].title)}."
        )
    return chosen


def _has_table(rows: list[Row]) -> bool:
    return sum(sum(map(is_value, row.cells)) > 1 for row in rows[:500]) > 1


def _titles(sheets: list[Sheet]) -> str:
    return listed(repr(sheet.title) for sheet in sheets)


def _note_hidden(sheet: Sheet, notes: list[str]) -> None:
    if sheet.hidden:
        notes.append(f"read sheet {sheet.title!r}, which is hidden.")
    if rows := _within({row for row, _ in sheet.filled}, sheet.hidden_rows):
        notes.append(
            f"hidden rows are read like the others: {listed(rows)}. To leave them out, delete them."
        )
    if columns := _within({column for _, column in sheet.filled}, sheet.hidden_columns):
        notes.append(
            f"hidden columns are read like the others: {listed(map(letters, columns))}. To leave "
            f"them out, list the components with {option('columns', 'NAMES')}."
        )


def _within(numbers: set[int], spans: list[range]) -> list[int]:
    ordered = sorted(numbers)
    inside = lambda span: ordered[
        bisect_left(ordered, span.start) : bisect_left(ordered, span.stop)
    ]
    return sorted({number for span in spans for number in inside(span)})
