"""The data as a fit sees them: a schedule, and the measurements at its knots."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import ratio, safe_sqrt
from .runs import Runs, sample_times
from .schedule import Schedule, make_schedule


class Measurements(NamedTuple):
    """The measured values at the knots. Its statistics are by column, over all runs."""

    ys: Float[Array, "m r c"]  # zero where not measured
    measured: Bool[Array, "m r c"]
    sigma: Float[Array, "m r c"] | None

    @property
    def counts(self) -> Float[Array, " c"]:
        return self.measured.sum((0, 1), dtype=self.ys.dtype)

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
        ys, measured, _ = self.measurements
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


def arrange(runs: Runs) -> Experiments:
    """Sort each run's samples and inputs into one order of time."""
    count, rows, columns = runs.ys.shape
    schedule, order = make_schedule(runs.origin, runs.times, runs.inputs)
    _, measured = sample_times(runs)

    def at_knots(table: Array) -> Array:
        if runs.offsets.ndim == 3:  # one knot for each value
            own = jnp.eye(columns, dtype=bool)[None, None]
            table = (table[:, :, None] * own).reshape(count, -1, columns)
        table = jnp.pad(table, ((0, 0), (0, order.shape[1] - table.shape[1]), (0, 0)))
        return jnp.take_along_axis(table, order[..., None], 1).swapaxes(0, 1)

    sigma = None if runs.sigma is None else at_knots(jnp.where(measured, runs.sigma, 0))
    measurements = Measurements(
        at_knots(jnp.where(measured, runs.ys, 0)), at_knots(measured), sigma
    )
    knot_of = jnp.argsort(order, axis=1)[:, : runs.times.shape[1]]
    knot_of = jnp.where(jnp.isnan(runs.times), -1, knot_of).reshape(count, rows, -1)
    return Experiments(schedule, measurements, knot_of)
