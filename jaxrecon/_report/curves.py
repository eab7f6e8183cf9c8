"""The numbers behind the plots: each run's data, and smooth curves through them."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from scipy.interpolate import CubicSpline

from .._compile.tracing import compiled_lightly
from .._data.runs import Runs
from .._data.series import Series, first_time
from .._data.stacking import stack_runs
from .._model.model import Model, field_of, of_run, structure_of, system_of, up_to_date
from .._model.simulation import simulate, simulation_request
from .._results.prediction import Scenario, banded, forecast
from .._results.refinement import Refinement, details_of, outliers_of, task_of
from .._smoothing.chebyshev import Chebyshev
from .._smoothing.points import sample_curves, window
from .._stages.reconstruct import Reconstruction, smoother_of
from .._stages.verify import solver_of
from .._system.field import Field
from .unknowns import LEVEL, columns_of, is_finite, runs_of

# A curve has at least this many points.
_LEAST_POINTS = 512
# A curve has at most this many points.
_MOST_POINTS = 16384
# A simulation has drifted off the fit if they differ by more than this share of a component's
# range.
_DRIFT = 0.05
# A dose is drawn as given after this share of what remains of its run.
_INSTANT = 1e-5


class Run(NamedTuple):
    """Each array is `(m, shown)`, with the components and observables that a plot shows."""

    series: Series
    ts: np.ndarray
    ys: np.ndarray
    sigma: np.ndarray | None
    censored: np.ndarray
    fitted: np.ndarray  # the result's own values
    outliers: np.ndarray


class Curve(NamedTuple):
    """This is the curve of one component or observable."""

    ts: np.ndarray
    ys: np.ndarray
    band: np.ndarray | None = None  # its two ends
    noisy_band: np.ndarray | None = None  # for new measurements
    drifts: bool = False  # one simulation leaves the fitted trajectory, which `ys` then is


class Smoothed(NamedTuple):
    ts: np.ndarray
    ys: np.ndarray
    slopes: np.ndarray
    fitted: np.ndarray  # the model's slopes at `ys`


def measured(result: Any, names: tuple[str, ...]) -> list[Run]:
    every, model, columns = runs_of(result), result.model, columns_of(result)
    outliers = np.asarray(outliers_of(result)) if isinstance(result, Refinement) else None
    by_run = lambda table: (
        np.asarray(table)[None] if isinstance(result.data, Series) else np.asarray(table)
    )
    tables = {}
    if hasattr(result, "trajectory"):
        tables = dict(zip(model.names, np.moveaxis(by_run(result.trajectory), -1, 0)))
    if model.observables and tables:
        tables |= dict(zip(columns, np.moveaxis(by_run(result.fitted), -1, 0)))
    runs = []
    for index, series in enumerate(every):
        own = stack_runs([series], names, ())
        ys = np.asarray(own.ys[0])
        ts = np.asarray(own.origin[0] + own.offsets[0]).reshape(len(ys), -1)
        fitted, flags = np.full(ys.shape, np.nan), np.zeros(ys.shape, bool)
        for k, name in enumerate(names):
            if name in tables:
                fitted[:, k] = tables[name][index, : len(ys)]
            if outliers is not None and name in columns:
                flags[:, k] = outliers[index, : len(ys), columns.index(name)]
        sigma = None if own.sigma is None else np.asarray(own.sigma[0])
        censored = np.zeros(ys.shape) if own.censored is None else np.asarray(own.censored[0])
        runs.append(Run(series, np.broadcast_to(ts, ys.shape), ys, sigma, censored, fitted, flags))
    return runs


def solution(result: Any, index: int, run: Run, names: tuple[str, ...]) -> list[Curve]:
    """Return curves on a fine grid, with a fit's bands. An integral has values only at samples."""
    times = np.unique(np.append(run.series.ts, first_time(run.series)))
    times = times[np.isfinite(times)]
    if not np.isfinite(run.fitted).any() or not is_finite(result.model):
        return [Curve(times, np.full(len(times), np.nan))] * len(names)
    integrated = structure_of(result.model).integrated
    smooth = tuple(name for name in names if name not in integrated)
    # The status tells of a blow-up already.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        if isinstance(result, Refinement):
            found = dict(zip(smooth, _predicted(result, index, _grid(times, run.series), smooth)))
        else:
            found = dict(zip(smooth, _simulated(result, index, run.series, times, smooth)))
        for column, name in enumerate(names):
            if name in integrated:
                found[name] = _at_samples(result, index, run, column, name)
    curves = [found[name] for name in names]
    if isinstance(result, Refinement) and _drifts(curves, run):
        return list(map(_through_trajectory, run.ts.T, run.fitted.T, [x.ts for x in curves]))
    return curves


