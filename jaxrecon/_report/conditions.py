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
from .._integrate.flow import MAX_STEPS
from .._integrate.sweep import sweep
from .._model.model import runs_for, system_of
from .._problem.study import Study
from .._results.refinement import Refinement, task_of
from .._system.system import System
from .panels import COLOURS, dots, finish, grid, label, view
from .unknowns import runs_of

_POINTS, _TOLERANCE = 200, 1e-7
_WIDTH, _HEIGHT = 3.2, 2.4  # of a panel, in inches
_MANY = 12  # panels, beyond which the grid is about square


class _Course(NamedTuple):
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
    study = task_of(result).setting.study
    assert study is not None
    groups: dict[tuple[str, int | None], list[_Course]] = defaultdict(list)
    for observable, found in _courses(result, study).items():
        for run in dict.fromkeys(course.run for course in found):
            own = [course for course in found if course.run == run]
            is_course = np.ptp(np.concatenate([course.ts for course in own])) > 0
            groups[observable, run if is_course else None] += own
    count = len(groups)
    columns = min(count, 3) if count <= _MANY else math.ceil(count**0.5)
    panels = grid(figure, count, columns=columns, square=True)
    if count > 1 and hasattr(figure, "set_size_inches"):
        figure.set_size_inches(_WIDTH * columns, _HEIGHT * math.ceil(count / columns) + 0.9)
    for panel, ((observable, run), own) in zip(panels, groups.items()):
        if run is None:
            _by_condition(panel, own, study.runs)
        else:
            _over_time(panel, own)
            panel.set_title(label(study.runs[run], {}), fontsize="small")
        panel.set_ylabel(label(observable, {}), fontsize="small")
    finish(figure, panels, "Data and model" + ("" if result.ok else " (not ok)"))


def _over_time(panel: Any, courses: list[_Course]) -> None:
    for index, course in enumerate(courses):
        colour, is_first = COLOURS[index % len(COLOURS)], index == 0
        dots(panel, course.ts, course.ys, colour, "data" if is_first else None, course.sigma)
        panel.plot(course.fine_ts, course.curve, c=colour, label="model" if is_first else None)
    ys = np.concatenate([course.ys for course in courses])
    reach = [
        course.ys + side * course.sigma
        for course in courses
        for side in (-1, 1)
        if course.sigma is not None
    ]
    panel.set_ylim(view(np.concatenate([ys, *reach]), np.concatenate([x.curve for x in courses])))
    panel.set_xlabel("t")


def _by_condition(panel: Any, courses: list[_Course], labels: tuple[str, ...]) -> None:
    runs = list(dict.fromkeys(course.run for course in courses))
    for course in courses:
        places = np.full(len(course.ys), float(runs.index(course.run)))
        dots(panel, places, course.ys, COLOURS[0], "data", course.sigma)
        panel.plot(
            places, course.fitted, "_", c=COLOURS[1], ms=14, mew=2, label="model at one time"
        )
    names = [label(labels[run], {}) for run in runs]
    panel.set_xticks(range(len(runs)), names, rotation=35, ha="right", fontsize="x-small")
    panel.set_xlim(-0.5, len(runs) - 0.5)


def _courses(result: Refinement, study: Study) -> dict[str, list[_Course]]:
    model, columns = result.model, result.columns
    runs = runs_for(model, runs_of(result), columns)
    by_formulas: Any = np.full((len(runs.ys), len(model.names)), np.nan)
    system = system_of(model, by_formulas, columns)
    fine_ts, curves = jax.device_get(_curves(system, runs, study=study))
    fitted, found = np.asarray(result.fitted), defaultdict(list)
    for column, observable in enumerate(study.observables):
        is_given = study.spreads[column] is None and runs.sigma is not None
        is_given &= not task_of(result).setting.noise[column].distribution.is_positive
        for run, known in enumerate(np.isfinite(runs.ys[..., column])):
            if known.any():
                ts, shown = (
                    runs.offsets[run, known],
                    fine_ts[:, run] <= runs.offsets[run, known].max(),
                )
                ys, values, sigma = (x[run, known, column] for x in (runs.ys, fitted, runs.sigma))  # type: ignore[index]
                curve = fine_ts[shown, run], curves[shown, run, column]
                course: Any = run, ts, ys, values, sigma if is_given else None, *curve
                found[observable].append(_Course(*course))
    return found


@compiled
def _curves(system: System, runs: Runs, *, study: Study) -> tuple[jax.Array, jax.Array]:
    """On times that are densest at the start, where a stimulus acts."""
    shares = jnp.linspace(0, 1, _POINTS)[None] ** 2
    times = jnp.concatenate([runs.times, jnp.nanmax(runs.times, 1, keepdims=True) * shares], 1)
    schedule, _ = make_schedule(runs.origin, times, runs.inputs)
    nowhere = jnp.zeros((0, len(system.field.parameters)))
    path = sweep(system, schedule, study.settling, nowhere, _TOLERANCE, MAX_STEPS)
    values = system.observe(schedule.knots, path.states, schedule.intervals.inputs)
    return schedule.knots, jnp.where(path.failed, jnp.nan, values)
