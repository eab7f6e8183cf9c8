"""A sheet, whatever the format that it came from."""

from dataclasses import dataclass, field
from functools import cached_property

from ..cells import Cell
from ..table import Row

# The row and the column, both counted from 1.
Position = tuple[int, int]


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
        """The rows that are not empty, all of one length."""
        columns = range(1, 1 + max((column for _, column in self.filled), default=0))
        return [
            Row(f"row {row}", [self.cells.get((row, column), "") for column in columns])
            for row in sorted({row for row, _ in self.filled})
        ]


def letters(column: int) -> str:
    """Column 28 as AB."""
    before, last = divmod(column - 1, 26)
    return (letters(before) if before else "") + chr(ord("A") + last)


def address(position: Position) -> str:
    return f"{letters(position[1])}{position[0]}"
