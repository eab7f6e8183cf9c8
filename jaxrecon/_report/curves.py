"""The numbers behind the plots: each run's data, and smooth curves through them."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from scipy.interpolate import CubicSpline

from .._base.tracing import compiled_lightly
from .._data.runs import Runs
from .._data.series import Series
from .._data.stacking import stack_runs
from .._model.model import Model, field_of, up_to_date
from .._results.refinement import Refinement
from .._smoothing.chebyshev import Chebyshev
from .._smoothing.points import sample_curves, window
from .._stages.reconstruct import Reconstruction, smoother_of
from .._stages.verify import solver_of
from .._system.field import Field
from .unknowns import LEVEL, is_finite, runs_of

_POINTS = 512, 16384  # in a curve, at least and at most
_DRIFT = 0.05  # of a component's range


class Run(NamedTuple):
    """Each array is `(m, n)`, with the model's components."""

    series: Series
    ts: np.ndarray
    ys: np.ndarray
    sigma: np.ndarray | None
    fitted: np.ndarray  # the result's trajectory


class Curve(NamedTuple):
    ts: np.ndarray
    ys: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    drifts: bool = False  # one simulation leaves the fitted trajectory, which `ys` then is


class Smoothed(NamedTuple):
    ts: np.ndarray
    ys: np.ndarray
    slopes: np.ndarray
    fitted: np.ndarray  # the model's slopes at `ys`


def measured(result: Any) -> list[Run]:
    runs = []
    for index, series in enumerate(runs_of(result)):
        own = stack_runs([series], result.model.names, ())
        ys = np.asarray(own.ys[0])
        ts = np.broadcast_to(
            np.asarray(own.origin[0] + own.offsets[0]).reshape(len(ys), -1), ys.shape
        )
        fitted = np.full(ys.shape, np.nan)
        if hasattr(result, "trajectory"):
            path = np.asarray(result.trajectory)
            fitted = (path[index] if path.ndim == 3 else path)[: len(ys)]
        sigma = None if own.sigma is None else np.asarray(own.sigma[0])
        runs.append(Run(series, ts, ys, sigma, fitted))
    return runs


def solution(result: Any, index: int, run: Run) -> Curve:
    """The solution on a fine grid, with the band of a fit."""
    times = np.unique(run.ts[np.isfinite(run.ts)])
    if not np.isfinite(run.fitted).any() or not is_finite(result.model):
        return Curve(times, np.full((len(times), run.ys.shape[1]), np.nan))
    # The status tells of a blow-up already.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        if not isinstance(result, Refinement):
            start = max(float(np.ravel(result.initial_time)[index]), times[0])
            ts = _grid(np.append(start, times[times > start]))
            y0, inputs = np.atleast_2d(result.initial_state)[index], run.series.inputs
            ys = result.model.simulate(y0, ts, inputs=inputs, solver=solver_of(result))
            return Curve(ts, np.asarray(ys))
        ts = _grid(times)
        mean, lower, upper = map(np.asarray, result.predict(ts, level=LEVEL, run=index))
    curve = Curve(ts, mean, lower, upper)
    return _through_trajectory(run, ts) if _drifts(curve, run) else curve


def smoothed(result: Reconstruction) -> list[Smoothed]:
    """For each run, over the span that its components share."""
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
    return int(np.clip(2 ** (4 * samples).bit_length(), *_POINTS))


def _grid(times: np.ndarray) -> np.ndarray:
    """The times of the data, and others evenly between them."""
    extra = max(_size(len(times)) - len(times), 0)
    between = np.linspace(times[0], times[-1], extra + 2)[1:-1]
    return np.sort(np.concatenate([times, between]))


def _drifts(curve: Curve, run: Run) -> bool:
    """In chaos, rounding alone takes a simulation off a trajectory that was fitted piecewise."""
    for ts, fitted, simulated in zip(run.ts.T, run.fitted.T, curve.ys.T):
        if (known := np.isfinite(fitted) & np.isfinite(ts)).any():
            gap = abs(np.interp(ts[known], curve.ts, simulated) - fitted[known]).max()
            if not gap <= _DRIFT * np.ptp(fitted[known]) + 1e-4 * np.nanmax(abs(run.fitted)):
                return True
    return False


def _through_trajectory(run: Run, grid: np.ndarray) -> Curve:
    ys = np.full((len(grid), run.ys.shape[1]), np.nan)
    for column, (ts, fitted) in enumerate(zip(run.ts.T, run.fitted.T)):
        known = np.isfinite(fitted) & np.isfinite(ts)
        knots, first = np.unique(ts[known], return_index=True)
        if len(knots) > 1:
            ys[:, column] = CubicSpline(knots, fitted[known][first], extrapolate=False)(grid)
    return Curve(grid, ys, drifts=True)
