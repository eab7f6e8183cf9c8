"""The numbers of a result by name, for a single result or for a batch."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._data.series import Series, first_time, in_run, labels_of
from .._data.stacking import listed_runs
from .._discovery.result import Discovery, evidence_in, law_of
from .._model.initial_time import value_of
from .._model.model import Model, of_run, structure_of
from .._model.variation import named
from .._results.details import Estimates
from .._results.refinement import Refinement, details_of, task_of
from .formatting import number

# The intervals of a report cover with this probability.
LEVEL = 0.95


class Unknown(NamedTuple):
    """The numbers have the shape of the batch. Those that a result lacks are `None`."""

    name: str
    kind: str  # "coefficient", "parameter", "spread", "correlation" or "initial_state"
    estimate: Any
    stderr: Any = None
    lower: Any = None
    upper: Any = None
    support: Any = None
    probability: Any = None
    run: int | None = None  # to which of several it belongs

    def called(self, labels: Sequence[str]) -> str:
        """Return its name with the label of its run, where `name` has the number."""
        if self.run is None:
            return self.name
        return in_run(self.name.removesuffix(f" in run {self.run + 1}"), self.run, labels)


def runs_of(result: Any) -> list[Series]:
    return listed_runs(result.data)


def start_of(result: Any, index: int) -> float:
    """Return the time at which the result's initial state holds in this run."""
    if hasattr(result, "initial_time"):
        return float(np.ravel(result.initial_time)[index])
    if (formula := structure_of(result.model).initial_time) is not None:
        return float(value_of(formula, of_run(result.model, index).parameters))
    return float(first_time(runs_of(result)[index]))


def columns_of(result: Any) -> tuple[str, ...]:
    return getattr(result, "columns", result.model.names)


def term_count(model: Model) -> int:
    return int(np.count_nonzero(model.coefficients))


def is_finite(model: Model) -> bool:
    return all(np.isfinite(x).all() for x in (model.coefficients, *model.parameters.values()))


def terms_text(model: Model) -> Any:
    """Return the terms that are present, as in `x': v; v': x, v`; for a batch, an array."""

    def text(mask: np.ndarray) -> str:
        own = (", ".join(itertools.compress(terms, row)) for row in mask)
        return "; ".join(f"{name}': {x}" for name, x in zip(model.names, own) if x)

    present, terms = abs(np.asarray(model.coefficients)) > 0, model.terms
    if present.ndim == 2:
        return text(present)
    stacked = present.reshape(math.prod(present.shape[:-2]), *present.shape[-2:])
    masks, kinds = np.unique(stacked, axis=0, return_inverse=True)
    return np.array(list(map(text, masks)), object)[kinds].reshape(present.shape[:-2])


def labels_in(result: Any) -> tuple[str, ...]:
    return labels_of(runs_of(result))


def model_unknowns(model: Model) -> list[Unknown]:
    """The terms that are present, then the parameters."""
    return _entries(model, model)


def unknowns(result: Any, ends: tuple[Estimates, Estimates] | None = None) -> list[Unknown]:
    """Those of the model. A fit adds their errors, its spreads, and the initial state.

    The `ends` of the intervals are the linear ones by default.
    """
    model = result.model
    if not isinstance(result, Refinement):
        return model_unknowns(model)
    values = Estimates(model.coefficients, model.parameters, result.initial_state)
    errors = result.stderr
    if (own := result.population) is not None:
        values = values._replace(spread=own.spread, correlation=own.correlation)
        errors = errors._replace(spread=own.stderr, correlation=own.correlation_stderr)
    tables = [
        _entries(model, x) + _spreads(model, x) + _starts(result, x.initial_state)
        for x in jax.device_get((values, errors, *(ends or result.intervals(LEVEL))))
    ]
    evidence = {}
    if isinstance(result, Discovery):
        both = zip(*(_coefficients(model, table) for table in (result.support, result.probability)))
        evidence = {name: (x, y) for (name, x), (_, y) in both} | evidence_in(result)
    return [
        Unknown(*(x[:3]), *(own.estimate for own in others), *evidence.get(x.name, ()), run=x.run)
        for x, *others in zip(*tables)
    ]


