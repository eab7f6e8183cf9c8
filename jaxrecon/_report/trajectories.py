"""Plots against time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._data.series import Series
from .._results.refinement import Refinement, details_of, task_of
from .._stages.reconstruct import Reconstruction
from . import curves
from .formatting import number
from .panels import (
    BLUE,
    COLOURS,
    INK,
    RED,
    dots,
    finish,
    grid,
    label,
    label_time,
    limits,
    marks,
    slope_label,
    view,
)
from .unknowns import columns_of, diffusion_sizes, labels_in

# Components that are no columns get panels too, if that makes no more panels than this.
_PANELS = 12
# An axis may be logarithmic if its largest value is more than this many times its least.
_WIDE = 30


class Shown:
    """The runs that a plot shows, and how it tells them apart."""

    def __init__(self, result: Any, names: tuple[str, ...] | None = None):
        """By default it shows the columns, and then the other components if they are few."""
        own = tuple(dict.fromkeys((*columns_of(result), *result.model.names)))
        self.names = names or (own if len(own) <= _PANELS else columns_of(result))
        self.runs, self.labels = curves.measured(result, self.names), labels_in(result)
        self.units = self.runs[0].series.units
        self.several = 1 < len(self.runs) <= len(COLOURS)  # more runs are all drawn alike
        self.note = "" if result.ok else f" (not ok: {result.status.name.replace('_', ' ')})"

    @property
    def measured(self) -> list[int]:
        """The places of the names that have data."""
        return [k for k in range(len(self.names)) if np.isfinite(self.values(k)).any()]

    def colour(self, run: int, alone: str) -> str:
        return COLOURS[run] if self.several else alone

    def name(self, run: int, alone: str) -> str:
        return label(f"run {self.labels[run]}", {}) if self.several else alone

    def data(self, panel: Any, column: int) -> None:
        for index, run in enumerate(self.runs):
            self.draw_run(panel, run, column, self.colour(index, INK), self.name(index, "data"))

    def doses(self, panel: Any) -> None:
        for index, run in enumerate(self.runs):
            self.draw_doses(panel, run, self.colour(index, RED))

    @staticmethod
    def draw_run(panel: Any, run: curves.Run, column: int, colour: str, name: str) -> None:
        errors = None if run.sigma is None else run.sigma[:, column]
        ts, ys, sides, flags = (x[:, column] for x in (run.ts, run.ys, run.censored, run.outliers))
        dots(panel, ts, np.where(sides == 0, ys, np.nan), colour, name, errors)
        marks(panel, ts[sides < 0], ys[sides < 0], "v", colour, "below this limit")
        marks(panel, ts[sides > 0], ys[sides > 0], "^", colour, "above this limit")
        marks(panel, ts[flags], ys[flags], "o", RED, "outlier", 10)

    @staticmethod
    def draw_doses(panel: Any, run: curves.Run, colour: str) -> None:
        for ts, amounts, *_ in run.series.doses.values():
            ts = ts[(ts <= np.nanmax(run.series.ts)) & (amounts != 0)]
            style = {"c": colour, "ls": "", "marker": 2, "label": "dose"}
            panel.plot(ts, 0 * ts, transform=panel.get_xaxis_transform(), **style)

    def values(self, column: int) -> np.ndarray:
        return np.concatenate([run.ys[:, column] for run in self.runs])

    def times(self, column: int) -> np.ndarray:
        return np.concatenate([run.ts[:, column] for run in self.runs])

    def outliers(self, column: int) -> np.ndarray:
        return np.concatenate([run.outliers[:, column] for run in self.runs])


def solution(figure: Any, result: Any) -> None:
    """The data against the solution, with the band of a fit and the inputs."""
    shown, model, diffusion = Shown(result), result.model, diffusion_sizes(result)
    paths = [curves.solution(result, k, run, shown.names) for k, run in enumerate(shown.runs)]
    # Beside observables, a constant such as a subject's weight is not worth a panel.
    varies = lambda name: any(len(run.series.inputs[name][0]) > 1 for run in shown.runs)
    inputs = [name for name in model.inputs if not model.observables or varies(name)]
    panels = grid(figure, len(shown.names) + len(inputs))
    for column, (name, panel) in enumerate(zip(shown.names, panels)):
        shown.data(panel, column)
        shown.doses(panel)
        drawn = [draw_path(panel, x[column], shown.colour(k, BLUE)) for k, x in enumerate(paths)]
        data, outliers = shown.values(column), shown.outliers(column)
        notes = (
            [f"process noise of {diffusion[name]} per √({shown.units.get('t') or 'time'})"]
            if name in diffusion
            else []
        )
        if not np.isfinite(data).any():
            notes.insert(0, "not measured")
            data = np.concatenate([path[column].ys for path in paths])
        note = label("; ".join(notes), {})
        panel.set_title(note, loc="right", fontsize="small", color="grey", pad=2)
        panel.set_ylabel(label(name, shown.units))
        if is_logarithmic(result, name, data):
            panel.set(yscale="log", ylim=(np.nanmin(data) / 2, np.nanmax(data) * 2))
        elif not outliers.any():
            panel.set_ylim(view(data, np.concatenate(drawn)))
        else:
            _view_without_far_outliers(panel, shown.times(column), data, outliers, drawn)
    for name, panel in zip(inputs, panels[len(shown.names) :]):
        for index, run in enumerate(shown.runs):
            _input(panel, run.series, name, shown.colour(index, RED))
        panel.set_ylabel(label(name, shown.units))
    label_time(panels, shown.units)
    rms = f", rms error {number(result.rms)}" if np.isfinite(result.rms) else ""
    finish(figure, panels, f"Data and solution{rms}{shown.note}")


def residuals(figure: Any, result: Any) -> None:
    """A censored value has none."""
    shown = Shown(result, columns_of(result))
    columns = shown.measured
    panels = grid(figure, len(columns))
    for column, panel in zip(columns, panels):
        panel.axhline(0, color="grey", lw=0.8)
        for index, run in enumerate(shown.runs):
            ts, flags = run.ts[:, column], run.outliers[:, column]
            misfit = np.where(run.censored == 0, run.ys - run.fitted, np.nan)[:, column]
            dots(panel, ts, misfit, shown.colour(index, INK), shown.name(index, "residual"))
            marks(panel, ts[flags], misfit[flags], "o", RED, "outlier", 10)
            noise = _noise(result, index, run, column)
            order = [k for k in np.argsort(ts) if np.isfinite(misfit[k] + noise[k])]
            if order:
                style = {"c": "grey", "ls": ":", "lw": 1, "label": "twice the noise"}
                panel.plot(ts[order], np.outer(noise[order], [-2, 2]), **style)
        extent = max(map(abs, panel.get_ylim()))
        panel.set(ylabel=label(shown.names[column], shown.units), ylim=(-extent, extent))
    label_time(panels, shown.units)
    finish(figure, panels, f"Residuals: data minus solution{shown.note}")


def approximation(figure: Any, result: Reconstruction) -> None:
    """The smoothed data, and beside them their derivative."""
    shown, names = Shown(result), result.model.names
    smooth = curves.smoothed(result)
    panels = grid(figure, 2 * len(names), columns=2 if len(names) <= 6 else 4)
    for column, (name, left, right) in enumerate(zip(names, panels[::2], panels[1::2])):
        shown.data(left, column)
        for index, run in enumerate(smooth):
            left.plot(run.ts, run.ys[:, column], c=shown.colour(index, BLUE), label="approximation")
            style = {"c": shown.colour(index, RED), "ls": "--"}
            right.plot(run.ts, run.slopes[:, column], label="its derivative", **style)
        left.set_ylabel(label(name, shown.units))
        right.set_ylabel(slope_label(name))
        right.axhline(0, color="grey", lw=0.6, zorder=0)
    label_time(panels, shown.units)
    finish(figure, panels, f"Approximation and derivative{shown.note}")


def derivative(figure: Any, result: Reconstruction) -> None:
    """The derivative of the smoothed data, and the model's right-hand side along them."""
    shown, names = Shown(result), result.model.names
    smooth = curves.smoothed(result)
    panels = grid(figure, len(names))
    for column, (name, panel) in enumerate(zip(names, panels)):
        for index, run in enumerate(smooth):
            style = {"c": shown.colour(index, RED), "label": "derivative of the approximation"}
            panel.plot(run.ts, run.slopes[:, column], "--", zorder=3, **style)
            style = {"c": shown.colour(index, BLUE), "label": shown.name(index, "fit")}
            panel.plot(run.ts, run.fitted[:, column], **style)
        panel.set_ylabel(slope_label(name))
        panel.axhline(0, color="grey", lw=0.6, zorder=0)
    label_time(panels, shown.units)
    finish(figure, panels, f"Least-squares fit of the derivative{shown.note}")


