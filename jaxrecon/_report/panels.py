"""What all plots share: the grid of panels, labels, colours and the legend."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._base.markup import writable

# This is Okabe and Ito's palette, which stays distinct for the colour-blind.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
# This is the first colour of the palette.
BLUE = COLOURS[0]
# This is the second colour of the palette.
RED = COLOURS[1]
# This near black is for what has no colour of its own.
INK = "#222222"


def grid(figure: Any, count: int, *, columns: int = 0, square: bool = False) -> list[Any]:
    """Panels row by row. Unless they are square, they share the horizontal axis."""
    columns = columns or (1 if count <= 3 else 2 if count <= 8 else 3 if count <= 12 else 4)
    rows = math.ceil(count / columns)
    if isinstance(figure, Figure):  # a part of a larger figure has its size already
        width = (5.6 if count == 1 else 3.8) if square else 7.5 if columns == 1 else 4.2
        height = 0.85 * width if square else 3.2 if rows == 1 else 2.1 if rows <= 4 else 1.7
        figure.set_size_inches(width * columns, height * rows + 0.9)
    panels = []
    for index in range(count):
        shared = panels[0] if panels and not square else None
        panel = figure.add_subplot(rows, columns, index + 1, sharex=shared)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelbottom=square or index + columns >= count)
        panel.ticklabel_format(scilimits=(-4, 5))
        panels.append(panel)
    return panels


def label(name: str, units: Mapping[str, str]) -> str:
    """Text for any kind of file. Matplotlib would take what lies between dollars for a formula."""
    text, unit = writable(name), writable(units.get(name) or "")
    if unit:
        is_long = len(f"{text} ({unit})") > 24 and name != "t"
        text += f"\n({unit})" if is_long else f" ({unit})"
    return text.replace("$", r"\$")


def slope_label(name: str) -> str:
    return label(f"d({name})/dt", {})


def label_time(panels: list[Any], units: Mapping[str, str]) -> None:
    columns = panels[0].get_gridspec().ncols
    panels[0].locator_params(axis="x", steps=[1, 2, 5, 10], nbins="auto" if columns == 1 else 5)
    for panel in panels[-columns:]:
        panel.set_xlabel(label("t", units))


def dots(panel: Any, xs: Any, ys: Any, colour: str, name: str | None, errors: Any = None) -> None:
    known = np.isfinite(xs) & np.isfinite(ys)
    if not (count := known.sum()):
        return
    size, alpha = (4, 0.9) if count <= 60 else (2.5, 0.7) if count <= 2000 else (1.6, 0.4)
    style = {"color": colour, "alpha": alpha, "zorder": 3 if count <= 400 else 1.5}
    panel.plot(xs[known], ys[known], "o", ms=size, mew=0, label=name, **style)
    if errors is not None and count <= 400:
        panel.errorbar(xs[known], ys[known], errors[known], fmt="none", lw=0.8, **style)


def marks(
    panel: Any, xs: Any, ys: Any, shape: str, colour: str, name: str, size: float = 5
) -> None:
    """Hollow ones, for special values."""
    if len(xs):
        panel.plot(xs, ys, shape, mfc="none", mec=colour, ms=size, label=name, zorder=3)


def limits(values: Any, margin: float = 0.06) -> tuple[float, float] | None:
    values = np.asarray(values)[np.isfinite(values)]
    if not values.size:
        return None
    room = margin * (np.ptp(values) or abs(values[0]) or 1.0)
    return float(values.min() - room), float(values.max() + room)


def view(data: np.ndarray, drawn: np.ndarray) -> tuple[float, float] | None:
    """Limits for all that is drawn, except where a blow-up or a band would dwarf the data."""
    around = limits(data, 1.0)
    return limits(np.append(data, drawn if around is None else np.clip(drawn, *around)))


def finish(figure: Any, panels: list[Any], title: str) -> None:
    """The title, and one legend for all panels."""
    entries = {}
    for panel in panels:
        for handle, name in zip(*panel.get_legend_handles_labels()):
            entries.setdefault(name, handle)
    if entries:
        options = {"loc": "outside lower center", "frameon": False, "fontsize": "small"}
        figure.legend(entries.values(), entries.keys(), ncols=min(len(entries), 5), **options)
    figure.suptitle(title, fontsize="medium")
    figure.align_ylabels([panel for panel in panels if panel.get_ylabel()])