def columns(result: Any) -> dict[str, Any]:
    """A result as one row of a table, or a batch as its columns."""
    table = {"ok": np.asarray(result.ok), "status": result.status.name}
    if (law := law_of(result) if isinstance(result, Discovery) else result.model).terms:
        table["terms"] = terms_text(law)
    for field in ("rms", "kappa", "score", "log_likelihood", "aic"):
        if hasattr(result, field):
            table[field] = np.asarray(getattr(result, field))
    for field in ("residual", "rank", "r2", "noise"):
        if hasattr(result, field):
            values = np.moveaxis(np.asarray(getattr(result, field)), -1, 0)
            table |= {f"{field}({name})": x for name, x in zip(columns_of(result), values)}
    for unknown in unknowns(result):
        name = f"parameter({unknown.name})" if unknown.name in table else unknown.name
        table[name] = unknown.estimate
        if unknown.stderr is not None:
            table[f"stderr({unknown.name})"] = unknown.stderr
    return table


def _coefficients(model: Model, values: Any) -> list[tuple[str, Any]]:
    """The entries of `values` where some model of the batch has a term."""
    coefficients = np.asarray(model.coefficients)
    # A dataset that has failed must not give a whole batch every term.
    present = abs(coefficients) > 0 if coefficients.ndim > 2 else coefficients != 0
    present = present.any(tuple(range(present.ndim - 2)))
    names, values = structure_of(model).unknowns, np.asarray(values)
    return [
        (names[i * np.size(present, 1) + j], values[..., i, j]) for i, j in np.argwhere(present)
    ]


def _entries(model: Model, numbers: Any) -> list[Unknown]:
    """`numbers` has `coefficients` and `parameters` in the shape of the model."""
    found = [
        Unknown(name, "coefficient", x) for name, x in _coefficients(model, numbers.coefficients)
    ]
    for name in structure_of(model).parameters:
        value = np.asarray(numbers.parameters[name])
        if value.ndim == np.ndim(model.coefficients) - 2:
            found.append(Unknown(name, "parameter", value))
        else:
            found += [_of_run(name, "parameter", value, k) for k in range(value.shape[-1])]
    return found


def _spreads(model: Model, numbers: Estimates) -> list[Unknown]:
    if numbers.spread is None:
        return []
    own = named(structure_of(model), numbers.spread.values(), numbers.correlation)
    return [Unknown(name, name.partition("(")[0], np.asarray(x)) for name, x in own.items()]


def _of_run(name: str, kind: str, values: np.ndarray, run: int) -> Unknown:
    """`values` have the runs on their last axis."""
    if values.shape[-1] == 1:
        return Unknown(name, kind, values[..., 0])
    return Unknown(f"{name} in run {run + 1}", kind, values[..., run], run=run)


def _starts(result: Refinement, states: Any) -> list[Unknown]:
    """But for those that follow from the model's formulas, or from its steady state."""
    if task_of(result).labels is not None:
        return []
    states, given = np.asarray(states), np.asarray(details_of(result).initial.values)
    states = states[..., None, :] if isinstance(result.data, Series) else states
    count, formulas = states.shape[-2], result.model.initial_state
    return [
        _of_run(f"{name}(0)", "initial_state", states[..., k], run)
        for run in range(count)
        for k, name in enumerate(result.model.names)
        if name not in formulas or not np.isnan(given[..., run, k]).all()
    ]


def diffusion_sizes(result: Any) -> dict[str, str]:
    """Return the size of the process noise in each component that has it, with its unit."""
    return _diffusion_texts(result, result.process_noise) if isinstance(result, Refinement) else {}


def diffusion_intervals(result: Refinement) -> dict[str, str]:
    """Return the interval of each of those sizes, in a fit that has process noise."""
    lower, upper = (end.process_noise for end in result.intervals(LEVEL))
    lowest = dict(zip(result.model.names, np.asarray(lower)))
    return {
        x: f"{number(lowest[x], 3)} to {end}" for x, end in _diffusion_texts(result, upper).items()
    }


def _diffusion_texts(result: Refinement, values: Any) -> dict[str, str]:
    units, sizes = runs_of(result)[0].units, dict(zip(result.model.names, values))
    text = lambda name: f"{number(sizes[name], 3)} {units.get(name) or ''}".strip()
    return {name: text(name) for name in task_of(result).setting.diffusing}