def simulation(
    figure: Any,
    names: Sequence[str],
    ts: np.ndarray,
    ys: np.ndarray,
    data: Mapping[str, tuple[np.ndarray, np.ndarray]],
    units: Mapping[str, str],
) -> None:
    panels = grid(figure, len(names))
    for name, panel, values in zip(names, panels, ys.T):
        panel.plot(ts, values, c=BLUE)
        if name in data:
            dots(panel, *data[name], INK, "data")
        panel.set_ylabel(label(name, units))
    label_time(panels, units)
    finish(figure, panels, "Simulation")


def is_logarithmic(result: Any, name: str, data: np.ndarray) -> bool:
    """Whether the fit compares the logarithms of these values, and they span decades."""
    if not isinstance(result, Refinement) or name not in result.columns:
        return False
    own = task_of(result).setting.noise[result.columns.index(name)].distribution
    known = data[np.isfinite(data)]
    is_wide = known.size > 0 and 0 < _WIDE * known.min() < known.max()
    return own.is_positive and not own.is_count and bool(is_wide)


def _view_without_far_outliers(
    panel: Any, ts: np.ndarray, ys: np.ndarray, outliers: np.ndarray, drawn: list[np.ndarray]
) -> None:
    """A slipped decimal would flatten all the rest, so it is marked at the edge."""
    low, high = limits(ys[~outliers], 1.0) or (-np.inf, np.inf)
    is_far = outliers & ((ys < low) | (ys > high))
    panel.set_ylim(view(ys[~is_far], np.concatenate(drawn)))
    if is_far.any():
        edge = np.clip(ys[is_far], *panel.get_ylim())
        panel.plot(ts[is_far], edge, "x", c=RED, clip_on=False, label="outlier, off the scale")


