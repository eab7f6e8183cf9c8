"""Noise models applied to the data: costs, weights, and the update of the noise levels.

A column's *level* is the `Distribution.deviation` of a typical value, in the units of the data.
The spread of one value is that at the level, times its shape.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import choose, ratio, safe_sqrt
from .._data.experiments import Experiments, Measurements
from . import likelihood
from .comparison import Comparison, residual
from .continuous import Normal
from .distribution import Distribution
from .likelihood import Reading
from .noise_models import NoiseModel, by_column
from .relative_noise import guarded_sizes, least_size
from .uneven_noise import likeliest_offset, run_factors

# A level is first taken to be this share of its column's scale, or of the value if it is relative.
_FIRST_GUESS = 0.1
# No level is below this share of its column's size.
_FLOOR = {"float64": 1e-8, "float32": 2e-5}
# A column gets a level of its own if it has so many values beyond those spent on unknowns.
_SPARE_VALUES = 3
# A common change in the logarithm of all levels matters to the tolerances if it exceeds this.
_LARGE_DRIFT = 0.5
# The offset of combined noise is at least this share of that of relative noise.
_LEAST_OFFSET = 0.1
# It is at least so many times the least level, or that floor would swell the noise of large values.
_ABOVE_FLOOR = 100
# Heavy tails account for a value that lies beyond so many spreads.
_WILD = 4
# Newton's method shortens the update of a level by at most this factor.
_LEAST_PACE = 0.25
# It lengthens the update by at most this factor.
_GREATEST_PACE = 8


class Costs(NamedTuple):
    """Sums over each column, at given levels σ."""

    deviance: Float[Array, " c"]
    # The likeliest level is about σ √(scatter / expected). For least squares that is exact, and
    # they are the deviance and the number of values.
    scatter: Float[Array, " c"]
    expected: Float[Array, " c"]

    @property
    def excess(self) -> Float[Array, ""]:
        """The factor by which the scatter of all columns exceeds what their levels expect."""
        return self.scatter.sum() / self.expected.sum()

    def rescaled(self, factor: Float[Array, " c"]) -> "Costs":
        """At the levels σ · factor, for least squares."""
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


class Pointwise(NamedTuple):
    """These are numbers for each value, which are zero where nothing was measured."""

    cost: Float[Array, "m r c"]  # −2 log p, with all constants
    weight: Float[Array, "m r c"]  # as in `Local`
    log_variance: Float[Array, "m r c"]


class Growth(NamedTuple):
    """How the noise grows with a predicted value y: as hypot(constant, slope · y)."""

    constant: Float[Array, " c"]
    slope: Float[Array, " c"]


class StandIn(NamedTuple):
    """Normal noise that is like the true one near the data, and mild far from them.

    States with open gaps are fitted by it, since they may be anywhere, even below zero.
    """

    ys: Float[Array, "m r c"]  # with gross outliers pulled in
    shape: Float[Array, "m r c"]
    is_used: Bool[Array, ""]


class Noise(eqx.Module):
    """How far each measured value is believed."""

    shape: Float[Array, "m r c"]  # with a geometric mean of one in each column
    growth: Growth  # the law behind `shape`, unless that comes from `sigma`
    levels: Float[Array, " c"]  # as `sigma` gives them, or a first guess
    typical: Float[Array, " c"]  # the value whose deviation is the level
    scale: Float[Array, " c"]  # how much each column varies
    floor: Float[Array, " c"]  # the least level; below it, residuals are numerical error
    pooled: Bool[Array, ""]  # whether the ratios of the levels are known
    stand_in: StandIn | None  # None for least squares: normal noise, and nothing censored
    distributions: tuple[Distribution, ...] = eqx.field(static=True)
    # In the columns of these three kinds, `shape` follows the fit.
    relative: tuple[bool, ...] = eqx.field(static=True)
    combined: tuple[bool, ...] = eqx.field(static=True)
    per_run: tuple[bool, ...] = eqx.field(static=True)
    held: tuple[bool, ...] = eqx.field(static=True)  # where the level stays as it is given
    # Whether a factor on all levels moves the optimum: unless it is least squares without a prior.
    is_absolute: bool = eqx.field(static=True)

    @property
    def is_least_squares(self) -> bool:
        return self.stand_in is None

    @property
    def follows_fit(self) -> bool:
        return any((*self.relative, *self.combined, *self.per_run))

    def frozen(self) -> "Noise":
        """Return the noise with a shape that no longer follows the fit."""
        no = (False,) * len(self.relative)
        return dataclasses.replace(self, relative=no, combined=no, per_run=no)

    def standing_in(self, is_used: Bool[Array, ""]) -> "Noise":
        if self.stand_in is None:
            return self
        return dataclasses.replace(self, stand_in=self.stand_in._replace(is_used=is_used))

    def spreads(self, levels: Float[Array, " c"]) -> Float[Array, " c"]:
        """Of a value whose shape is one."""
        return self._each(lambda own, *args: own.spread_at(*args), self.typical, levels)

    def costs(self, comparison: Comparison, levels: Float[Array, " c"]) -> Costs:
        data = comparison.measurements

        def squares(working: Working) -> Costs:
            total = data.total((working.residuals / working.deviations) ** 2)
            return Costs(total, total, data.counts)

        if self.stand_in is None:
            return squares(self.working(comparison, levels))
        deviance = data.total(self._apply(likelihood.local, comparison, levels).deviance)
        if comparison.factors is not None:
            deviance += 2 * data.total(jnp.log(comparison.factors))
        scatter = data.counts * jnp.exp(2 * self._level_change(comparison, levels))
        rough = squares(_working_for(self.stand_in, comparison, levels))
        return choose(self.stand_in.is_used, rough, Costs(deviance, scatter, data.counts))

    def minus_twice_log_likelihood(
        self, data: Measurements, costs: Costs, levels: Float[Array, " c"]
    ) -> Float[Array, ""]:
        """Of the data, from their `costs` at these levels."""
        normaliser = self._each(likelihood.normaliser, self._reading(data, levels))
        return jnp.sum(costs.deviance + data.total(normaliser))

    def log_density(self, comparison: Comparison, levels: Float[Array, " c"]) -> Float[Array, ""]:
        """Return the log likelihood as it is, without what lets a fit return from afar."""

        def both(own: Distribution, reading: Reading, predicted: Array) -> Array:
            deviance = likelihood.deviance(own, reading, predicted)
            if reading.side is None:
                deviance = own.deviance(reading.observed, predicted, reading.spread)
            return deviance + likelihood.normaliser(own, reading)

        return -comparison.measurements.total(self._apply(both, comparison, levels)).sum() / 2

    def pointwise(self, comparison: Comparison, levels: Float[Array, " c"]) -> Pointwise:
        """Return what each value costs and tells, for a formulation that sums them itself."""

        def parts(own: Distribution, reading: Reading, predicted: Array) -> Pointwise:
            deviance, _, weight = likelihood.local(own, reading, predicted)
            size = likelihood.admissible(own, reading, predicted)
            variance = jnp.log(own.deviation(size, reading.spread) ** 2)
            return Pointwise(deviance + likelihood.normaliser(own, reading), weight, variance)

        found, measured = self._apply(parts, comparison, levels), comparison.measurements.measured
        return jax.tree.map(lambda x: jnp.where(measured, x, 0), found)

    def working(self, comparison: Comparison, levels: Float[Array, " c"]) -> Working:
        if self.stand_in is None:
            return Working(comparison.residuals, levels[None, None] * self.shape)
        _, score, weight = self._apply(likelihood.local, comparison, levels)
        residuals = jnp.where(comparison.measurements.measured, score / weight, 0)
        rough = _working_for(self.stand_in, comparison, levels)
        return choose(self.stand_in.is_used, rough, Working(residuals, lax.rsqrt(weight)))

    def working_spreads(self, comparison: Comparison, levels: Float[Array, " c"]) -> Working:
        """Return `working` for the logarithms of the factors that formulas put on the spreads."""
        data, factors = comparison.measurements, comparison.factors

        def deviances(factors: Float[Array, "m r c"]) -> Float[Array, "m r c"]:
            own = comparison._replace(factors=factors)
            return self._apply(likelihood.local, own, levels).deviance

        deviance, slope = jax.jvp(deviances, (factors,), (factors,))
        # A spread that is far too small has that much more curvature than is expected.
        weights = np.array([own.spread_information for own in self.distributions])
        weights = (weights * jnp.maximum(data.mean(deviance), 1))[None, None]
        residuals = jnp.where(data.measured, (slope / 2 + 1) / weights, 0)
        return Working(residuals, jnp.broadcast_to(lax.rsqrt(weights), residuals.shape))

    def exact(self) -> "Noise":
        """Return the noise without the rounding of corners that a fit needs."""
        return dataclasses.replace(self, distributions=tuple(x.exact() for x in self.distributions))

    def standardised(self, comparison: Comparison, levels: Float[Array, " c"]) -> Array:
        """The residuals, on a scale where ordinary ones are about standard normal."""
        found = self._apply(likelihood.standardised, comparison, levels)
        return jnp.where(comparison.measurements.measured, found, 0)

    def unreached(self, comparison: Comparison) -> Bool[Array, "m r c"]:
        found = self._apply(likelihood.unreached, comparison, self.levels)
        return comparison.measurements.measured & found

    def tamed(self, comparison: Comparison, levels: Float[Array, " c"]) -> Comparison:
        """For judging a fit: with what the noise itself explains as an outlier left out."""
        heavy = np.array([own.has_heavy_tails for own in self.distributions])
        if not heavy.any():
            return comparison
        data = comparison.measurements
        wild = heavy[None, None] & (abs(self.standardised(comparison, levels)) > _WILD)
        tame = data._replace(ys=jnp.where(wild, 0, data.ys), measured=data.measured & ~wild)
        return comparison._replace(measurements=tame)

    def updated_levels(
        self,
        levels: Float[Array, " c"],
        costs: Costs,
        spent: Float[Array, " c"],
        pooled: Array | bool,
    ) -> Float[Array, " c"]:
        """σ · √(scatter / expected): the likeliest levels for least squares, and else a step
        towards them.

        `spent` is how many of each column's values the unknowns could use up. A column that they
        could all but interpolate would get no noise at all, so it has at least the others' level
        relative to `scale`.
        """
        (_, scatter, expected), scale = costs, self.scale
        least = jnp.max(jnp.where(expected > 0, self.floor / levels, 0))
        together = levels * jnp.maximum(safe_sqrt(scatter.sum() / expected.sum()), least)
        borrowed = scale * safe_sqrt(jnp.sum(scatter * (levels / scale) ** 2) / expected.sum())
        own = levels * safe_sqrt(ratio(scatter, expected))
        apart = jnp.where(expected > spent + _SPARE_VALUES, own, jnp.maximum(own, borrowed))
        is_rough = self.stand_in is not None and self.stand_in.is_used
        pooled = pooled if self.stand_in is None else is_rough
        updated = jnp.where(pooled | self.pooled, together, jnp.maximum(apart, self.floor))
        if not any(self.held):
            return updated
        return jnp.where(jnp.array(self.held) & jnp.logical_not(is_rough), self.levels, updated)

    def drift(
        self, data: Measurements, levels: Float[Array, " c"], updated: Float[Array, " c"]
    ) -> Float[Array, ""]:
        """The largest change in the logarithm of a level that could move the optimum."""
        change = jnp.where(data.counts > 0, jnp.log(updated / levels), 0)
        if self.is_absolute:
            return abs(change).max()
        # A common factor matters only if it is so large that the tolerances are off.
        common = jnp.average(change, weights=data.counts)
        apart = jnp.max(jnp.where(data.counts > 0, abs(change - common), 0))
        return apart + (abs(common) > _LARGE_DRIFT)

    def growing(self, data: Measurements, predicted: Array, offset: Array) -> "Noise":
        """Return the noise in proportion to hypot(offset, predicted)."""
        offset = offset.astype(predicted.dtype)
        sizes = jnp.where(data.measured, jnp.hypot(offset[None, None], predicted), 1)
        # An exact zero, such as a species that was never there, says nothing about the noise.
        telling = data.ys != 0
        logs = jnp.where(telling, jnp.log(sizes), 0).sum((0, 1))
        mean = jnp.exp(logs / jnp.maximum(telling.sum((0, 1), dtype=logs.dtype), 1))
        shape = jnp.where(data.measured, sizes / mean[None, None], 1)
        return dataclasses.replace(self, shape=shape, growth=Growth(offset / mean, 1 / mean))

    def mixed(self, predicted: Array, evenness: Float[Array, " c"]) -> "Noise":
        """Return the noise with this share of its variance constant, in the columns that grow."""
        grows, sizes = np.logical_or(self.relative, self.combined), self.typical
        evenness = jnp.where(grows, evenness, 1)
        rising = (1 - evenness)[None, None] * (predicted / sizes[None, None]) ** 2
        shape = jnp.where(grows[None, None], jnp.sqrt(evenness[None, None] + rising), self.shape)
        growth = Growth(jnp.sqrt(evenness), safe_sqrt(1 - evenness) / sizes)
        return dataclasses.replace(self, shape=shape, growth=choose(grows, growth, self.growth))

    def least_evenness(self, least: Float[Array, " c"]) -> Float[Array, " c"]:
        """Return that of relative noise, or the bound on that of combined noise."""
        offset = jnp.where(np.array(self.combined), self._least_offset(least), least)
        return 1 / (1 + (self.typical / offset) ** 2)

    def first_evenness(self, least: Float[Array, " c"]) -> Float[Array, " c"]:
        lowest = self.least_evenness(least)
        return jnp.where(np.array(self.combined), (1 + lowest) / 2, lowest)

    def following(
        self, comparison: Comparison, least: Float[Array, " c"], evenness: Array | None = None
    ) -> "Noise":
        """Return the noise with the shape that suits this fit. `least` is the `least_size`.

        Without an `evenness`, the residuals tell how combined noise grows.
        """
        data, offset = comparison.measurements, least
        is_heavy = np.array([own.has_heavy_tails for own in self.distributions])
        if any(self.combined) and evenness is None:
            own = likeliest_offset(comparison, self._least_offset(least), is_heavy)
            offset = jnp.where(np.array(self.combined), own, least)
        if evenness is None:
            grown = self.growing(data, comparison.predicted, offset)
        else:
            grown = self.mixed(jnp.where(data.measured, comparison.predicted, 1), evenness)
        grows = np.logical_or(self.relative, self.combined)
        shape = jnp.where(grows[None, None], grown.shape, self.shape)
        if any(self.per_run):
            factors = run_factors(comparison, is_heavy)[None]
            shape = jnp.where(np.array(self.per_run)[None, None], factors, shape)
        return dataclasses.replace(
            self, shape=shape, growth=choose(grows, grown.growth, self.growth)
        )

    def given(self, data: Measurements, sigma: Float[Array, "m r c"]) -> "Noise":
        """With these spreads."""
        sigma = jnp.where(data.measured, sigma, 1)
        middle = jnp.exp(data.mean(jnp.log(sigma)))
        shape = jnp.where(data.measured, sigma / middle[None, None], 1)
        levels = self._each(lambda own, *args: own.deviation(*args), self.typical, middle)
        levels = jnp.where(data.counts > 0, levels, _FIRST_GUESS * self.scale)
        return dataclasses.replace(self, shape=shape, levels=levels)

    def _least_offset(self, least: Float[Array, " c"]) -> Float[Array, " c"]:
        return jnp.maximum(_LEAST_OFFSET * least, _ABOVE_FLOOR * self.floor)

    def _each(self, formula: Callable, *arguments: Any) -> Any:
        return by_column(self.distributions, formula, *arguments)

    def _reading(self, data: Measurements, levels: Float[Array, " c"]) -> Reading:
        side = None if data.censored is None else data.censored.astype(data.ys.dtype)
        spread = self.spreads(levels)[None, None] * self.shape
        return Reading(jnp.where(data.measured, data.ys, 1), side, spread)

    def _apply(self, formula: Callable, comparison: Comparison, levels: Array) -> Any:
        data = comparison.measurements
        predicted = jnp.where(data.measured, comparison.predicted, 1)
        reading = self._reading(data, levels)
        if comparison.factors is not None:
            reading = reading._replace(spread=reading.spread * comparison.factors)
        return self._each(formula, reading, predicted)

    def _level_change(self, comparison: Comparison, levels: Array) -> Float[Array, " c"]:
        """In the logarithm, towards the likeliest level: an EM step, at Newton's pace near it."""
        data = comparison.measurements
        if not any(own.has_spread for own in self.distributions):
            return jnp.zeros_like(levels)

        def parts(levels: Array) -> Float[Array, "2 c"]:
            deviance = self._apply(likelihood.deviance, comparison, levels)
            normaliser = self._each(likelihood.normaliser, self._reading(data, levels))
            return jnp.stack([data.total(deviance), data.total(normaliser)])

        slopes = lambda levels: jax.jvp(parts, (levels,), (levels / 2,))[1]
        (falling, rising), bends = jax.jvp(slopes, (levels,), (levels / 2,))
        # A censored value counts as if it had been measured at what is expected of it.
        hidden = 0 if data.censored is None else data.total(abs(data.censored).astype(levels.dtype))
        scatter = jnp.maximum(hidden - falling, _FLOOR["float64"] ** 2 * data.counts)
        change = jnp.log(ratio(scatter, hidden + rising, 1.0)) / 2
        pace = jnp.where(
            bends.sum(0) > 0, jnp.clip(ratio(scatter, bends.sum(0)), _LEAST_PACE, _GREATEST_PACE), 1
        )
        return change + jnp.clip((lax.stop_gradient(pace) - 1) * change, -1, 1)


