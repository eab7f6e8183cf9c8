"""The noise that goes with a law, and the blur through which the score sees the data.

No model is exact, and with enough precise samples a likelihood buys any term. So no sample counts
as more precise than its *blur*, which grows with the root of their number. A whole column then
tells what one sample with an error of `BLUR` would, however densely it was recorded.
"""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import namespace
from .recording import Recording

# A law is not expected to follow a column more closely than this share of its scale.
BLUR = 0.003
# For a small value of an amount, so many times that value stand in for the scale.
_RELATIVE = 3.0
# Values are small only down to so many times the depth to which noise takes them below zero.
_ABOVE_DIPS = 30.0
# Noise may grow with the signal from any of these shares of the column's scale on.
_ONSETS = (math.inf, 1, 0.3, 0.1, 0.01, 1e-3, 1e-5)
# This is the charge for each way in which a column's noise departs from being even and normal.
_DEPARTURE = 8.0
# This is the charge for each further level of noise.
_LEVEL = 4.0
# The levels of those kinds of noise are compared after so many updates.
_UPDATES = 3
# This is minus twice the log of Student's density at zero, for four degrees of freedom, less the
# same for the normal density.
_STUDENT = math.log(64 / 9 / (2 * math.pi))
_TINY = 1e-30

Table = Float[np.ndarray, "knots c"]
Column = Float[np.ndarray, " k"]


class Shape(NamedTuple):
    """How the noise of a column departs from being even and normal."""

    is_robust: bool = False  # if so, it is Student's, with four degrees of freedom
    onset: float = math.inf  # the signal at which its variance has doubled
    by_run: bool = False
    power: int = 2  # of the signal, as which its variance grows

    def charge(self, runs: int) -> float:
        departures = self.is_robust + (self.onset < math.inf) + self.by_run
        return _DEPARTURE * departures + _LEVEL * (runs - 1) * self.by_run


_EVEN_AND_GROWING = [Shape(by_run=True), *(Shape(onset=onset) for onset in _ONSETS)]
ALL_SHAPES = tuple(x._replace(is_robust=y) for y in (False, True) for x in _EVEN_AND_GROWING)


class Choices(NamedTuple):
    """The noise that the user leaves open."""

    shapes: tuple[tuple[Shape, ...], ...]  # for each column
    # If this is given, all variances are one multiple of it.
    pattern: Table | None = None


class Noise(NamedTuple):
    """All sizes are in units of each component's scale."""

    variances: Table  # of each sample, without the blur
    weights: Table  # below one for the outliers of a robust column
    shapes: tuple[Shape, ...]  # for each column
    process: Float[np.ndarray, " n"]  # the variance that a state gains over a mean interval
    variation: Mapping[Any, float] = MappingProxyType({})  # of each summand, as in `Variation`

    @classmethod
    def smoothers(cls, data: Recording, process: Float[np.ndarray, " n"]) -> "Noise":
        levels, ones = np.nan_to_num(data.scatter / data.scale) ** 2 + _TINY, np.ones_like(data.ys)
        return cls(levels * ones, ones, (Shape(),) * len(levels), process)

    def blurred(self, blur: Table) -> Table:
        return np.maximum(self.variances, blur) / self.weights

    def surcharge(self, data: Recording) -> float:
        """Return what a normal likelihood with these variances leaves out of the score."""
        weights = self.weights[data.measured & [shape.is_robust for shape in self.shapes]]
        tails = np.sum(4 * (weights - np.log(weights)) - 5 - 5 * math.log(0.8) + _STUDENT)
        return tails + sum(shape.charge(data.runs) for shape in self.shapes)


class Residuals(NamedTuple):
    errors: Table
    freedom: Table  # the share of each sample's noise that the fit leaves in its error
    signal: Table


def blur_of(ys: Table, counts: Float[np.ndarray, " c"]) -> Table:
    """Return the least variance that each sample is granted, in units of its column's scale.

    `ys` are in those units too, and zero where nothing was measured. They may be traced.
    """
    xp = namespace(ys)
    values = xp.where((ys != 0).any(0, keepdims=True), xp.where(ys == 0, np.nan, ys), 1)
    least = xp.fmax(_RELATIVE * xp.nanquantile(values, 0.25, 0), -_ABOVE_DIPS * ys.min(0))
    sizes = xp.minimum(xp.maximum(_RELATIVE * ys, least[None]), 1)
    return BLUR**2 * xp.maximum(counts, 1)[None] * xp.where(ys == 0, 1, sizes) ** 2


def likeliest(
    choices: Choices, noise: Noise, data: Recording, residuals: Residuals, blur: Table
) -> Noise:
    """Return the noise of the samples that suits these residuals best, after a few updates."""
    variances, weights, shapes = noise.variances.copy(), noise.weights.copy(), []
    pattern = np.ones_like(blur) if choices.pattern is None else choices.pattern
    for j, seen in enumerate(data.measured.T):
        own = (x[seen, j] for x in (*residuals, blur, noise.variances, pattern))
        variances[seen, j], weights[seen, j], shape = _likeliest(
            choices.shapes[j], data.run[seen], *own
        )
        variances[~seen, j] = variances[seen, j].min()  # for the censored values
        shapes.append(shape)
    if choices.pattern is not None:
        level = np.average((variances / pattern)[data.measured])
        variances = level * pattern
    return noise._replace(variances=variances, weights=weights, shapes=tuple(shapes))


def _likeliest(
    shapes: tuple[Shape, ...],
    run: Int[np.ndarray, " k"],
    errors: Column,
    freedom: Column,
    signal: Column,
    blur: Column,
    present: Column,
    pattern: Column,
) -> tuple[Column, Column, Shape]:
    """Try all shapes at once, along the first axis."""
    is_robust, onsets, by_run, powers = map(np.array, zip(*shapes))
    _, starts, counts = np.unique(run, return_index=True, return_counts=True)

    def pooled(values: np.ndarray) -> np.ndarray:
        """Return for each sample the sum over those that share its level."""
        found = np.repeat(values.sum(-1, keepdims=True), len(run), -1)
        found[by_run] = np.repeat(np.add.reduceat(values[by_run], starts, -1), counts, -1)
        return found

    squares, share = errors**2 / freedom.mean(), freedom.mean()
    growth = pattern * (1 + np.abs(signal / onsets[:, None]) ** powers[:, None])
    weights = np.ones_like(growth)
    variances = growth * np.exp(np.log(present / growth).mean(-1, keepdims=True))
    for _ in range(_UPDATES):
        blurred = np.maximum(variances, blur)
        weights[is_robust] = 5 / (4 + squares / blurred[is_robust])
        say = (growth / blurred) ** 2  # little, where the blur hides the noise
        variances = growth * (pooled(say * weights * squares / growth) / pooled(say) + _TINY)
    blurred = np.maximum(variances, blur)
    costs = squares / blurred
    weights[is_robust] = 5 / (4 + costs[is_robust])
    costs[is_robust] = 5 * np.log1p(costs[is_robust] / 4) + _STUDENT
    scores = share * (costs + np.log(blurred)).sum(-1)
    best = np.argmin(scores + [shape.charge(run[-1] + 1) for shape in shapes])
    return variances[best], weights[best], shapes[best]
