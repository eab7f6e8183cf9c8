"""What the residuals say about the noise: how it grows with the signal, and whether it is white."""

import numpy as np
from jaxtyping import Float

from .._data.experiments import Timeline
from .._refinement.noise import Noise

# The additive part of the noise, as a share of each component's typical magnitude.
_ADDITIVE_PARTS = (1.0, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4)
CONVINCING = 12.0  # a gain in twice the log likelihood
_WIDE = 30.0  # the ratio of the largest value to the smallest


def likeliest_noise(present: Noise, line: Timeline, states: Float[np.ndarray, "m r n"]) -> Noise:
    """`present`, unless another law of growth with the `states` is convincingly likelier."""
    telling = np.asarray(line.ys != 0)
    counts = np.maximum(telling.sum((0, 1)), 1)
    mean = lambda values: np.where(telling, values, 0).sum((0, 1)) / counts
    typical = np.sqrt(mean(states.astype(float) ** 2)) + 1e-30
    ones = np.ones_like(present.slope)
    options = [present, present._replace(shape=np.ones_like(states), constant=ones, slope=0 * ones)]
    options += [_growing(present, line, states, part * typical) for part in _ADDITIVE_PARTS]
    errors = (states - line.ys) / typical
    misfits = np.array([counts @ np.log(mean((errors / x.shape) ** 2) + 1e-30) for x in options])
    misfits[0] -= CONVINCING
    return options[np.argmin(np.nan_to_num(misfits, nan=np.inf))]


def proportional_noise(present: Noise, line: Timeline) -> Noise | None:
    """In proportion to the values, for the components that keep their sign over decades."""
    sizes = np.abs(np.asarray(line.ys))
    smallest, largest = np.where(sizes > 0, sizes, np.inf).min((0, 1)), sizes.max((0, 1))
    one_sign = np.all(line.ys >= 0, (0, 1)) | np.all(line.ys <= 0, (0, 1))
    wide = one_sign & (largest > _WIDE * smallest)
    offset = np.where(wide, smallest / 4, 100 * largest + 1e-30)
    return _growing(present, line, np.asarray(line.ys), offset) if wide.any() else None


def refreshed_noise(present: Noise, line: Timeline, states: np.ndarray) -> Noise:
    """The same law of growth, at these states."""
    if not np.any(present.slope):
        return present
    fresh = _growing(present, line, states, np.asarray(present.constant / present.slope))
    return fresh if np.abs(np.log(fresh.shape / present.shape)).max() > 0.03 else present


def _growing(present: Noise, line: Timeline, states: np.ndarray, offset: np.ndarray) -> Noise:
    noise = present.growing(line, states, offset.astype(states.dtype))
    # An exact zero is fitted exactly at no cost, which must not count for any law of the noise.
    return noise._replace(shape=np.where(line.ys != 0, noise.shape, 1))


def temperature(autocorrelation: Float[np.ndarray, " n"], counts: Float[np.ndarray, " n"]) -> float:
    """How many residuals carry the information of one independent residual.

    No model of real data is exact, and its errors are smooth. Counted as independent, they would
    be evidence for ever more terms.
    """
    total = counts.sum()
    beyond_chance = np.clip(autocorrelation @ counts / total - 2 / np.sqrt(total), 0, 0.9)
    return float((1 + beyond_chance) / (1 - beyond_chance))
