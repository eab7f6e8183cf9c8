"""`simulate`: a model, a state and times to a table."""

import shlex
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arrays import check_integer
from .._base.presentation import report
from .._data.series import Series, first_time
from .._integrate.solvers import checked_solver
from .._model.model import Model, of_run, start_vector, structure_of, system_of
from .._model.simulation import Plan, simulate_from
from . import console, doses, outputs, records, scenario
from .console import Exit
from .flags import solver_of
from .models import check_time_unit, model_of, starting_values
from .scenario import MODES, samples
from .values import number

_FINE = 1000  # points in a curve


def run(args: Namespace) -> Exit:
    save, plot = outputs.path_for(args.save), outputs.path_for(args.plot)
    outputs.check([save], [plot], [args.model, args.data])
    model = model_of(args)
    model, data = _chosen_run(model, scenario.read(args, model), args)
    check_time_unit(args, data)
    inputs = _inputs(model, data, args.inputs or {})
    ts = _times(args, data)
    state = starting_values(args)
    overridden = model.names if isinstance(state, list) else state or ()
    is_own = args.initial_time is not None or bool(model.initial_state.keys() - set(overridden))
    leads = is_own and model.initial_time not in (None, ts[0])
    y0 = _initial_state(state, model, None if leads else data, ts[0], leads)
    dosed = _doses(args, data, -np.inf if leads else ts[0])
    plan = Plan(ts, inputs, dosed, is_own, has_windows=True)
    solve = lambda times: _solve(model, y0, plan._replace(ts=times), solver_of(args))
    ys, failure = solve(ts)
    units = data.units if data else {}
    if args.json:
        console.write(records.as_json(_record(model, y0, ts, ys, failure)))
    if save is not None or not args.json:
        rows = [["t", *_names(model)], *np.column_stack([ts, ys]).tolist()]
        outputs.write_table(rows, save, units)
    if plot is not None:
        curve, points = _curve(model, ts, ys, solve), _measured(model, data)
        draw = report("trajectories").simulation
        outputs.write_figure(lambda x: draw(x, _names(model), *curve, points, units), plot)
    if failure:
        console.tell(f"not ok: {failure}")
    return Exit.NOT_OK if failure else Exit.OK


def _names(model: Model) -> tuple[str, ...]:
    return *model.names, *model.observables


def _record(model: Model, y0: Any, ts: Any, ys: np.ndarray, failure: str) -> dict[str, Any]:
    states, observed = np.split(ys, [len(model.names)], 1)
    return {
        "ok": not failure,
        "message": failure or "Success.",
        **records.model_record(model),
        "initial_state": np.where(np.isnan(states[0]), y0, states[0]),
        "ts": ts,
        "ys": states,
        "observed": dict(zip(model.observables, observed.T)),
    }


def _curve(model: Model, ts: np.ndarray, ys: np.ndarray, solve: Callable) -> tuple:
    """On a fine grid. An integral depends on the times, so its own values are joined by lines."""
    fine = np.linspace(ts[0], ts[-1], _FINE) if len(ts) < _FINE else ts
    curves = solve(fine)[0].copy()
    for column in map(_names(model).index, structure_of(model).integrated):
        curves[:, column] = np.interp(fine, ts, np.append(np.nan, ys[1:, column]))
    return fine, curves


def _chosen_run(model: Model, runs: list[Series], args: Namespace) -> tuple[Model, Series | None]:
    """A table of one run serves for any run of the model, and the other way round."""
    counts = {
        f"Parameter {name!r} has values for": np.size(x) for name, x in model.parameters.items()
    }
    several = {what: count for what, count in counts.items() if count > 1}
    if args.run_number is None:
        if several:
            what, count = several.popitem()
            raise ValueError(f"{what} {count} runs. Choose one, as in --run-number 1.")
        if len(runs) > 1:
            console.tell(
                f"note: {args.data} has {len(runs)} runs, of which the first is used. "
                "--run-number chooses another."
            )
    last = min([*several.values(), *[len(runs)] * (len(runs) > 1)], default=1)
    index = (
        check_integer(1 if args.run_number is None else args.run_number, "--run-number", 1, last)
        - 1
    )
    data = runs[min(index, len(runs) - 1)] if runs else None
    return of_run(model, index if several else 0), data


def _measured(model: Model, data: Series | None) -> dict[str, tuple]:
    return {x: samples(data, x) for x in data.names if x in _names(model)} if data else {}


def _doses(args: Namespace, data: Series | None, start: float) -> dict[str, tuple]:
    found = (data.doses if data else {}) | doses.direct(args.doses)
    for name, (times, *_) in found.items():
        if np.any(times < start):
            raise ValueError(
                f"The dose into {name!r} at t = {times.min():g} precedes the first time, "
                f"{start:g}, at which the initial state holds. Begin --times no later."
            )
    return found


def _inputs(model: Model, data: Series | None, modes: dict[str, str]) -> dict[str, Any]:
    """`modes` says of an input how its column is read, or gives its constant value."""
    if strangers := [name for name in modes if name not in model.inputs]:
        raise ValueError(
            f"--inputs names {strangers[0]!r}, but the model's inputs are {list(model.inputs)}."
        )
    inputs = {}
    for name in model.inputs:
        mode = modes.get(name, "linear")
        if mode not in MODES:
            inputs[name] = number(mode)
        elif data is not None and name in data.inputs:
            inputs[name] = data.inputs[name]
        elif data is not None and name in data.names:
            inputs[name] = (*samples(data, name), mode)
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
        dosed = [when[0] for when, _ in doses.direct(args.doses).values()]
        ts = np.append(data.ts, min([first_time(data), *dosed]))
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


def _initial_state(
    state: Any, model: Model, data: Series | None, start: float, leads: bool
) -> np.ndarray:
    """What neither the flag nor the model gives comes from the table, at the first time.

    If the simulation `leads`, the state is that at the model's initial time.
    """
    if not isinstance(state, list):
        measured, needed = {}, [x for x in model.names if x not in model.initial_state]
        for name, (ts, ys) in _measured(model, data).items():
            if name in needed and np.any(ts == start):
                measured[name] = ys[ts == start].mean()
        state = measured | (state or {})
        if missing := [name for name in needed if name not in state]:
            example = shlex.quote(",".join(f"{name}=1" for name in missing))
            when = model.initial_time if leads else f"{start:g}"
            text = f"Give the state at t = {when}, as in --initial-state {example}."
            if data is not None and (first := float(first_time(data))) != start:
                text += f" Or begin --times at a sample of the run, whose first is at {first!r}."
            raise ValueError(text)
    return start_vector(model, state, "--initial-state")


def _solve(model: Model, y0: Any, plan: Plan, solver: Any) -> tuple[np.ndarray, str]:
    """The components and the observables, and why they end early if they do."""
    structure, system = structure_of(model), lambda: system_of(model, y0[None], _names(model))
    if structure.integrated and plan.ts[-1] < plan.ts[0]:
        raise ValueError(f"--times must rise, since {structure.integrated[0]!r} is an integral.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        ys = np.asarray(simulate_from(system, structure, plan, checked_solver(solver), None))
    # Only the status of a failed solve comes as a RuntimeWarning.
    failures = [str(x.message) for x in caught if x.category is RuntimeWarning]
    for other in (x for x in caught if x.category is not RuntimeWarning):
        warnings.showwarning(other.message, other.category, other.filename, other.lineno)
    return ys, console.with_flags(failures[-1]) if failures else ""
