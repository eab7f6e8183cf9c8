"""The `data` argument of a stage: runs of one system, stacked and checked."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._series import Input, Series, assemble, check_series, stack_as
from ._status import Check, Code

Data = Series | Sequence[Series]


def as_list(data: Data, caller: str) -> list[Series]:
    runs = list(data) if isinstance(data, list | tuple) else [data]
    check_series(runs, caller)
    return runs  # type: ignore[return-value]


def component_names(runs: Sequence[Series]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for run in runs for name in run.names))


def input_names(runs: Sequence[Series]) -> tuple[str, ...]:
    return tuple(sorted({name for run in runs for name in run.inputs}))


def stack_runs(
    runs: Sequence[Series], names: tuple[str, ...], inputs: Sequence[str], rows: int = 0
) -> Series:
    """The runs on a leading axis, with a model's components in its order, and no units."""
    if extra := [name for name in component_names(runs) if name not in names]:
        raise ValueError(
            f"The data have component {extra[0]!r}, but the model has only {list(names)}. "
            "Components are matched by name: rename it, or leave it out of the data."
        )
    return assemble(vars(stack_as(runs, names, inputs, rows)) | {"_units": ()})


def sample_times(runs: Series) -> tuple[Float[Array, "r m n"], Bool[Array, "r m n"]]:
    """The time of each value relative to its run's origin, and which values are usable."""
    ts = runs.offsets if runs.offsets.ndim == 3 else runs.offsets[..., None]
    ts = jnp.broadcast_to(ts, runs.ys.shape)
    return ts, jnp.isfinite(runs.ys) & jnp.isfinite(ts)


def spans(runs: Series) -> tuple[Float[Array, "r n"], Float[Array, "r n"]]:
    """The first and last time of each component; (inf, -inf) where it was never measured."""
    ts, measured = sample_times(runs)
    return jnp.where(measured, ts, jnp.inf).min(1), jnp.where(measured, ts, -jnp.inf).max(1)


def data_checks(runs: Series) -> list[Check]:
    """What `Series` cannot check under a trace, and whether the inputs cover each run."""
    _, measured = sample_times(runs)
    first, last = spans(runs)
    first, last = first.min(1), last.max(1)
    infinite = jnp.any(~jnp.isnan(runs.ys) & ~measured)
    for signal in runs.inputs.values():
        infinite |= jnp.isinf(signal.values).any()
    checks = [Check(Code.INFINITE_DATA, infinite), Check(Code.TOO_FEW_TIMES, ~(last > first).any())]
    if runs.sigma is not None:
        usable = jnp.isfinite(runs.sigma) & (runs.sigma > 0)
        checks.append(Check(Code.BAD_SIGMA, measured & ~usable))
    for name, signal in runs.inputs.items():
        short = ~jax.vmap(covers)(signal, first, last) & (last > first)
        checks.append(Check(Code.INPUT_TOO_SHORT, short.any()[None], (name,)))
    return checks


def covers(signal: Input, first: Float[Array, ""], last: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether an input is known from `first` to `last`. A held one lasts beyond its last value."""
    ts = jnp.where(jnp.isnan(signal.values), jnp.nan, signal.offsets)
    slack = 8 * jnp.finfo(ts.dtype).eps * jnp.maximum(abs(first), abs(last))
    return (jnp.nanmin(ts) <= first + slack) & (signal.hold | (jnp.nanmax(ts) >= last - slack))


def input_at(signal: Input, ts: Float[Array, " p"]) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """The value and the slope of one run's input just after each time."""
    known = jnp.isfinite(signal.values) & jnp.isfinite(signal.offsets)
    keys = jnp.where(known, signal.offsets, jnp.inf)
    order = jnp.argsort(keys, stable=True)
    knots, values = (jnp.where(known, x, 0)[order] for x in (signal.offsets, signal.values))
    last = jnp.maximum(known.sum() - 1, 0)
    left = jnp.clip(jnp.searchsorted(keys[order], ts, side="right") - 1, 0, last)
    if signal.hold:
        return values[left], jnp.zeros_like(ts)
    right = jnp.minimum(left + 1, last)
    width = knots[right] - knots[left]
    slope = jnp.where(width > 0, (values[right] - values[left]) / jnp.where(width > 0, width, 1), 0)
    return values[left] + slope * (ts - knots[left]), slope
