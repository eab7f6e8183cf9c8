"""How much of a column's residuals is mere scatter, rather than a signal that the model misses.

Each of three arguments gives the share that scatter could account for, and counts only if it
refutes pure noise beyond chance. The least of those shares is the answer.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import ratio

# Evidence from the roughness is beyond chance from this many standard errors on. Pure noise then
# passes for a signal about once in a hundred times, and less often among few values.
_ERRORS = 2.3
# Residuals are compared at this many lags. A wave of any frequency shows at one of them.
_LAGS = 3
# Other evidence than the roughness needs this many standard errors, so that it adds few false
# alarms.
_STRICT_ERRORS = 3.0
# The standard error of the logarithm of the roughness is this over √m, for m second differences.
_ROUGHNESS_ERROR = (17 / 9) ** 0.5
# The allowance for the roughness grows by this over m, for the skew of its logarithm among few
# values.
_ROUGHNESS_SKEW = 4.0


class _Sums(NamedTuple):
    """Sums over the measured values of each run, which skip the gaps between them."""

    recent: Float[Array, "lags r c"]  # the last values, the latest first
    seen: Float[Array, "r c"]  # how many values there were
    products: Float[Array, "lags r c"]  # of each value with those before it
    roughness: Float[Array, "r c"]  # the squares of the second differences
    expected: Float[Array, "r c"]  # what independent values of these sizes would give for that


def share_of_scatter(
    residuals: Float[Array, "m r c"],
    measured: Bool[Array, "m r c"],
    unexplained: Float[Array, " c"],
) -> Float[Array, " c"]:
    """Return the share of the residuals' mean square that can be independent noise.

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
    smooth = ratio(sums.roughness.sum(0), sums.expected.sum(0), 1.0)
    triples = jnp.maximum(worth * jnp.maximum(sums.seen - 2, 0).sum(0), 1)
    allowance = _ERRORS * _ROUGHNESS_ERROR / jnp.sqrt(triples) + _ROUGHNESS_SKEW / triples
    smooth = jnp.where(smooth < jnp.exp(-allowance), smooth, 1)

    # Noise has no autocorrelation, while a wave has one however sparsely it is sampled.
    correlation = abs(sums.products.sum(1)).max(0) / count
    wavy = jnp.where(correlation > _STRICT_ERRORS / jnp.sqrt(worth * count), 1 - correlation, 1)

    # Noise is part of the data's variance. The allowance is Wallace's for Student's t.
    allowance = jnp.exp(_STRICT_ERRORS**2 / jnp.maximum(count - 1.5, 0.5))
    offset = jnp.where((count > 1) & (unexplained > allowance), ratio(1, unexplained), 1)
    return jnp.minimum(jnp.minimum(smooth, wavy), offset)


def _sums(residuals: Float[Array, "m r c"], measured: Bool[Array, "m r c"]) -> _Sums:
    def step(last: _Sums, knot: tuple[Array, Array]) -> tuple[_Sums, None]:
        value, is_measured = knot
        parts = value, -2 * last.recent[0], last.recent[1]
        in_triples = lambda x: jnp.where(is_measured & (last.seen >= 2), x, 0)
        moved_on = jnp.concatenate([value[None], last.recent[:-1]])
        return _Sums(
            recent=jnp.where(is_measured[None], moved_on, last.recent),
            seen=last.seen + is_measured,
            products=last.products + value[None] * last.recent,
            roughness=last.roughness + in_triples(sum(parts) ** 2),
            expected=last.expected + in_triples(sum(part**2 for part in parts)),
        ), None

    zero = jnp.zeros_like(residuals[0])
    lags = zero[None] * np.zeros((_LAGS, 1, 1), zero.dtype)
    return lax.scan(step, _Sums(lags, zero, lags, zero, zero), (residuals, measured))[0]
