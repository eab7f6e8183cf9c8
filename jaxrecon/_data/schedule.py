"""What is done to each run over time. Every integrator reads its inputs from here."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .runs import extent, inputs_at
from .series import Input


class Intervals(NamedTuple):
    """Spans of time in which every input is a straight line."""

    start: Float[Array, "*points"]
    length: Float[Array, "*points"]
    inputs: Float[Array, " k *points"]  # just after the start
    input_slopes: Float[Array, " k *points"]
    doses: Float[Array, " n *points"] | None = None  # given at the start

    def flattened(self) -> "Intervals":
        """With the points on one axis."""
        axes, count = self.start.ndim, self.start.size
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-axes], count), self)

    def by_knot(self) -> "Intervals":
        """From points `(m, r)` to a leading axis of knots, for `lax.scan`."""
        return jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), self)


class Schedule(NamedTuple):
    """The knots of each run in order, and the interval from each to the next.

    Knots are the times of the samples and of the inputs. Padding repeats the last time, and the
    last interval has length zero.
    """

    origin: Float[Array, " r"]
    knots: Float[Array, "m r"]  # relative to the origin
    intervals: Intervals  # its points are (m, r)

    def interval_count(self) -> Int[Array, ""]:
        """The greatest number of intervals of positive length in one run."""
        return (self.intervals.length > 0).sum(0).max()

    def duration(self) -> Float[Array, ""]:
        """Of the longest run."""
        return self.intervals.length.sum(0).max()


def make_schedule(
    origin: Float[Array, " r"], times: Float[Array, "r times"], inputs: tuple[Input, ...]
) -> tuple[Schedule, Int[Array, "r m"]]:
    """The schedule over the span of `times`, and where each knot stood before sorting.

    Places beyond the length of `times` belong to the inputs.
    """
    first, last = (x[:, None] for x in extent(times))
    knots = jnp.concatenate([times, *(given.offsets for given in inputs)], 1)
    knots = jnp.where(knots < first, first, jnp.where(knots <= last, knots, last))
    order = jnp.argsort(knots, axis=1, stable=True)
    knots = jnp.take_along_axis(knots, order, 1)
    values, slopes = (x.swapaxes(1, 2) for x in inputs_at(inputs, knots))
    intervals = Intervals(knots.T + origin[None], jnp.diff(knots, append=last).T, values, slopes)
    return Schedule(origin, knots.T, intervals), order
