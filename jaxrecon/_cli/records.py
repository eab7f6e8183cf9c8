"""Results for programs: the JSON report, and one row of a table."""

import json
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._discovery.result import Discovery, is_from_trace, law_of, rival_ranks
from .._model.model import Model, structure_of
from .._report.caveats import caveats
from .._report.curves import Run, measured
from .._report.equations import self_contained
from .._report.formatting import counted, instant
from .._report.unknowns import LEVEL, columns, columns_of, is_finite, start_of, term_count
from .._results.refinement import Refinement
from .._stages.reconstruct import Reconstruction
from .console import with_flags
from .profiles import Intervals

_OWN_CELLS = ("file", "dataset", "message", "intervals", "outliers", "optima")


def as_json(record: Any) -> str:
    """Strict and in ASCII, so that any parser reads it in any locale."""
    return json.dumps(_plain(record), indent=2, allow_nan=False) + "\n"


def model_record(model: Model) -> dict[str, Any]:
    return {
        "components": model.names,
        "inputs": model.inputs,
        "equations": self_contained(model) if is_finite(model) else None,
        "observables": model.observables,
        "initial_formulas": model.initial_state,
        "parameters": model.parameters,
    }


def record(result: Any, labels: Sequence[str], intervals: Intervals) -> dict[str, Any]:
    """`result` is a verification or a fit."""
    result = jax.device_get(result)
    names = columns_of(result)
    by_column = lambda values: dict(zip(names, values))
    runs = measured(result, names)
    entries = [_run(result, k, label, run) for k, (label, run) in enumerate(zip(labels, runs))]
    report = {
        "ok": result.ok,
        "status": result.status.name,
        "message": with_flags(result.status.message),
        "caveats": [*map(with_flags, caveats(result) + intervals.caveats)],
        **model_record(result.model),
        "columns": names,
        "rms": result.rms,
        "r2": by_column(result.r2),
        "initial_state": entries[0]["initial_state"],
        "initial_time": entries[0]["initial_time"],
        "runs": entries,
        "unknowns": _unknowns(result.model, labels, intervals),
    }
    if isinstance(result, Refinement):
        report |= {"noise": by_column(result.noise), "kappa": result.kappa, "steps": result.steps}
        report["process_noise"] = dict(zip(result.model.names, result.process_noise))
        lower, upper = (end.process_noise for end in result.intervals(LEVEL))
        if lower is not None and upper is not None:
            report["process_noise_intervals"] = dict(zip(result.model.names, zip(lower, upper)))
        report |= {"log_likelihood": result.log_likelihood, "aic": result.aic}
        report |= {"intervals": intervals.method, "unidentified": result.unidentified}
        if (population := result.population) is not None:
            report["shrinkage"] = population.shrinkage
        report["outliers"] = _outliers(names, labels, runs)
        report["optima"] = [optimum._asdict() for optimum in result.optima]
    if isinstance(result, Discovery):
        report |= {"score": result.score, "timed_out": result.timed_out}
        report |= {"hidden": result.hidden, "reactions": result.reactions}
    if isinstance(result, Discovery) and not is_from_trace(result):
        report |= {"rivals": len(rival_ranks(result)), "conserved": result.conserved}
    return report


def candidates_record(result: Any) -> dict[str, Any]:
    """Return the candidates of a discovery, each of which has to be refined for that."""
    if not isinstance(result, Discovery) or is_from_trace(result):
        return {}
    corrections = list(result.corrections)
    return {"candidates": list(map(_candidate, result.candidates)), "corrections": corrections}


def linear_record(linear: Reconstruction, threshold: float) -> dict[str, Any]:
    """Of the reconstruction that led to a result."""
    by_name = lambda values: dict(zip(linear.model.names, jax.device_get(values)))
    report = {"residual": by_name(linear.residual), "rank": by_name(linear.rank)}
    return report | {"protocol": linear.protocol(threshold=threshold)}


def failure_record(message: str) -> dict[str, Any]:
    """For one of many files, when it gave no result."""
    nothing = dict.fromkeys(("equations", "rms", "initial_state"))
    return {"ok": False, "status": "error", "message": message, "caveats": [], **nothing}


