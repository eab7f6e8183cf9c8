"""One run in the terms of `diffeqsolve`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._data.schedule import Intervals
from .._system.system import System
from .tolerance import Care

# Two times count as one within this many rounding errors.
SAME_TIME = 8


class ScaledRun(NamedTuple):
    """The time is start + span · x, and the state is scale · z.

    x rises from zero to about one. The intervals are in the order of travel, and their `start`
    and `input_slopes` are in terms of x. Their `doses` and `resets` are running totals.
    """

    system: System
    start: Float[Array, ""]
    span: Float[Array, ""]
    scale: Float[Array, " n"]
    intervals: Intervals
    max_steps: Int[Array, ""] | None = None  # a limit that is known only at run time
    care: Care | None = None  # its longest step is in terms of x
    samples: Float[Array, " m"] | None = None  # values of x, of which a step passes at most one

    @property
    def has_knots(self) -> bool:
        return len(self.intervals.start) > 1

    def index_at(self, x: Float[Array, ""]) -> Int[Array, ""]:
        """The interval in which a step from x lies."""
        if not self.has_knots:
            return jnp.int32(0)
        ahead = x + SAME_TIME * jnp.finfo(x.dtype).eps * abs(x)
        passed = jnp.searchsorted(self.intervals.start, ahead, side="right")
        return jnp.maximum(passed - 1, 0).astype(jnp.int32)

    def next_knot(self, x: Float[Array, ""]) -> Float[Array, ""]:
        knots, following = self.intervals.start, self.index_at(x) + 1
        return jnp.where(following < len(knots), knots.at[following].get(mode="clip"), jnp.inf)

    def longest_step(self, x: Float[Array, ""]) -> Float[Array, ""] | float:
        """Return the length of the longest step from x that leaves no pulse unseen."""
        if self.care is None or self.care.longest is None:
            return jnp.inf
        longest = self.care.longest
        if self.samples is not None:
            second = jnp.searchsorted(self.samples, x, side="right") + 1
            reach = self.samples.at[second].get(mode="clip") - x
            longest = jnp.where(second < len(self.samples), jnp.minimum(longest, reach), longest)
        return lax.stop_gradient(jnp.where(self.care.is_on, longest, jnp.inf))

    def piece(self, x: Float[Array, ""]) -> "ScaledRun":
        """Return the run, cut down to the interval of a step from x."""
        index = self.index_at(x)
        return self._replace(intervals=jax.tree.map(lambda a: a[..., index, None], self.intervals))

    def slope(
        self, x: Float[Array, ""], z: Float[Array, " n"], sides: Float[Array, " q"] | None = None
    ) -> Float[Array, " n"]:
        """dz/dx under the inputs of the first interval."""
        return self.span * self.system.field(*self._arguments(x, z), sides) / self.scale

    def switch_values(
        self, x: Float[Array, ""], z: Float[Array, " n"], sides: Float[Array, " q"]
    ) -> Float[Array, " q"]:
        return self.system.field.switch_values(*self._arguments(x, z), sides)

    def _arguments(self, x: Array, z: Array) -> tuple[Array, Array, Array]:
        start, _, inputs, slopes, *_ = jax.tree.map(lambda a: a[..., 0], self.intervals)
        return self.start + self.span * x, self.scale * z, inputs + slopes * (x - start)
