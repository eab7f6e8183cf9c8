"""Distributions of counts.

JAX's own will not do. Their tails underflow, have no derivative by the dispersion, and their
probabilities lose all digits as the negative binomial approaches Poisson's.
"""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln, logsumexp, ndtri

from .._base.arrays import safe_sqrt
from .distribution import Distribution, Reach, Values

# Overdispersion has at least this share of the variance, which keeps its derivatives (empirical).
_LEAST_EXCESS = 1e-5
# In float32, overdispersion has at least this share of the variance (empirical).
_FLOAT32_LEAST_EXCESS = 1e-2
# Above this argument, four terms of Stirling's series give twelve digits.
_SERIES_FROM = 12
# A bisection halves its bracket this many times.
_BISECTIONS = 48
# This is the step of the exp-sinh rule for an integral from zero to infinity (Takahasi and Mori
# 1974).
_STEP = 1 / 8
# These are the equidistant arguments of the exp-sinh rule.
_ARGUMENTS = np.arange(-3.5, 2.01, _STEP)
# These are the nodes of the exp-sinh rule.
_NODES = np.exp(np.pi / 2 * np.sinh(_ARGUMENTS))
# These are the logarithms of the weights of the exp-sinh rule.
_LOG_WEIGHTS = np.log(_STEP * np.pi / 2 * np.cosh(_ARGUMENTS) * _NODES)


