"""What a distribution of the noise must say. Only its first three formulas are required."""

import abc
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.arrays import safe_sqrt
from .comparison import residual

Values = Float[Array, "*values"]


class Reach(NamedTuple):
    """How far a band goes."""

    level: Float[Array, ""]  # the probability that it covers
    factor: Values  # the standard errors that it spans, by Student's t


@dataclass(frozen=True)
class Distribution(abc.ABC):
    """The probability p of a measured value, given its prediction and a positive `spread`:

        −2 log p = deviance(observed, predicted, spread) + normaliser(observed, spread)

    The spread is the distribution's own scale parameter, which a fit estimates for each column
    and reports as `.noise`. The formulas work elementwise on arguments of one shape, and JAX
    differentiates them.
    Declare a subclass as a frozen dataclass too, so that compiled fits can be looked up by it.
    """

    has_spread: ClassVar[bool] = True
    is_positive: ClassVar[bool] = False  # whether predictions must be
    is_count: ClassVar[bool] = False
    has_heavy_tails: ClassVar[bool] = False
    has_corner: ClassVar[bool] = False  # in its deviance, at a perfect prediction
    spread_information: ClassVar[float] = 2.0  # Fisher's, on the logarithm of the spread

    @abc.abstractmethod
    def deviance(self, observed: Values, predicted: Values, spread: Values) -> Values:
        """Zero for a perfect prediction, and larger for any other."""

    @abc.abstractmethod
    def normaliser(self, observed: Values, spread: Values) -> Values:
        """The rest of −2 log p, which does not depend on the prediction."""

    @abc.abstractmethod
    def deviation(self, predicted: Values, spread: Values) -> Values:
        """Return one over the root of the Fisher information of a value on its prediction.

        It is the standard deviation of the normal value that tells as much, in the data's units.
        """

    def spread_at(self, predicted: Values, deviation: Values) -> Values:
        """The inverse of `deviation`."""
        return deviation / self.deviation(predicted, jnp.ones_like(deviation))

    def least_deviation(self, predicted: Values) -> Values:
        """However small the spread is."""
        return jnp.zeros_like(predicted)

    def information(self, observed: Values, predicted: Values, spread: Values) -> Values:
        """The weight of a value in a step and in the error bars. Its mean is Fisher's."""
        return self.deviation(predicted, spread) ** -2

    def standardised(self, observed: Values, predicted: Values, spread: Values) -> Values:
        """The residual on a scale where that of an ordinary value is about normal."""
        sign = jnp.sign(residual(observed, predicted))
        return sign * safe_sqrt(self.deviance(observed, predicted, spread))

    def log_tail(self, limit: Values, predicted: Values, spread: Values, side: Values) -> Values:
        """The log of the probability of a value below `limit`, or above it if `side` is 1."""
        raise ValueError(f"The distribution {type(self).__name__} cannot take censored values.")

    def band(self, mean: Values, error: Values, spread: Values, reach: Reach) -> Values:
        """Stack the two ends of the band of a new value whose prediction has this `error`."""
        half = reach.factor * jnp.hypot(error, self.deviation(mean, spread))
        return jnp.stack([mean - half, mean + half])

    def exact(self) -> "Distribution":
        """Return the distribution without whatever makes it easier to fit."""
        return self

    def impossible(self, observed: Values, side: Values) -> Bool[Array, "*values"]:
        """The values, or with a `side` the limits, that it cannot give. It works on the host."""
        if self.is_count:
            is_odd = (observed < 0) | (observed != observed.round())
            return (side == 0) & is_odd | (side < 0) & (observed <= 0)
        return (observed <= 0) & self.is_positive
