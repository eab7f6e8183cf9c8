"""Whether a model can be evaluated on the data at all."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.status import Check, Code
from .._data.runs import Runs, extent, sample_times
from .._system.expression import symbols, to_text
from .model import Model, field_of, structure_of
from .states import states_of


def definition_check(
    model: Model,
    ts: Float[Array, " p"],
    ys: Float[Array, "n p"],
    inputs: Float[Array, "k p"],
    used: Bool[Array, " terms"] | bool = True,
) -> Check:
    """Whether each term that is `used`, and each known part, has a value at these points."""
    structure = structure_of(model)
    terms, rest = (~jnp.isfinite(x).all(1) for x in field_of(model).parts(ts, ys, inputs))
    labels = [*map(to_text, structure.terms)]
    labels += [to_text(part) if part else "the correction" for part in structure.known]
    labels += states_of(structure).names[len(structure.names) :]
    return Check(Code.UNDEFINED_TERM, jnp.concatenate([terms & used, rest]), tuple(labels))


def precision_check(model: Model, runs: Runs) -> Check:
    """Whether rounding has taken the differences between the times, or between the values."""
    eps = jnp.finfo(runs.ys.dtype).eps
    if eps < 1e-10:
        return Check(Code.PRECISION, False)
    first, last = extent(runs.times)
    size = jnp.maximum(abs(first), abs(last))
    if "t" in symbols(*structure_of(model).expressions) or structure_of(model).is_stretched:
        size += abs(runs.origin)
    _, measured = sample_times(runs)
    coarse_time = (last > first) & (eps * size > 0.01 * (last - first) / measured.sum(1).max(1))
    high = jnp.where(measured, runs.ys, -jnp.inf).max((0, 1))
    low = jnp.where(measured, runs.ys, jnp.inf).min((0, 1))
    coarse_values = (high > low) & (eps * abs(high) > 1e-3 * (high - low))
    return Check(Code.PRECISION, coarse_time.any() | coarse_values.any())
