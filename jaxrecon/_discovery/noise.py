"""What the residuals say about the noise: how it varies with the signal and the run, whether it has
outliers, and whether it is white."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._data.experiments import Measurements
from .._problem.comparison import by_chance, redundancy
from .._problem.continuous import Normal, StudentT
from .._problem.noise import Growth, Noise, StandIn
from .._problem.noise_models import profiled
from .._problem.relative_noise import LEAST_SIZE
from .charges import CONVINCING
from .fitter import Trial
from .weights import LONG_RUN, by_run, growing, is_even, weights_charge

# Empirical. The additive part of the noise, as a share of each component's typical magnitude.
_ADDITIVE_PARTS = (1.0, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4)
APPROXIMATE = 8.0  # above this temperature, residuals are the model's errors rather than noise
# Ratios of the largest value to the smallest. Beyond the second, the solver's error takes over.
_WIDE, _WIDEST = 30.0, 1e7
_ABOVE_OTHER_SIGN = 30.0  # the factor from the largest such value to those that are relative
_FLAT = 100.0  # an additive part of so many times the largest value leaves no growth
_MOST_AUTOCORRELATION = 0.85
_IN_A_ROW = 0.5  # an autocorrelation
_EM_STEPS, _TINY = 30, 1e-30


class _Option(NamedTuple):
    noise: Noise
    score: float


def likeliest_noise(present: Noise, data: Measurements, trial: Trial) -> Noise:
    """Even and normal, unless other weights or heavy tails are worth their charge.

    The `present` weights stay unless others are convincingly likelier than those too. Given
    standard deviations leave only the tails to choose.
    """
    # Values that are as good as zero are fitted exactly, and would pass for a peak of heavy tails.
    states, sizes = trial.start.states, np.abs(np.asarray(data.ys))
    telling = sizes > sizes.max((0, 1)) / _WIDEST
    telling = telling if data.censored is None else telling & (data.censored == 0)
    counts = np.maximum(telling.sum((0, 1)), 1)
    typical = np.sqrt(np.sum((states.astype(float) * telling) ** 2, (0, 1)) / counts) + _TINY
    errors, ones = np.asarray(trial.diagnosis.residuals) / typical, np.ones_like(present.levels)
    even = dataclasses.replace(present, shape=np.ones_like(states), growth=Growth(ones, 0 * ones))  # pyright: ignore
    others = [growing(present, data, states, x * typical) for x in _ADDITIVE_PARTS]
    if not pattern(trial):  # else a run that the model misses would pass for a noisy one
        others.append(by_run(even, np.asarray(trial.diagnosis.ordinary) / typical, telling))
    laws = [(even, 0.0), *[(trial.noise, 0.0)] * (not is_even(present))]
    laws += [(noise, weights_charge(noise)) for noise in others if not is_even(noise)]
    laws = laws if data.sigma is None else [(present, 0.0)]

    def likeliest(heavy: bool) -> _Option:
        objectives = [_objective(errors / noise.shape, telling, heavy) for noise, _ in laws]
        best = np.argmin([x + charge for x, (_, charge) in zip(objectives, laws)])
        best = best if objectives[best] < objectives[0] - CONVINCING else 0
        return _Option(laws[best][0], objectives[best] + CONVINCING * (heavy + bool(best)))

    normal, robust = likeliest(False), likeliest(True)
    heavy = bool(robust.score < normal.score) and (
        is_robust(present) or _are_outliers(errors / robust.noise.shape, telling, trial)
    )
    noise = robust.noise if heavy else normal.noise
    noise = present if noise is trial.noise or is_even(noise) and is_even(present) else noise
    return noise if heavy == is_robust(present) else with_tails(noise, data, heavy)


def is_robust(noise: Noise) -> bool:
    return any(own.has_heavy_tails for own in noise.distributions)


def _are_outliers(errors: Float[np.ndarray, "m r c"], telling: np.ndarray, trial: Trial) -> bool:
    """Whether large errors stand alone: not in a row, as the misses of a model do, nor in a run
    that is noisier than the others."""
    if np.all((trial.diagnosis.autocorrelation > _IN_A_ROW)[telling.any((0, 1))]):
        return False
    if telling.sum(0).max() < LONG_RUN:
        return True
    errors, telling = (x.reshape(len(x), 1, -1) for x in (errors, telling))  # a column for each
    return _objective(errors, telling, True) < _objective(errors, telling, False) - CONVINCING


def _objective(errors: Float[np.ndarray, "m r c"], telling: np.ndarray, heavy: bool) -> float:
    """Of these errors, with the likeliest spread for each column; if `heavy`, as `StudentT`."""
    errors, telling = (x[..., telling.any((0, 1))] for x in (errors, telling))
    counts, squares = telling.sum((0, 1)), np.where(telling, errors, 0) ** 2
    if not heavy:
        return float(np.nan_to_num(profiled(squares.sum((0, 1)), counts, _TINY).sum(), nan=np.inf))
    variance = squares.sum((0, 1)) / counts + _TINY
    for _ in range(_EM_STEPS):
        variance = np.sum(5 * squares / (4 + squares / variance), (0, 1)) / counts + _TINY
    costs = 5 * np.log1p(squares / variance / 4).sum() + counts @ np.log(variance * 64 / 9)
    return float(np.nan_to_num(costs, nan=np.inf))


def with_tails(noise: Noise, data: Measurements, heavy: bool) -> Noise:
    """The same noise as Student's t, or as normal."""
    unused: Any = np.array(False)
    is_least_squares = not heavy and data.censored is None
    noise = dataclasses.replace(
        noise,
        distributions=(StudentT() if heavy else Normal(),) * len(noise.levels),
        stand_in=None if is_least_squares else StandIn(data.ys, noise.shape, unused),
        is_absolute=not is_least_squares,
        held=(data.sigma is not None and not is_least_squares,) * len(noise.levels),
    )
    return noise if data.sigma is None else noise.given(data, data.sigma)


def proportional_noise(present: Noise, data: Measurements) -> Noise | None:
    """In proportion to the values, for the components that keep their sign over decades.

    Values of the other sign show where the additive part takes over.
    """
    ys = np.asarray(data.ys)
    sizes, other_sign = np.abs(ys), np.minimum(ys.max((0, 1)), -ys.min((0, 1)))
    smallest, largest = np.where(sizes > 0, sizes, np.inf).min((0, 1)), sizes.max((0, 1))
    smallest = np.max([smallest, _ABOVE_OTHER_SIGN * other_sign, largest / _WIDEST], 0)
    wide = (largest > _WIDE * smallest) & (data.sigma is None)
    offset = np.where(wide, LEAST_SIZE * smallest, _FLAT * largest + _TINY)
    return growing(present, data, ys, offset) if wide.any() else None


def pattern(trial: Trial) -> float:
    """The autocorrelation of its residuals beyond chance, over all columns."""
    autocorrelation, counts = trial.diagnosis.autocorrelation, trial.fit.costs.expected
    total = counts.sum()
    return max(float(np.nan_to_num(autocorrelation @ counts / total - by_chance(total))), 0)


def column_pattern(trial: Trial) -> float:
    """As `pattern`, in the column that has most."""
    chance = by_chance(np.maximum(trial.fit.costs.expected, 1))
    return float(np.max(trial.diagnosis.autocorrelation - chance))


def temperature(trial: Trial) -> float:
    """The `redundancy` of the residuals, by which the likelihood is discounted.

    No model of real data is exact, and its errors are smooth. Counted as independent, they would
    be evidence for ever more terms.
    """
    return redundancy(min(pattern(trial), _MOST_AUTOCORRELATION))
