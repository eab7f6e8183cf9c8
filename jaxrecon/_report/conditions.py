"""The plot of a PEtab problem: data against model, for each observable and condition."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._compile.tracing import compiled
from .._data.runs import Runs
from .._data.schedule import make_schedule
from .._integrate.shot import accurate_shot
from .._model.model import runs_for, system_of
from .._problem.posing import Labels, Setting
from .._results.refinement import Refinement, task_of
from .._system.system import System
from .panels import COLOURS, dots, finish, grid, label, view
from .unknowns import runs_of

# A curve has so many points.
_POINTS = 200
# The relative error of an integration step for it.
_TOLERANCE = 1e-7
# The width of a panel, in inches.
_WIDTH = 3.2
# Its height.
_HEIGHT = 2.4
# Beyond so many panels, the grid is about square.
_MANY = 12


class _Trace(NamedTuple):
    """One column in one run."""

    run: int
    ts: Float[np.ndarray, " m"]
    ys: Float[np.ndarray, " m"]
    fitted: Float[np.ndarray, " m"]
    sigma: Float[np.ndarray, " m"] | None  # if the table gives it by numbers
    fine_ts: Float[np.ndarray, " points"]
    curve: Float[np.ndarray, " points"]


def conditions(figure: Any, result: Refinement) -> None:
    """The conditions in which an observable was measured at one time alone share a panel."""
    labels = task_of(result).labels
    assert labels is not None
    groups: dict[tuple[str, int | None], list[_Trace]] = defaultdict(list)
    for observable, found in _traces(result, labels).items():
        for run in dict.fromkeys(trace.run for trace in found):
            own = [trace for trace in found if trace.run == run]
            is_over_time = np.ptp(np.concatenate([trace.ts for trace in own])) > 0
            groups[observable, run if is_over_time else None] += own
    count = len(groups)
    columns = min(count, 3) if count <= _MANY else math.ceil(count**0.5)
    panels = grid(figure, count, columns=columns, square=True)
    if count > 1 and hasattr(figure, "set_size_inches"):
        figure.set_size_inches(_WIDTH * columns, _HEIGHT * math.ceil(count / columns) + 0.9)
    for panel, ((observable, run), own) in zip(panels, groups.items()):
        if run is None:
            _by_condition(panel, own, labels.runs)
        else:
            _over_time(panel, own)
            panel.set_title(label(labels.runs[run], {}), fontsize="small")
        panel.set_ylabel(label(observable, {}), fontsize="small")
    finish(figure, panels, "Data and model" + ("" if result.ok else " (not ok)"))


def _over_time(panel: Any, traces: list[_Trace]) -> None:
    for index, trace in enumerate(traces):
        colour, is_first = COLOURS[index % len(COLOURS)], index == 0
        dots(panel, trace.ts, trace.ys, colour, "data" if is_first else None, trace.sigma)
        panel.plot(trace.fine_ts, trace.curve, c=colour, label="model" if is_first else None)
    ys = np.concatenate([trace.ys for trace in traces])
    reach = [
        trace.ys + side * trace.sigma
        for trace in traces
        for side in (-1, 1)
        if trace.sigma is not None
    ]
    panel.set_ylim(view(np.concatenate([ys, *reach]), np.concatenate([x.curve for x in traces])))
    panel.set_xlabel("t")


def _by_condition(panel: Any, traces: list[_Trace], labels: tuple[str, ...]) -> None:
    runs = list(dict.fromkeys(trace.run for trace in traces))
    for trace in traces:
        places = np.full(len(trace.ys), float(runs.index(trace.run)))
        dots(panel, places, trace.ys, COLOURS[0], "data", trace.sigma)
        panel.plot(places, trace.fitted, "_", c=COLOURS[1], ms=14, mew=2, label="model at one time")
    names = [label(labels[run], {}) for run in runs]
    panel.set_xticks(range(len(runs)), names, rotation=35, ha="right", fontsize="x-small")
    panel.set_xlim(-0.5, len(runs) - 0.5)


def _traces(result: Refinement, labels: Labels) -> dict[str, list[_Trace]]:
    model, columns, setting = result.model, result.columns, task_of(result).setting
    runs = runs_for(model, runs_of(result), columns)
    by_formulas: Any = np.full((len(runs.ys), len(model.names)), np.nan)
    system = system_of(model, by_formulas, columns)
    fine_ts, curves = jax.device_get(_curves(system, runs, setting=setting))
    fitted, found = np.asarray(result.fitted), defaultdict(list)
    for column, observable in enumerate(labels.observables):
        is_given = not (setting.spreads and setting.spreads[column]) and runs.sigma is not None
        is_given &= not setting.noise[column].distribution.is_positive
        for run, known in enumerate(np.isfinite(runs.ys[..., column])):
            if known.any():
                ts, shown = (
                    runs.offsets[run, known],
                    fine_ts[:, run] <= runs.offsets[run, known].max(),
                )
                ys, values, sigma = (x[run, known, column] for x in (runs.ys, fitted, runs.sigma))  # type: ignore[index]
                curve = fine_ts[shown, run], curves[shown, run, column]
                trace: Any = run, ts, ys, values, sigma if is_given else None, *curve
                found[observable].append(_Trace(*trace))
    return found


@compiled
def _curves(system: System, runs: Runs, *, setting: Setting) -> tuple[jax.Array, jax.Array]:
    """Return the curves on times that are densest at the start, where a stimulus acts."""
    shares = jnp.linspace(0, 1, _POINTS)[None] ** 2
    times = jnp.concatenate([runs.times, jnp.nanmax(runs.times, 1, keepdims=True) * shares], 1)
    schedule, _ = make_schedule(runs.origin, times, runs.inputs)
    path = accurate_shot(system, schedule, setting.steady_states, setting.solver, _TOLERANCE)
    values = system.observe(schedule.knots, path.states, schedule.intervals.inputs)
    return schedule.knots, jnp.where(path.failed, jnp.nan, values)
