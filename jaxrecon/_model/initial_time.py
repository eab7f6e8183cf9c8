"""When a model's initial state holds: how a run then begins, and what contradicts it."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import as_floats, is_traced, namespace
from .._base.status import Check, Code
from .._data.doses import Doses
from .._data.lead_in import (
    STRETCHING_INPUTS,
    earliest,
    first_event,
    fixed_lead_in,
    stretched_lead_in,
)
from .._data.runs import Runs, dosed_extent, input_checks, inputs_at
from .._data.series import Input, Series, is_dated, is_far, offset_in
from .._system.expression import CONSTANTS, Expression, Number, evaluator, symbols
from .._system.interpolation import without_interp
from .._system.parser import parse
from .._system.system import System
from .structure import Structure

# Times that begin below this are no calendar years, however short their span is.
_EARLIEST_CALENDAR = 100
# A steady state must stand still at this many times between zero and the first sample.
_STEADY_TIMES = 17

# This is the message if the initial state could hold at zero or at the first sample.
_AMBIGUOUS = (
    "The times begin shortly after zero, and the model does not say when its initial_state holds. "
    "Give the model an initial_time: 0, or the first time if that is meant. A first time of zero, "
    "in the data a row with no values, settles it too."
)
# This is the message if a run begins before the initial time.
_TOO_EARLY = (
    "A time or a dose precedes the model's initial_time, at which each run begins. Leave it out, "
    "or give the model an earlier initial_time."
)
# This is the message if the times lead towards the initial time.
_FALLING = "ts must lead away from the model's initial_time, at which the solution starts."
# This is the message if the formula of the initial time puts it after a dose or a change of input.
_OVERTAKEN = (
    "The formula of the model's initial_time gives a time after a dose, or after a change of "
    "an input that the initial state uses. Bound its parameters, or give a number."
)


def read_initial_time(given: Any, declared: Sequence[str]) -> Expression | None:
    """The `initial_time` argument as a formula, which is a `Number` if it uses no parameter."""
    if given is None:
        return None
    if isinstance(given, str):
        formula = parse(given, declared)
        if symbols(formula) - (CONSTANTS.keys() - set(declared)):
            return formula
        given = evaluator({}, {})(without_interp(formula))
    value = as_floats(given, "initial_time")
    if is_traced(value) or value.shape or not np.isfinite(value):
        raise ValueError(
            "initial_time must be one plain, finite number, or a formula of parameters as text. "
            "For a time that is traced or differs between runs, use a parameter."
        )
    return Number(float(value))


def value_of(initial_time: Expression, parameters: Mapping[str, Any]) -> Any:
    """The initial time at these values of the parameters, in float64 as far as that is possible."""
    values = {name: as_floats(parameters[name], name) for name in parameters}
    return as_floats(evaluator(values, {})(without_interp(initial_time)), "initial_time")


def with_lead_in(runs: Runs, items: Sequence[Series], structure: Structure) -> Runs:
    """The runs as they begin at the model's initial time, if it has one."""
    if structure.initial_time is None and not structure.initial:
        return runs
    if structure.initial_time is None:
        return runs._replace(is_dated=np.array([*map(is_dated, items)]))
    if isinstance(structure.initial_time, Number):
        starts = [offset_in(item, structure.initial_time.value) for item in items]
        lead_in = fixed_lead_in(namespace(starts).stack(starts), runs.inputs)
    else:
        lead_in = stretched_lead_in(runs.origin, runs.times, runs.inputs, runs.doses)
    return runs._replace(start=lead_in.start, inputs=lead_in.inputs)


def beginning_checks(system: System, runs: Runs, structure: Structure) -> list[Check]:
    """Whether it is clear when the initial state holds, and whether the runs can begin then."""
    if structure.initial_time is None and not structure.initial:
        return []
    first, last = dosed_extent(runs.times, runs.doses)
    if runs.start is None:
        inputs = inputs_at(runs.inputs, first[:, None])[0][..., 0]
        # Dates are counted from a day that the user did not choose.
        since_zero = jnp.where(jnp.asarray(runs.is_dated), 0, runs.origin + first)
        return ambiguity_checks(system, since_zero, last - first, inputs)
    span = jnp.stack([runs.start, last], 1)
    return [
        early_check(runs.start, earliest(runs.times), runs.doses),
        *input_checks(runs.inputs, structure.inputs, span),
    ]


