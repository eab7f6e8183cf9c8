"""The error that one step of an integration may make."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# The share of its scale down to which a state keeps its digits, if small values matter (empirical).
DEPTH = {"float64": 1e-6, "float32": 1e-3}


class Care(NamedTuple):
    """The further limits of a careful integration, whose reasons are in `care`."""

    is_on: Bool[Array, ""]
    relative: Float[Array, " n"]  # the share of itself by which even a trace may be wrong
    longest: Float[Array, ""] | None  # the longest step, in units of time


class Proportion(NamedTuple):
    """Where the allowed error is in proportion to a state: from `depth` times its scale up to its
    scale, and again beyond its `size`."""

    scale: Float[Array, " n"]
    size: Float[Array, " n"]
    depth: Float[Array, ""] | float

    @classmethod
    def of(cls, scale: Float[Array, " n"]) -> "Proportion":
        """Return the proportion of an error that is relative for all but the smallest states."""
        return cls(scale, scale, DEPTH[scale.dtype.name])


class Tolerance(NamedTuple):
    """The error is `absolute` for a state as large as its scale."""

    absolute: Float[Array, " n"]
    proportion: Proportion | None = None
    care: Care | None = None

    def at(self, *states: Float[Array, " n *points"]) -> Float[Array, " n *points"]:
        """Return the error that is allowed in a step between these states."""
        reached = functools.reduce(jnp.maximum, map(abs, states))
        by_state = lambda values: values.reshape(-1, *[1] * (reached.ndim - 1))
        if self.proportion is None:
            return by_state(self.absolute)
        scale, size, depth = self.proportion
        factor = jnp.clip(reached / by_state(scale), depth, 1)
        return by_state(self.absolute) * jnp.maximum(factor, reached / by_state(size))

    def mixed(self) -> tuple[Float[Array, ""], Float[Array, " n"]]:
        """Return the relative and the absolute tolerance that an ordinary solver would need."""
        finest = jnp.asarray(100 * jnp.finfo(self.absolute.dtype).eps, self.absolute.dtype)
        if self.proportion is None:
            return finest, self.absolute
        _, size, depth = self.proportion
        return jnp.maximum(jnp.min(self.absolute / size), finest), self.absolute * depth
