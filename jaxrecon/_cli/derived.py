"""`--derive "R0 = beta/gamma"`: a row for each quantity, in the text, in JSON and in CSV."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._data.series import in_run
from .._model.model import Model, structure_of
from .._report.formatting import Table, aligned, error_text, number, to_error
from .._report.unknowns import LEVEL, labels_in
from .._results.quantities import Derived, formula_in
from .._system.expression import symbols


class Row(NamedTuple):
    name: str
    formula: str
    estimate: float
    stderr: float
    lower: float
    upper: float


def check(formulas: Mapping[str, str] | None, model: Model) -> None:
    """Refuse a formula that the model cannot give, and a name that would be taken for another."""
    for name, text in (formulas or {}).items():
        formula_in(text, model)
        if name in (*model.parameters, *model.names):
            raise ValueError(f"--derive calls a quantity {name!r}, which the model has already.")


def rows_of(
    result: Any, formulas: Mapping[str, str] | None, derive: Callable[..., Derived]
) -> tuple[list[Row], list[str]]:
    """Return the rows and their caveats. A quantity that belongs to a run has a row for each."""
    if not formulas or not np.isfinite(result.rms):
        return [], []
    model, labels, rows, caveats = result.model, labels_in(result), [], []
    own = {*structure_of(model).per_run, *(f"{name}(0)" for name in model.names)}
    for name, text in formulas.items():
        try:  # a discovered model may lack what the formula needs, and must not be lost for that
            runs = range(len(labels)) if symbols(formula_in(text, model)) & own else [None]
            with warnings.catch_warnings(record=True, action="always") as caught:
                found = [derive(text, LEVEL, run=run) for run in runs]
        except ValueError as error:
            caveats.append(f"{name} could not be derived. {error}")
            continue
        called = lambda run, name=name: name if run is None else in_run(name, run, labels)
        rows += [Row(called(run), text, *map(float, x)) for run, x in zip(runs, found)]
        caveats += [f"{name}: {x.message}" for x in caught or ()]
    return rows, caveats


def as_text(rows: list[Row], method: str) -> list[str]:
    def cells(row: Row) -> tuple[str, ...]:
        label, value, error = f"{row.name} = {row.formula}", row.estimate, row.stderr
        ends = " to ".join(to_error(end, error) for end in (row.lower, row.upper))
        if 0 < error < np.inf:
            return label, to_error(value, error), error_text(value, error), ends
        return label, number(value, 6), "unidentified" if error > 0 else "", ends * (error > 0)

    interval = "95 % profile interval" if method == "profile" else "95 % interval"
    heads = ("median", "std. deviation") if method == "posterior" else ("estimate", "std. error")
    table = Table(("derived", *heads, interval), list(map(cells, rows)))
    return [aligned(table)] * bool(rows)


def as_cells(rows: list[Row]) -> dict[str, float]:
    fields = {"estimate": "derived", "stderr": "stderr", "lower": "lower", "upper": "upper"}
    return {f"{head}({row.name})": getattr(row, x) for row in rows for x, head in fields.items()}