def row(result: Any, report: dict[str, Any], *, with_ends: bool = False) -> dict[str, Any]:
    """The result may be `None`, if the report is of a failure."""
    cells = {
        key: report[key] for key in ("file", "dataset", "ok", "status", "rms") if key in report
    }
    if isinstance(cells["file"], list):
        cells["file"] = "; ".join(cells["file"])
    cells |= {f"{name}'": side for name, side in (report["equations"] or {}).items()}
    for key, value in ({} if result is None else columns(jax.device_get(result))).items():
        cells[f"parameter({key})" if key in _OWN_CELLS else key] = value
    if isinstance(result, Refinement):
        cells |= _fit_cells(report, with_ends)
    if unit := report.get("units", {}).get("t"):
        cells["unit(t)"] = unit
    return cells | {
        "message": " ".join([report["message"]] * (not report["ok"]) + report["caveats"])
    }


def table(rows: list[dict[str, Any]]) -> list[list[Any]]:
    """The columns of all rows, with the message last."""
    header = [*dict.fromkeys(key for cells in rows for key in cells if key != "message"), "message"]
    return [header, *([cells.get(key) for key in header] for cells in rows)]


def _run(result: Any, index: int, label: str, run: Run) -> dict[str, Any]:
    def own(values: Any) -> Any:
        return np.ravel(values)[index if np.size(values) > 1 else 0]

    model = result.model
    known = np.isfinite(run.ys)
    population = getattr(result, "population", None)
    varying = {name: model.parameters[name] for name in structure_of(model).per_run}
    varying |= {} if population is None else population.individual
    return {
        "label": label,
        "initial_state": np.atleast_2d(result.initial_state)[index],
        "initial_time": start_of(result, index),
        "parameters": {name: own(values) for name, values in varying.items()},
        "fitted": {
            name: {"ts": run.ts[known[:, k], k], "ys": run.fitted[known[:, k], k]}
            for k, name in enumerate(columns_of(result))
        },
    }


def _unknowns(model: Model, labels: Sequence[str], intervals: Intervals) -> list[dict[str, Any]]:
    """One that belongs to a run says to which."""
    own = {*structure_of(model).per_run, *(f"{name}(0)" for name in model.names)}
    owner = lambda run: {} if run is None else {"run": run + 1, "label": labels[run]}
    return [
        {key: x for key, x in row._asdict().items() if x is not None}
        | owner(0 if len(labels) == 1 and row.name in own else row.run)
        for row in intervals.unknowns
    ]


def _outliers(names: Sequence[str], labels: Sequence[str], runs: list[Run]) -> list[dict[str, Any]]:
    return [
        {"column": names[k], "run": number, "label": label}
        | {"time": run.ts[row, k], "value": run.ys[row, k], "fitted": run.fitted[row, k]}
        for number, (label, run) in enumerate(zip(labels, runs), 1)
        for row, k in np.argwhere(run.outliers).tolist()
    ]


def _fit_cells(report: dict[str, Any], with_ends: bool) -> dict[str, Any]:
    """A list takes one cell, so that the rows of many files share their columns."""

    def outlier(x: dict[str, Any]) -> str:
        text = f"{x['column']} = {x['value']:.15g} at t = {instant(x['time'])}"
        return text + f" in run {x['run']}" * (len(runs) > 1)

    cells, runs = {}, report["runs"]
    if with_ends:
        cells["intervals"] = report["intervals"]
        for x in report["unknowns"]:
            cells |= {f"{end}({x['name']})": x[end] for end in ("lower", "upper")}
    if len(runs) > 1:
        cells |= {f"label(run {number})": run["label"] for number, run in enumerate(runs, 1)}
    if optima := report["optima"]:
        cells["optima"] = "; ".join(
            f"{counted(x['starts'], 'start')} at {x['log_likelihood']:.8g}" for x in optima
        )
    return cells | {"outliers": "; ".join(map(outlier, report["outliers"]))}


def _candidate(candidate: Discovery) -> dict[str, Any]:
    return {
        "ok": candidate.ok,
        "equations": model_record(candidate.model)["equations"],
        "terms": term_count(law_of(candidate)),
        "rms": candidate.rms,
        "score": candidate.score,
    }


def _plain(value: Any) -> Any:
    """Built-in types, with `None` for a number that is not finite."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
