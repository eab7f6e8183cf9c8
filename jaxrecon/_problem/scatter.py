"""How much of a column's residuals is mere scatter, rather than a course that the model misses.

Each of three arguments gives the most that scatter could account for, with an allowance for
chance. The least of them counts.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import ratio

# Each allowance spans so many standard errors, which pure noise exceeds about once in 500 times.
_ERRORS = 3.0
# The lags at which residuals are compared. A wave of any frequency shows at one of them.
_LAGS = 3
# The standard error of log(mean square / roughness) for m second differences is this over √m.
_ROUGHNESS_ERROR = (17 / 9) ** 0.5
# The allowance grows by this over m for the skew of that logarithm. Simulations of noise set it.
_ROUGHNESS_SKEW = 8.0


class _Sums(NamedTuple):
    """Sums over the measured values of each run, which skip the gaps between them."""

    recent: Float[Array, "lags r c"]  # the last values, the latest first
    seen: Float[Array, "r c"]  # how many values there were
    products: Float[Array, "lags r c"]  # of each value with those before it
    roughness: Float[Array, "r c"]  # the squares of the second differences


def share_of_scatter(
    residuals: Float[Array, "m r c"],
    measured: Bool[Array, "m r c"],
    unexplained: Float[Array, " c"],
) -> Float[Array, " c"]:
    """Return the greatest share of the residuals' mean square that can be independent noise.

    Args:
        residuals: With a mean square of one in each column, and zero where nothing was measured.
        measured: Where there is a value.
        unexplained: The mean square of the residuals, as a share of the variance of the data.
    """
    sums = _sums(residuals, measured)
    count = jnp.maximum(sums.seen.sum(0), 1)
    # Where a few values have most of the noise, they alone say how large it is.
    worth = jnp.minimum(ratio(3 * count, jnp.sum(residuals**4, (0, 1)), 1.0), 1)

    # Noise is as large in second differences as it is itself, while a smooth miss vanishes there.
    triples = jnp.maximum(sums.seen - 2, 0).sum(0)
    useful = jnp.maximum(worth * triples, 1)
    allowance = _ERRORS * _ROUGHNESS_ERROR / jnp.sqrt(useful) + _ROUGHNESS_SKEW / useful
    smooth = ratio(sums.roughness.sum(0) * jnp.exp(allowance), 6 * triples, 1.0)

    # Noise has no autocorrelation, while a wave has one however sparsely it is sampled.
    correlation = abs(sums.products.sum(1)).max(0) / count
    wavy = 1 - jnp.maximum(correlation - _ERRORS / jnp.sqrt(worth * count), 0)

    # Noise is part of the data's variance. The allowance is Wallace's for Student's t.
    allowance = jnp.exp(_ERRORS**2 / jnp.maximum(count - 1.5, 0.5))
    offset = jnp.where(count > 1, ratio(allowance, unexplained, 1.0), 1)
    return jnp.minimum(jnp.minimum(smooth, wavy), offset)


def _sums(residuals: Float[Array, "m r c"], measured: Bool[Array, "m r c"]) -> _Sums:
    def step(last: _Sums, knot: tuple[Array, Array]) -> tuple[_Sums, None]:
        value, is_measured = knot
        second = value - 2 * last.recent[0] + last.recent[1]
        moved_on = jnp.concatenate([value[None], last.recent[:-1]])
        return _Sums(
            recent=jnp.where(is_measured[None], moved_on, last.recent),
            seen=last.seen + is_measured,
            products=last.products + value[None] * last.recent,
            roughness=last.roughness + jnp.where(is_measured & (last.seen >= 2), second**2, 0),
        ), None

    zero = jnp.zeros_like(residuals[0])
    lags = zero[None] * np.zeros((_LAGS, 1, 1), zero.dtype)
    return lax.scan(step, _Sums(lags, zero, lags, zero), (residuals, measured))[0]
