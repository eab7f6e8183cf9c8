"""Plots of the likelihood: along each unknown, and over the restarts."""

from typing import Any

import jax
import numpy as np

from .._data.series import in_run
from .._model.model import structure_of
from .._optimise.fit import UNSOLVED
from .._results.intervals import is_profiled
from .._results.refinement import Refinement, details_of, profiles_of
from .formatting import counted
from .panels import BLUE, INK, RED, finish, grid, label
from .unknowns import LEVEL, labels_in

# A figure of profiles has at most this many panels, unless more shared unknowns were fitted.
_PANELS = 16
# The top of a profile's panel lies at this many times the threshold.
_ABOVE = 1.4
# An axis is logarithmic if its last value is more than this many times its first.
_WIDE = 100
# A profile's curve is drawn through this many points.
_FINE = 100


def profile(figure: Any, result: Refinement) -> None:
    """The shared unknowns, and as many of the others as there is room for."""
    details, model = details_of(result), result.model
    own = [*(f"{x}(0)" for x in model.names), *structure_of(model).per_run]
    (runs, size), labels = details.initial.box.free.shape, labels_in(result)
    own += [""] * (size - len(own))
    names = [result.unknowns[k] for k in details.places]
    names += [in_run(name, run, labels) for run in range(runs) for name in own]
    errors = details.uncertainty.errors
    fitted = np.flatnonzero(np.append(*is_profiled(details)))
    shown = fitted[: max(_PANELS, np.count_nonzero(errors.shared))]
    if not len(shown):
        raise ValueError("Nothing was fitted, so there is no profile.")
    found = jax.device_get(profiles_of(result, LEVEL, np.isin(np.arange(len(names)), shown)))
    panels = grid(
        figure, len(shown), columns=min(len(shown), 3 if len(shown) <= 9 else 4), square=True
    )
    for index, panel in zip(shown, panels):
        _curve(panel, *(x[index] for x in found))
        panel.set_xlabel(label(names[index], {}))
    for panel in panels[:: panels[0].get_gridspec().ncols]:
        panel.set_ylabel("rise in −2 log likelihood")
    note = f" (first {len(shown)} of {len(fitted)} unknowns)" if len(shown) < len(fitted) else ""
    finish(figure, panels, f"Profile likelihood{note}")


def waterfall(figure: Any, result: Refinement) -> None:
    """The starts from the best to the worst. A plateau is an optimum."""
    ends = details_of(result).ends
    if ends is None:
        raise ValueError("A waterfall plot needs several starts: refine with restarts=50, say.")
    order = np.argsort(ends.merit, kind="stable")
    excess, converged = (ends.merit - ends.merit.min())[order], ends.converged[order]
    ranks, solved = np.arange(1, len(order) + 1), ends.merit[order] < UNSOLVED / 2
    (panel,) = panels = grid(figure, 1)
    kinds = (converged, "o", BLUE, "converged"), (solved & ~converged, "x", RED, "not converged")
    for chosen, shape, colour, name in kinds:
        if chosen.any():
            panel.plot(ranks[chosen], excess[chosen], shape, c=colour, ms=4, label=name)
    panel.set_yscale("symlog", linthresh=1)
    panel.set(xlabel="start, by rank", ylabel="−2 log likelihood above the best")
    panel.set(xlim=(0, len(order) + 1), ylim=(-0.2, 2 * max(excess[solved].max(initial=0), 1)))
    note = f" ({np.sum(~solved)} found no solution)" if not solved.all() else ""
    finish(figure, panels, f"The optima from {counted(len(order), 'start')}{note}")


def _curve(panel: Any, values: Any, rises: Any, threshold: Any, lower: Any, upper: Any) -> None:
    values, rises = values[np.isfinite(rises)], rises[np.isfinite(rises)]
    if values[0] > 0 and values[-1] > _WIDE * values[0]:
        panel.set_xscale("log")
    # Between the fits, the signed root of the rise is close to a straight line.
    roots = np.sign(values - values[np.argmin(abs(rises))]) * np.sqrt(np.maximum(rises, 0))
    places = np.linspace(0, len(values) - 1, _FINE)
    along = lambda x: np.interp(places, np.arange(len(values)), x)
    panel.plot(along(values), along(roots) ** 2, c=BLUE, label="profile")
    panel.plot(values, rises, "o", c=BLUE, ms=3)
    panel.axhline(threshold, c=RED, ls="--", lw=1, label="95 % threshold")
    for end in (lower, upper):
        if np.any(np.isclose(end, values, rtol=1e-2, atol=0)):  # else it was never reached
            panel.axvline(end, c=INK, ls=":", lw=1, label="end of the interval")
    panel.set_ylim(min(rises.min(), 0) - 0.1, _ABOVE * threshold)
