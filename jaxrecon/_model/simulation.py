"""One solution at the times and under the inputs that a user asks for."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import tree
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import as_floats, float_dtype, is_traced, namespace
from .._base.status import Check, Code, Status, first_failure, raise_bad_input
from .._compile.tracing import compiled, compiled_lightly, under_trace
from .._data.doses import Doses, by_component, faults, parse_doses
from .._data.lead_in import earliest, fixed_lead_in, no_stretch, stretched_lead_in
from .._data.runs import input_checks, inputs_at
from .._data.schedule import Schedule, make_schedule
from .._data.series import (
    Input,
    Series,
    Times,
    doses_of,
    first_time,
    inputs_of,
    offset_in,
    parse_inputs,
    time_origin,
    times_of,
)
from .._integrate.restarts import as_doses
from .._integrate.solve import integrate
from .._system.expression import Number, symbols
from .._system.system import System
from .initial_time import (
    ambiguity_checks,
    early_check,
    latest_start,
    order_check,
    overtaken_checks,
    raise_refusal,
)
from .states import for_states, states_of
from .structure import Structure

# Two times count as one within this many rounding errors.
_SAME_TIME = 4
# In a formula, the rounding of `t` may be off by this share of a simulation's span.
_COARSEST_TIME = 1e-4
# Under a transformation it may be off by this share, since there the only remedy is to refuse.
_COARSEST_TRACED_TIME = 1e-2


class Windows(NamedTuple):
    """These are the times at which the integrals of the observables begin anew."""

    offsets: Float[Array, " w"]
    resets: Bool[Array, "w n"]


class Request(eqx.Module):
    """The times of a simulation, and its inputs and doses in the model's order."""

    times: Times
    inputs: tuple[Input, ...]
    doses: tuple[Doses | None, ...]
    input_names: tuple[str, ...] = eqx.field(static=True)
    windows: Windows | None = None


class Plan(NamedTuple):
    """What a user asks of a simulation."""

    ts: Any
    inputs: Mapping[str, Any] | None
    doses: Mapping[str, Any] | None
    uses_model_state: bool  # whether some of the initial state is left to the model
    has_windows: bool = False  # whether integrals are wanted, which begin anew at each time


def simulation_request(
    ts: Any,
    structure: Structure,
    inputs: Mapping[str, Any] | None,
    doses: Mapping[str, Any] | None,
    run: Series | None = None,
    leads: bool = False,
) -> Request:
    """What `inputs` and `doses` do not give comes from `run`, whose earlier doses are past.

    If it `leads`, the request has one more time in front: the model's initial time, or else the
    beginning of the `run`.
    """
    ts, given, dosed = _checked_times(ts), {}, {}
    is_known = leads and run is not None and not is_traced(ts, run)
    origin = time_origin(np.append(ts, first_time(run)) if run and is_known else ts)
    offsets, begun = ts - origin, []
    if run is not None:
        shift = -offset_in(run, origin)
        given = {k: Input(x.offsets + shift, x.values, x.hold) for k, x in inputs_of(run).items()}
        begun = [earliest(times_of(run).offsets.ravel() + shift)]
        for name, own in doses_of(run).items():
            xp, own = namespace(ts, own, shift), own._replace(offsets=own.offsets + shift)
            begun.append(earliest(own.offsets))
            is_past = own.offsets < (-np.inf if leads else offsets[0])
            dosed[name] = tree.map(lambda x, xp=xp, past=is_past: xp.where(past, np.nan, x), own)
    given |= parse_inputs(inputs, ts, origin)
    dosed = dosed if doses is None else parse_doses(doses, origin)
    used = tuple(required_input(given, name) for name in structure.inputs)
    by_state = for_states(by_component(dosed, structure.names), structure)
    xp = namespace(offsets, begun, used, by_state)
    if structure.is_stretched and leads:
        start, used = stretched_lead_in(origin, xp.append(offsets, xp.array(begun)), used, by_state)
    elif structure.is_stretched:
        start, used = no_stretch(xp.asarray(offsets.min()), used)
    elif not leads:
        start = offsets.min()
        used = fixed_lead_in(start, used).inputs if structure.initial_time else used
    elif isinstance(structure.initial_time, Number):
        start, used = fixed_lead_in(structure.initial_time.value - origin, used)
    else:
        start, used = fixed_lead_in(xp.array(begun).min(), used)
    if leads:
        # Rounding must not put a time before a start that is meant to be the same.
        is_same = abs(offsets - start) <= _SAME_TIME * np.finfo(float_dtype()).eps * abs(start)
        offsets = xp.append(start, xp.where(is_same, start, offsets))
    return Request(Times(origin, offsets), used, by_state, structure.inputs)


