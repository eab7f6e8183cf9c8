"""One component's samples, in order of time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import ratio
from .._compile.tracing import any_in_batch

# Up to this many samples, comparing with each beats a search, because it vectorises.
FEW = 32


class Samples(NamedTuple):
    """The first `count` entries are real. The others repeat the last time and have no weight."""

    ts: Float[Array, " m"]
    ys: Float[Array, " m"]
    weights: Float[Array, " m"]
    count: Int[Array, ""]


def in_order(
    ts: Float[Array, " m"],
    ys: Float[Array, " m"],
    weights: Float[Array, " m"],
    measured: Bool[Array, " m"],
) -> Samples:
    order = jnp.argsort(jnp.where(measured, ts, jnp.inf), stable=True)
    count = measured.sum(dtype=jnp.int32)
    index = jnp.arange(len(ts))
    order = order[jnp.minimum(index, jnp.maximum(count - 1, 0))]
    ts, ys, weights = (jnp.where(measured, column, 0)[order] for column in (ts, ys, weights))
    return Samples(ts, ys, jnp.where(index < count, weights, 0), count)


def distinct(
    ts: Float[Array, " m"],
    ys: Float[Array, " m"],
    weights: Float[Array, " m"],
    measured: Bool[Array, " m"],
) -> Samples:
    """Return the samples in order, with replicates replaced by their weighted mean."""

    def merged() -> Samples:
        samples = in_order(ts, ys, weights, measured)
        group = jnp.cumsum(jnp.diff(samples.ts, prepend=samples.ts[0]) > 0, dtype=jnp.int32)
        total = jnp.zeros_like(ys).at[group].add(samples.weights)
        share = ratio(samples.weights, total[group])
        means = [jnp.zeros_like(ys).at[group].add(share * x) for x in (samples.ts, samples.ys)]
        last = jnp.minimum(jnp.arange(len(ts)), group[-1])
        return Samples(means[0][last], means[1][last], total, group[-1] + (samples.count > 0))

    tidy = measured.all() & jnp.all(ts[1:] > ts[:-1])
    as_given = Samples(ts, ys, weights, jnp.int32(len(ts)))
    return lax.cond(any_in_batch(~tidy), merged, lambda: as_given)


def interval(samples: Samples, ts: Float[Array, " p"]) -> Int[Array, " p"]:
    """Return for each time the sample that starts its interval. The outer intervals extend."""
    if len(samples.ts) <= FEW:
        passed = sum((knot <= ts).astype(jnp.int32) for knot in samples.ts)
    else:
        passed = jnp.searchsorted(samples.ts, ts, side="right")
    return jnp.clip(passed - 1, 0, jnp.maximum(samples.count - 2, 0))
