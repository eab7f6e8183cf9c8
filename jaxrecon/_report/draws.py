"""The plots of a posterior."""

from typing import Any

import numpy as np

from .._results.sampling.posterior import Posterior, draws_of
from .panels import BLUE, COLOURS, RED, grid, label

# A plot shows at most so many unknowns.
_SHOWN = 8
# A panel of the corner plot shows at most so many draws.
_DOTS = 2000


def corner(figure: Any, posterior: Posterior) -> None:
    """Each unknown by itself on the diagonal, and each pair below it."""
    names, draws = _shown(posterior)
    size, table, diverged = len(names), draws.reshape(len(names), -1), posterior.diverged.ravel()
    figure.set_size_inches(*[max(1.35 * size + 1, 4.0)] * 2)
    panels, kept = (
        figure.subplots(size, size, sharex="col", squeeze=False),
        np.s_[:: -(-diverged.size // _DOTS)],
    )
    for (row, column), panel in np.ndenumerate(panels):
        panel.set_visible(column <= row)
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params(nbins=3)
        panel.tick_params(labelsize="x-small", labelleft=column == 0 < row, left=column < row)
        if column == row:
            panel.hist(table[row], 40, color=BLUE)
        elif column < row:
            panel.plot(table[column, kept], table[row, kept], "o", c=BLUE, ms=1.5, mew=0, alpha=0.3)
            panel.plot(table[column, diverged], table[row, diverged], "x", c=RED, ms=3)
    for place, name in enumerate(names):
        panels[-1, place].set_xlabel(label(name, {}), fontsize="small")
        panels[place, 0].set_ylabel(label(name, {}) if place else "", fontsize="small")
    figure.suptitle(_heading(posterior, names) + ", and its divergences" * bool(diverged.any()))


def trace(figure: Any, posterior: Posterior) -> None:
    names, draws = _shown(posterior)
    panels = grid(figure, len(names))
    for panel, name, own in zip(panels, names, draws):
        panel.set_prop_cycle(color=COLOURS)
        panel.plot(own.T, lw=0.4, alpha=0.7)
        panel.set_ylabel(label(name, {}))
    panels[-1].set_xlabel("draw")
    figure.suptitle(f"{_heading(posterior, names)}, with a line for each chain")


def _shown(posterior: Posterior) -> tuple[list[str], np.ndarray]:
    draws = draws_of(posterior)
    names = list(draws)[:_SHOWN]
    return names, np.array([draws[name] for name in names])


def _heading(posterior: Posterior, names: list[str]) -> str:
    count = len(posterior.r_hat)
    return "The posterior" + f" of the first {len(names)} of {count} unknowns" * (
        len(names) < count
    )
