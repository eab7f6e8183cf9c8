"""The error that one step of an integration may make."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# Empirical: the share of its scale down to which a state keeps its digits.
_DEPTH, _FLOAT32_DEPTH = 1e-6, 1e-3


class Care(NamedTuple):
    """The further limits of a careful integration, whose reasons are in `care`."""

    is_on: Bool[Array, ""]
    relative: Float[Array, " n"]  # the share of itself by which even a trace may be wrong
    longest: Float[Array, ""] | None  # the longest step, in units of time


class Tolerance(NamedTuple):
    """Absolute, or with a `scale`, in proportion to a state that is smaller than that."""

    absolute: Float[Array, " n"]
    scale: Float[Array, " n"] | None = None
    care: Care | None = None

    def at(
        self, *states: Float[Array, "n points"]
    ) -> Float[Array, "n points"] | Float[Array, "n 1"]:
        """For a step between these states."""
        if self.scale is None:
            return self.absolute[:, None]
        size = functools.reduce(jnp.maximum, map(abs, states))
        return self.absolute[:, None] * smallness(size / self.scale[:, None])

    def mixed(self, states: Float[Array, "n points"]) -> tuple[Array, Float[Array, " n"]]:
        """As the relative and the absolute tolerance of an ordinary solver, near these states."""
        finest = 100 * jnp.finfo(states.dtype).eps
        if self.scale is None:
            return jnp.asarray(finest, states.dtype), self.absolute
        relative = jnp.min(self.absolute / jnp.maximum(self.scale, abs(states).max(1)))
        return jnp.maximum(relative, finest), self.absolute * smallness(0 * self.scale)


def smallness(shares: Float[Array, "*states"]) -> Float[Array, "*states"]:
    """The factor on the error allowed in states that have these shares of their scales."""
    return jnp.clip(shares, _DEPTH if shares.dtype == jnp.float64 else _FLOAT32_DEPTH, 1)
