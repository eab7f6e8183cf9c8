"""The noise model: how far each measured value is believed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import namespace
from .._data.experiments import Timeline

NOISE_MODELS = ("component", "equal", "relative")


class Noise(NamedTuple):
    """A value's standard deviation is its component's level times its own `shape`."""

    shape: Float[Array, "m r n"]
    levels: Float[Array, " n"]  # as given by `sigma`, or a first guess
    pooled: Bool[Array, ""]  # whether the ratios of the levels are known
    floor: Float[Array, " n"]  # the least level; below it, residuals are numerical error
    # Without `sigma`, the shape at a state y is hypot(constant, slope · y).
    constant: Float[Array, " n"]
    slope: Float[Array, " n"]

    def growing(self, line: Timeline, states: Any, offset: Any = None) -> "Noise":
        """In proportion to hypot(offset, state), with a geometric mean of one in each component."""
        xp, sizes = namespace(line, states), abs(line.ys)
        offset = _least_size(line) if offset is None else offset
        # An exact zero, such as a species that was never there, says nothing about the noise.
        sigma, telling = xp.where(line.measured, xp.hypot(offset, states), 1), sizes > 0
        logs = xp.where(telling, xp.log(sigma), 0).sum((0, 1))
        mean = xp.exp(logs / xp.maximum(telling.sum((0, 1), dtype=logs.dtype), 1))
        shape = xp.where(line.measured, sigma / mean, 1)
        return self._replace(shape=shape, constant=offset / mean, slope=1 / mean)


def noise_model(line: Timeline, kind: str, scale: Float[Array, " n"]) -> Noise:
    least = 1e-8 if scale.dtype == jnp.float64 else 2e-5
    floor = least * jnp.maximum(line.size(), scale)
    ones, zeros = jnp.ones_like(scale), jnp.zeros_like(scale)
    if line.sigma is not None:
        sigma = jnp.where(line.measured, line.sigma, 1)
        levels = jnp.where(line.counts > 0, jnp.exp(line.mean(jnp.log(sigma))), 0.1 * scale)
        shape = jnp.where(line.measured, sigma / levels, 1)
        return Noise(shape, levels, jnp.array(True), floor, ones, zeros)
    levels = 0.1 * (scale.max() * ones if kind == "equal" else scale)
    noise = Noise(jnp.ones_like(line.ys), levels, jnp.array(kind == "equal"), floor, ones, zeros)
    if kind != "relative":
        return noise
    noise = noise.growing(line, _guarded_sizes(line))  # until there is a fit to follow
    return noise._replace(levels=jnp.where(line.size() > 0, 0.1 / noise.slope, levels))


def _least_size(line: Timeline) -> Float[Array, " n"]:
    """Below it, relative noise stops shrinking, lest the values near zero take all the weight."""
    sizes = jnp.abs(line.ys)
    smallest = jnp.where(sizes > 0, sizes, jnp.inf).min((0, 1))
    # A zero amid other values was rounded, to about the smallest. That error, 0.3 of it, equals
    # a typical 5 % noise at six times the smallest.
    later = (line.ts > line.ts[0])[..., None]
    rounded = jnp.any(line.measured & (sizes == 0) & later & (sizes.max(0) > 0), (0, 1))
    least = jnp.where(jnp.isinf(smallest), 1, smallest * jnp.where(rounded, 6, 0.25))
    # No instrument is exact each time a signal passes through zero.
    crosses = jnp.any(line.ys > 0, (0, 1)) & jnp.any(line.ys < 0, (0, 1))
    typical = jnp.exp(line.mean(jnp.log(jnp.where(sizes > 0, sizes, least))))
    return jnp.where(crosses, jnp.maximum(least, typical), least)


def _guarded_sizes(line: Timeline) -> Float[Array, "m r n"]:
    """The size of each value, but not far below a neighbour's: it may be a faulty reading."""
    sizes, count = jnp.abs(line.ys), len(line.ys)
    knots = jnp.arange(count)[:, None, None]
    before = lax.cummax(jnp.roll(jnp.where(line.measured, knots, 0), 1, 0).at[0].set(0))
    after = jnp.roll(jnp.where(line.measured, knots, count - 1), -1, 0).at[-1].set(count - 1)
    near = (jnp.take_along_axis(sizes, k, 0) for k in (before, lax.cummin(after, reverse=True)))
    return jnp.maximum(sizes, jnp.maximum(*near) / 4)