def _working_for(stand_in: StandIn, comparison: Comparison, levels: Array) -> Working:
    residuals = residual(stand_in.ys, comparison.predicted)
    residuals = jnp.where(comparison.measurements.measured, residuals, 0)
    return Working(residuals, levels[None, None] * stand_in.shape)


def make_noise(
    models: tuple[NoiseModel, ...],
    experiments: Experiments,
    guide: Measurements,
    scale: Float[Array, " c"],
    is_absolute: bool,
    by_formula: tuple[bool, ...] = (),
) -> Noise:
    """Known standard deviations take the place of the models' pooling and growth.

    `guide` are the data with gross outliers pulled in. `is_absolute` says that the levels matter
    even to least squares, as they do beside a prior. In the columns whose spread is `by_formula`,
    that multiplies `sigma`.
    """
    data, ones = experiments.measurements, jnp.ones_like(scale)
    distributions, is_given = tuple(model.distribution for model in models), data.sigma is not None
    each = lambda name, *xs: by_column(distributions, lambda x, *ys: getattr(x, name)(*ys), *xs)
    is_least_squares = set(distributions) == {Normal()} and data.censored is None
    is_least_squares &= not by_formula
    is_absolute, pooled = is_absolute or not is_least_squares, models[0].pooled or is_given
    typical = lax.stop_gradient(jnp.where(guide.size() > 0, guide.mean(abs(guide.ys)), scale))
    floor = _FLOOR[scale.dtype.name] * jnp.maximum(guide.size(), scale)
    floor = jnp.maximum(floor, each("least_deviation", typical))
    shape, levels = jnp.ones_like(data.ys), _FIRST_GUESS * (scale.max() * ones if pooled else scale)
    has_spread = np.array([own.has_spread for own in distributions])
    levels = jnp.where(has_spread, jnp.maximum(levels, floor), floor)
    noise = Noise(
        shape=shape,
        growth=Growth(ones, 0 * ones),
        levels=levels,
        typical=typical,
        scale=scale,
        floor=floor,
        pooled=jnp.array(pooled),
        stand_in=None,
        distributions=distributions,
        relative=tuple(model.relative and not is_given for model in models),
        combined=tuple(model.combined and not is_given for model in models),
        per_run=tuple(model.per_run and not is_given for model in models),
        held=tuple(map(bool, ~has_spread | (is_given and is_absolute))),
        is_absolute=is_absolute,
    )
    if data.sigma is not None:
        noise = noise.given(data, data.sigma)
    if by_formula:  # there the level only sets the units, and the shape makes up for it
        levels = jnp.where(np.array(by_formula), _FIRST_GUESS * scale, noise.levels)
        shape = noise.shape * (noise.spreads(noise.levels) / noise.spreads(levels))[None, None]
        noise = dataclasses.replace(noise, levels=levels, shape=shape)
    if any(noise.relative):
        # The data stand in for the predictions until there is a fit to follow.
        first = dataclasses.replace(noise.frozen(), relative=noise.relative)
        first = first.following(Comparison(data, guarded_sizes(data)), least_size(experiments))
        noise = dataclasses.replace(noise, shape=first.shape, growth=first.growth)
        grows = (data.size() > 0) & (noise.growth.slope > 0)
        levels = jnp.where(grows, ratio(_FIRST_GUESS, noise.growth.slope), levels)
        noise = dataclasses.replace(noise, levels=levels)
    if is_least_squares:
        return noise
    counted = np.array([own.is_count for own in distributions])[None, None]
    sizes = jnp.where(
        data.measured, jnp.maximum(guarded_sizes(guide), counted), typical[None, None]
    )
    spread = noise.spreads(noise.levels)[None, None] * noise.shape
    shape = lax.stop_gradient(each("deviation", sizes, spread) / noise.levels[None, None])
    return dataclasses.replace(noise, stand_in=StandIn(guide.ys, shape, jnp.array(False)))
