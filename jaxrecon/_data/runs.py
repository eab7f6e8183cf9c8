"""The `data` argument of a stage: runs of one system, stacked and checked."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.arrays import check_memory, ratio
from .._base.status import Check, Code
from .series import Input, Series, with_fields
from .stacking import check_series, stack_as
from .units import check_units

Data = Series | Sequence[Series]


def as_list(data: Data, caller: str) -> list[Series]:
    runs: list = list(data) if isinstance(data, list | tuple) else [data]
    check_series(runs, caller)
    check_units(run.units for run in runs)
    return runs


def component_names(runs: Sequence[Series]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for run in runs for name in run.names))


def input_names(runs: Sequence[Series]) -> tuple[str, ...]:
    return tuple(sorted({name for run in runs for name in run._inputs}))


def stack_runs(
    runs: Sequence[Series], names: tuple[str, ...], inputs: Sequence[str], rows: int = 0
) -> Series:
    """The runs on a leading axis, with a model's components in its order, and no units."""
    if extra := [name for name in component_names(runs) if name not in names]:
        raise ValueError(
            f"The data have component {extra[0]!r}, but the model has only {list(names)}. "
            "Components are matched by name: rename it, or leave it out of the data."
        )
    longest = max(rows, *(len(run.ys) for run in runs))
    # Every stage holds a few dozen arrays of this size.
    check_memory(
        40 * len(runs) * longest * len(names),
        "Stacking the runs",
        "fewer samples, or runs of like length",
    )
    return with_fields(stack_as(runs, names, inputs, rows), _units=())


def anonymous(runs: Series) -> Series:
    """Without names, which would otherwise cost a compilation each."""
    inputs = {f"u{index:04}": given for index, given in enumerate(runs._inputs.values())}
    return with_fields(runs, names=(), _inputs=inputs)


def sample_times(runs: Series) -> tuple[Float[Array, "r m n"], Bool[Array, "r m n"]]:
    """The time of each value relative to its run's origin, and which values are usable."""
    ts = runs._offsets if runs._offsets.ndim == 3 else runs._offsets[..., None]
    ts = jnp.broadcast_to(ts, runs.ys.shape)
    return ts, jnp.isfinite(runs.ys) & jnp.isfinite(ts)


def spans(runs: Series) -> tuple[Float[Array, "r n"], Float[Array, "r n"]]:
    """The first and last time of each component; (inf, -inf) where it was never measured."""
    ts, measured = sample_times(runs)
    return jnp.where(measured, ts, jnp.inf).min(1), jnp.where(measured, ts, -jnp.inf).max(1)


def extent(runs: Series) -> tuple[Float[Array, " r"], Float[Array, " r"]]:
    """The first and last time of each run, whether or not anything was measured then."""
    ts = runs._offsets.reshape(len(runs._offsets), -1)
    finite = jnp.isfinite(ts)
    first, last = jnp.where(finite, ts, jnp.inf).min(1), jnp.where(finite, ts, -jnp.inf).max(1)
    return jnp.where(finite.any(1), first, 0), jnp.where(finite.any(1), last, 0)


def data_checks(runs: Series) -> list[Check]:
    """What `Series` cannot check under a trace, and whether the inputs cover each run."""
    _, measured = sample_times(runs)
    first, last = spans(runs)
    first, last = first.min(1), last.max(1)
    infinite = jnp.any(~jnp.isnan(runs.ys) & ~measured)
    for signal in runs._inputs.values():
        infinite |= jnp.isinf(signal.values).any()
    checks = [Check(Code.INFINITE_DATA, infinite), Check(Code.TOO_FEW_TIMES, ~(last > first).any())]
    if runs.sigma is not None:
        usable = jnp.isfinite(runs.sigma) & (runs.sigma > 0)
        checks.append(Check(Code.BAD_SIGMA, measured & ~usable))
    for name, signal in runs._inputs.items():
        short = ~jax.vmap(covers)(signal, *extent(runs))
        checks.append(Check(Code.INPUT_TOO_SHORT, short.any()[None], (name,)))
    return checks


def covers(signal: Input, first: Float[Array, ""], last: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether an input is known from `first` to `last`. A held one lasts beyond its last value."""
    ts = jnp.where(jnp.isnan(signal.values), jnp.nan, signal.offsets)
    slack = 8 * jnp.finfo(ts.dtype).eps * jnp.maximum(abs(first), abs(last))
    return (jnp.nanmin(ts) <= first + slack) & (signal.hold | (jnp.nanmax(ts) >= last - slack))


class Signal(NamedTuple):
    """An input as straight pieces: piece i starts at `knots[i]`. Unused knots are infinite."""

    knots: Float[Array, " k"]
    values: Float[Array, " k"]
    slopes: Float[Array, " k"]

    @classmethod
    def of(cls, given: Input) -> "Signal":
        known = jnp.isfinite(given.values) & jnp.isfinite(given.offsets)
        order = jnp.argsort(jnp.where(known, given.offsets, jnp.inf), stable=True)
        knots, values = (jnp.where(known, x, 0)[order] for x in (given.offsets, given.values))
        known = known[order]
        slopes = jnp.where(
            known[1:] & (not given.hold), ratio(jnp.diff(values), jnp.diff(knots)), 0
        )
        return cls(jnp.where(known, knots, jnp.inf), values, jnp.pad(slopes, (0, 1)))

    def at(self, ts: Float[Array, "*p"]) -> tuple[Float[Array, "*p"], Float[Array, "*p"]]:
        """The value and the slope just after each time."""
        piece = jnp.maximum(jnp.searchsorted(self.knots, ts, side="right") - 1, 0)
        start = jnp.where(jnp.isinf(self.knots[piece]), 0, self.knots[piece])
        return self.values[piece] + self.slopes[piece] * (ts - start), self.slopes[piece]


def inputs_at(runs: Series, ts: Float[Array, "r p"]) -> tuple[Array, Array]:
    """Values and slopes of all inputs, each `(k, r, p)`."""
    read = jax.vmap(lambda given, ts: jnp.stack(Signal.of(given).at(ts)), out_axes=1)
    both = [read(given, ts) for given in runs._inputs.values()]
    both = jnp.stack(both) if both else jnp.zeros((0, 2, *ts.shape), ts.dtype)
    return both[:, 0], both[:, 1]
