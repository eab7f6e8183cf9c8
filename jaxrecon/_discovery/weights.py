"""Weights for noise that grows with the signal, on the host."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from .._data.experiments import Measurements
from .._problem.noise import Noise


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
    noise: Noise, data: Measurements, states: Float[np.ndarray, "m r n"], factor: float = 1.0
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


def weighted(noise: Noise, like: Noise) -> Noise:
    """With the weights of another."""
    return dataclasses.replace(noise, shape=like.shape, growth=like.growth)
