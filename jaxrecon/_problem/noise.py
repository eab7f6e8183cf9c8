"""A noise model applied to the data: costs, weights, and the update of the noise levels.

A column's *level* is the `Distribution.deviation` of a typical value, in the units of the data.
The spread of one value is level · shape / unit.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import namespace, ratio, safe_sqrt
from .._data.experiments import Experiments, Measurements
from .comparison import Comparison
from .noise_models import Distribution, NoiseModel, Normal
from .relative_noise import guarded_sizes, least_size

# Empirical.
_FIRST_GUESS = 0.1  # of a column's scale, or of the value for relative noise
_FLOOR, _FLOAT32_FLOOR = 1e-8, 2e-5  # of a column's size
_SPARE_VALUES = 3  # beyond those spent on unknowns, for a column to get a level of its own
_LARGE_DRIFT = 0.5  # in the logarithm of all levels together


class Costs(NamedTuple):
    """Sums over each column, at given levels σ."""

    deviance: Float[Array, " c"]
    # −½ ∂deviance/∂log σ and ½ ∂normaliser/∂log σ, which are equal at the likeliest level. For
    # normal noise they are the deviance and the number of values.
    scatter: Float[Array, " c"]
    expected: Float[Array, " c"]

    def rescaled(self, factor: Float[Array, " c"]) -> "Costs":
        """At the levels σ · factor: exact for normal noise, and else to first order."""
        scatter = self.scatter / factor**2
        return Costs(self.deviance - self.scatter + scatter, scatter, self.expected)

    def plus_squares(self, squares: Float[Array, " c"]) -> "Costs":
        """With further squared residuals, which are measured in noise levels."""
        return Costs(self.deviance + squares, self.scatter + squares, self.expected)


class Working(NamedTuple):
    """The least-squares problem Σ (residuals / deviations)² that has the gradient of the deviance
    and its expected curvature. Steps on it are Fisher scoring."""

    residuals: Float[Array, "m r c"]  # zero where nothing was measured
    deviations: Float[Array, "m r c"]


class Growth(NamedTuple):
    """How the noise grows with a predicted value y: as hypot(constant, slope · y)."""

    constant: Float[Array, " c"]
    slope: Float[Array, " c"]


class Noise(eqx.Module):
    """How far each measured value is believed."""

    shape: Float[Array, "m r c"]  # with a geometric mean of one in each column
    growth: Growth  # the law behind `shape`, unless that comes from `sigma`
    levels: Float[Array, " c"]  # as `sigma` gives them, or a first guess
    unit: Float[Array, " c"]  # the level at a spread of one
    floor: Float[Array, " c"]  # the least level; below it, residuals are numerical error
    pooled: Bool[Array, ""]  # whether the ratios of the levels are known
    distribution: Distribution = eqx.field(static=True)
    is_relative: bool = eqx.field(static=True)  # whether `shape` follows the fit

    @property
    def is_normal(self) -> bool:
        """Then the fit is least squares, and a factor on all levels moves no optimum."""
        return self.distribution == Normal()

    def costs(self, comparison: Comparison, levels: Float[Array, " c"]) -> Costs:
        (observed, predicted), spread = _filled(comparison), self._spread(levels)
        by_spread = lambda formula: jax.jvp(formula, (spread,), (spread / 2,))
        deviance, slope = by_spread(lambda x: self.distribution.deviance(observed, predicted, x))
        _, expected = by_spread(lambda x: self.distribution.normaliser(observed, x))
        total = comparison.measurements.total
        if self.is_normal:
            return Costs(total(deviance), total(deviance), comparison.measurements.counts)
        return Costs(total(deviance), -total(slope), total(expected))

    def minus_twice_log_likelihood(
        self, data: Measurements, costs: Costs, levels: Float[Array, " c"]
    ) -> Float[Array, ""]:
        """Of the data, from their `costs` at these levels."""
        observed = jnp.where(data.measured, data.ys, 1)
        normaliser = self.distribution.normaliser(observed, self._spread(levels))
        return jnp.sum(costs.deviance + data.total(normaliser))

    def working(self, comparison: Comparison, levels: Float[Array, " c"]) -> Working:
        (observed, predicted), spread = _filled(comparison), self._spread(levels)
        deviations = self.distribution.deviation(predicted, spread)
        if self.is_normal:
            return Working(comparison.residuals, deviations)
        deviance: Callable = lambda x: self.distribution.deviance(observed, x, spread)
        _, score = jax.jvp(deviance, (predicted,), (deviations / 2,))
        return Working(
            jnp.where(comparison.measurements.measured, score * deviations, 0), deviations
        )

    def updated_levels(
        self,
        levels: Float[Array, " c"],
        costs: Costs,
        spent: Float[Array, " c"],
        scale: Float[Array, " c"],
        pooled: Array | bool,
    ) -> Float[Array, " c"]:
        """σ · √(scatter / expected): the likeliest levels for normal noise, and else a step
        towards them.

        `spent` is how many of each column's values the unknowns could use up. A column that they
        could all but interpolate would get no noise at all, so it borrows the others' level
        relative to `scale`.
        """
        _, scatter, expected = costs
        least = jnp.max(jnp.where(expected > 0, self.floor / levels, 0))
        together = levels * jnp.maximum(safe_sqrt(scatter.sum() / expected.sum()), least)
        borrowed = scale * safe_sqrt(jnp.sum(scatter * (levels / scale) ** 2) / expected.sum())
        own = levels * safe_sqrt(ratio(scatter, expected))
        apart = jnp.where(expected > spent + _SPARE_VALUES, own, borrowed)
        return jnp.where(pooled | self.pooled, together, jnp.maximum(apart, self.floor))

    def drift(
        self, data: Measurements, levels: Float[Array, " c"], updated: Float[Array, " c"]
    ) -> Float[Array, ""]:
        """The largest change in the logarithm of a level that could move the optimum."""
        change = jnp.where(data.counts > 0, jnp.log(updated / levels), 0)
        if not self.is_normal:
            return abs(change).max()
        # A common factor matters only if it is so large that the tolerances are off.
        common = jnp.average(change, weights=data.counts)
        apart = jnp.max(jnp.where(data.counts > 0, abs(change - common), 0))
        return apart + (abs(common) > _LARGE_DRIFT)

    def growing(self, data: Measurements, predicted: Any, offset: Any) -> "Noise":
        """In proportion to hypot(offset, predicted). It works on the host too."""
        xp = namespace(data, predicted, offset)
        sizes = xp.where(data.measured, xp.hypot(offset[None, None], predicted), 1)
        # An exact zero, such as a species that was never there, says nothing about the noise.
        telling = data.ys != 0
        logs = xp.where(telling, xp.log(sizes), 0).sum((0, 1))
        mean = xp.exp(logs / xp.maximum(telling.sum((0, 1), dtype=logs.dtype), 1))
        shape = xp.where(data.measured, sizes / mean[None, None], 1)
        return dataclasses.replace(self, shape=shape, growth=Growth(offset / mean, 1 / mean))

    def _spread(self, levels: Float[Array, " c"]) -> Float[Array, "m r c"]:
        return (levels / self.unit)[None, None] * self.shape


def make_noise(model: NoiseModel, experiments: Experiments, scale: Float[Array, " c"]) -> Noise:
    """Known standard deviations take the place of the model's pooling and growth."""
    data, ones = experiments.measurements, jnp.ones_like(scale)
    shape, pooled = jnp.ones_like(data.ys), model.pooled
    typical = lax.stop_gradient(jnp.where(data.size() > 0, data.mean(abs(data.ys)), scale))
    unit = model.distribution.deviation(typical, ones)
    levels = _FIRST_GUESS * (unit * (scale / unit).max() if pooled else scale)
    if data.sigma is not None:
        if model.distribution != Normal():
            raise ValueError("Data with `sigma` have normal noise. Leave out `sigma` or `noise`.")
        sigma = jnp.where(data.measured, data.sigma, 1)
        levels = jnp.where(
            data.counts > 0, jnp.exp(data.mean(jnp.log(sigma))), _FIRST_GUESS * scale
        )
        shape, pooled = jnp.where(data.measured, sigma / levels[None, None], 1), True
    least = _FLOOR if scale.dtype == jnp.float64 else _FLOAT32_FLOOR
    noise = Noise(
        shape=shape,
        growth=Growth(ones, 0 * ones),
        levels=levels,
        unit=unit,
        floor=least * jnp.maximum(data.size(), scale),
        pooled=jnp.array(pooled),
        distribution=model.distribution,
        is_relative=model.relative and data.sigma is None,
    )
    if not noise.is_relative:
        return noise
    # The data stand in for the predictions until there is a fit to follow.
    noise = noise.growing(data, guarded_sizes(data), least_size(experiments))
    levels = jnp.where(data.size() > 0, _FIRST_GUESS / noise.growth.slope, levels)
    return dataclasses.replace(noise, levels=levels)


def _filled(comparison: Comparison) -> tuple[Array, Array]:
    """Observed and predicted values, with ones, at which any formula is defined, for padding."""
    ys, measured, _ = comparison.measurements
    return jnp.where(measured, ys, 1), jnp.where(measured, comparison.predicted, 1)
