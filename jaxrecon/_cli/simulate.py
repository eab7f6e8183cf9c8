"""`simulate`: a model, a state and times to a table."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from .._base.arrays import check_integer
from .._base.presentation import report
from .._data.series import Series
from .._model.model import Model, start_vector
from .._tables import read_table
from .._tables.table import as_list
from . import console, outputs, records
from .console import Exit
from .flags import TABLE_OPTIONS, given, solver_of
from .jobs import model_of
from .values import number

_MODES = ("linear", "hold")


def run(args: Namespace) -> Exit:
    save, plot = outputs.path_for(args.save), outputs.path_for(args.plot)
    outputs.check([save], [plot], [args.model, args.data])
    model = model_of(args)
    data = _read(args, model)
    inputs = _inputs(model, data, args.inputs or {})
    ts = _times(args, data)
    y0 = _initial_state(args.initial_state, model, data, ts[0])
    ys, failure = _solve(model, y0, ts, inputs, solver_of(args))
    units = data.units if data else {}
    if args.json:
        record = {"ok": not failure, "message": failure or "Success."}
        record |= records.model_record(model) | {"initial_state": y0, "ts": ts, "ys": ys}
        console.write(records.as_json(record))
    if save is not None or not args.json:
        rows = [["t", *model.names], *np.column_stack([ts, ys]).tolist()]
        outputs.write_table(rows, save, units)
    if plot is not None:
        fine = np.linspace(ts[0], ts[-1], 1000) if len(ts) < 1000 else ts
        curve = fine, _solve(model, y0, fine, inputs, solver_of(args))[0]
        draw = report("courses").simulation
        points = _components(model, data)
        outputs.write_figure(lambda figure: draw(figure, model.names, *curve, points, units), plot)
    if failure:
        console.tell(f"not ok: {failure}")
    return Exit.NOT_OK if failure else Exit.OK


def _read(args: Namespace, model: Model) -> Series | None:
    options = given(args, *TABLE_OPTIONS)
    inputs = [name for name, mode in options.pop("inputs", {}).items() if mode in _MODES]
    if args.data is None:
        if options:
            raise ValueError(f"--{next(iter(options)).replace('_', '-')} needs --data.")
        return None
    # Inputs are read as components, since the table may hold nothing else; but not one that
    # names the runs.
    labels = [name for name in as_list(options.get("run")) if name in model.inputs]
    options["inputs"] = labels
    if "columns" in options:
        options["columns"] = [*options["columns"], *(x for x in inputs if x not in labels)]
    data = read_table(args.data, **options)
    if isinstance(data, list):
        console.tell(f"note: {args.data} has {len(data)} runs, of which the first is used.")
        return data[0]
    return data


def _samples(data: Series, name: str) -> tuple[np.ndarray, np.ndarray]:
    column = data.names.index(name)
    ts, ys = np.asarray(data.ts), np.asarray(data.ys)[:, column]
    ts = ts if ts.ndim == 1 else ts[:, column]
    return ts[np.isfinite(ys)], ys[np.isfinite(ys)]


def _components(model: Model, data: Series | None) -> dict[str, tuple]:
    return (
        {name: _samples(data, name) for name in data.names if name in model.names} if data else {}
    )


def _inputs(model: Model, data: Series | None, modes: dict[str, str]) -> dict[str, Any]:
    """`modes` says of an input how its column is read, or gives its constant value."""
    if strangers := [name for name in modes if name not in model.inputs]:
        raise ValueError(
            f"--inputs names {strangers[0]!r}, but the model's inputs are {list(model.inputs)}."
        )
    inputs = {}
    for name in model.inputs:
        mode = modes.get(name, "linear")
        if mode not in _MODES:
            inputs[name] = number(mode)
        elif data is not None and name in data.inputs:
            inputs[name] = data.inputs[name]
        elif data is not None and name in data.names:
            inputs[name] = (*_samples(data, name), mode)
        else:
            raise ValueError(
                f"The equations use {name!r}. Give it a value, as in --inputs {name}=1, or a "
                "column in a table with --data FILE."
            )
    return inputs


def _times(args: Namespace, data: Series | None) -> np.ndarray:
    times = args.times
    if not times:
        if data is None:
            raise ValueError("Give the times, as in --times 0:10, or a table with --data.")
        ts = np.asarray(data.ts)
        times = np.unique(ts[np.isfinite(ts)])
        times = times if args.points is None else (times[0], times[-1])
    if isinstance(times, tuple):
        points = 201 if args.points is None else check_integer(args.points, "--points", 2, 10**7)
        return np.linspace(times[0], times[1], points)
    if args.points is not None:
        raise ValueError("--points needs --times START:STOP, not a list of times.")
    steps = np.diff(times)
    if (steps < 0).any() and (steps > 0).any():
        raise ValueError("--times must be in order, since the initial state holds at the first.")
    return np.asarray(times, float)


def _initial_state(state: Any, model: Model, data: Series | None, start: float) -> np.ndarray:
    """What is not given comes from the table's values at the first time."""
    if not isinstance(state, list):
        measured = {}
        for name, (ts, ys) in _components(model, data).items():
            if np.any(ts == start):
                measured[name] = ys[ts == start].mean()
        state = measured | (state or {})
        if missing := [name for name in model.names if name not in state]:
            example = ",".join(f"{name}=1" for name in missing)
            raise ValueError(f"Give the state at t = {start:g}, as in --initial-state {example}.")
    return start_vector(model, state, "--initial-state")


def _solve(model: Model, y0: Any, ts: Any, inputs: dict, solver: Any) -> tuple[np.ndarray, str]:
    """The solution, and why it ends early if it does."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        ys = np.asarray(model.simulate(y0, ts, inputs=inputs, solver=solver))
    # Only the status of a failed solve comes as a RuntimeWarning.
    failures = [str(x.message) for x in caught if x.category is RuntimeWarning]
    for other in (x for x in caught if x.category is not RuntimeWarning):
        warnings.showwarning(other.message, other.category, other.filename, other.lineno)
    return ys, console.with_flags(failures[-1]) if failures else ""
