"""`read_table`: the steps from a source to `Series`, in order."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._data.series import Series
from . import constants, labels, layout, split, trials
from .events import dose_hint
from .frames import frame_rows
from .messages import TableNote
from .missing import blank_out, missing_numbers
from .replicates import pooled
from .roles import Roles
from .split import Track
from .table import Column, Reference, as_list, find
from .text import text_rows
from .workbooks import is_workbook, workbook_rows

_References = Reference | Sequence[Reference]


def read_table(
    source: Any,
    *,
    time: _References | Mapping[Reference, Reference] | None = None,
    columns: _References | None = None,
    run: _References | None = None,
    inputs: _References | Mapping[Reference, str] | None = None,
    doses: Mapping[str, Reference] | None = None,
    sigma: Mapping[Reference, Reference] | None = None,
    names: Sequence[str] | Mapping[Reference, str] | None = None,
    long: _References | None = None,
    replicates: bool | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    time_unit: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
) -> Series | list[Series]:
    """Read a table of measurements as a `Series`, or as a list of them if it has several runs.

    What is skipped or decided is told in a `UserWarning`. What is ambiguous raises a `ValueError`
    that names the option to set. Options give a column by its name, or by its number from 1.
    A measured value such as `<1.5` is read as censored.

    Args:
        source: The path of a text table (CSV, TSV, space-aligned) or of a workbook (xlsx, xls,
            ods), or a pandas or polars DataFrame.
        time: The column of times. Several serve the columns to their right, or make one date
            together. A mapping gives each component its own.
        columns: The components, in this order. By default, all columns of numbers.
        run: The column, or columns, that give each run its `label`. `""` makes all rows one run.
        inputs: Columns that are measured inputs: `["u"]` to interpolate, `{"u": "hold"}` for steps.
        doses: For a component of the model, the column of amounts that are added to it. Columns
            such as `EVID`, `RATE`, `SS` and `ADDL` and the order of the rows then mean what they do
            in NONMEM, and a column with one number for each run is a constant input. If several
            components have one column, they are the compartments of `CMT` in that order.
        sigma: For each component, its column of standard deviations.
        names: New names: `{"old": "new"}`, or a list for all columns or for those of numbers.
        long: For a table with one value per row, the column that names the component, or that and
            the column of values. `""` says that the table is not of this kind.
        replicates: Whether columns called alike, as `OD` and `OD` or `OD_1` and `OD_2`, measure one
            component. By default only those called like `OD_rep1` and `OD_rep2` do.
        sheet: The name or number of a workbook's sheet.
        encoding: The code page of a text file, such as `"cp1251"`.
        delimiter: The character between cells, or `"tab"` or `"space"`.
        decimal: The decimal mark, `"."` or `","`.
        dayfirst: Whether 01/02/2024 is in February.
        time_unit: The unit to convert times to, from `"milliseconds"` to `"years"`. For numbers
            whose header states no unit, it is only a label.
        missing: More spellings of a missing value, such as `-999`.
    """
    runs = list(labelled_runs(**locals()).values())
    return runs if len(runs) > 1 else runs[0]


def labelled_runs(source: Any, **options: Any) -> dict[str, Series]:
    """As `read_table`, by what messages call each run."""
    _check_options(options)
    with _reading(source, set()) as notes:
        return _runs_in(_columns_in(source, options, notes), options, notes)


def labelled_datasets(
    source: Any, dataset: _References, **options: Any
) -> dict[str, Callable[[], dict[str, Series]]]:
    """Split a table by the labels in the columns `dataset`, and return a reader for each part.

    Each part is read as if it were a table by itself, so that a bad one spoils no other.
    """
    _check_options(options)
    told: set[str] = set()
    with _reading(source, told) as notes:
        table = _columns_in(source, options, notes)
        keys = [find(table, reference, "dataset") for reference in as_list(dataset)]
        texts = zip(*(labels.labels(column, notes) for column in keys))
        parts = labels.groups([" / ".join(row) for row in texts])

    def read(rows: np.ndarray) -> dict[str, Series]:
        with _reading(source, told) as notes:
            return _runs_in([x.within(rows) for x in table if x not in keys], options, notes)

    return {label: functools.partial(read, rows) for label, rows in parts.items()}


def _check_options(options: Mapping[str, Any]) -> None:
    given = options.get
    if given("sigma") is not None and not isinstance(given("sigma"), Mapping):
        raise TypeError('sigma must map components to columns, such as {"x": "x_sd"}.')
    doses = {} if given("doses") is None else options["doses"]
    if not isinstance(doses, Mapping) or not all(
        isinstance(name, str) and isinstance(column, str | int) for name, column in doses.items()
    ):
        raise TypeError('doses must map components to columns, such as {"gut": "amount"}.')
    for switch in ("dayfirst", "replicates"):
        if given(switch) not in (None, True, False):
            raise TypeError(f"{switch} must be True or False, not {given(switch)!r}.")


@contextlib.contextmanager
def _reading(source: Any, told: set[str]) -> Iterator[list[str]]:
    """Collect notes, and warn of those not `told` yet. Notes and errors begin with the source."""
    origin = os.fspath(source) if isinstance(source, str | os.PathLike) else "DataFrame"
    notes: list[str] = []
    try:
        yield notes
    except ValueError as error:
        raise ValueError(f"{origin}: {error}") from None
    for note in dict.fromkeys(notes):
        if note not in told:
            warnings.warn(f"{origin}: {note}", TableNote, stacklevel=5)
    told.update(notes)


def _columns_in(source: Any, options: Mapping[str, Any], notes: list[str]) -> list[Column]:
    missing = as_list(options.get("missing"))
    if not isinstance(source, str | os.PathLike):
        return _frame_columns(source, missing)
    settings = options.get("sheet"), options.get("encoding"), options.get("delimiter")
    return _file_columns(Path(source), *settings, missing, notes)


def _runs_in(
    table: list[Column], options: Mapping[str, Any], notes: list[str]
) -> dict[str, Series]:
    given = options.get
    doses, run = given("doses") or {}, given("run")
    try:
        roles = Roles(table, given("names"), given("decimal"), given("replicates"), notes)
        time = roles.take_days(given("time"), run, given("dayfirst")) if doses else given("time")
        time_label = roles.take_time(time, given("dayfirst"), given("time_unit"))
        runs = roles.take_runs(run, bool(doses))
        choices = given("columns"), given("inputs"), given("sigma") or {}, given("long")
        if doses:
            roles.take_doses(doses, *choices)
        tracks = roles.take_tracks(*choices, pool=run == "")
        unlabelled = roles.table if run is None else None
        series = _series(tracks, roles, runs, unlabelled, time_label, notes)
    except ValueError as error:
        raise ValueError(f"{error} {'' if doses else dose_hint(table)}".strip()) from None
    if not doses and {x.column.name.lower() for x in tracks if not x.mode} & {"evid", "mdv"}:
        notes.append(
            f"EVID and MDV are components unless there are doses. {dose_hint(table)}".strip()
        )
    return series


def _file_columns(
    path: Path,
    sheet: str | int | None,
    encoding: str | None,
    delimiter: str | None,
    missing: list,
    notes: list[str],
) -> list[Column]:
    content = path.expanduser().read_bytes()
    if is_workbook(content):
        rows = workbook_rows(content, sheet, notes)
    elif sheet is not None:
        raise ValueError(f"there is no sheet {sheet!r}, since this is not a workbook.")
    else:
        rows = text_rows(content, encoding, delimiter, notes)
    header, units, body = layout.find_table(rows, notes)
    return layout.to_columns(header, units, blank_out(body, missing))


def _frame_columns(frame: Any, missing: list) -> list[Column]:
    header, body = frame_rows(frame, missing_numbers(missing))
    if not body:
        raise ValueError("the table is empty.")
    return layout.to_columns(header, None, blank_out(body, missing))


def _series(
    tracks: list[Track],
    roles: Roles,
    runs: dict[str, np.ndarray],
    table: list[Column] | None,
    time_unit: str,
    notes: list[str],
) -> dict[str, Series]:
    """`table` is given if runs may also be found where time starts again."""
    if trial := roles.trial:
        parts, doses = trials.dosed_runs(trial, tracks, runs, notes)
    else:
        parts, doses = {label: [x.within(rows) for x in tracks] for label, rows in runs.items()}, {}
    if table is not None and len(runs) == 1 and trial:
        split.refuse_restarts([track for track in parts[next(iter(runs))] if not track.mode])
    elif table is not None and len(runs) == 1:
        found = split.split_at_restarts(tracks, table, notes)
        if len(found) > 1:
            parts = {f"from {run[0].column.places[run[0].rows[0]]}": run for run in found}
    series = {}
    for label, run in zip(parts, constants.with_constants([*parts.values()], bool(trial))):
        if table is not None or len(parts) > 1:
            split.note_disorder([x for x in run if not (trial and x.mode)], notes)
        try:
            own = pooled(run), doses.get(label, {})
            series[label] = split.to_series(*own, time_unit, roles.labels.get(label))
        except ValueError as error:
            raise ValueError(f"in run {label}: {error}" if len(parts) > 1 else str(error)) from None
    return series
