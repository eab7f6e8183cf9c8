"""Rows, columns, and how an option refers to a column."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from .cells import (
    Cell,
    Uncomputed,
    as_text,
    clean,
    is_clock,
    is_date,
    is_limit,
    is_missing,
    is_number,
)
from .messages import listed, quoted

# A column's name, or its number counted from 1.
Reference = str | int


@dataclass(frozen=True)
class Row:
    place: str  # "line 3" or "row 3"
    cells: list[Cell]
    comment: bool = False
    numbers: Sequence[int] = ()  # of the cells' columns, where a sheet's empty ones are left out

    def at(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else ""

    def __str__(self) -> str:
        content = ", ".join(as_text(cell) for cell in self.cells if cell != "")
        return f"{self.place} ({quoted(content)})"


@dataclass(frozen=True, eq=False)
class Column:
    number: int
    heading: str
    name: str
    unit: str
    cells: list[Cell]
    places: list[str]
    follows_gap: bool = False  # an empty column sets it apart from those to its left
    uncomputed: tuple[str, Uncomputed] | None = None  # the first such formula, after its place

    @cached_property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if not is_missing(cell)]

    @cached_property
    def kind(self) -> str:
        """What at least half of the cells are. The others are bad cells."""
        if not self.filled:
            return "empty"
        tests: dict[str, Callable] = {"number": is_number, "clock": is_clock, "date": is_date}
        sample = self.filled[:: 1 + len(self.filled) // 500]
        kinds = (kind for kind, test in tests.items() if 2 * sum(map(test, sample)) >= len(sample))
        # Without one plain number, `<65` and `>=65` are the labels of classes.
        is_censored = lambda: (
            any(map(is_number, self.filled))
            and all(is_number(cell) or is_limit(cell) for cell in self.filled)
        )
        return next(kinds, None) or ("number" if is_censored() else "text")

    @property
    def reference(self) -> Reference:
        return self.name or self.number

    def __str__(self) -> str:
        return repr(self.reference)

    def cell(self, row: int) -> str:
        """The start of a message about one cell."""
        return f"{self.places[row]}, column {self}: {quoted(self.cells[row])}"

    def check_computed(self, otherwise: str = "") -> None:
        """Call this once the column is known to be used."""
        if self.uncomputed:
            place, formula = self.uncomputed
            raise ValueError(
                f"{place}, column {self}: {quoted(formula)} is a formula that was never computed "
                f"(cell {formula.address}). Open the file in a spreadsheet, recalculate it (in "
                f"LibreOffice with Ctrl+Shift+F9) and save it. {otherwise}".rstrip()
            )

    def within(self, rows: Iterable[int]) -> "Column":
        """Return the column with only these rows."""
        cells, places = ([own[row] for row in rows] for own in (self.cells, self.places))
        return replace(self, cells=cells, places=places)

    def renamed(self, name: str) -> "Column":
        return replace(self, name=name)


def matching(columns: Sequence[Column], reference: Reference) -> list[Column]:
    """The columns with this name, else this heading, else this name in any case, else number."""
    text = clean(str(reference))
    keys: list[Callable[[Column], bool]] = [
        lambda column: column.name == text,
        lambda column: column.heading == text,
        lambda column: column.name.casefold() == text.casefold(),
        lambda column: str(column.number) == text,
    ]
    return next((found for key in keys if (found := list(filter(key, columns)))), [])


def unique_reference(column: Column, columns: Sequence[Column]) -> Reference:
    return column.reference if len(matching(columns, column.reference)) == 1 else column.number


def find_all(columns: Sequence[Column], reference: Reference, asker: str) -> list[Column]:
    found = matching(columns, reference)
    if not found:
        raise ValueError(
            f"the option {asker} names {reference!r}, which is not among the columns "
            f"{listed(columns, 30)}. Give a name, or a number counted from 1."
        )
    return found


def find(columns: Sequence[Column], reference: Reference, asker: str) -> Column:
    found = find_all(columns, reference, asker)
    if len(found) > 1:
        raise ValueError(
            f"the option {asker} names {reference!r}, which fits columns "
            f"{listed(column.number for column in found)}. Give the column's number instead."
        )
    return found[0]


def as_list(value: Any) -> list:
    """An option that takes one item or several."""
    if value is None:
        return []
    return [value] if isinstance(value, str | int | float) else list(value)