@dataclass(frozen=True)
class Poisson(Distribution):
    """A count whose variance is its mean."""

    has_spread, is_positive, is_count = False, True, True

    def deviance(self, observed: Values, predicted: Values, spread: Values) -> Values:
        return 2 * (_own_part(observed, predicted) - (observed - predicted))

    def normaliser(self, observed: Values, spread: Values) -> Values:
        count = jnp.where(observed > 0, observed, 1)
        return jnp.where(observed > 0, jnp.log(2 * math.pi * count) + 2 * _stirling(count), 0)

    def deviation(self, predicted: Values, spread: Values) -> Values:
        return jnp.sqrt(predicted * (1 + self.dispersion(spread) * predicted))

    def spread_at(self, predicted: Values, deviation: Values) -> Values:
        return jnp.ones_like(deviation)

    def least_deviation(self, predicted: Values) -> Values:
        return jnp.sqrt(predicted)

    def dispersion(self, spread: Values) -> Values:
        """The variance is mean + dispersion · mean²."""
        return jnp.zeros_like(spread)

    def log_tail(self, limit: Values, predicted: Values, spread: Values, side: Values) -> Values:
        """A count below 5 is at most 4, and one above 5 at least 6."""
        most = jnp.where(side < 0, jnp.ceil(limit) - 1, jnp.floor(limit))
        count = jnp.maximum(lax.stop_gradient(most), 0)
        is_lower = predicted > count + 1
        smaller = self._log_smaller_tail(count, predicted, spread, is_lower)
        tail = jnp.where(is_lower == (side < 0), smaller, jnp.log1p(-jnp.exp(smaller)))
        return jnp.where(most < 0, 0, tail)

    def band(self, mean: Values, error: Values, spread: Values, reach: Reach) -> Values:
        """Whole numbers, of the negative binomial that has the variance of the error too."""
        mean, error, spread = lax.stop_gradient((mean, error, spread))
        usable = jnp.isfinite(mean + error)
        safe = jnp.where(usable & (mean > 1e-12), mean, 1e-12)
        widening = reach.factor / ndtri((1 + reach.level) / 2)
        share = jnp.where(usable, jnp.minimum(error / safe, 1e3), 0)
        spread = widening * jnp.sqrt(self.dispersion(spread) + share**2 + 1e-6 / safe)
        widest = safe + NegativeBinomial().deviation(safe, spread) / jnp.sqrt((1 - reach.level) / 2)
        sides = jnp.stack([-jnp.ones_like(mean), jnp.ones_like(mean)])
        means, spreads = (jnp.broadcast_to(x, sides.shape) for x in (safe, spread))

        def halve(_: Values, bracket: tuple[Values, Values]) -> tuple[Values, Values]:
            """The end is the least count k with P(count ≤ k) high enough. It is above `low`."""
            low, high = bracket
            middle = jnp.ceil((low + high) / 2)
            tail = NegativeBinomial().log_tail(middle + 0.5, means, spreads, sides)
            enough = sides * (jnp.log((1 - reach.level) / 2) - tail) >= 0
            return jnp.where(enough, low, middle), jnp.where(enough, middle, high)

        bracket = -abs(sides), jnp.broadcast_to(jnp.ceil(widest), sides.shape)
        lower, upper = lax.fori_loop(0, _BISECTIONS, halve, bracket)[1]
        # With a large error that distribution is nearly all zeros, and its band would collapse.
        lower = jnp.minimum(lower, jnp.ceil(jnp.maximum(mean - reach.factor * error, 0)))
        upper = jnp.maximum(upper, jnp.floor(mean + reach.factor * error))
        ends = abs(jnp.stack([lower, upper]))  # not −0
        return jnp.where(usable[None], ends, jnp.stack([0 * mean, mean + error]))

    def _log_smaller_tail(
        self, count: Values, mean: Values, spread: Values, is_lower: Values
    ) -> Values:
        """Return log P(at most `count`) if `is_lower`, and else log P(more than `count`).

        P(at most k) falls with the mean m at the rate p(k; m) (1 + αk) / (1 + αm). That is
        integrated over log m, away from its peak at m = k + 1.
        """
        alpha, normaliser = self.dispersion(spread), self.normaliser(count, spread)
        steepness = abs(count + 1 - mean) + jnp.sqrt(mean * (1 + alpha * (count + 1)))
        width = lax.stop_gradient((1 + alpha * mean) / steepness)
        along = lambda x: jnp.asarray(x, mean.dtype).reshape(-1, *[1] * mean.ndim)
        farthest = math.log(jnp.finfo(mean.dtype).max) / 5  # so that no derivative overflows
        offsets = along(_NODES) * width[None]
        direction = jnp.where(is_lower, 1, -1)[None]
        means = mean[None] * jnp.exp(direction * jnp.minimum(offsets, farthest))
        k, s, a = (jnp.broadcast_to(x, means.shape) for x in (count, spread, alpha))
        logs = jnp.log(means) - jnp.log1p(a * means) - self.deviance(k, means, s) / 2
        total = logsumexp(jnp.where(offsets < farthest, logs + along(_LOG_WEIGHTS), -jnp.inf), 0)
        return total + jnp.log(width) + jnp.log1p(alpha * count) - normaliser / 2


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """A count whose variance is mean + (spread · mean)². Its `size` elsewhere is 1 / spread²."""

    has_spread = True

    def deviance(self, observed: Values, predicted: Values, spread: Values) -> Values:
        size = spread**-2
        common = _log_ratio(observed + size, predicted + size, observed - predicted)
        return 2 * (_own_part(observed, predicted) - (observed + size) * common)

    def normaliser(self, observed: Values, spread: Values) -> Values:
        size = spread**-2
        beyond = jnp.log1p(observed / size) - 2 * (_stirling(size + observed) - _stirling(size))
        return super().normaliser(observed, spread) + beyond

    def spread_at(self, predicted: Values, deviation: Values) -> Values:
        excess = deviation**2 / predicted - 1
        return safe_sqrt(jnp.maximum(excess, _least_excess(predicted) / 2) / predicted)

    def least_deviation(self, predicted: Values) -> Values:
        return jnp.sqrt(predicted * (1 + _least_excess(predicted)))

    def dispersion(self, spread: Values) -> Values:
        return spread**2


def _least_excess(like: Values) -> float:
    return _LEAST_EXCESS if like.dtype == jnp.float64 else _FLOAT32_LEAST_EXCESS


def _own_part(observed: Values, predicted: Values) -> Values:
    """observed · log(observed / predicted), which is zero for a count of zero."""
    count = jnp.where(observed > 0, observed, predicted)
    return observed * _log_ratio(count, predicted, count - predicted)


def _log_ratio(above: Values, below: Values, difference: Values) -> Values:
    """log(above / below), with all its digits whether the two are near or far apart."""
    is_near = abs(difference) < below / 2
    near = jnp.log1p(jnp.where(is_near, difference / below, 0))
    return jnp.where(is_near, near, jnp.log(above) - jnp.log(below))


def _stirling(x: Values) -> Values:
    """What Stirling's formula lacks of log Γ(x)."""
    is_large = x > _SERIES_FROM
    small, inverse = jnp.where(is_large, 1, x), 1 / jnp.where(is_large, x, _SERIES_FROM)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - math.log(2 * math.pi) / 2
    square = inverse**2
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    return jnp.where(is_large, series, direct)
