"""The noise models that `noise=` can name, and the distributions behind them.

To add one, write a `Distribution` and give it a line in `NOISE_MODELS`. Weights, gradients, the
estimate of its levels and the error bars all follow from its three formulas.
"""

import abc
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import namespace
from .comparison import residual

Values = Float[Array, "*values"]


@dataclass(frozen=True)
class Distribution(abc.ABC):
    """The probability p of a measured value, given its prediction and a positive `spread`:

        −2 log p = deviance(observed, predicted, spread) + normaliser(observed, spread)

    The spread is the distribution's own scale parameter, which a fit estimates for each column
    and reports as `.noise`. The formulas work elementwise on arguments of one shape, and JAX
    differentiates them.
    Declare a subclass as a frozen dataclass too, so that compiled fits can be looked up by it.
    """

    @abc.abstractmethod
    def deviance(self, observed: Values, predicted: Values, spread: Values) -> Values:
        """Zero for a perfect prediction, and larger for any other."""

    @abc.abstractmethod
    def normaliser(self, observed: Values, spread: Values) -> Values:
        """The rest of −2 log p, which does not depend on the prediction."""

    @abc.abstractmethod
    def deviation(self, predicted: Values, spread: Values) -> Values:
        """One over the root of the Fisher information that a value holds on its prediction.

        It is the standard deviation of the normal value that tells as much, in the data's units.
        Bands for new measurements are those of that normal value.
        """


@dataclass(frozen=True)
class Normal(Distribution):
    """observed ~ N(predicted, spread²)."""

    def deviance(self, observed: Values, predicted: Values, spread: Values) -> Values:
        return (residual(observed, predicted) / spread) ** 2

    def normaliser(self, observed: Values, spread: Values) -> Values:
        return 2 * namespace(spread).log(spread) + math.log(2 * math.pi)

    def deviation(self, predicted: Values, spread: Values) -> Values:
        return spread


class NoiseModel(NamedTuple):
    """A distribution, and how its spread varies over the data."""

    distribution: Distribution
    pooled: bool = False  # one spread for all columns, rather than one for each
    relative: bool = False  # in proportion to the prediction


NOISE_MODELS = {
    "component": NoiseModel(Normal()),
    "equal": NoiseModel(Normal(), pooled=True),
    "relative": NoiseModel(Normal(), relative=True),
}


def noise_model_named(name: Any) -> NoiseModel:
    if not isinstance(name, str) or name not in NOISE_MODELS:
        raise ValueError(f"noise must be one of {list(NOISE_MODELS)}, not {name!r}.")
    return NOISE_MODELS[name]


def profiled(squares: Any, count: Any, least_variance: float) -> Any:
    """−2 log p of `count` normal values with this sum of squared residuals, at their likeliest
    common variance. It is for quadratic models on the host."""
    variance = np.maximum(squares / count, least_variance)
    return squares / variance + count * Normal().normaliser(squares, np.sqrt(variance))