def draw_path(panel: Any, path: curves.Curve, colour: str) -> np.ndarray:
    """Draw a curve with its bands, and return the values that were drawn."""
    drawn = [path.ys]
    if np.isfinite(path.ys).any():
        name = "fitted trajectory (one simulation drifts off it)" if path.drifts else "solution"
        panel.plot(path.ts, path.ys, c=colour, lw=1.5 if len(path.ys) <= 1024 else 1.0, label=name)
    bands = (path.band, "95 % band", 0.25), (path.noisy_band, "95 % of new measurements", 0.1)
    for band, name, alpha in bands:
        if band is not None and np.isfinite(band[0]).any():
            panel.fill_between(path.ts, *band, label=name, color=colour, alpha=alpha, lw=0)
            drawn += list(band)
    return np.concatenate(drawn)


def _noise(result: Any, index: int, run: curves.Run, column: int) -> np.ndarray:
    if run.sigma is not None:
        return run.sigma[:, column]
    if not isinstance(result, Refinement):
        return np.full(len(run.ys), np.nan)
    fitted: Any = run.fitted
    spread = details_of(result).spread_at(fitted, index)[:, column]
    distribution = task_of(result).setting.noise[column].distribution
    return np.asarray(distribution.deviation(abs(fitted[:, column]), spread))


def _input(panel: Any, series: Series, name: str, colour: str) -> None:
    ts, values, mode = series.inputs[name]
    order = [k for k in np.argsort(ts, kind="stable") if np.isfinite(values[k])]
    ts, values = ts[order], values[order]
    first, last = np.nanmin(series.ts), np.nanmax(series.ts)
    # Only the span of the run is shown; a held input lasts to its end.
    if mode == "hold":
        ends = values[np.maximum(np.searchsorted(ts, [first, last], side="right") - 1, 0)]
    else:
        ends = np.interp([first, last], ts, values)
    inside = (first < ts) & (ts < last)
    points = np.r_[first, ts[inside], last], np.r_[ends[0], values[inside], ends[1]]
    panel.plot(*points, c=colour, drawstyle="steps-post" if mode == "hold" else "default")
    panel.set_title("input", loc="right", fontsize="small", color="grey", pad=2)
