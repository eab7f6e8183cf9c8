"""What is done to each run over time. Every integrator reads its inputs from here."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import ratio
from .doses import Doses
from .runs import dosed_extent, inputs_at
from .series import Input


class Cycle(NamedTuple):
    """This is a dose that has been repeated for long, as an interval of `Doses` says."""

    period: Float[Array, "*points"]  # zero for none, and infinite for a reset
    amounts: Float[Array, " n *points"]
    duration: Float[Array, "*points"]


class Intervals(NamedTuple):
    """Spans of time in which every input is a straight line."""

    start: Float[Array, "*points"]
    length: Float[Array, "*points"]
    inputs: Float[Array, " k *points"]  # just after the start
    input_slopes: Float[Array, " k *points"]
    doses: Float[Array, " n *points"] | None = None  # given at the start
    resets: Float[Array, " n *points"] | None = None  # one for an integral that begins anew there
    rates: Float[Array, " n *points"] | None = None  # of infusions
    cycle: Cycle | None = None  # whose steady state the start has, before any dose

    @property
    def has_jumps(self) -> bool:
        return self.doses is not None or self.resets is not None

    def flattened(self) -> "Intervals":
        """Return the intervals with their points on one axis."""
        axes, count = self.start.ndim, self.start.size
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-axes], count), self)

    def with_inputs(self, values: Float[Array, " more *points"]) -> "Intervals":
        """Return the intervals with further inputs, each of which is constant within them."""
        slopes = jnp.concatenate([self.input_slopes, jnp.zeros_like(values)])
        return self._replace(inputs=jnp.concatenate([self.inputs, values]), input_slopes=slopes)

    def for_states(self, count: int) -> "Intervals":
        """Return the intervals of a system that has only the first so many states."""
        parts = {"doses": self.doses, "resets": self.resets, "rates": self.rates}
        cycle = self.cycle and self.cycle._replace(amounts=self.cycle.amounts[:count])
        return self._replace(cycle=cycle, **jax.tree.map(lambda x: x[:count], parts))

    def amounts(self) -> Float[Array, " n *points"] | None:
        """Return all that is added to each state in each interval, or None without doses."""
        if self.doses is None or self.rates is None:
            return self.doses
        return self.doses + self.rates * self.length[None]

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

    Places beyond the length of `times` belong to the inputs, the ends of infusions, the restarts
    and the doses, which thus follow the samples of their time in that order. `resets` says which
    states return to zero at each time. A run has one more knot at its `start`, if that is given.
    """
    first, last = (x[:, None] for x in dosed_extent(times, doses))
    dosed = _joined(doses) if doses else None
    others = [given.offsets for given in inputs] + (dosed.knots() if dosed else [])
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
    if dosed:
        # The doses are the last of the places, and the restarts stand just before them.
        count = dosed.offsets.shape[1]
        placed = lambda table, after: at_knots(
            jnp.pad(table, ((0, 0), (order.shape[1] - count - after, after), (0, 0)))
        )
        intervals = intervals._replace(doses=placed(dosed.boluses(), 0), rates=dosed.rates(knots))
        if dosed.intervals is not None:
            period, duration = (
                placed(x[..., None], count)[0] for x in (dosed.intervals, dosed.durations)
            )
            intervals = intervals._replace(
                cycle=Cycle(period, placed(dosed.amounts, count), duration)
            )
    if resets is not None:
        due = at_knots(jnp.pad(resets, ((0, 0), (0, order.shape[1] - times.shape[1]), (0, 0))))
        # It waits until time moves on, so that replicates see the same value.
        latest = lax.cummax(jnp.where(due, lax.stop_gradient(knots).T[None], -jnp.inf), 1)
        due = (latest == knots.T[None]) & (intervals.length > 0)[None]
        intervals = intervals._replace(resets=due.astype(knots.dtype))
    return Schedule(origin, knots.T, intervals), order


class _Dosed(NamedTuple):
    """These are all doses of each run in a row. Padding has no time, and else zeros."""

    offsets: Float[Array, "r doses"]
    amounts: Float[Array, "r doses n"]
    durations: Float[Array, "r doses"] | Any
    intervals: Float[Array, "r doses"] | Any

    def knots(self) -> list[Float[Array, "r doses"]]:
        ends = [] if self.durations is None else [self._ends()]
        return [*ends, *[self.offsets] * (1 + (self.intervals is not None))]

    def boluses(self) -> Float[Array, "r doses n"]:
        if self.durations is None:
            return self.amounts
        return jnp.where(self._spans()[..., None] > 0, 0, self.amounts)

    def rates(self, knots: Float[Array, "r m"]) -> Float[Array, "n m r"] | None:
        """Return the rate of infusion into each state just after each knot."""
        if self.durations is None:
            return None
        times = knots[..., None]
        runs = (self.offsets[:, None] <= times) & (times < self._ends()[:, None])
        rates = ratio(self.amounts, self._spans()[..., None])
        return jnp.sum(jnp.where(runs[..., None], rates[:, None], 0), 2).T

    def _spans(self) -> Float[Array, "r doses"]:
        """Return the durations as the times can resolve them, so that no amount is lost."""
        starts = jnp.nan_to_num(self.offsets)
        return (starts + self.durations) - starts

    def _ends(self) -> Float[Array, "r doses"]:
        """Return when each infusion ends, which is at the next restart at the latest."""
        ends = self.offsets + self.durations
        if self.intervals is None:
            return ends
        is_later = (self.offsets[:, None] > self.offsets[..., None]) & (self.intervals[:, None] > 0)
        following = jnp.where(is_later, self.offsets[:, None], jnp.inf).min(2)
        return jnp.where(following < ends, following, ends)


def _joined(doses: tuple[Doses | None, ...]) -> _Dosed:
    places, given = jnp.eye(len(doses), dtype=bool), [x for x in doses if x]
    offsets = jnp.concatenate([x.offsets for x in given], 1)
    own = lambda x, state: jnp.where(places[state][None, None], x.amounts[..., None], 0)
    amounts = jnp.concatenate([own(x, state) for state, x in enumerate(doses) if x], 1)

    def timing(field: str) -> Float[Array, "r doses"] | None:
        if all(getattr(x, field) is None for x in given):
            return None
        parts = (
            jnp.zeros_like(x.offsets) if (y := getattr(x, field)) is None else y for x in given
        )
        return jnp.where(jnp.isnan(offsets), 0, jnp.concatenate([*parts], 1))

    amounts = jnp.where(jnp.isnan(amounts), 0, amounts)
    return _Dosed(offsets, amounts, timing("durations"), timing("intervals"))
