"""Columns that sort the rows into groups: runs, or the components of a long table."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from .cells import as_text, folded
from .headings import unescape
from .messages import listed, option
from .table import Column

_RUN = re.compile("run|trial|experiment|trajectory")
_REPLICATE = re.compile("rep|replicate|replication|repeat")
_SUBJECT = re.compile("id|subject|patient")
_IDENTIFIER = re.compile(f"{_RUN.pattern}|{_REPLICATE.pattern}|{_SUBJECT.pattern}|batch|well")
_COMPONENT = re.compile("variable|var|name|species|component|quantity|analyte|observable|key")


def _is_called(column: Column, pattern: re.Pattern) -> bool:
    return bool(pattern.fullmatch(re.sub("[ _.](id|no|nr|number|name)$", "", folded(column.name))))


def is_identifier(column: Column) -> bool:
    """Whether the name says that the whole numbers in a column are labels, not measurements."""
    fractions = (re.search(r"[.,]\d*[1-9]", as_text(cell)) for cell in column.filled)
    return _is_called(column, _IDENTIFIER) and not any(fractions)


def labels(column: Column, notes: list[str]) -> list[str]:
    """The text in each row. An empty cell repeats the one above, as under a merged cell."""
    texts = [unescape(as_text(cell)).replace("`", "'") for cell in filled_down(column).cells]
    if not texts[0]:
        raise ValueError(f"{column.places[0]} has no label in column {column}.")
    if "" in column.cells:
        place = column.places[column.cells.index("")]
        notes.append(f"empty cells in column {column}, as in {place}, repeat the label above.")
    spellings: dict[str, str] = {}
    for text in dict.fromkeys(texts):
        first = spellings.setdefault(folded(text).rstrip("."), text)
        if first != text and len(text) > 2:
            notes.append(f"{first!r} and {text!r} in column {column} count as different labels.")
    return texts


def filled_down(column: Column) -> Column:
    cells = accumulate(column.cells, lambda above, cell: above if cell == "" else cell)
    return replace(column, cells=list(cells))


def groups(keys: Sequence[Hashable]) -> dict:
    """The rows with each key, in order of appearance."""
    rows: dict[Hashable, list[int]] = {}
    for row, key in enumerate(keys):
        rows.setdefault(key, []).append(row)
    return {key: np.array(found) for key, found in rows.items()}


def _keys(column: Column) -> list[str]:
    return labels(column, []) if column.cells[0] != "" else [""] * len(column.cells)


def _forms_series(column: Column, ts: np.ndarray) -> bool:
    """Whether there are several labels, most of them at several times."""
    counts = [len(set(ts[rows])) for rows in groups(_keys(column)).values()]
    return len(counts) > 1 and float(np.median(counts)) > 1


def guess_run(columns: list[Column], ts: np.ndarray, has_doses: bool) -> list[Column]:
    """Subjects may be replicates, unless each has doses of its own."""
    subjects = [c for c in columns if has_doses and _is_called(c, _SUBJECT)]
    named = [c for c in columns if _is_called(c, _RUN) and _forms_series(c, ts)]
    return [c for c in columns if c in named or (c in subjects and len(set(_keys(c))) > 1)]


def guess_long(columns: list[Column], ts: np.ndarray) -> list[Column]:
    """The columns of names and of values, if the table has just one of each."""
    numeric = [c for c in columns if c.kind == "number" and not is_identifier(c)]
    named = [c for c in columns if c.kind == "text" and _is_called(c, _COMPONENT)]
    if len(numeric) == len(named) == 1 and _forms_series(named[0], ts):
        return [named[0], numeric[0]]
    return []


def _is_condition(column: Column, columns: list[Column], ts: np.ndarray) -> bool:
    """Whether a few numbers, such as doses, each label rows over most of the time."""
    others = [c for c in columns if c.kind == "number" and c is not column]
    if column.kind != "number" or not others or len(set(column.cells)) > len(ts) / 2:
        return False
    spans = [
        np.ptp(times) for rows in groups(_keys(column)).values() if len(times := _known(ts[rows]))
    ]
    return len(spans) > 1 and min(spans) >= 0.25 * np.ptp(_known(ts)) > 0


def _is_design(column: Column, columns: list[Column], ts: np.ndarray) -> bool:
    """Whether it is a condition of which the fullest times have every level, unlike a count."""
    if not _is_condition(column, columns, ts):
        return False
    keys = np.array(_keys(column))
    at_once = [keys[rows] for rows in groups(np.nan_to_num(ts).tolist()).values()]
    most, levels = max(map(len, at_once)), len(set(keys))
    complete = [len(set(own)) == levels for own in at_once if len(own) == most]
    return bool(np.mean(complete) > 0.9)


def _known(ts: np.ndarray) -> np.ndarray:
    return ts[~np.isnan(ts)]


def note_interleaved(columns: list[Column], ts: np.ndarray, notes: list[str]) -> None:
    """Runs whose times never coincide show only in a column that keeps switching."""
    if len(set(ts)) < 0.7 * len(ts):
        return
    for column in columns:
        switches = sum(a != b for a, b in zip(column.cells, column.cells[1:]))
        few = len(set(column.cells)) <= min(len(ts) / 4, 12)
        if few and switches > 0.6 * len(ts) and _is_condition(column, columns, ts):
            notes.append(
                f"column {column} switches between a few values, yet is read as a component. If "
                f"it names runs, set {option('run', column.reference)}."
            )


def check_replicates(
    columns: list[Column], components: list[Column], ts: np.ndarray, keys: Sequence[Hashable]
) -> None:
    """Refuse to pool rows of equal time and key if a column of labels tells them apart."""
    points = list(zip(keys, np.nan_to_num(ts)))
    distinct = len(set(points))
    found = [
        column
        for column in columns
        if (column.kind == "text" or is_identifier(column) or _is_design(column, columns, ts))
        and not (_is_called(column, _REPLICATE) or column in components)
        and len(set(zip(points, _keys(column)))) > 1.2 * distinct
        and _forms_series(column, ts)
    ]
    if not found:
        return
    column = found[0]
    long = f"; if components, {option('long', column.reference)}" * (column.kind == "text")
    raise ValueError(
        f"times repeat, with different labels in column {column} "
        f"({listed(map(repr, dict.fromkeys(_keys(column))), 4)}). If these name runs, set "
        f"{option('run', column.reference)}{long}. "
        f"If the rows are replicates, set {option('run', '')}."
    )
