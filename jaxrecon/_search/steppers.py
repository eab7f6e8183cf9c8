"""Single steps of integration in NumPy, for many intervals and several copies of each at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

# The states are moved by this share of their size, for the Jacobian of an implicit step.
_NUDGE = 1e-7
# An implicit step extrapolates from one to so many substeps.
_ORDER = 4

States = Float[np.ndarray, "n copies k"]
Times = Float[np.ndarray, " k"]
# This gives the slopes at some offsets into the intervals of some knots.
Slopes = Callable[[States, Times, Any], States]
# This gives the states after a step from these offsets, and the error in their first copy.
Stepper = Callable[[Slopes, States, Times, Times, Any], tuple[States, Float[np.ndarray, "n k"]]]


def runge_kutta(
    slopes: Slopes, y: States, offset: Times, h: Times, knots: Any
) -> tuple[States, Float[np.ndarray, "n k"]]:
    """Take the classical step, and estimate its error by the slope at its end."""
    first = slopes(y, offset, knots)
    second = slopes(y + h / 2 * first, offset + h / 2, knots)
    third = slopes(y + h / 2 * second, offset + h / 2, knots)
    fourth = slopes(y + h * third, offset + h, knots)
    new = y + h / 6 * (first + 2 * (second + third) + fourth)
    return new, h / 6 * (fourth[:, 0] - slopes(new[:, :1], offset + h, knots)[:, 0])


def extrapolated_euler(
    slopes: Slopes, y: States, offset: Times, h: Times, knots: Any
) -> tuple[States, Float[np.ndarray, "n k"]]:
    """Extrapolate the linearly implicit Euler method (Deuflhard 1985), which suits stiff laws."""
    first, identity = slopes(y, offset, knots), np.eye(len(y))
    nudges = _NUDGE * (np.abs(y[:, 0]) + np.abs(y[:, 0]).mean(1, keepdims=True)) + 1e-100
    nudged = slopes(y[:, :1] + identity[..., None] * nudges, offset, knots)
    jacobian = np.nan_to_num((nudged - first[:, :1]) / nudges, posinf=0, neginf=0)
    row: list[States] = []
    for count in range(1, _ORDER + 1):
        short, end = h / count, y
        inverse = np.linalg.inv(identity - (short * jacobian).transpose(2, 0, 1))
        for k in range(count):
            slope = slopes(end, offset + k * short, knots) if k else first
            end = end + short * np.einsum("kij,jck->ick", inverse, slope)
        above, row = row, [end]
        for k, old in enumerate(above, 1):
            row.append(row[-1] + (row[-1] - old) * (count - k) / k)
    return row[-1], (row[-1] - row[-2])[:, 0]
