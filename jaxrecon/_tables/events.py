"""The columns that say what each row of a table with doses is, as NONMEM and Monolix name them."""

from collections.abc import Sequence

import numpy as np

from .cells import folded, is_missing, parse_number
from .messages import option
from .numbers import NumberReader
from .table import Column

COMPARTMENT = "cmt", "adm"
OUTPUT = "dvid", "ytype"
BELOW = "blq", "bql", "bloq"
LOWER_LIMIT = "lloq", "loq"

DURATION = "dur", "tinf"

IF_MEASURED = f". If the column is a measurement, list it with {option('columns', 'NAMES')}"
# Why a LIMIT is refused.
TWO_SIDED = "bounds a censored value on both sides, but only one can be kept. Remove the column"
# Why a negative CMT is refused.
_SWITCHED_OFF = (
    "empties a compartment and switches it off, which no dose can do. For what is collected "
    "between samples, as urine is, remove these rows and observe integral(…) of its inflow"
)
# What a number other than 0 means in the columns that cannot be honoured.
_REFUSED = {
    "limit": TWO_SIDED,
    "ignore": "marks a row to be left out. Remove the row",
}
_NAMES = {"evid", "mdv", "addl", "ii", "ss", "rate", "cens"}
_NAMES |= {*DURATION, *COMPARTMENT, *OUTPUT, *BELOW, *LOWER_LIMIT}


def is_bookkeeping(column: Column) -> bool:
    return folded(column.name) in {*_NAMES, *_REFUSED} or _is_comment_flag(column)


def _is_comment_flag(column: Column) -> bool:
    return column.name == "C" and set(column.filled) <= {"C"}


def refuse(column: Column | None, faulty: np.ndarray, problem: str) -> None:
    """Raise for the first of the faulty rows."""
    if column and faulty.any():
        raise ValueError(f"{column.cell(int(faulty.argmax()))} {problem}.")


def dose_hint(columns: list[Column]) -> str:
    """For a table that seems to have rows of doses; else empty."""
    for column in columns:
        sparse = sum(is_missing(c) or c in ("0", 0.0) for c in column.cells) > len(column.cells) / 2
        if folded(column.name) in ("amt", "amount", "dose") and column.kind == "number" and sparse:
            example = option("doses", {"COMPONENT": column.reference})
            return f"If column {column} holds doses, set {example}."
    return ""


class Events:
    """The bookkeeping columns. What they ask for and cannot be done is refused here."""

    def __init__(
        self, columns: list[Column], runs: Sequence[np.ndarray], numbers: NumberReader
    ) -> None:
        self._columns = {folded(column.name): column for column in columns}
        self._numbers, self._length = numbers, sum(map(len, runs))
        for column in columns:
            if (other := self._columns[folded(column.name)]) is not column:
                raise ValueError(
                    f"columns {column.number} and {other.number} are both called {column}. "
                    "Remove one."
                )
        if flag := self.column("c"):
            refuse(flag, np.array([c == "C" for c in flag.cells]), _REFUSED["ignore"])
        for name, problem in _REFUSED.items():
            refuse(self.column(name), self.values(name) != 0, problem + IF_MEASURED)
        if cmt := self.column("cmt"):
            places = np.array([parse_number(cell, ".") or 0 for cell in cmt.cells])
            refuse(cmt, places < 0, _SWITCHED_OFF)
        evid = self.values("evid")
        self.doses = _dose_events(self.column("evid"), evid)
        self.resets = np.isin(evid, (3, 4))
        self.resets[[rows[0] for rows in runs]] = False  # there is nothing to reset yet
        self.no_samples = (evid != 0) | (self.values("mdv") != 0)
        self.sides = np.where(self.no_samples, 0, self._sides())

    def rule_out_samples(self, rows: np.ndarray) -> None:
        """Treat these rows as if MDV said that they have no sample."""
        self.no_samples, self.sides = self.no_samples | rows, np.where(rows, 0, self.sides)

    def column(self, *names: str) -> Column | None:
        return next(filter(None, map(self._columns.get, names)), None)

    def values(self, *names: str) -> np.ndarray:
        """An empty cell is 0, and so is a column that the table lacks."""
        column = self.column(*names)
        return np.nan_to_num(self._numbers(column)) if column else np.zeros(self._length)

    def _sides(self) -> np.ndarray:
        """As `Series.censored` has them."""
        cens, below = self.values("cens"), self.values(*BELOW)
        refuse(self.column("cens"), ~np.isin(cens, (-1, 0, 1)), "must be 1 (below), -1 or 0")
        refuse(self.column(*BELOW), ~np.isin(below, (0, 1)), "must be 1 (below the limit) or 0")
        return -np.where(cens != 0, cens, below)


def _dose_events(column: Column | None, evid: np.ndarray) -> np.ndarray:
    # nlmixr writes a dose into compartment n as n01, and adds 10000 for an infusion.
    refuse(column, evid > 10_000, "codes an infusion. Write 1, with the amount and a column RATE")
    doses = (evid == 4) | ((evid > 0) & (evid % 100 == 1))
    problem = "is an unknown event. Write 0 for a sample, 1 for a dose, or 3 for a reset"
    refuse(column, ~doses & ~np.isin(evid, (0, 2, 3)), problem)
    return doses
