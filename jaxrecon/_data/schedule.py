"""What is done to each run over time. Every integrator reads its inputs from here."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .doses import Doses
from .runs import dosed_extent, inputs_at
from .series import Input


class Intervals(NamedTuple):
    """Spans of time in which every input is a straight line."""

    start: Float[Array, "*points"]
    length: Float[Array, "*points"]
    inputs: Float[Array, " k *points"]  # just after the start
    input_slopes: Float[Array, " k *points"]
    doses: Float[Array, " n *points"] | None = None  # given at the start
    resets: Float[Array, " n *points"] | None = None  # one for an integral that begins anew there

    @property
    def has_jumps(self) -> bool:
        return self.doses is not None or self.resets is not None

    def flattened(self) -> "Intervals":
        """Return the intervals with their points on one axis."""
        axes, count = self.start.ndim, self.start.size
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-axes], count), self)

    def by_knot(self) -> "Intervals":
        """Turn points `(m, r)` into a leading axis of knots, for `lax.scan`."""
        return jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), self)


class Schedule(NamedTuple):
    """The knots of each run in order, and the interval from each to the next.

    Knots are the times of the samples, the inputs and the doses. Padding repeats the last time,
    and the last interval has length zero.
    """

    origin: Float[Array, " r"]
    knots: Float[Array, "m r"]  # relative to the origin
    intervals: Intervals  # its points are (m, r)

    def interval_count(self) -> Int[Array, ""]:
        """The greatest number of intervals of positive length in one run."""
        return (self.intervals.length > 0).sum(0).max()

    def duration(self) -> Float[Array, ""]:
        """The duration of the longest run."""
        return self.intervals.length.sum(0).max()


def make_schedule(
    origin: Float[Array, " r"],
    times: Float[Array, "r times"],
    inputs: tuple[Input, ...],
    doses: tuple[Doses | None, ...] = (),
    resets: Bool[Array, "r times n"] | None = None,
    start: Float[Array, " r"] | None = None,
) -> tuple[Schedule, Int[Array, "r m"]]:
    """The schedule up to the last of `times`, and where each knot stood before sorting.

    Places beyond the length of `times` belong to the inputs, and then to the doses, which thus come
    after the samples of their time. `resets` says which states return to zero at each time.
    A run has one more knot at its `start`, if that is given.
    """
    first, last = (x[:, None] for x in dosed_extent(times, doses))
    others = [given.offsets for given in (*inputs, *filter(None, doses))]
    if start is not None:
        first = jnp.minimum(first, start[:, None])
        others.insert(0, first)
    knots = jnp.concatenate([times, *others], 1)
    knots = jnp.where(knots < first, first, jnp.where(knots <= last, knots, last))
    order = jnp.argsort(knots, axis=1, stable=True)
    knots = jnp.take_along_axis(knots, order, 1)
    values, slopes = (x.swapaxes(1, 2) for x in inputs_at(inputs, knots))
    intervals = Intervals(knots.T + origin[None], jnp.diff(knots, append=last).T, values, slopes)
    at_knots = lambda table: jnp.take_along_axis(table, order[..., None], 1).T
    if doses:
        amounts = _amounts(doses)
        amounts = jnp.pad(amounts, ((0, 0), (order.shape[1] - amounts.shape[1], 0), (0, 0)))
        intervals = intervals._replace(doses=at_knots(amounts))
    if resets is not None:
        due = at_knots(jnp.pad(resets, ((0, 0), (0, order.shape[1] - times.shape[1]), (0, 0))))
        # It waits until time moves on, so that replicates see the same value.
        latest = lax.cummax(jnp.where(due, lax.stop_gradient(knots).T[None], -jnp.inf), 1)
        due = (latest == knots.T[None]) & (intervals.length > 0)[None]
        intervals = intervals._replace(resets=due.astype(knots.dtype))
    return Schedule(origin, knots.T, intervals), order


def _amounts(doses: tuple[Doses | None, ...]) -> Float[Array, "r doses n"]:
    """All doses in a row, each in the place of its state."""
    places = jnp.eye(len(doses), dtype=bool)
    own = lambda x, state: jnp.where(places[state][None, None], x.amounts[..., None], 0)
    amounts = jnp.concatenate([own(x, state) for state, x in enumerate(doses) if x], 1)
    return jnp.where(jnp.isnan(amounts), 0, amounts)
