"""What the residuals say about the noise: how it grows with the signal, and whether it is white."""

import dataclasses

import numpy as np

from .._data.experiments import Measurements
from .._problem.comparison import by_chance, redundancy
from .._problem.noise import Growth, Noise
from .._problem.noise_models import profiled
from .._problem.relative_noise import LEAST_SIZE
from .fitter import Trial

# Empirical. The additive part of the noise, as a share of each component's typical magnitude.
_ADDITIVE_PARTS = (1.0, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4)
APPROXIMATE = 8.0  # above this temperature, residuals are the model's errors rather than noise
CONVINCING = 12.0  # a gain in twice the log likelihood
_WIDE = 30.0  # the ratio of the largest value to the smallest
_FLAT = 100.0  # an additive part of so many times the largest value leaves no growth
_STALE = 0.03  # the relative change in a weight that is worth another search
_MOST_AUTOCORRELATION = 0.85
_TINY = 1e-30


def likeliest_noise(present: Noise, data: Measurements, trial: Trial) -> Noise:
    """Even noise, unless growth with the trial's states is convincingly likelier.

    A `present` law of growth stays unless another is convincingly likelier than that too.
    """
    states, telling = trial.start.states, np.asarray(data.ys != 0)
    counts = np.maximum(telling.sum((0, 1)), 1)
    squares = lambda values: np.sum(np.where(telling, values, 0) ** 2, (0, 1))
    typical = np.sqrt(squares(states.astype(float)) / counts) + _TINY
    ones = np.ones_like(present.levels)
    even = dataclasses.replace(present, shape=np.ones_like(states), growth=Growth(ones, 0 * ones))  # pyright: ignore
    options = [present if np.any(present.growth.slope) else even]
    options += [_growing(present, data, states, part * typical) for part in _ADDITIVE_PARTS]
    errors = trial.diagnosis.residuals / typical
    objective = lambda noise: profiled(squares(errors / noise.shape), counts, _TINY).sum()
    objectives = np.nan_to_num(list(map(objective, options)), nan=np.inf)
    best = np.argmin(objectives - CONVINCING * (np.arange(len(options)) == 0))
    if objectives[best] < objective(even) - CONVINCING:
        return options[best]
    return even if np.any(present.growth.slope) else present


def proportional_noise(present: Noise, data: Measurements) -> Noise | None:
    """In proportion to the values, for the components that keep their sign over decades."""
    sizes = np.abs(np.asarray(data.ys))
    smallest, largest = np.where(sizes > 0, sizes, np.inf).min((0, 1)), sizes.max((0, 1))
    one_sign = np.all(data.ys >= 0, (0, 1)) | np.all(data.ys <= 0, (0, 1))
    wide = one_sign & (largest > _WIDE * smallest)
    offset = np.where(wide, LEAST_SIZE * smallest, _FLAT * largest + _TINY)
    return _growing(present, data, np.asarray(data.ys), offset) if wide.any() else None


def refreshed_noise(present: Noise, data: Measurements, states: np.ndarray) -> Noise:
    """The same law of growth, at these states."""
    constant, slope = present.growth
    if not np.any(slope):
        return present
    fresh = _growing(present, data, states, np.asarray(constant / slope))
    return fresh if np.abs(np.log(fresh.shape / present.shape)).max() > _STALE else present


def _growing(present: Noise, data: Measurements, states: np.ndarray, offset: np.ndarray) -> Noise:
    noise = present.growing(data, states, offset.astype(states.dtype))
    # An exact zero is fitted exactly at no cost, which must not count for any law of the noise.
    return dataclasses.replace(noise, shape=np.where(data.ys != 0, noise.shape, 1))


def temperature(trial: Trial) -> float:
    """The `redundancy` of the residuals, by which the likelihood is discounted.

    No model of real data is exact, and its errors are smooth. Counted as independent, they would
    be evidence for ever more terms.
    """
    autocorrelation, counts = trial.diagnosis.autocorrelation, trial.fit.costs.expected
    total = counts.sum()
    rho = np.clip(autocorrelation @ counts / total - by_chance(total), 0, _MOST_AUTOCORRELATION)
    return redundancy(float(np.nan_to_num(rho)))
