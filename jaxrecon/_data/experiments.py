"""The data as a fit sees them: a schedule, and the measurements at its knots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import ratio, safe_sqrt
from .runs import Runs, extent, sample_times
from .schedule import Schedule, make_schedule


class Measurements(NamedTuple):
    """The measured values at the knots. Its statistics are by column, over all runs."""

    ys: Float[Array, "m r c"]  # zero where not measured
    measured: Bool[Array, "m r c"]
    sigma: Float[Array, "m r c"] | None
    censored: Int[Array, "m r c"] | None = None  # as in `Series`

    @property
    def counts(self) -> Float[Array, " c"]:
        return self.measured.sum((0, 1), dtype=self.ys.dtype)

    @property
    def uncensored_counts(self) -> Float[Array, " c"]:
        if self.censored is None:
            return self.counts
        return (self.measured & (self.censored == 0)).sum((0, 1), dtype=self.ys.dtype)

    def total(self, values: Float[Array, "m r c"]) -> Float[Array, " c"]:
        """The sum of `values` where there is a measurement."""
        return jnp.where(self.measured, values, 0).sum((0, 1))

    def mean(self, values: Float[Array, "m r c"]) -> Float[Array, " c"]:
        return ratio(self.total(values), self.counts)

    def size(self) -> Float[Array, " c"]:
        """The largest magnitude; zero for a column that was never measured."""
        return lax.stop_gradient(jnp.abs(self.ys).max((0, 1)))

    def rms(self, values: Float[Array, "m r c"]) -> Float[Array, " c"]:
        """The root mean square of `values`, which are in the units of the data."""
        unit = jnp.where(self.size() > 0, self.size(), 1)  # squares overflow in float32
        scaled = jnp.where(self.measured, values / unit[None, None], 0)
        return unit * safe_sqrt(self.mean(scaled**2))

    def spread(self) -> Float[Array, " c"]:
        """The standard deviation of the measured values."""
        return self.rms(self.ys - self.mean(self.ys)[None, None])


class Experiments(NamedTuple):
    """All that a stage needs of the user's data."""

    schedule: Schedule
    measurements: Measurements
    # The knot of each time of the data, in their own order; -1 for padding. Its last axis has
    # length one, or `c` if each column has its own times.
    knot_of: Int[Array, "r rows _"]

    def first_values(self) -> tuple[Float[Array, "r c"], Float[Array, "r c"]]:
        """The first measurement of each column, averaged over replicates, and its time."""
        ys, measured = self.measurements.ys, self.measurements.measured
        times = jnp.where(measured, self.schedule.knots[..., None], jnp.inf)
        first = measured & (times == times.min(0, keepdims=True))
        return ratio(jnp.where(first, ys, 0).sum(0), first.sum(0, dtype=ys.dtype)), times.min(0)

    def after_first_knot(self) -> Bool[Array, "m r 1"]:
        """Which knots lie later than the first time of their run."""
        return (self.schedule.knots > self.schedule.knots[:1])[..., None]

    def like_data(self, values: Float[Array, "m r c"]) -> Float[Array, "r rows c"]:
        """Values at the knots, in the places that the data have in `ys`. Padding is NaN."""
        picked = jnp.take_along_axis(values.swapaxes(0, 1), self.knot_of, 1)
        return jnp.where(self.knot_of < 0, jnp.nan, picked)

    def at_knots(self, table: Float[Array, "r rows c"]) -> Float[Array, "m r c"]:
        """The inverse of `like_data`, with zero at the other knots."""
        runs, _, columns = table.shape
        blank = jnp.zeros_like(self.measurements.ys)
        knot = jnp.where(self.knot_of < 0, len(blank), self.knot_of)
        run, column = jnp.arange(runs)[:, None, None], jnp.arange(columns)[None, None]
        return blank.at[knot, run, column].set(table, mode="drop")

    def by_row(
        self, states: Float[Array, "m r n"], sources: tuple[int | None, ...]
    ) -> Float[Array, "r rows n"]:
        """Arrange states by the rows of the data, as `like_data` does.

        Where columns have their own times, a state has those of the column that is its source, or
        else those of the first.
        """
        if self.knot_of.shape[-1] == 1 or sources == tuple(range(self.knot_of.shape[-1])):
            return self.like_data(states)
        knot_of = self.knot_of[..., jnp.array([column or 0 for column in sources])]
        return self._replace(knot_of=knot_of).like_data(states)


def arrange(runs: Runs, reset_by: tuple[int | None, ...] = ()) -> Experiments:
    """Sort each run's samples, inputs and doses into one order of time.

    `reset_by` gives for each state the column at whose samples it returns to zero, if any.
    """
    count, rows, columns = runs.ys.shape
    _, measured = sample_times(runs)

    def by_time(table: Array) -> Array:
        if runs.offsets.ndim == 2:
            return table
        own = jnp.eye(columns, dtype=bool)[None, None]  # one knot for each value
        return (table[:, :, None] * own).reshape(count, -1, columns)

    resets = None
    if any(column is not None for column in reset_by):
        sampled = by_time(measured)
        never = jnp.zeros(sampled.shape[:2], bool)
        resets = jnp.stack([never if x is None else sampled[..., x] for x in reset_by], -1)
        if runs.start is not None:  # a first row without values is where the integrals begin
            is_first = runs.times == extent(runs.times)[0][:, None]
            is_blank = ~jnp.any(is_first & sampled.any(-1), 1, keepdims=True)
            is_integral = jnp.array([x is not None for x in reset_by])
            resets |= (is_first & is_blank)[..., None] & is_integral[None, None]
    schedule, order = make_schedule(
        runs.origin, runs.times, runs.inputs, runs.doses, resets, runs.start
    )

    def at_knots(table: Array) -> Array:
        table = by_time(table)
        table = jnp.pad(table, ((0, 0), (0, order.shape[1] - table.shape[1]), (0, 0)))
        return jnp.take_along_axis(table, order[..., None], 1).swapaxes(0, 1)

    ys, sigma, censored = jax.tree.map(
        lambda table: at_knots(jnp.where(measured, table, 0)), (runs.ys, runs.sigma, runs.censored)
    )
    measurements = Measurements(ys, at_knots(measured), sigma, censored)
    knot_of = jnp.argsort(order, axis=1)[:, : runs.times.shape[1]]
    knot_of = jnp.where(jnp.isnan(runs.times), -1, knot_of).reshape(count, rows, -1)
    return Experiments(schedule, measurements, knot_of)
