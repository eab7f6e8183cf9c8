"""Weights for noise that grows with the signal or differs between runs, on the host."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from .._data.experiments import Measurements
from .._problem.noise import Noise
from .charges import CONVINCING, number_charge

LONG_RUN = 20  # empirical: values that tell the noise of one run


def growing(
    noise: Noise,
    data: Measurements,
    states: Float[np.ndarray, "m r n"],
    offset: Float[np.ndarray, " n"],
) -> Noise:
    """In proportion to hypot(offset, states)."""
    grown = noise.growing(data, states, offset)
    # An exact zero is fitted exactly at no cost, which must not count for any law of the noise.
    return dataclasses.replace(grown, shape=np.where(data.ys != 0, grown.shape, 1))


def following(
    noise: Noise,
    data: Measurements,
    states: Float[np.ndarray, "m r n"],
    factor: Float[np.ndarray, " n"] | float = 1.0,
) -> Noise:
    """The same law of growth at these states, with this `factor` on its additive part."""
    if not noise.grows:
        return noise
    grows = noise.growth.slope > 0
    offset = np.where(grows, factor * noise.growth.constant / noise.growth.slope, 1)
    grown = growing(noise, data, np.asarray(states), offset)
    pairs = (grown.shape, grown.growth), (noise.shape, noise.growth)
    shape, growth = jax.tree.map(lambda *both: np.where(grows, *both), *pairs)
    return dataclasses.replace(noise, shape=shape, growth=growth)


def by_run(even: Noise, errors: Float[np.ndarray, "m r c"], telling: np.ndarray) -> Noise:
    """In proportion to the root mean square of each run's errors, where it has enough of them."""
    counts = telling.sum(0)
    squares = np.sum(np.where(telling, errors, 0) ** 2, 0) / np.maximum(counts, 1)
    known = (counts >= LONG_RUN) & (squares > 0)
    logs, counts = np.log(np.where(known, squares, 1)) / 2, counts * known
    logs -= np.sum(logs * counts, 0) / np.maximum(counts.sum(0), 1)
    factors = np.where(known, np.exp(logs), 1).astype(even.shape.dtype)
    return dataclasses.replace(even, shape=factors * np.ones_like(even.shape))


def is_even(noise: Noise) -> bool:
    return not noise.grows and bool(np.all(np.asarray(noise.shape) == 1))


def weights_charge(noise: Noise) -> float:
    """Runs that differ pay for each further level, if that is more than the usual charge."""
    if is_even(noise) or noise.grows:
        return CONVINCING * noise.grows
    own = np.sum(np.asarray(noise.shape[0]) != 1, 0)
    return max(CONVINCING, np.maximum(own - 1, 0).sum() * number_charge(noise.shape.size))


def weighted(noise: Noise, like: Noise) -> Noise:
    """With the weights of another."""
    return dataclasses.replace(noise, shape=like.shape, growth=like.growth)
