"""The candidates of a search, by their size."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from .._discovery.result import Discovery, contenders_in, law_of
from .._search.prior import TIE
from .panels import BLUE, RED, finish, grid
from .unknowns import term_count


def candidates(figure: Any, result: Discovery) -> None:
    """More terms always fit better; the score says whether they are worth it."""
    ranked = [result, *contenders_in(result)[1:]]
    sizes = np.array([term_count(x) for x in (law_of(result), *(x.model for x in ranked[1:]))])
    errors = np.array([float(x.rms) for x in ranked])
    behind = np.array([float(x.score) - float(ranked[0].score) for x in ranked])
    first = np.arange(len(ranked)) == 0
    groups = [
        (first, {"label": "chosen", "c": RED, "marker": "*", "s": 170, "zorder": 3}),
        (~first & (behind < TIE), {"label": "about as good", "c": BLUE, "s": 36, "zorder": 2}),
        (~first & ~(behind < TIE), {"label": "worse", "c": "#aaaaaa", "s": 28}),
    ]
    fit, score = panels = grid(figure, 2, columns=2)
    for panel, values in zip(panels, (errors, behind)):
        for members, style in groups:
            if members.any():
                panel.scatter(sizes[members], values[members], linewidths=0, **style)
        panel.set(xlabel="terms", xlim=(sizes.min() - 0.6, sizes.max() + 0.6))
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    steps = np.unique(sizes)
    least = [np.fmin.reduce(errors[sizes == size]) for size in steps]
    fit.plot(steps, least, c="#aaaaaa", lw=0.8, zorder=0, label="best fit of each size")
    usable = errors[np.isfinite(errors)]
    if usable.size and usable.max() > 10 * usable.min() > 0:
        fit.set_yscale("log")
    score.axhspan(0, TIE, color=BLUE, alpha=0.1, lw=0)
    if np.any(behind > 10 * TIE):
        score.set_yscale("symlog", linthresh=10)
        score.set_ylim(bottom=-1)
    fit.set_ylabel("rms error")
    score.set_ylabel("score above the best")
    finish(figure, panels, "Candidates: fit against size")
