"""Runs of one system as plain arrays, in the user's order of rows. Smoothers read them so."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import bucket, pad_to
from .._base.status import Check, Code
from .doses import Doses, faults
from .series import Input


class Runs(NamedTuple):
    """Padded with NaN to one length. They have no names, which would cost a compilation each."""

    origin: Float[Array, " r"]
    offsets: Float[Array, "r rows"] | Float[Array, "r rows c"]
    ys: Float[Array, "r rows c"]
    sigma: Float[Array, "r rows c"] | None
    inputs: tuple[Input, ...]
    censored: Int[Array, "r rows c"] | None = None
    doses: tuple[Doses | None, ...] = ()  # by component; empty if there are none
    start: Float[Array, " r"] | None = None  # the offset of a leading knot, as in `LeadIn`
    is_dated: Bool[Array, " r"] | None = None  # whether the times were dates, if it matters

    @property
    def times(self) -> Float[Array, "r times"]:
        """All offsets of each run in a row, whether or not anything was measured then."""
        return self.offsets.reshape(len(self.offsets), -1)

    @property
    def knot_count(self) -> int:
        own = self.offsets[0].size + (self.start is not None)
        own += sum(given.offsets.shape[1] for given in self.inputs)
        return own + sum(given.knot_count for given in filter(None, self.doses))


def padded_inputs(runs: Runs) -> Runs:
    """Concrete inputs and doses lengthened to a size that similar ones share."""
    pad = lambda x: pad_to(x.T, bucket(x.shape[1])).T
    return runs._replace(inputs=jax.tree.map(pad, runs.inputs), doses=jax.tree.map(pad, runs.doses))


def sample_times(runs: Runs) -> tuple[Float[Array, "r rows c"], Bool[Array, "r rows c"]]:
    """The time of each value relative to its run's origin, and which values are usable."""
    ts = runs.offsets if runs.offsets.ndim == 3 else runs.offsets[..., None]
    ts = jnp.broadcast_to(ts, runs.ys.shape)
    return ts, jnp.isfinite(runs.ys) & jnp.isfinite(ts)


def spans(runs: Runs) -> tuple[Float[Array, "r c"], Float[Array, "r c"]]:
    """The first and last time of each column; (inf, -inf) where it was never measured."""
    ts, measured = sample_times(runs)
    return jnp.where(measured, ts, jnp.inf).min(1), jnp.where(measured, ts, -jnp.inf).max(1)


def extent(ts: Float[Array, "r times"]) -> tuple[Float[Array, " r"], Float[Array, " r"]]:
    """The first and last finite time of each run, or zeros if it has none."""
    finite = jnp.isfinite(ts)
    first, last = jnp.where(finite, ts, jnp.inf).min(1), jnp.where(finite, ts, -jnp.inf).max(1)
    return jnp.where(finite.any(1), first, 0), jnp.where(finite.any(1), last, 0)


def dosed_extent(
    ts: Float[Array, "r times"], doses: tuple[Doses | None, ...]
) -> tuple[Float[Array, " r"], Float[Array, " r"]]:
    """Return the `extent`, but from the first dose if that is earlier."""
    first, last = extent(ts)
    for given in filter(None, doses):
        times = jnp.column_stack([first, given.offsets])
        first = jnp.where(times < first[:, None], times, first[:, None]).min(1)
    return first, last


def inputs_at(
    inputs: tuple[Input, ...], ts: Float[Array, "r p"]
) -> tuple[Float[Array, "k r p"], Float[Array, "k r p"]]:
    """The values and the slopes of each run's inputs, just after these times."""
    read = jax.vmap(lambda given, ts: jnp.stack(given.at(ts)), out_axes=1)
    both = [read(given, ts) for given in inputs]
    both = jnp.stack(both) if both else jnp.zeros((0, 2, *ts.shape), ts.dtype)
    return both[:, 0], both[:, 1]


def input_checks(
    inputs: tuple[Input, ...], names: tuple[str, ...], ts: Float[Array, "r times"]
) -> list[Check]:
    """Whether each input covers the times of each run."""
    covered = [jax.vmap(Input.covers)(given, *extent(ts)).all() for given in inputs]
    return [Check(Code.INPUT_TOO_SHORT, ~flag[None], (x,)) for flag, x in zip(covered, names)]


def data_checks(runs: Runs, input_names: tuple[str, ...]) -> list[Check]:
    """What `Series` cannot check under a trace, and whether the inputs cover each run."""
    _, measured = sample_times(runs)
    first, last = spans(runs)
    first, last = first.min(1), last.max(1)
    infinite = jnp.any(~jnp.isnan(runs.ys) & ~measured)
    for given in runs.inputs:
        infinite |= jnp.isinf(given.values).any()
    times = runs.times
    if runs.doses:
        infinite |= jnp.stack([faults(given).any() for given in filter(None, runs.doses)]).any()
        first = dosed_extent(first[:, None], runs.doses)[0]
        times = jnp.stack(dosed_extent(times, runs.doses), 1)
    if runs.start is not None:
        first = jnp.minimum(first, runs.start)
    checks = [Check(Code.INFINITE_DATA, infinite), Check(Code.TOO_FEW_TIMES, ~(last > first).any())]
    if runs.sigma is not None:
        usable = jnp.isfinite(runs.sigma) & (runs.sigma > 0)
        checks.append(Check(Code.BAD_SIGMA, measured & ~usable))
    return checks + input_checks(runs.inputs, input_names, times)
