"""What a reader of a fit's numbers must know, even if it is ok."""

import itertools
from typing import Any

import numpy as np

from .._data.series import Series, in_run, labels_of
from .._discovery.result import Discovery
from .._model.model import structure_of
from .._problem.comparison import redundancy
from .._results.refinement import Refinement, details_of, outliers_of, task_of
from .findings import search_caveats
from .formatting import counted, instant, listed, number
from .unknowns import runs_of, start_of

# The report names at most so many outliers.
_NAMED = 6
# So many counts that never fall look like running totals (empirical).
_RISING = 8
# The span of an integral is long beyond so many times the usual one.
_LONG = 1.5


def caveats(result: Any) -> list[str]:
    if not isinstance(result, Refinement) or not np.isfinite(result.rms):
        return []
    found = [*map(_blind, result.unidentified)]
    variation = structure_of(result.model).variation  # of whose bounds the report speaks anyway
    if names := [name for name in result.at_bounds if name not in variation]:
        found.append(f"At a bound, where the interval ends: {listed(names)}.")
    outliers = np.asarray(outliers_of(result))
    found += _dosed_samples(result, outliers)
    # A missed course is autocorrelated too, and the status has the advice for that.
    found += [] if np.any(details_of(result).poor) else _correlated(result)
    found += _beyond_sigma(result)
    for column in range(len(result.columns)):
        found += _overdispersed(result, column)
    found += _widened(result) + _outliers(result, outliers)
    for column, name in enumerate(result.columns):
        found += _totals(result, column) + _gaps(result, name)
    return found + search_caveats(result) if isinstance(result, Discovery) else found


def _dosed_samples(result: Refinement, flags: np.ndarray) -> list[str]:
    """An outlier at the time of a dose was most likely taken just after it."""
    runs = runs_of(result)
    for run, row, column in np.argwhere(flags).tolist():
        time = _column(runs[run], result.columns[column])[0][row]
        if any(time in times for times, *_ in runs[run].doses.values()):
            return [
                f"A sample at the time of a dose, as at t = {instant(time)}, counts as taken just "
                "before it. If it was taken after, give it a slightly later time."
            ]
    return []


def _correlated(result: Refinement) -> list[str]:
    details = details_of(result)
    may_widen = details.track is None and details.mixture is None
    values = np.asarray((details.uncertainty.widening if may_widen else details).autocorrelation)
    if not (names := list(itertools.compress(result.columns, values > 0))):
        return []
    largest = min(float(values.max()), 0.99)
    factor = number(redundancy(largest) ** 0.5, 2)
    effect = f"so the error bars may be too small by a factor of {factor}"
    if may_widen and not _is_plain(result):
        effect = "and the error bars allow for that"
    elif may_widen:
        effect += ', since noise="equal" takes them to be independent'
    return [
        f"The residuals of {listed(names)} are autocorrelated (up to {largest:.2f}), {effect}. If "
        "the data are running totals, fit their increments instead, by an integral(…), and if "
        "they were smoothed, the raw values. Otherwise look for a missing term or input."
        + " If the system itself is disturbed, use process_noise=True."
        * may_widen
    ]


def _is_plain(result: Refinement) -> bool:
    """Whether the fit is plain least squares."""
    return task_of(result).setting.noise[0].pooled and runs_of(result)[0].sigma is None


def _beyond_sigma(result: Refinement) -> list[str]:
    setting, found = task_of(result).setting, []
    if runs_of(result)[0].sigma is None or setting.trusts_sigma:
        return []
    if logs := [x for x, own in zip(result.columns, setting.noise) if own.distribution.is_positive]:
        found.append(
            f"The sigma of {listed(logs)} is taken as that of the natural logarithm, so 0.1 is "
            "about 10 %. If yours is in the units of the data, divide it by the values."
        )
    excess = np.asarray(details_of(result).uncertainty.widening.excess)
    return found + [
        f"The residuals of {name} are {number(times**0.5, 2)} times as large as sigma allows."
        for name, times in zip(result.columns, excess)
        if times > 1
    ]


