"""Safeguards for noise in proportion to the values, which would else stake all on the smallest."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._data.experiments import Experiments, Measurements

# For relative noise, a value counts as at least this many times the smallest measured (empirical).
LEAST_SIZE = 0.25
# This replaces `LEAST_SIZE` if a zero lies amid other values (empirical). It was rounded, to about
# the smallest value. That error, 0.3 of it, equals a typical 5 % noise at six times the smallest.
_LEAST_SIZE_IF_ROUNDED = 6
# A value counts as at least this share of its larger neighbour (empirical).
_LEAST_SHARE_OF_NEIGHBOUR = 0.25


def least_size(experiments: Experiments) -> Float[Array, " c"]:
    """The size of value below which relative noise stops shrinking."""
    data = experiments.measurements
    sizes = jnp.abs(data.ys)
    smallest = jnp.where(sizes > 0, sizes, jnp.inf).min((0, 1))
    zeros = data.measured & (sizes == 0) & experiments.after_first_knot()
    rounded = jnp.any(zeros & (sizes.max(0, keepdims=True) > 0), (0, 1))
    least = smallest * jnp.where(rounded, _LEAST_SIZE_IF_ROUNDED, LEAST_SIZE)
    least = jnp.where(jnp.isinf(smallest), 1, least)
    # No instrument is exact each time a signal passes through zero.
    crosses = jnp.any(data.ys > 0, (0, 1)) & jnp.any(data.ys < 0, (0, 1))
    typical = jnp.exp(data.mean(jnp.log(jnp.where(sizes > 0, sizes, least[None, None]))))
    return jnp.where(crosses, jnp.maximum(least, typical), least)


def guarded_sizes(data: Measurements) -> Float[Array, "m r c"]:
    """The size of each value, but not far below a neighbour's: it may be a faulty reading."""
    sizes, count = jnp.abs(data.ys), len(data.ys)
    knots = jnp.arange(count)[:, None, None]
    before = lax.cummax(jnp.roll(jnp.where(data.measured, knots, 0), 1, 0).at[0].set(0))
    after = jnp.roll(jnp.where(data.measured, knots, count - 1), -1, 0).at[-1].set(count - 1)
    near = (jnp.take_along_axis(sizes, k, 0) for k in (before, lax.cummin(after, reverse=True)))
    return jnp.maximum(sizes, _LEAST_SHARE_OF_NEIGHBOUR * jnp.maximum(*near))
