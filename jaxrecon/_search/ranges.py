"""Where the constants of a factor can lie, given the values that its variables take."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._numerics.span import Span
from .formula import Unknown
from .grammar import FREE, PARTNER, TIME, Factor, Variables, monomial_values

# A forcing may have the frequency of so many peaks in the spectrum of each signal.
_PEAKS = 2
# The spectrum has so many points for each further cycle in the recording.
_OVERSAMPLING = 4
# It ends at so many cycles, or at three samples in a period.
_MOST_CYCLES = 200


class Limits(NamedTuple):
    """Each array has an entry for each fitted constant of a factor."""

    is_positive: np.ndarray
    least: np.ndarray
    most: np.ndarray
    unit: np.ndarray  # a notable change of a constant that is not positive
    grows: bool = False  # whether that is at least the constant itself

    def unit_at(self, constants: np.ndarray) -> np.ndarray:
        return np.maximum(self.unit, self.grows * np.abs(constants))

    def moved(self, constants: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the constants after these steps, which change a positive one by a factor."""
        shifted = constants + steps * self.unit_at(constants)
        moved = np.where(self.is_positive, constants * np.exp(steps), shifted)
        return moved.clip(np.minimum(self.least, constants), np.maximum(self.most, constants))


class Ranges:
    """The spans of the variables at these points, and the grids that follow from them."""

    def __init__(self, variables: Variables, rhythms: tuple[float, ...] = ()):
        self.variables = variables
        self.spans = [Span(float(x.min()), float(x.max())) for x in variables]
        self.spans[TIME] = self.spans[TIME]._replace(rhythms=rhythms)
        self.limits = functools.cache(self._limits)

    def axes(self, factor: Factor) -> list[np.ndarray]:
        """Return the grid of each fitted constant."""
        span, count = self.spans[factor.variable], factor.plain.count(FREE)
        found = [np.asarray(role.grid(span), float) for role in factor.roles]
        for k, monomial in enumerate(factor.more, count):
            values = monomial_values(monomial, self.variables)
            if factor.roles[k] == PARTNER:  # like quantities may simply be subtracted
                found[k] = np.append(found[k] / np.ptp(values), -1)
            else:
                found[k] = found[k] / np.abs(values).max()
        return found

    def grid(self, factor: Factor) -> Float[np.ndarray, "grid roles"]:
        points = list(itertools.product(*self.axes(factor)))
        return np.array(points, float).reshape(len(points), len(factor.roles))

    def _limits(self, factor: Factor | Unknown) -> Limits:
        if isinstance(factor, Unknown):
            row = False, factor.lower, factor.upper, abs(factor.start) or 1.0
            return Limits(*(np.array([x]) for x in row), grows=True)
        rows = []
        for role, axis in zip(factor.roles, self.axes(factor)):
            low, high, unit = axis.min(), axis.max(), np.median(np.diff(np.sort(axis)))
            if role.is_positive:
                rows.append((True, low / role.reach, high * role.reach, unit))
            else:
                rows.append((False, low - role.reach * unit, high + role.reach * unit, unit))
        return Limits._make([*map(np.array, zip(*rows)), False])


def rhythms_of(
    times: Float[np.ndarray, " k"], signals: Float[np.ndarray, "signals k"], spacing: float
) -> tuple[float, ...]:
    """Return the angular frequencies at which these signals are strongest."""
    duration = np.ptp(times)
    cycles = np.arange(1, min(duration / spacing / 3, _MOST_CYCLES), 1 / _OVERSAMPLING)
    frequencies = 2 * math.pi / duration * cycles
    waves = np.exp(1j * np.outer(times - times[0], frequencies))
    power = np.abs((signals - signals.mean(1, keepdims=True)) @ waves)
    padded = np.pad(power, ((0, 0), (1, 1)))
    peaks = np.where((power > padded[:, :-2]) & (power >= padded[:, 2:]), power, 0)
    return tuple(frequencies[np.unique(np.argsort(-peaks, 1)[:, :_PEAKS])].tolist())
