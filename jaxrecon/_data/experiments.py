"""All the times of each run in one order, for integrating from each to the next."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import as_floats, is_traced, namespace, ratio, root
from .runs import extent, inputs_at, sample_times
from .series import Series


class Intervals(NamedTuple):
    """From each knot to the next. Within one, every input is a straight line."""

    start: Float[Array, "*points"]
    length: Float[Array, "*points"]
    inputs: Float[Array, " k *points"]
    input_slopes: Float[Array, " k *points"]


class Timeline(NamedTuple):
    """Knots are the times of the samples and of the inputs. Padding repeats the last time."""

    ts: Float[Array, "m r"]  # relative to each run's origin
    intervals: Intervals  # points are (m, r); the last has length zero
    ys: Float[Array, "m r n"]  # zero where not measured
    measured: Bool[Array, "m r n"]
    sigma: Float[Array, "m r n"] | None
    rank: Int[Array, "r rows"]  # the knot of each time of the data, in their own order

    @property
    def counts(self) -> Float[Array, " n"]:
        return self.measured.sum((0, 1), dtype=self.ys.dtype)

    def mean(self, values: Float[Array, "m r n"]) -> Float[Array, " n"]:
        """Over the measured values of each component."""
        return ratio(jnp.where(self.measured, values, 0).sum((0, 1)), self.counts)

    def size(self) -> Float[Array, " n"]:
        """The largest magnitude of each component; zero if it was never measured."""
        return lax.stop_gradient(jnp.abs(self.ys).max((0, 1)))

    def rms(self, values: Float[Array, "m r n"]) -> Float[Array, " n"]:
        unit = jnp.where(self.size() > 0, self.size(), 1)  # squares overflow in float32
        return unit * root(self.mean(jnp.where(self.measured, values / unit, 0) ** 2))

    def spread(self) -> Float[Array, " n"]:
        """The standard deviation of each component's measurements."""
        return self.rms(self.ys - self.mean(self.ys))

    def scores(self, states: Float[Array, "m r n"]) -> tuple[Float[Array, ""], Float[Array, " n"]]:
        """The root mean square error over all values, and R² for each component."""
        errors, spread = self.rms(states - self.ys), self.spread()
        unit = lax.stop_gradient(errors.max())
        total = unit * root(
            ratio(jnp.sum(self.counts * ratio(errors, unit) ** 2), self.counts.sum())
        )
        exact = errors <= 1e3 * jnp.finfo(errors.dtype).eps * self.size()
        r2 = 1 - ratio(errors, spread, jnp.where(exact, 0, jnp.inf)) ** 2
        return total, jnp.where(self.counts > 0, r2, jnp.nan)

    def autocorrelation(self, residuals: Float[Array, "m r n"]) -> Float[Array, " n"]:
        """Between each residual and the one measured before it."""

        def step(state: tuple, knot: tuple) -> tuple[tuple, None]:
            (total, previous), (value, seen) = state, knot
            return (total + value * previous, jnp.where(seen, value, previous)), None

        residuals = jnp.where(self.measured, residuals, 0)
        zeros = jnp.zeros_like(residuals[0])
        (products, _), _ = lax.scan(step, (zeros, zeros), (residuals, self.measured))
        return ratio(products.sum(0), jnp.sum(residuals**2, (0, 1)))

    def first_values(self) -> tuple[Float[Array, "r n"], Float[Array, "r n"]]:
        """The first measurement of each component, averaged over replicates, and its time."""
        times = jnp.where(self.measured, self.ts[..., None], jnp.inf)
        first = self.measured & (times == times.min(0))
        values = ratio(jnp.where(first, self.ys, 0).sum(0), first.sum(0, dtype=self.ys.dtype))
        return values, times.min(0)

    def like_data(self, states: Float[Array, "m r n"], runs: Series) -> Float[Array, "r rows n"]:
        """Values at the knots, in the places that the data have in `ys`. Padding is NaN."""
        shape = (*runs.ys.shape[:2], -1)
        values = jnp.take_along_axis(states.swapaxes(0, 1), self.rank.reshape(shape), 1)
        return jnp.where(jnp.isnan(runs._offsets.reshape(shape)), jnp.nan, values)


def knot_count(runs: Series) -> int:
    own = runs._offsets[0].size
    return own + sum(given.offsets.shape[1] for given in runs._inputs.values())


def timeline(runs: Series) -> Timeline:
    count, _, size = runs.ys.shape
    _, measured = sample_times(runs)
    columns = [jnp.where(measured, runs.ys, 0), measured]
    columns += [] if runs.sigma is None else [jnp.where(measured, runs.sigma, 0)]
    if runs._offsets.ndim == 3:  # one knot for each value
        own = jnp.eye(size, dtype=bool)
        columns = [(x[:, :, None] * own).reshape(count, -1, size) for x in columns]
    ts = runs._offsets.reshape(count, -1)
    rows = ts.shape[1]
    ts = jnp.concatenate([ts, *(given.offsets for given in runs._inputs.values())], 1)
    first, last = (x[:, None] for x in extent(runs))
    ts = jnp.where(ts < first, first, jnp.where(ts <= last, ts, last))
    order = jnp.argsort(ts, axis=1, stable=True)
    ts = jnp.take_along_axis(ts, order, 1)

    def sort(column: Array) -> Array:
        column = jnp.pad(column, ((0, 0), (0, ts.shape[1] - rows), (0, 0)))
        return jnp.take_along_axis(column, order[..., None], 1).swapaxes(0, 1)

    ys, measured, *sigma = map(sort, columns)
    inputs = (x.swapaxes(1, 2) for x in inputs_at(runs, ts))
    intervals = Intervals(ts.T + runs._origin, jnp.diff(ts, append=last).T, *inputs)
    rank = jnp.argsort(order, axis=1)[:, :rows]
    return Timeline(ts.T, intervals, ys, measured, sigma[0] if sigma else None, rank)


def given_states(initial_state: Any, names: tuple[str, ...], runs: int) -> Any:
    """The `initial_state` option as an `(r, n)` array, NaN where it says nothing."""
    if initial_state is None:
        return np.full((runs, len(names)), np.nan)
    if isinstance(initial_state, list | tuple) and any(
        isinstance(x, Mapping) for x in initial_state
    ):
        if len(initial_state) != runs:
            raise ValueError(f"initial_state has {len(initial_state)} entries for {runs} runs.")
        rows = [given_states(entry, names, 1) for entry in initial_state]
        return namespace(rows).concatenate(rows)
    try:
        if isinstance(initial_state, Mapping):
            if strangers := [name for name in initial_state if name not in names]:
                raise ValueError(f"{strangers[0]!r} is no component")
            values = [as_floats(initial_state.get(name, np.nan), name) for name in names]
            xp = namespace(values)
            states = xp.stack([xp.broadcast_to(value, (runs,)) for value in values], 1)
        else:
            values = as_floats(initial_state, "it")
            if values.shape[-1:] != (len(names),):
                raise ValueError(f"its shape is {values.shape}")
            states = namespace(values).broadcast_to(values, (runs, len(names)))
        if not is_traced(states) and np.isinf(states).any():
            raise ValueError("a value is infinite")
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"initial_state must give components of {list(names)} by name or in order, once or "
            f"for each of the {runs} run(s): {error}"
        ) from None
    return states
