"""The plot with a panel for each run."""

import math
from typing import Any

import numpy as np

from .._results.replicas import courses_of
from . import curves
from .panels import BLUE, INK, RED, finish, label, view
from .trajectories import Shown, draw_path, is_logarithmic
from .unknowns import columns_of

# A figure has at most so many panels, since Matplotlib takes minutes for more.
_PANELS = 240
# The width and the height of a panel, in inches.
_SIZE = 2.0, 1.5


def by_run(figure: Any, result: Any) -> None:
    """The panels of a column have the same axes, so that the runs can be compared."""
    shown = Shown(result, columns_of(result))
    columns, count = shown.measured, min(len(shown.runs), max(_PANELS // len(shown.measured), 1))
    across = len(columns) * max(round((1.1 * count / len(columns)) ** 0.5), 1)
    down = math.ceil(count * len(columns) / across)
    if hasattr(figure, "set_size_inches"):
        figure.set_size_inches(max(_SIZE[0] * across, 6.5), max(_SIZE[1] * down, 2.5) + 1.1)
    is_population = getattr(result, "population", None) is not None and np.isfinite(result.rms)
    courses = courses_of(result) if is_population else None
    panels = []
    drawn = {k: [] for k in columns}
    for index, run in enumerate(shown.runs[:count]):
        paths = [] if courses else curves.solution(result, index, run, shown.names)
        for column in columns:
            panel = figure.add_subplot(down, across, len(panels) + 1)
            panels.append(panel)
            shown.draw_run(panel, run, column, INK, "data")
            shown.draw_doses(panel, run, RED)
            if courses is None:
                drawn[column].append(draw_path(panel, paths[column], BLUE))
            else:
                ts, own, typical = (x[index] for x in courses)
                if not np.isfinite(own[:, column]).any():  # an integral has values only at samples
                    order = np.argsort(run.ts[:, column])
                    panel.plot(run.ts[order, column], run.fitted[order, column], c=BLUE, lw=1.3)
                panel.plot(ts, own[:, column], c=BLUE, lw=1.3, label="individual")
                panel.plot(ts, typical[:, column], c="grey", ls="--", lw=1, label="population")
                drawn[column] += [own[:, column], typical[:, column]]
            title = shown.labels[index] + f": {shown.names[column]}" * (len(columns) > 1)
            panel.set_title(label(title, {}), fontsize="small", pad=2)
    _share_axes(panels, result, shown, drawn, across)
    note = f" (first {count} of {len(shown.runs)})" * (count < len(shown.runs))
    finish(figure, panels, f"Data and solution in each run{note}{shown.note}")


def _share_axes(panels: list[Any], result: Any, shown: Shown, drawn: dict, across: int) -> None:
    """Set equal limits. Matplotlib's own sharing takes time with the square of the panels."""
    spans = np.array([panel.get_xlim() for panel in panels])
    common = spans[:, 0].min(), spans[:, 1].max()
    shares_time = np.ptp(spans, axis=1).min() > np.ptp(common) / 2
    for place, (column, curves_of_column) in enumerate(drawn.items()):
        data, name = shown.values(column), shown.names[column]
        axis = {"ylim": view(data, np.concatenate(curves_of_column))}
        if is_logarithmic(result, name, data):
            axis = {"yscale": "log", "ylim": (np.nanmin(data) / 2, np.nanmax(data) * 2)}
        for index in range(place, len(panels), len(drawn)):
            panel, is_lowest = panels[index], index + across >= len(panels)
            panel.set(**axis, **{"xlim": common} if shares_time else {})
            panel.spines[["top", "right"]].set_visible(False)
            panel.locator_params(axis="x", nbins=3)
            is_labelled = index % across < len(drawn)
            panel.tick_params(
                labelsize="x-small",
                labelbottom=is_lowest or not shares_time,
                labelleft=is_labelled or len(drawn) > 1,
            )
            panel.set_xlabel(label("t", shown.units) * is_lowest, fontsize="small")
            panel.set_ylabel(label(name, shown.units) * is_labelled, fontsize="small")
