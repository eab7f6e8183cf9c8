"""Phase portraits."""

from typing import Any

import numpy as np

from .._model.model import Model, structure_of
from .._system.expression import symbols
from . import curves
from .panels import BLUE, INK, dots, finish, grid, label, slope_label, view
from .trajectories import Shown
from .unknowns import is_finite


def portrait(figure: Any, result: Any) -> None:
    """Components against each other; a single one against its slope."""
    shown, model = Shown(result, result.model.names), result.model
    paths = [
        curves.solution(result, index, run, model.names) for index, run in enumerate(shown.runs)
    ]
    if len(model.names) == 1:
        panels = grid(figure, 1, square=True)
        _line(panels[0], shown, paths, model.names[0])
    else:
        pairs = _pairs(len(model.names))
        columns = min(len(pairs), 3 if len(pairs) <= 9 else 5)
        panels = grid(figure, len(pairs), columns=columns, square=True)
        for panel, pair in zip(panels, pairs):
            _plane(panel, shown, paths, pair, model.names)
        if len(model.names) == 2 and _is_autonomous(model) and is_finite(model):
            _streamlines(panels[0], model)
    finish(figure, panels, f"Phase portrait{shown.note}")


def _pairs(size: int) -> list[tuple[int, int]]:
    """All pairs of a few components, and neighbours among many."""
    if size <= 4:
        return [(i, j) for i in range(size) for j in range(i + 1, size)]
    return [(i, i + 1) for i in range(size - 1)]


def _plane(panel: Any, shown: Shown, paths: list, pair: tuple[int, int], names: tuple) -> None:
    for index, (run, path) in enumerate(zip(shown.runs, paths)):
        dots(panel, *_together(run, *pair), shown.colour(index, INK), shown.name(index, "data"))
        _orbit(panel, path[pair[0]].ys, path[pair[1]].ys, shown, index)
    x, y = (view(shown.values(k), np.concatenate([p[k].ys for p in paths])) for k in pair)
    xlabel, ylabel = (label(names[k], shown.units) for k in pair)
    panel.set(xlim=x, ylim=y, xlabel=xlabel, ylabel=ylabel)


def _line(panel: Any, shown: Shown, paths: list, name: str) -> None:
    for index, (run, path) in enumerate(zip(shown.runs, paths)):
        style = shown.colour(index, INK), shown.name(index, "differences of the data")
        dots(panel, *_differences(run.ts[:, 0], run.ys[:, 0]), *style)
        _orbit(panel, *_differences(path[0].ts, path[0].ys), shown, index)
    panel.axhline(0, color="grey", lw=0.6, zorder=0)
    panel.set(xlabel=label(name, shown.units), ylabel=slope_label(name))


def _orbit(panel: Any, xs: np.ndarray, ys: np.ndarray, shown: Shown, index: int) -> None:
    if np.isfinite(xs).any():
        colour, name = shown.colour(index, BLUE), shown.name(index, "solution")
        panel.plot(xs, ys, c=colour, lw=1.5 if len(xs) <= 1024 else 0.7, label=name)
        panel.plot(xs[0], ys[0], "o", c=colour, mfc="white", ms=8, mew=1.5, label="start")


def _differences(ts: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The level and the slope between neighbouring values."""
    known = np.isfinite(ts) & np.isfinite(ys)
    if not known.any():
        return ts[:0], ys[:0]
    order = np.argsort(ts[known])
    ts, ys = ts[known][order], ys[known][order]
    apart = np.diff(ts) > 1e-6 * np.ptp(ts)
    return ((ys[1:] + ys[:-1]) / 2)[apart], np.diff(ys)[apart] / np.diff(ts)[apart]


def _together(run: curves.Run, i: int, j: int) -> tuple[np.ndarray, np.ndarray]:
    """The values of two components that were measured at the same time."""
    if np.array_equal(run.ts[:, i], run.ts[:, j], equal_nan=True):
        return run.ys[:, i], run.ys[:, j]
    _, rows, others = np.intersect1d(run.ts[:, i], run.ts[:, j], return_indices=True)
    return run.ys[rows, i], run.ys[others, j]


def _is_autonomous(model: Model) -> bool:
    structure, present = structure_of(model), np.any(np.asarray(model.coefficients) != 0, 0)
    parts = [term for term, used in zip(structure.terms, present) if used]
    is_plain = not (model.inputs or structure.per_run or structure.integrated)
    return is_plain and "t" not in symbols(*parts, *filter(None, structure.known))


def _streamlines(panel: Any, model: Model) -> None:
    xlim, ylim = panel.get_xlim(), panel.get_ylim()
    xs, ys = (np.linspace(low, high, 40) for low, high in (xlim, ylim))
    field = np.ma.masked_invalid(curves.flow(model, xs, ys))
    if np.any(field.filled(0)):
        panel.streamplot(xs, ys, *field, color="#cccccc", linewidth=0.6, density=0.9, zorder=0)
        panel.set(xlim=xlim, ylim=ylim)