def _predicted(
    result: Refinement, index: int, ts: np.ndarray, names: tuple[str, ...]
) -> list[Curve]:
    if not names:
        return []
    details, setting = details_of(result), task_of(result).setting
    scenario = Scenario(ts, names, index, None, None, None)
    found = forecast(result.model, runs_of(result)[index], details, setting, scenario)
    plain, noisy = (
        np.array(banded(*found, names, details, index, setting, LEVEL, x)) for x in (False, True)
    )
    has_noise = dict(zip(result.columns, np.isfinite(result.noise)))
    return [
        Curve(ts, plain[0, :, k], plain[1:, :, k], noisy[1:, :, k] if has_noise.get(name) else None)
        for k, name in enumerate(names)
    ]


def _simulated(
    result: Any, index: int, series: Series, times: np.ndarray, names: tuple[str, ...]
) -> list[Curve]:
    if not names:
        return []
    start = max(float(np.ravel(result.initial_time)[index]), times[0])
    ts, model = _grid(np.append(start, times[times > start]), series), up_to_date(result.model)
    y0: Any = np.atleast_2d(result.initial_state)[[index]]
    system = system_of(of_run(model, index), y0, names)
    request = simulation_request(ts, structure_of(model), None, None, series)
    return [
        Curve(ts, ys) for ys in np.asarray(simulate(system, request, solver_of(result), None)).T
    ]


def _at_samples(result: Any, index: int, run: Run, column: int, name: str) -> Curve:
    known = np.isfinite(run.ys[:, column])
    ts, first = np.unique(run.ts[known, column], return_index=True)
    if isinstance(result, Refinement) and len(ts):
        return _predicted(result, index, ts, (name,))[0]
    return Curve(ts, run.fitted[known, column][first])


def smoothed(result: Reconstruction) -> list[Smoothed]:
    """Return the smoothed curves of each run, over the span that its components share."""
    model = result.model
    runs = stack_runs(runs_of(result), model.names, model.inputs)
    count = _size(runs.ys.shape[1])
    span, curves = jax.device_get(
        _smooth(field_of(up_to_date(model)), runs, smoother=smoother_of(result), count=count)
    )
    return [
        Smoothed(origin + start + length * np.linspace(0, 1 if length else np.nan, count), *own)
        for origin, start, length, *own in zip(np.asarray(runs.origin, float), *span, *curves)
    ]


def flow(model: Model, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """The field of an autonomous planar model on a grid, `(2, len(ys), len(xs))`."""
    return np.asarray(_flow(field_of(up_to_date(model)), np.stack(np.meshgrid(xs, ys))))


@compiled_lightly
def _smooth(field: Field, runs: Runs, *, smoother: Chebyshev | None, count: int) -> tuple:
    points = sample_curves(runs, smoother, count)
    curves = points.ys, points.slopes, field(points.ts, points.ys, points.inputs)
    return window(runs), [x.T.reshape(-1, count, len(x)) for x in curves]


@compiled_lightly
def _flow(field: Field, states: Array) -> Array:
    return field(0 * states[0], states, states[:0])


def _size(samples: int) -> int:
    """A power of two, so that runs and datasets share a compilation."""
    return int(np.clip(2 ** (4 * samples).bit_length(), _LEAST_POINTS, _MOST_POINTS))


def _grid(times: np.ndarray, series: Series) -> np.ndarray:
    """The times of the data, both sides of each dose, and others evenly between them."""
    dosed = np.concatenate([ts for ts, *_ in series.doses.values()] or [[]])
    dosed = dosed[(times[0] <= dosed) & (dosed < times[-1])]
    times = np.sort(np.concatenate([times, dosed, dosed + _INSTANT * (times[-1] - dosed)]))
    extra = max(_size(len(times)) - len(times), 0)
    between = np.linspace(times[0], times[-1], extra + 2)[1:-1]
    return np.sort(np.concatenate([times, between]))


def _drifts(curves: list[Curve], run: Run) -> bool:
    """Say whether a simulation has left the fitted trajectory.

    In chaos, rounding alone takes it off a trajectory that was fitted piecewise.
    """
    for ts, fitted, curve in zip(run.ts.T, run.fitted.T, curves):
        if (known := np.isfinite(fitted) & np.isin(ts, curve.ts)).any():
            gap = abs(curve.ys[np.searchsorted(curve.ts, ts[known])] - fitted[known]).max()
            if not gap <= _DRIFT * np.ptp(fitted[known]) + 1e-4 * np.nanmax(abs(run.fitted)):
                return True
    return False


def _through_trajectory(ts: np.ndarray, fitted: np.ndarray, grid: np.ndarray) -> Curve:
    known = np.isfinite(fitted) & np.isfinite(ts)
    knots, first = np.unique(ts[known], return_index=True)
    if len(knots) < 2:
        return Curve(grid, np.full(len(grid), np.nan), drifts=True)
    return Curve(
        grid, CubicSpline(knots, fitted[known][first], extrapolate=False)(grid), drifts=True
    )
