"""Distributions of values that are measured on a continuous scale."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax.scipy.special import log_ndtr

from .._base.arrays import namespace, ratio
from .comparison import residual
from .distribution import Distribution, Reach, Values

# This is the constant in −2 log p of a normal distribution.
_LOG_TWO_PI = math.log(2 * math.pi)
# The corner of a Laplace density is rounded over this share of its spread. That costs at most as
# much log likelihood for each unknown.
ROUNDING = 1e-3


@dataclass(frozen=True)
class Normal(Distribution):
    """observed ~ N(predicted, spread²)."""

    def deviance(self, observed: Values, predicted: Values, spread: Values) -> Values:
        return (residual(observed, predicted) / spread) ** 2

    def normaliser(self, observed: Values, spread: Values) -> Values:
        return 2 * namespace(spread).log(spread) + _LOG_TWO_PI

    def deviation(self, predicted: Values, spread: Values) -> Values:
        return spread

    def spread_at(self, predicted: Values, deviation: Values) -> Values:
        return deviation

    def log_tail(self, limit: Values, predicted: Values, spread: Values, side: Values) -> Values:
        return log_ndtr(side * residual(limit, predicted) / spread)


@dataclass(frozen=True)
class LogNormal(Distribution):
    """log observed ~ N(log predicted, spread²), so the prediction is the median."""

    is_positive = True

    def deviance(self, observed: Values, predicted: Values, spread: Values) -> Values:
        return (jnp.log(predicted / observed) / spread) ** 2

    def normaliser(self, observed: Values, spread: Values) -> Values:
        return 2 * (jnp.log(spread) + jnp.log(observed)) + _LOG_TWO_PI

    def deviation(self, predicted: Values, spread: Values) -> Values:
        return predicted * spread

    def log_tail(self, limit: Values, predicted: Values, spread: Values, side: Values) -> Values:
        return log_ndtr(side * jnp.log(predicted / limit) / spread)

    def band(self, mean: Values, error: Values, spread: Values, reach: Reach) -> Values:
        # The error is not carried into the exponent, where it would explode as the mean vanishes.
        half = jnp.hypot(jnp.log1p(reach.factor * ratio(error, abs(mean))), reach.factor * spread)
        return jnp.stack([mean * jnp.exp(-half), mean * jnp.exp(half)])


@dataclass(frozen=True)
class Laplace(Distribution):
    """|observed − predicted| is exponential, with the mean `spread`.

    A fit needs its corner rounded, over the share `rounding` of the spread, and weights that rise
    towards it. Without rounding, the weights are Fisher's, as error bars need them.
    """

    rounding: float = ROUNDING
    has_corner = True
    spread_information = 1.0

    def deviance(self, observed: Values, predicted: Values, spread: Values) -> Values:
        return 2 * rounded_size(self.standardised(observed, predicted, spread), self.rounding)

    def normaliser(self, observed: Values, spread: Values) -> Values:
        return 2 * jnp.log(2 * spread)

    def deviation(self, predicted: Values, spread: Values) -> Values:
        return spread

    def information(self, observed: Values, predicted: Values, spread: Values) -> Values:
        weight = rounded_weight(self.standardised(observed, predicted, spread), self.rounding)
        return weight / self.deviation(predicted, spread) ** 2

    def standardised(self, observed: Values, predicted: Values, spread: Values) -> Values:
        return residual(observed, predicted) / spread

    def band(self, mean: Values, error: Values, spread: Values, reach: Reach) -> Values:
        half = jnp.hypot(reach.factor * error, spread * jnp.log1p(-reach.level))
        return jnp.stack([mean - half, mean + half])

    def exact(self) -> "Laplace":
        return type(self)(rounding=0.0)


@dataclass(frozen=True)
class LogLaplace(Laplace):
    """The same for the logarithms of both."""

    is_positive = True

    def normaliser(self, observed: Values, spread: Values) -> Values:
        return 2 * jnp.log(2 * spread * observed)

    def deviation(self, predicted: Values, spread: Values) -> Values:
        return predicted * spread

    def standardised(self, observed: Values, predicted: Values, spread: Values) -> Values:
        return jnp.log(predicted / observed) / spread

    def band(self, mean: Values, error: Values, spread: Values, reach: Reach) -> Values:
        quantile = -jnp.log1p(-reach.level)
        return LogNormal().band(mean, error, spread * quantile / reach.factor, reach)


def rounded_size(z: Values, rounding: float) -> Values:
    """|z|, with its corner rounded."""
    return jnp.hypot(z, rounding) - rounding if rounding else abs(z)


def rounded_weight(z: Values, rounding: float) -> Values:
    """The curvature of the parabola that touches `rounded_size` at ±z, and lies above it."""
    return 1 / jnp.hypot(z, rounding) if rounding else jnp.ones_like(z)


@dataclass(frozen=True)
class StudentT(Distribution):
    """(observed − predicted) / spread has Student's t with four degrees of freedom.

    Four is the usual compromise (Lange, Little and Taylor 1989), and has closed forms.
    """

    has_heavy_tails = True
    spread_information = 8 / 7

    def deviance(self, observed: Values, predicted: Values, spread: Values) -> Values:
        return 5 * jnp.log1p(self.standardised(observed, predicted, spread) ** 2 / 4)

    def normaliser(self, observed: Values, spread: Values) -> Values:
        return 2 * jnp.log(spread * 8 / 3)

    def deviation(self, predicted: Values, spread: Values) -> Values:
        return spread * math.sqrt(7 / 5)

    def information(self, observed: Values, predicted: Values, spread: Values) -> Values:
        """Next to none for an outlier."""
        weight = 5 / (4 + self.standardised(observed, predicted, spread) ** 2)
        return weight / self.deviation(predicted, spread) ** 2

    def standardised(self, observed: Values, predicted: Values, spread: Values) -> Values:
        return residual(observed, predicted) / spread

    def log_tail(self, limit: Values, predicted: Values, spread: Values, side: Values) -> Values:
        # The probability is g²(3 − g)/4 with g = 1 + z/√(z² + 4), which must not cancel.
        z = side * self.standardised(limit, predicted, spread)
        root, size = jnp.sqrt(z**2 + 4), jnp.where(z < 0, -z, z)
        g = jnp.where(z < 0, 4 / (root * (root + size)), 1 + size / root)
        return 2 * jnp.log(g / 2) + jnp.log(3 - g)

    def band(self, mean: Values, error: Values, spread: Values, reach: Reach) -> Values:
        # The quantile is Shaw's (2006).
        root = jnp.sqrt(1 - reach.level**2)
        quantile = 2 * jnp.sqrt(jnp.cos(jnp.arccos(root) / 3) / root - 1)
        half = jnp.hypot(reach.factor * error, quantile * spread)
        return jnp.stack([mean - half, mean + half])
