"""A sheet, whatever the format that it came from."""

from dataclasses import dataclass, field
from functools import cached_property

from ..cells import Cell
from ..table import Row

# The row and the column, both counted from 1.
Position = tuple[int, int]


# The rows of a sheet, as far as any spreadsheet has them.
MOST_ROWS = 2**24
# The columns of a sheet, from A to XFD.
MOST_COLUMNS = 2**14
# The rows with content times the columns with content, in one sheet.
_MOST_CELLS = 50_000_000
# The cells that a file fills by saying that one cell stands for many.
_MOST_COPIES = 1_000_000


class LimitError(ValueError):
    """The workbook is beyond one of the stated limits."""


def check_copies(count: int) -> None:
    """Refuse a few bytes that would fill a vast range, before they are written out."""
    if count > _MOST_COPIES:
        raise LimitError(
            f"this workbook repeats cells {count:,} times, and the limit is {_MOST_COPIES:,}. "
            "Delete what is filled in beyond the table, or save the table as CSV."
        )


class PasswordError(Exception):
    """The workbook is encrypted."""


@dataclass
class Sheet:
    title: str
    hidden: bool = False
    cells: dict[Position, Cell] = field(default_factory=dict)
    # Ranges, since a file may hide a million empty rows at a stroke.
    hidden_rows: list[range] = field(default_factory=list)
    hidden_columns: list[range] = field(default_factory=list)

    @cached_property
    def filled(self) -> list[Position]:
        return [position for position, cell in self.cells.items() if cell != ""]

    @cached_property
    def rows(self) -> list[Row]:
        """The rows that are not empty, all of one length. A gap of empty columns shrinks to one."""
        rows, used = sorted({row for row, _ in self.filled}), {column for _, column in self.filled}
        if len(rows) * len(used) > _MOST_CELLS:
            raise LimitError(
                f"sheet {self.title!r} has {len(rows):,} rows by {len(used):,} columns with "
                f"content, and the limit is {_MOST_CELLS:,} cells."
            )
        columns = sorted(used | {column - 1 for column in used if column > 1})
        cells = lambda row: [self.cells.get((row, column), "") for column in columns]
        return [Row(f"row {row}", cells(row), numbers=columns) for row in rows]


def letters(column: int) -> str:
    """Column 28 as AB."""
    before, last = divmod(column - 1, 26)
    return (letters(before) if before else "") + chr(ord("A") + last)


def address(position: Position) -> str:
    return f"{letters(position[1])}{position[0]}"