def with_windows(request: Request, structure: Structure, run: Series | None) -> Request:
    """Integrals begin anew at each time. With a `run`, the first time is its start, and they begin
    at its last sample before the second too, or at a first row without values."""
    states, (origin, offsets) = states_of(structure), request.times
    is_integral = np.isin(np.arange(len(states.names)), states.integrals)
    if not is_integral.any():
        return request
    xp = namespace(request, run)
    marks = [offsets]
    resets = [np.tile(is_integral, (len(offsets), 1))]
    for state in np.flatnonzero(is_integral):
        if run is not None and states.names[state] in run.names:
            column = run.names.index(states.names[state])
            every = times_of(run).offsets.reshape(len(run.ys), -1) - offset_in(run, origin)
            every, first = xp.broadcast_to(every, run.ys.shape), earliest(every.ravel())
            is_blank = ~xp.any((every == first) & ~xp.isnan(run.ys))
            times = xp.append(every[:, column], first)
            is_earlier = (times < offsets[1]) & xp.append(~xp.isnan(run.ys[:, column]), is_blank)
            marks.append(xp.where(is_earlier, times, offsets[0]).max()[None])
            resets.append(np.arange(len(is_integral))[None] == state)
    windows: Any = xp.concatenate(marks), np.concatenate(resets)
    return dataclasses.replace(request, windows=Windows(*windows))


def simulate_from(
    system: Callable[[], System],
    structure: Structure,
    plan: Plan,
    solver: diffrax.AbstractSolver,
    adjoint: diffrax.AbstractAdjoint | None,
) -> Float[Array, "times c"]:
    """What the `system()` of one run observes, from the time at which its initial state holds.

    Where float32 cannot hold the times that a formula needs, this one solution is made in float64.
    """
    ts = _checked_times(plan.ts)
    is_coarse = _is_coarse(ts, structure)
    if not under_trace() and is_coarse:
        with jax.enable_x64(True):
            ys = np.asarray(simulate_from(system, structure, plan, solver, adjoint))
        return jnp.asarray(ys, float_dtype())
    if not is_traced(is_coarse) and is_coarse:
        raise ValueError(
            "In float32 under a JAX transformation, `t` cannot resolve times so far from zero. "
            "Count time from the start, or turn on float64."
        )
    leads = plan.uses_model_state and structure.initial_time is not None
    request = simulation_request(ts, structure, plan.inputs, plan.doses, leads=leads)
    request = with_windows(request, structure, None) if plan.has_windows else request
    own, checks = system(), [Check(Code.PRECISION, is_coarse)]
    if plan.uses_model_state:
        checks += start_checks(own, request, leads=leads)
    raise_refusal(checks)
    ys, status = simulation(own, request, solver=solver, adjoint=adjoint)
    announce(status)
    ys = ys[1:] if leads else ys
    return jnp.where(first_failure(*checks).ok, ys, jnp.nan) if is_traced(checks) else ys


@compiled_lightly
def start_checks(system: System, request: Request, *, leads: bool) -> list[Check]:
    """Whether the model's own initial state can start this request, which `leads` or does not."""
    parts = request.times, request.inputs, request.doses
    (origin, ts), inputs, doses = tree.map(lambda x: x[None], parts)
    if not leads:
        values = inputs_at(inputs, ts[:, :1])[0][..., 0]
        return ambiguity_checks(system, origin + ts[:, 0], abs(ts[:, -1] - ts[:, 0]), values)
    is_backwards = jnp.all(jnp.diff(ts) <= 0)
    early = early_check(ts[:, 0], jnp.where(is_backwards, ts[:, 0], ts.min(1)), doses)
    falling = order_check(~is_backwards & jnp.any(jnp.diff(ts[:, 1:]) < 0, 1))
    return [early, falling, *overtaken_checks(system, latest_start(system, origin, inputs, doses))]


