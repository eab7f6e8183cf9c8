"""Which cells of a table with doses are samples, and of what."""

from dataclasses import replace

import numpy as np

from .cells import as_text, is_missing, is_number, parse_number, says_below
from .events import LOWER_LIMIT, OUTPUT, Events, refuse
from .labels import filled_down
from .messages import option
from .split import Track
from .table import Column


def is_filled(column: Column) -> np.ndarray:
    return np.array([not is_missing(cell) for cell in column.cells])


def _is_zero(column: Column) -> np.ndarray:
    return np.array([0 in (parse_number(c, "."), parse_number(c, ",")) for c in column.cells])


def mere_doses(
    amounts: list[Track], values: list[Column], events: Events, runs: list[np.ndarray]
) -> np.ndarray:
    """The rows that an amount makes doses and no samples, as NONMEM has it where EVID is absent.

    A row stays a sample if MDV is written as 0 there. So do all rows if the amount stands beside
    every value of the dosed runs, since nothing else would be left to fit.
    """
    dosed = np.any([np.nan_to_num(track.values) != 0 for track in amounts], 0)
    filled = np.any([is_filled(column) for column in values], 0) & ~events.no_samples
    has_other_samples = any(dosed[rows].any() and (filled & ~dosed)[rows].any() for rows in runs)
    if events.column("evid") or not has_other_samples:
        return np.zeros_like(dosed)
    mdv = events.column("mdv")
    return dosed & ~is_filled(mdv) if mdv else dosed


def only_samples(column: Column, events: Events, notes: list[str]) -> Column:
    """A column of values without those that only fill the row of a dose or of another event."""
    unused = events.no_samples
    if (lost := unused & is_filled(column) & ~_is_zero(column)).any():
        more = f", and so are {lost.sum() - 1} more in that column" * int(lost.sum() > 1)
        reason, remedy = "EVID or MDV says that its row is no sample", ""
        if not events.column("evid", "mdv"):
            reason = "the row of a dose has no sample"
            remedy = " If it is one, give it a row of its own, or add a column MDV that is 0 there."
        notes.append(f"{column.cell(int(lost.argmax()))} is skipped, since {reason}{more}.{remedy}")
    return replace(column, cells=["" if out else c for c, out in zip(column.cells, unused)])


def with_stated_limits(column: Column, events: Events) -> Column:
    """Return the column with `<0.5` in place of a `BLQ`, where its row has that lower limit."""
    if (limits := events.column(*LOWER_LIMIT)) is None:
        return column
    is_stated = events.values(*LOWER_LIMIT) != 0
    rows = zip(column.cells, limits.cells, is_stated)
    cells = [
        f"<{as_text(limit)}" if has and says_below(cell) else cell for cell, limit, has in rows
    ]
    return replace(column, cells=cells)


def with_labels_of_samples(column: Column, sampled: np.ndarray) -> Column:
    """Other rows take the label of the next sample, so that they form no group of their own."""
    cells, rows = filled_down(column).cells, np.flatnonzero(sampled)
    known = {cells[row] for row in rows}
    following = rows[np.minimum(np.searchsorted(rows, np.arange(len(cells))), len(rows) - 1)]
    own = [cell if cell in known else cells[row] for cell, row in zip(cells, following)]
    return replace(column, cells=own)


def output_column(events: Events, sampled: np.ndarray) -> Column | None:
    """The column that tells several measured quantities apart, if the samples have one."""
    found = filter(None, map(events.column, (*OUTPUT, "cmt")))
    labelled = [with_labels_of_samples(column, sampled) for column in found]
    varied = [column for column in labelled if len(set(column.filled)) > 1]
    if not varied:
        return None
    names, *others = varied
    problem = f"does not say what was measured. Fill it in, or set {option('long', '')}"
    refuse(names, sampled & ~is_filled(names), problem)
    for other in others:
        first: dict = {}
        pairs = zip(names.cells, other.cells, sampled)
        odd = [is_sample and first.setdefault(a, b) != b for a, b, is_sample in pairs]
        problem = f"differs from earlier samples with the same {names}. Choose one of the columns"
        refuse(other, np.array(odd), f"{problem}, such as {option('long', other.reference)}")
    return names


def named_outputs(names: Column, values: Column) -> Column:
    """`DV1` for the label 1, since options take a bare number for that of a column."""
    cells = [values.name + as_text(cell) if is_number(cell) else cell for cell in names.cells]
    return replace(names, cells=list(cells))