def early_check(
    start: Float[Array, " r"], first: Float[Array, " r"], doses: tuple[Doses | None, ...]
) -> Check:
    """Whether the first time of a run, or a dose, comes before its start."""
    first = jnp.minimum(first, first_event((), doses))
    return _refusal(_TOO_EARLY, first < start - _rounding(start))


def order_check(falls: Bool[Array, " r"]) -> Check:
    """The check that times do not fall back towards the initial time."""
    return _refusal(_FALLING, falls)


def latest_start(
    system: System,
    origin: Float[Array, " r"],
    inputs: tuple[Input, ...],
    doses: tuple[Doses | None, ...],
) -> Float[Array, " r"] | None:
    """The latest time that a formula may give: that of the first dose.

    An initial state that depends on inputs takes their first values, so they must still hold.
    """
    if system.initial_time is None:
        return None
    used = symbols(*filter(None, system.formulas))
    own = (x for k, x in enumerate(inputs[:-STRETCHING_INPUTS]) if f"u{k}" in used)
    return origin + first_event(tuple(own), doses)


def overtaken_checks(system: System, latest: Float[Array, " r"] | None) -> list[Check]:
    """Whether the formula of the initial time gives a time after the `latest_start`."""
    if latest is None:
        return []
    start = system.initial_times()
    return [_refusal(_OVERTAKEN, latest < start - _rounding(start))]


def ambiguity_checks(
    system: System,
    first: Float[Array, " r"],
    span: Float[Array, " r"],
    inputs: Float[Array, "k r"],
) -> list[Check]:
    """Whether a model without an initial time could as well mean zero as each run's first time."""
    if system.by_formula is None:
        return []
    system, first, span, inputs = lax.stop_gradient((system, first, span, inputs))
    is_near = (first > 0) & ~(is_far(first, span) & (first >= _EARLIEST_CALENDAR))
    return [_refusal(_AMBIGUOUS, is_near & ~_is_steady_state(system, first, inputs))]


def raise_refusal(checks: Sequence[Check]) -> None:
    """Outside a trace, raise the error of the first of this module's checks that failed."""
    for check in checks:
        if check.code == Code.ERROR and not is_traced(check.failed) and np.any(check.failed):
            raise ValueError(check.labels[0])


def _refusal(message: str, failed: Bool[Array, " r"]) -> Check:
    return Check(Code.ERROR, jnp.any(failed)[None], (message,))


def _rounding(times: Float[Array, " r"]) -> Float[Array, " r"]:
    return 4 * jnp.finfo(times.dtype).eps * abs(times)


def _is_steady_state(
    system: System, first: Float[Array, " r"], inputs: Float[Array, "k r"]
) -> Bool[Array, " r"]:
    """Whether what the model's formulas give stays put until `first`, whatever is fitted.

    A formula in `t` says by itself when it holds.
    """
    is_timeless = np.array([[x is not None and "t" not in symbols(x) for x in system.formulas]])
    is_given = jnp.logical_and(system.by_formula, is_timeless)  # pyright: ignore
    system = system.generic()
    states = system.started(first, inputs).initial_state.T
    shares = jnp.linspace(0, 1, _STEADY_TIMES, dtype=first.dtype)[:, None]
    repeated = lambda x: jnp.repeat(x[:, None], _STEADY_TIMES, 1)
    slopes = system.field(shares * first[None], repeated(states), repeated(inputs))
    change = abs(slopes).max(1) * first[None]
    stays = change <= jnp.sqrt(jnp.finfo(first.dtype).eps) * abs(states)
    return jnp.all(stays | ~is_given.T, 0)
