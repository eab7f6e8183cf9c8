"""What the residuals say about the noise: how it grows with the signal, and whether it is white."""

import numpy as np
from jaxtyping import Bool, Float

# The additive part of the noise, as a share of each component's typical magnitude.
_ADDITIVE_PARTS = (1.0, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4)
_CONVINCING = 12.0  # a gain in twice the log likelihood


def noise_shape(
    states: Float[np.ndarray, "m r n"],
    ys: Float[np.ndarray, "m r n"],
    measured: Bool[np.ndarray, "m r n"],
    present: Float[np.ndarray, "m r n"],
) -> Float[np.ndarray, "m r n"]:
    """Each value's standard deviation relative to its component's geometric mean.

    `present`, unless another share of noise that grows with the `states` is convincingly likelier.
    """
    # An exact zero, such as a species that was never there, says nothing about the noise.
    telling = measured & (ys != 0)
    counts = np.maximum(telling.sum((0, 1)), 1)
    mean = lambda values: np.where(telling, values, 0).sum((0, 1)) / counts
    typical = np.sqrt(mean(states.astype(float) ** 2)) + 1e-300
    shapes = [present, np.ones(ys.shape)]
    for part in _ADDITIVE_PARTS:
        sigma = np.hypot(states / typical, part)
        shapes.append(np.where(telling, sigma / np.exp(mean(np.log(sigma))), 1))
    errors = (states - ys) / typical
    misfits = np.array([counts @ np.log(mean((errors / shape) ** 2) + 1e-30) for shape in shapes])
    misfits[0] -= _CONVINCING
    return shapes[np.argmin(np.nan_to_num(misfits, nan=np.inf))].astype(ys.dtype)


def temperature(autocorrelation: Float[np.ndarray, " n"], counts: Float[np.ndarray, " n"]) -> float:
    """How many residuals carry the information of one independent residual.

    No model of real data is exact, and its errors are smooth. Counted as independent, they would
    be evidence for ever more terms.
    """
    total = counts.sum()
    beyond_chance = np.clip(autocorrelation @ counts / total - 2 / np.sqrt(total), 0, 0.9)
    return float((1 + beyond_chance) / (1 - beyond_chance))