def _is_coarse(ts: Float[Array, " m"], structure: Structure) -> Any:
    """Whether a formula needs `t` itself, and the present precision rounds it too much."""
    needs_time = structure.is_stretched or "t" in symbols(*structure.expressions)
    if float_dtype() == np.float64 or not needs_time:
        return False
    size, span = abs(ts).max(), abs(ts[-1] - ts[0])
    # A single time says nothing of the span from an initial time, which is taken to be one.
    share = _COARSEST_TRACED_TIME if under_trace() else _COARSEST_TIME
    return np.finfo(np.float32).eps * size > share * (span + (span == 0))


def simulate(
    system: System,
    request: Request,
    solver: diffrax.AbstractSolver,
    adjoint: diffrax.AbstractAdjoint | None,
) -> Float[Array, "times c"]:
    """What a system of one run observes.

    Outside a trace, it warns if the solver fails, in the name of whoever called the method.
    """
    ys, status = simulation(system, request, solver=solver, adjoint=adjoint)
    announce(status)
    return ys


def announce(status: Status) -> None:
    """Raise for a request that is wrong, and warn of a solution that failed."""
    raise_bad_input(status)
    if not is_traced(status) and not status.ok:
        warnings.warn(status.message, RuntimeWarning, stacklevel=5)


def required_input(given: Any, name: str) -> Any:
    if not isinstance(given, Mapping) or name not in given:
        raise ValueError(
            f"Unknown name {name!r}: it is no component or parameter of the model, and no input "
            "of that name was given."
        )
    return given[name]


def _checked_times(ts: Any) -> Any:
    ts = as_floats(ts, "ts")
    if ts.ndim != 1 or not ts.size:
        raise ValueError(f"ts must be a vector of times, but has shape {ts.shape}.")
    if not is_traced(ts):
        steps = np.diff(ts)
        if not np.isfinite(ts).all() or ((steps < 0).any() and (steps > 0).any()):
            raise ValueError("ts must be finite and in order, because y0 holds at ts[0].")
    return ts


@compiled
def simulation(
    system: System,
    request: Request,
    *,
    solver: diffrax.AbstractSolver,
    adjoint: diffrax.AbstractAdjoint | None,
) -> tuple[Array, Status]:
    """Do what `simulate` does, and return a status that is still to be announced."""
    (origin, ts), inputs = tree.map(lambda x: x[None], (request.times, request.inputs))
    schedule, _, checks = planned(request, jnp.stack([ts[0, 0], ts[0, -1]]))
    times, values = ts.T + origin[None], inputs_at(inputs, ts)[0].swapaxes(1, 2)
    system = system.started(times[0], values[:, 0])
    path = integrate(system, as_doses(system, schedule, solver), ts.T, solver, adjoint)
    ys = jnp.where(first_failure(*checks).ok, system.observe(times, path.ys, values)[:, 0], jnp.nan)
    return ys, first_failure(*checks, *path.checks())


def planned(
    request: Request, offsets: Float[Array, " times"]
) -> tuple[Schedule, Int[Array, "1 m"], list[Check]]:
    """Return what `make_schedule` does, with knots at `offsets` too, and the request's checks."""
    parts = request.times, request.inputs, request.doses, request.windows
    (origin, ts), inputs, doses, windows = tree.map(lambda x: x[None], parts)
    knots, resets = offsets[None], None
    checks = input_checks(inputs, request.input_names, jnp.stack([ts[:, 0], ts[:, -1]], 1))
    if doses:
        early = [(x.offsets < ts[0, 0]) | faults(x) for x in filter(None, doses)]
        checks.append(
            Check(Code.BAD_DOSE, jnp.concatenate(early, 1).any() | (ts[0, -1] < ts[0, 0]))
        )
    if windows is not None:
        knots = jnp.concatenate([knots, windows.offsets], 1)
        resets = jnp.pad(windows.resets, ((0, 0), (len(offsets), 0), (0, 0)))
    return *make_schedule(origin, knots, inputs, doses, resets), checks
