"""The likelihood of single values: measured or censored, and whatever the prediction is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .distribution import Distribution, Values

# Below this share of its value, a prediction that must be positive counts as none (empirical).
_NEXT_TO_NOTHING = 1e-6
# From one value, a step may hope to gain at most this many times its deviance.
_MOST_PROMISE = 4
# A deviance is taken to have this rounding error, which keeps a weight finite where it is zero.
_ROUNDING = 1e-4
# A value's weight is at least this share of its Fisher information.
_LEAST_INFORMATION = 1e-12


class Reading(NamedTuple):
    """Values, and the spread of each. Padding has values at which any formula is defined."""

    observed: Values
    side: Values | None  # as `Series.censored`
    spread: Values


class Local(NamedTuple):
    """The deviance of a prediction that moves by d is about deviance + 2 score d + weight d²."""

    deviance: Values
    score: Values
    weight: Values


def local(distribution: Distribution, reading: Reading, predicted: Values) -> Local:
    """Below the least prediction the parabola at that one stands in, so that a fit can return."""
    if not distribution.is_positive:
        return _local(distribution, reading, predicted)
    held = admissible(distribution, reading, predicted)
    value, score, weight = _local(distribution, reading, held)
    beyond = predicted - held
    return Local(value + (2 * score + weight * beyond) * beyond, score + weight * beyond, weight)


def deviance(distribution: Distribution, reading: Reading, predicted: Values) -> Values:
    """Return each value's deviance. That of a censored value is all of its −2 log p."""
    observed, side, spread = reading
    predicted = admissible(distribution, reading, predicted)
    if side is None:
        return distribution.deviance(observed, predicted, spread)
    plain = distribution.deviance(jnp.where(side == 0, observed, 1), predicted, spread)
    tail = distribution.log_tail(observed, predicted, spread, jnp.where(side == 0, 1, side))
    return jnp.where(side == 0, plain, -2 * tail)


def normaliser(distribution: Distribution, reading: Reading) -> Values:
    observed, side, spread = reading
    if side is None:
        return distribution.normaliser(observed, spread)
    return jnp.where(
        side == 0, distribution.normaliser(jnp.where(side == 0, observed, 1), spread), 0
    )


def standardised(distribution: Distribution, reading: Reading, predicted: Values) -> Values:
    """Zero for a censored value whose prediction lies on its side."""
    observed, side, spread = reading
    if distribution.is_count:
        observed = jnp.maximum(observed, 0)
    found = distribution.standardised(
        observed, admissible(distribution, reading, predicted), spread
    )
    return found if side is None else jnp.where(side * found > 0, 0, found)


def unreached(
    distribution: Distribution, reading: Reading, predicted: Values
) -> Bool[Array, "..."]:
    """The values that cannot be, since their prediction is next to nothing."""
    observed, side, _ = reading
    needs_some = observed > 0 if side is None else (observed + (side > 0) > 0) & (side >= 0)
    return needs_some & (predicted < admissible(distribution, reading, predicted))


def admissible(distribution: Distribution, reading: Reading, predicted: Values) -> Values:
    """Return the predictions, but no less than the distribution can take."""
    if not distribution.is_positive:
        return predicted
    size = jnp.maximum(reading.observed, 1) if distribution.is_count else reading.observed
    least = lax.stop_gradient(_NEXT_TO_NOTHING * size)
    return jnp.where(predicted < least, least, predicted)


def _local(distribution: Distribution, reading: Reading, predicted: Values) -> Local:
    observed, side, spread = reading
    deviation = lambda x: distribution.deviation(x, spread)
    # Derivatives are per deviation, a scale on which a censored value's deviance is convex.
    along = lambda formula: lambda x: jax.jvp(formula, (x,), (deviation(x),))
    value_and_slope = along(lambda x: deviance(distribution, reading, x))
    unit = deviation(predicted)
    weight = distribution.information(observed, predicted, spread) * unit**2
    # The weight at which a step promises just the deviance.
    least = lambda value, slope: (slope / 2) ** 2 / (abs(value) + _ROUNDING)
    if side is None:
        value, slope = value_and_slope(predicted)
    else:
        (value, slope), (_, bend) = along(value_and_slope)(predicted)
        weight = jnp.where(side == 0, weight, jnp.maximum(bend / 2, least(value, slope)))
    # Far from a count, the expected curvature would promise more than there is to gain.
    if not distribution.has_corner:
        weight = jnp.maximum(weight, least(value, slope) / _MOST_PROMISE + _LEAST_INFORMATION)
    return Local(value, slope / (2 * unit), weight / unit**2)
