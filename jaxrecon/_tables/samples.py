"""Which cells of a table with doses are samples, and of what."""

from dataclasses import replace

import numpy as np

from .cells import as_text, is_missing, is_number, parse_number
from .events import OUTPUT, Events, refuse
from .labels import filled_down
from .messages import option
from .split import Track
from .table import Column


def is_filled(column: Column) -> np.ndarray:
    return np.array([not is_missing(cell) for cell in column.cells])


def _is_zero(column: Column) -> np.ndarray:
    return np.array([0 in (parse_number(c, "."), parse_number(c, ",")) for c in column.cells])


def only_samples(
    column: Column, amounts: list[Track], events: Events, runs: list[np.ndarray], notes: list[str]
) -> Column:
    """A column of values without those that only fill the row of a dose or of another event."""
    filled, zero = is_filled(column), _is_zero(column)
    unused = events.no_samples
    if (lost := unused & filled & ~zero).any():
        more = f", and so are {lost.sum() - 1} more in that column" * int(lost.sum() > 1)
        notes.append(
            f"{column.cell(int(lost.argmax()))} is skipped, since EVID or MDV says that its row "
            f"is no sample{more}."
        )
    dosed = np.any([np.nan_to_num(track.values) != 0 for track in amounts], 0) & filled
    if not events.column("evid", "mdv"):
        unused = _placeholders(column, dosed, amounts[0].ts, runs, notes)
    return replace(column, cells=["" if out else c for c, out in zip(column.cells, unused)])


def _placeholders(
    column: Column, dosed: np.ndarray, ts: np.ndarray, runs: list[np.ndarray], notes: list[str]
) -> np.ndarray:
    """Where nothing marks them, the zeros in the rows of doses, if those have no other value."""
    zero = dosed & _is_zero(column)
    # Zero is a likely value before the first dose, unless another row has that sample.
    starts = (rows[ts[rows] == np.fmin.reduce(ts[rows])] for rows in runs)
    unlikely = zero & ~np.isin(np.arange(len(ts)), [own[0] for own in starts if len(own) == 1])
    is_uniform = zero[dosed].all()
    if is_uniform and unlikely.any():
        notes.append(
            f"{column.cell(int(zero.argmax()))} is skipped, since all rows of doses have 0 there. "
            "If these are samples, add a column MDV that is 0 in their rows."
        )
        return zero
    if (doubtful := zero if is_uniform else unlikely).any():
        notes.append(
            f"{column.cell(int(doubtful.argmax()))} is read as a sample. If it only fills the row "
            "of a dose, leave such cells empty."
        )
    return np.zeros_like(zero)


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
