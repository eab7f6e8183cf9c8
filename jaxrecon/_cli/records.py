"""Results for programs: the JSON report, and one row of a table."""

import json
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._discovery.result import Discovery
from .._model.model import Model
from .._report.caveats import caveats
from .._report.equations import self_contained
from .._report.unknowns import columns, is_finite, runs_of, term_count, unknowns
from .._results.refinement import Refinement
from .._stages.reconstruct import Reconstruction
from .console import with_flags


def as_json(record: Any) -> str:
    """Strict and in ASCII, so that any parser reads it in any locale."""
    return json.dumps(_plain(record), indent=2, allow_nan=False) + "\n"


def model_record(model: Model) -> dict[str, Any]:
    return {
        "components": model.names,
        "inputs": model.inputs,
        "equations": self_contained(model) if is_finite(model) else None,
        "parameters": model.parameters,
    }


def record(
    result: Any, linear: Reconstruction | None, threshold: float, labels: Sequence[str]
) -> dict[str, Any]:
    """`result` is a verification or a fit, and `linear` the reconstruction that led to it."""
    result = jax.device_get(result)
    by_name = lambda values: dict(zip(result.model.names, values))
    runs = runs_of(result)
    starts = np.atleast_2d(result.initial_state)
    times = getattr(result, "initial_time", [np.nanmin(run.ts) for run in runs])
    report = {
        "ok": result.ok,
        "status": result.status.name,
        "message": with_flags(result.status.message),
        "caveats": caveats(result),
        **model_record(result.model),
        "rms": result.rms,
        "r2": by_name(result.r2),
        "initial_state": starts[0],
        "initial_time": np.ravel(times)[0],
        "runs": [
            {"label": label, "initial_state": y, "initial_time": t}
            for label, y, t in zip(labels, starts, np.ravel(times))
        ],
        "units": runs[0].units,
        "unknowns": [
            {key: value for key, value in unknown._asdict().items() if value is not None}
            for unknown in unknowns(result)
        ],
    }
    if linear is not None:
        report["residual"], report["rank"] = map(
            by_name, jax.device_get([linear.residual, linear.rank])
        )
        report["protocol"] = linear.protocol(threshold=threshold)
    if isinstance(result, Refinement):
        report |= {"noise": by_name(result.noise), "kappa": result.kappa, "steps": result.steps}
        report["unidentified"] = result.unidentified
    if isinstance(result, Discovery):
        report |= {"score": result.score, "rivals": len(result.rivals)}
        report |= {"conserved": result.conserved, "timed_out": result.timed_out}
        report["candidates"] = [_candidate(candidate) for candidate in result.candidates]
    return report


def failure_record(message: str) -> dict[str, Any]:
    """For one of many files, when it gave no result."""
    nothing = dict.fromkeys(("equations", "rms", "initial_state"))
    return {"ok": False, "status": "error", "message": message, "caveats": [], **nothing}


def row(result: Any, report: dict[str, Any]) -> dict[str, Any]:
    """The result may be `None`, if the report is of a failure."""
    cells = {key: report[key] for key in ("file", "ok", "status", "rms")}
    if isinstance(cells["file"], list):
        cells["file"] = "; ".join(cells["file"])
    cells |= {f"{name}'": side for name, side in (report["equations"] or {}).items()}
    for key, value in ({} if result is None else columns(jax.device_get(result))).items():
        cells[f"parameter({key})" if key in ("file", "message") else key] = value
    if unit := report.get("units", {}).get("t"):
        cells["unit(t)"] = unit
    return cells | {
        "message": " ".join([report["message"]] * (not report["ok"]) + report["caveats"])
    }


def table(rows: list[dict[str, Any]]) -> list[list[Any]]:
    """The columns of all rows, with the message last."""
    header = [*dict.fromkeys(key for cells in rows for key in cells if key != "message"), "message"]
    return [header, *([cells.get(key) for key in header] for cells in rows)]


def _candidate(candidate: Discovery) -> dict[str, Any]:
    return {
        "ok": candidate.ok,
        "equations": model_record(candidate.model)["equations"],
        "terms": term_count(candidate.model),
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
