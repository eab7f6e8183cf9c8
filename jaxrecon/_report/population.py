"""The plots by which a fit of many runs is judged, as pharmacometrics has them."""

import warnings
from typing import Any

import numpy as np

from .._results.refinement import Refinement
from .._results.replicas import new_trials, typical_values
from .panels import BLUE, INK, RED, dots, finish, grid, label, limits, marks
from .trajectories import Shown

# A visual predictive check simulates the data so often.
_TRIALS = 200
# It follows these percentiles.
_PERCENTILES = 10, 50, 90
# It has at most so many bins of time.
_BINS = 16
# A bin has at least so many values.
_PER_BIN = 8
# The plot of effects has at most so many covariates.
_COVARIATES = 6


def predicted(figure: Any, result: Refinement) -> None:
    """The data against the fit. A population also shows what its typical run would give."""
    shown = Shown(result, result.columns)
    runs, columns = shown.runs, shown.measured
    kinds = {"fitted": np.concatenate([run.fitted for run in runs])}
    if result.population is not None:
        typical = _joined(typical_values(_usable(result)), shown)
        kinds = {"population prediction": typical, "individual prediction": kinds["fitted"]}
    ys, sides = (np.concatenate(x) for x in zip(*((run.ys, run.censored) for run in runs)))
    panels = grid(
        figure, len(columns) * len(kinds), columns=min(2, len(columns) * len(kinds)), square=True
    )
    pairs = [(column, kind) for column in columns for kind in kinds]
    for panel, (column, kind) in zip(panels, pairs):
        xs, own, is_exact = kinds[kind][:, column], ys[:, column], sides[:, column] == 0
        dots(panel, xs, np.where(is_exact, own, np.nan), BLUE, "data")
        marks(panel, xs[~is_exact], own[~is_exact], "v", INK, "censored, at its limit")
        ends = limits(np.append(own, [x[np.isfinite(own), column] for x in kinds.values()]))
        panel.axline((0, 0), slope=1, c="grey", lw=0.8, zorder=0)
        name = label(shown.names[column], shown.units)
        panel.set(xlabel=kind, ylabel=f"observed {name}", xlim=ends, ylim=ends)
    finish(figure, panels, f"Observed against predicted{shown.note}")


def effects(figure: Any, result: Refinement) -> None:
    """Each run's effects against its covariates. A trend is one that the model lacks."""
    population, shown = _usable(result).population, Shown(result, result.columns)
    assert population is not None
    every = _covariates(shown)
    covariates = dict(list(every.items())[:_COVARIATES]) or {
        "run": 1.0 + np.arange(len(shown.runs))
    }
    panels = grid(
        figure, len(population.effects) * len(covariates), columns=len(covariates), square=True
    )
    figure.set_size_inches(max(2.8 * len(covariates), 5.5), 2.1 * len(population.effects) + 0.9)
    pairs = [(name, covariate) for name in population.effects for covariate in covariates]
    for panel, (name, covariate) in zip(panels, pairs):
        xs, ys = covariates[covariate], np.asarray(population.effects[name], float)
        panel.axhline(0, color="grey", lw=0.8, zorder=0)
        dots(panel, xs, ys, BLUE, "a run")
        if every and np.ptp(ys) > 0:
            ends = np.array([xs.min(), xs.max()])
            panel.plot(
                ends, np.polynomial.Polynomial.fit(xs, ys, 1)(ends), c=RED, lw=1.2, label="trend"
            )
            panel.set_title(
                f"r = {np.corrcoef(xs, ys)[0, 1]:.2f}",
                loc="right",
                fontsize="small",
                color="grey",
                pad=2,
            )
        panel.set(xlabel=label(covariate, shown.units), ylabel=label(f"effect on {name}", {}))
        panel.label_outer()
    note = f" (first {_COVARIATES} of {len(every)})" * (len(every) > _COVARIATES)
    finish(figure, panels, f"Random effects{' against covariates' * bool(every)}{note}{shown.note}")


def predictive_check(figure: Any, result: Refinement) -> None:
    """Percentiles of the data over time, beside the ranges in which simulated trials have them."""
    shown = Shown(_usable(result), result.columns)
    trials = _joined(np.moveaxis(new_trials(result, _TRIALS), 0, -1), shown)
    panels = grid(figure, len(shown.measured))
    if len(panels) == 1:
        figure.set_size_inches(7.5, 4.8)
    for column, panel in zip(shown.measured, panels):
        known = np.isfinite(shown.values(column))
        ts, ys = shown.times(column)[known], shown.values(column)[known]
        sides = np.concatenate([run.censored[:, column] for run in shown.runs])[known]
        # The assay would have censored a simulated value too.
        lowest, highest = ys[sides < 0].max(initial=-np.inf), ys[sides > 0].min(initial=np.inf)
        table = np.clip(np.column_stack([ys, trials[known, column]]), lowest, highest)
        bins = _bins(ts)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of a failed trial
            found = np.stack([np.percentile(table[rows], _PERCENTILES, 0) for rows in bins], 1)
            bands = np.nanpercentile(found[..., 1:], [2.5, 97.5], -1).swapaxes(0, 1)
        middles = [np.median(ts[rows]) for rows in bins]
        dots(panel, ts, ys, "#999999", "data")
        for percentile, own, band in zip(_PERCENTILES, found[..., 0], bands):
            colour = RED if percentile == 50 else BLUE
            name = "median" if percentile == 50 else "10th and 90th percentile"
            panel.plot(middles, own, c=colour, marker="o", ms=3, zorder=4, label=name)
            panel.fill_between(middles, *band, color=colour, alpha=0.2, lw=0)
        panel.set(xlabel=label("t", shown.units), ylabel=label(shown.names[column], shown.units))
    title = f"Visual predictive check{shown.note}: each band holds 95 % of simulated trials"
    finish(figure, panels, title)


def _usable(result: Refinement) -> Refinement:
    if not np.isfinite(result.rms):
        raise ValueError(f"This plot needs a fit that has numbers. {result.status}")
    return result


def _joined(table: np.ndarray, shown: Shown) -> np.ndarray:
    """Return the rows of all runs one after another, without their padding."""
    return np.concatenate([own[: len(run.ys)] for own, run in zip(table, shown.runs)])


def _covariates(shown: Shown) -> dict[str, np.ndarray]:
    """Return each run's mean of the inputs that all runs have, and in which they differ."""
    each = [run.series.inputs for run in shown.runs]
    names = [name for name in each[0] if all(name in own for own in each)]
    means = {name: np.array([np.nanmean(own[name][1]) for own in each]) for name in names}
    return {name: values for name, values in means.items() if np.ptp(values) > 0}


def _bins(ts: np.ndarray) -> list[np.ndarray]:
    """Return the places of the times in each bin.

    The cuts lie in the widest gaps that leave no bin too small, which keeps a visit together.
    """
    order, least = np.argsort(ts, kind="stable"), max(len(ts) / _BINS, _PER_BIN)
    gaps, cuts = np.diff(ts[order]), [0, len(ts)]
    for cut in 1 + np.argsort(-gaps, kind="stable")[: np.count_nonzero(gaps)]:
        cuts += [cut] if min(abs(cut - other) for other in cuts) >= least else []
    return np.split(order, sorted(cuts)[1:-1])
