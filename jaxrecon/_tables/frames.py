"""From a data frame to cells."""

from typing import Any

import numpy as np

from .cells import Cell, clean, to_cell
from .headings import split_unit, time_word
from .table import Row

_NARROW = {"float16": np.float16, "float32": np.float32}


def frame_rows(frame: Any, missing: set[float]) -> tuple[Row, list[Row]]:
    """The header and the rows of a pandas or polars frame. Rows count from 0, as they do there."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(frame).__mro__}
    if "pandas" in libraries and hasattr(frame, "index"):
        columns = _pandas_columns(frame.to_frame() if frame.ndim == 1 else frame)
    elif "polars" in libraries and hasattr(frame, "get_columns"):
        columns = [(c.name, _typed(c.to_list(), c.dtype)) for c in frame.get_columns()]
    else:
        raise TypeError(
            f"read_table takes a path or a pandas or polars DataFrame, not {type(frame).__name__}. "
            "For arrays, use Series(ts, ys)."
        )
    header = Row("the header", [clean(name) for name, _ in columns])
    records = zip(*(values for _, values in columns))
    stored = {kind: _rounded(missing, kind) for kind in _NARROW.values()}

    def cell(value: Any) -> Cell:
        return "" if value in stored.get(type(value), ()) else to_cell(value)

    return header, [Row(f"row {i}", list(map(cell, row))) for i, row in enumerate(records)]


def _rounded(numbers: set[float], kind: Any) -> list:
    """The numbers as a narrow type stores them, but for those that it cannot tell from zero."""
    with np.errstate(over="ignore", under="ignore"):
        return [kind(number) for number in numbers if kind(number) != 0]


def _typed(values: list, dtype: Any) -> list:
    """Give back to floats the precision that their column has."""
    kind = _NARROW.get(str(dtype).lower())
    return [kind(v) if isinstance(v, float) else v for v in values] if kind else values


def _pandas_values(values: Any) -> list:
    # NumPy sees through the nullable, sparse, categorical and Arrow types.
    return _typed(values.tolist(), np.asarray(values.dropna().array[:1]).dtype)


def _pandas_columns(frame: Any) -> list[tuple[str, list]]:
    def text(label: Any) -> str:
        parts = label if isinstance(label, tuple) else (label,)
        return " ".join(str(part) for part in parts if part is not None)

    columns = [(text(label), _pandas_values(values)) for label, values in frame.items()]
    has_time = any(time_word(split_unit(name)[0]) for name, _ in columns)
    levels = []
    for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
        counts_rows = level.dtype.kind in "iu" and (has_time or list(level) == [*range(len(level))])
        if level.name is not None or not counts_rows:
            levels.append((text(level.name), _pandas_values(level)))
    return [level for level in levels if level not in columns] + columns
