"""The parameter table: what is estimated, on which scale, within which bounds and priors."""

import math
from typing import Any, NamedTuple

from .._model.parameter import Parameter
from .._problem.densities import Density, Shape
from .files import cell, cells

_SHAPES = {"normal": Shape.NORMAL, "laplace": Shape.LAPLACE, "uniform": Shape.UNIFORM}


class Estimated(NamedTuple):
    parameter: Parameter
    prior: Density
    start: Density


def read_parameter_table(table: Any) -> tuple[dict[str, Estimated], dict[str, float]]:
    """The parameters that are estimated, and the values of the others, all in natural units."""
    estimated, held = {}, {}
    for name, row in table.iterrows():
        try:
            if float(row["estimate"]):
                estimated[name] = _estimated(row)
            elif isinstance(value := cell(row.get("nominalValue")), float):
                held[name] = value
            else:
                raise ValueError("it is not estimated, and so needs a nominalValue")
        except ValueError as error:
            raise ValueError(f"Parameter {name!r} of the parameter table: {error}.") from None
    return estimated, held


def _estimated(row: Any) -> Estimated:
    lower, upper = float(row["lowerBound"]), float(row["upperBound"])
    prior, is_log = _density(row, "objective"), row["parameterScale"] != "lin"
    if prior.shape == Shape.UNIFORM:  # which is no more than bounds
        ends = prior.centre - prior.spread, prior.centre + prior.spread
        low, high = map(math.exp, ends) if prior.of_logarithm else ends
        lower, upper, prior = max(lower, low), min(upper, high), Density()
    if prior.of_logarithm and not is_log:
        lower = max(lower, math.ulp(0) ** 0.5)
    if lower > upper:
        raise ValueError("its prior and its bounds leave no value")
    value = cell(row.get("nominalValue"))
    if value is None:
        value = math.sqrt(lower * upper) if is_log else (lower + upper) / 2
    if isinstance(value, str) or not math.isfinite(value):
        raise ValueError("it needs a finite number for its nominalValue, or else finite bounds")
    parameter = Parameter(value, log=is_log, bounds=(lower, upper))
    start = _density(row, "initialization")
    return Estimated(parameter, prior, start if start.shape or is_log else Density(Shape.EVEN))


def _density(row: Any, purpose: str) -> Density:
    kind, numbers = (
        cell(row.get(f"{purpose}PriorType")),
        cells(row.get(f"{purpose}PriorParameters")),
    )
    kind = str(kind or "parameterScaleUniform")
    shape = _SHAPES[kind.removeprefix("parameterScale").removeprefix("log").lower()]
    if shape == Shape.UNIFORM and not numbers:
        if kind == "uniform" and purpose == "initialization":
            numbers = row["lowerBound"], row["upperBound"]
        else:
            return Density()
    if len(numbers) != 2 or not all(isinstance(x, float | int) for x in numbers):
        raise ValueError(f"its {kind} prior needs two numbers, as in 0;1")
    scale = row["parameterScale"] if kind.startswith("parameterScale") else "lin"
    centre, spread = (float(x) * (math.log(10) if scale == "log10" else 1) for x in numbers)  # type: ignore[arg-type]
    if shape == Shape.UNIFORM:
        centre, spread = (centre + spread) / 2, (spread - centre) / 2
    if not (math.isfinite(centre) and 0 < spread < math.inf):
        raise ValueError(f"its {kind} prior needs a finite centre and a positive, finite width")
    has_jacobian = kind.startswith("log")
    return Density(shape, centre, spread, has_jacobian or scale != "lin", has_jacobian)
