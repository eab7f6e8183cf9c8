"""Which values are too far from a fit to be its ordinary noise.

Outliers inflate the estimate of the noise, and so hide each other. Each residual is therefore held
against the scatter of the smaller ones alone, as in Rosner's (1983) generalised ESD test.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._compile.tracing import compiled_lightly

# Each step of the test finds an outlier in a normal column with this probability.
_FALSE_ALARM = 0.003
# At most this share of a column can be outliers.
_MOST = 0.25
# The scatter that is left must have at least this many degrees of freedom.
_LEAST_DEGREES = 3


@compiled_lightly
def find_outliers(
    standardised: Float[Array, "r rows c"], least_scatter: Float[Array, " c"], dof: Float[Array, ""]
) -> Bool[Array, "r rows c"]:
    """NaN marks what was not measured. `dof` are the degrees of freedom of all residuals."""
    sizes = lax.stop_gradient(abs(standardised)).reshape(-1, len(least_scatter))
    unspent = jnp.minimum(dof / jnp.isfinite(sizes).sum(), 1)
    limits = jax.vmap(_limit, (1, 0, None))(sizes, *lax.stop_gradient((least_scatter, unspent)))
    return abs(standardised) >= limits[None, None]


def _limit(sizes: Float[Array, " values"], least: Array, unspent: Array) -> Float[Array, ""]:
    """The size of the smallest outlier, or infinity."""
    count = jnp.isfinite(sizes).sum(dtype=sizes.dtype)
    rising = jnp.sort(sizes)  # NaN comes last
    smaller = jnp.arange(len(sizes), dtype=sizes.dtype)
    degrees = smaller - count * (1 - unspent)
    usable = (degrees >= _LEAST_DEGREES) & (count - smaller <= jnp.maximum(_MOST * count, 1))
    degrees = jnp.where(usable, degrees, 1)
    variance = jnp.maximum(jnp.pad(jnp.cumsum(rising**2)[:-1], (1, 0)) / degrees, least**2)
    chance = jax.scipy.special.betainc(degrees / 2, 0.5, degrees / (degrees + rising**2 / variance))
    return jnp.where(usable & (chance * count < _FALSE_ALARM), rising, jnp.inf).min()