def _widened(result: Refinement) -> list[str]:
    """By how much the error bars exceed those that the noise model alone would give."""
    widening = details_of(result).uncertainty.widening
    has_cause = np.any(widening.autocorrelation > 0) or np.any(widening.excess > 1)
    least, greatest = (f"{float(x):.1f}" for x in widening.factors)
    if not has_cause or greatest == "1.0":
        return []
    factor = greatest if least == greatest else f"{least} to {greatest}"
    return [f"The error bars were widened by a factor of {factor}."]


def _blind(group: tuple[str, ...]) -> str:
    if len(group) == 1:
        return f"Not identified: the data do not determine {group[0]}."
    return (
        f"Not identified: {listed(group)} can change together without changing the fit. "
        "Fix one of them, or measure more."
    )


def _outliers(result: Refinement, flags: np.ndarray) -> list[str]:
    runs = runs_of(result)
    if not flags.any():
        return []

    def described(run: int, row: int, column: int) -> str:
        times, values = _column(runs[run], result.columns[column])
        text = f"{result.columns[column]} = {number(values[row], 6)}"
        text += f" at t = {instant(round(float(times[row]), _decimals(times)))}"
        return in_run(text, run, labels_of(runs))

    text = f"{counted(int(flags.sum()), 'outlier')}: "
    text += listed((described(*place) for place in np.argwhere(flags).tolist()), _NAMED)
    kinds = [
        x.distribution
        for x in itertools.compress(task_of(result).setting.noise, np.ravel(flags.any((0, 1))))
    ]
    if all(kind.has_heavy_tails for kind in kinds):
        return [f"{text}. An outlier has next to no weight in the fit, but counts in R² and rms."]
    if any(kind.is_positive for kind in kinds) or task_of(result).setting.trusts_sigma:
        return [f"{text}. An outlier pulls the fit towards it, so check the data."]
    return [f'{text}. An outlier pulls the fit towards it: check the data, or try noise="robust".']


def _overdispersed(result: Refinement, column: int) -> list[str]:
    excess = float(details_of(result).uncertainty.widening.excess[column])
    if task_of(result).setting.noise[column].distribution.has_spread or excess <= 1:
        return []
    return [
        f"The counts of {result.columns[column]} vary {number(excess, 2)} times as much as Poisson "
        'noise does, and the error bars allow for that. noise="negative_binomial" may fit better.'
    ]


def _totals(result: Refinement, column: int) -> list[str]:
    name = result.columns[column]
    if not task_of(result).setting.noise[column].distribution.is_count or _is_integral(
        result, name
    ):
        return []
    each = (_column(run, name) for run in runs_of(result) if name in run.names)
    ordered = [values[np.argsort(times, kind="stable")] for times, values in each]
    changes = np.concatenate([np.diff(values[np.isfinite(values)]) for values in ordered] or [[]])
    if np.sum(changes > 0) < _RISING or np.any(changes < 0):
        return []
    return [
        f"The counts of {name} never fall. If they are running totals, they are not independent, "
        "and the error bars are too small: fit their increments instead, by an integral(…)."
    ]


def _gaps(result: Refinement, name: str) -> list[str]:
    """A blank is no sample, so the next value takes over its time. That is seldom meant."""
    runs = runs_of(result)
    for index, run in enumerate(runs if _is_integral(result, name) else ()):
        if name not in run.names:
            continue
        times, values = _column(run, name)
        ends = np.unique(np.append(times[np.isfinite(values)], start_of(result, index)))
        lengths = np.diff(ends)
        for start, end in itertools.pairwise(ends):
            has_blank = np.any((start < times) & (times < end))
            if has_blank and end - start > _LONG * np.median(lengths):
                value = in_run(f"value at t = {instant(end)}", index, labels_of(runs))
                return [
                    f"{name} has a gap, so its {value} is taken to be the integral since "
                    f"t = {instant(start)}. If a report was lost instead, give it as censored: "
                    "above -1 for a count."
                ]
    return []


def _decimals(times: np.ndarray) -> int:
    """Enough to tell these times apart."""
    return 3 - int(np.log10(np.diff(np.unique(times[np.isfinite(times)])).min(initial=1)))


def _is_integral(result: Refinement, name: str) -> bool:
    return name in structure_of(result.model).integrated


def _column(run: Series, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Its times and values."""
    column, ts = run.names.index(name), np.asarray(run.ts)
    return ts[:, column] if ts.ndim == 2 else ts, np.asarray(run.ys)[:, column]
