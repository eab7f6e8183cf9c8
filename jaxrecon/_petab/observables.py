"""The observables as columns of data.

One that is measured with different overrides, such as a scale for each gel, gives several columns.
"""

import math
import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from .._problem.continuous import Laplace, LogLaplace, LogNormal, Normal
from .._problem.noise_models import NoiseModel
from .._system.algebra import number
from .._system.expression import Expression, Number, Symbol, substitute
from .files import cell, cells
from .formulas import read_formula

_DISTRIBUTIONS = {"normal": (Normal(), LogNormal()), "laplace": (Laplace(), LogLaplace())}
# This is the time in a formula that is measured at a steady state.
_FOREVER = Number(1e30)


class Column(NamedTuple):
    observable: str
    formula: Expression
    spread: Expression | None  # None where the noise is given by numbers
    noise: NoiseModel


class Reading(NamedTuple):
    """How one row of the measurement table is compared with the model."""

    column: Column
    sigma: float  # the spread, or the factor on the column's formula for it


def read_rows(measurements: Any, observables: Any, value: Callable) -> list[Reading]:
    """`value` says what a name stands for, unless it is a placeholder or an observable."""
    known: dict[tuple, Reading] = {}
    readings = []
    for line, row in enumerate(measurements.to_dict("records"), 1):
        overrides = cells(row.get("observableParameters")), cells(row.get("noiseParameters"))
        key = row["observableId"], *overrides, cell(row["time"]) == math.inf
        try:
            if key not in known:
                known[key] = _reading(observables, value, *key)
        except ValueError as error:
            raise ValueError(
                f"Observable {key[0]!r}, in row {line} of the measurement table: "
                f"{str(error).rstrip('.')}."
            ) from None
        readings.append(known[key])
    return readings


def column_names(readings: list[Reading]) -> dict[Column, str]:
    """The observable's id, with a number if it has several columns."""
    columns = dict.fromkeys(reading.column for reading in readings)
    counts, so_far = Counter(column.observable for column in columns), Counter()
    names = {}
    for column in columns:
        so_far[name := column.observable] += 1
        names[column] = name if counts[name] == 1 else f"{name} #{so_far[name]}"
    return names


def _reading(
    observables: Any, value: Callable, name: str, own: tuple, of_noise: tuple, is_steady: bool
) -> Reading:
    row = observables.loc[name]

    def meaning(symbol: str) -> Expression:
        found = re.fullmatch(rf"(observable|noise)Parameter([1-9]\d*)_{re.escape(name)}", symbol)
        if not found:
            return value(symbol)
        overrides, place = own if found[1] == "observable" else of_noise, int(found[2]) - 1
        if place >= len(overrides) or overrides[place] is None:
            raise ValueError(f"nothing is given for {symbol!r}")
        entry = overrides[place]
        return value(entry) if isinstance(entry, str) else number(entry)

    def in_noise(symbol: str) -> Expression:
        if symbol in observables.index:
            return read_formula(observables.at[symbol, "observableFormula"], meaning)
        return meaning(symbol)

    formula = read_formula(row["observableFormula"], meaning)
    spread = read_formula(row["noiseFormula"], in_noise)
    if is_steady:
        formula, spread = (substitute(x, {Symbol("t"): _FOREVER}) for x in (formula, spread))
    scale, kind = cell(row.get("observableTransformation"), "lin"), row.get("noiseDistribution")
    noise = NoiseModel(_DISTRIBUTIONS[str(cell(kind, "normal"))][scale != "lin"])
    factor = math.log(10) if scale == "log10" else 1.0
    if not isinstance(spread, Number):
        return Reading(Column(name, formula, spread, noise), factor)
    if spread.value <= 0:
        raise ValueError(f"its noise must be positive, not {spread.value:g}")
    return Reading(Column(name, formula, None, noise), factor * spread.value)
