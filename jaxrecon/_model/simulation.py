"""One solution at the times and under the inputs that a user asks for."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import tree
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import as_floats, is_traced, namespace
from .._base.status import Check, Code, Status, first_failure, raise_bad_input
from .._base.tracing import compiled
from .._data.doses import Doses, by_component, faults, parse_doses
from .._data.runs import input_checks, inputs_at
from .._data.schedule import Schedule, make_schedule
from .._data.series import (
    Input,
    Series,
    Times,
    doses_of,
    inputs_of,
    parse_inputs,
    time_origin,
    times_of,
)
from .._integrate.solve import integrate
from .._system.system import System
from .states import for_states, states_of
from .structure import Structure


class Windows(NamedTuple):
    """When the integrals of the observables begin anew."""

    offsets: Float[Array, " w"]
    resets: Bool[Array, "w n"]


class Request(eqx.Module):
    """The times of a simulation, and its inputs and doses in the model's order."""

    times: Times
    inputs: tuple[Input, ...]
    doses: tuple[Doses | None, ...]
    input_names: tuple[str, ...] = eqx.field(static=True)
    windows: Windows | None = None


def simulation_request(
    ts: Any,
    structure: Structure,
    inputs: Mapping[str, Any] | None,
    doses: Mapping[str, Any] | None,
    run: Series | None = None,
) -> Request:
    """What `inputs` and `doses` do not give comes from `run`, whose earlier doses are past."""
    ts = _checked_times(ts)
    origin, given, dosed = time_origin(ts), {}, {}
    if run is not None:
        shift = times_of(run).origin - origin
        given = {k: Input(x.offsets + shift, x.values, x.hold) for k, x in inputs_of(run).items()}
        for name, (offsets, amounts) in doses_of(run).items():
            xp, offsets = namespace(ts, offsets, shift, amounts), offsets + shift
            is_past = offsets < ts[0] - origin
            dosed[name] = Doses(*(xp.where(is_past, np.nan, x) for x in (offsets, amounts)))
    given |= parse_inputs(inputs, ts, origin)
    dosed = dosed if doses is None else parse_doses(doses, origin)
    used = tuple(required_input(given, name) for name in structure.inputs)
    by_state = for_states(by_component(dosed, structure.names), structure)
    return Request(Times(origin, ts - origin), used, by_state, structure.inputs)


def with_windows(request: Request, structure: Structure, run: Series | None) -> Request:
    """Integrals begin anew at each time. With a `run`, the first time is its start, and they begin
    at its last sample before the second too."""
    states, (origin, offsets) = states_of(structure), request.times
    is_integral = np.arange(len(states.names)) >= states.per_run.stop
    if not is_integral.any():
        return request
    xp, marks, resets = (
        namespace(request, run),
        [offsets],
        [np.tile(is_integral, (len(offsets), 1))],
    )
    for state in np.flatnonzero(is_integral):
        if run is not None and states.names[state] in run.names:
            column = run.names.index(states.names[state])
            times = (
                xp.broadcast_to(run.ts.reshape(len(run.ys), -1), run.ys.shape)[:, column] - origin
            )
            is_earlier = (times < offsets[1]) & ~xp.isnan(run.ys[:, column])
            marks.append(xp.where(is_earlier, times, offsets[0]).max()[None])
            resets.append(np.arange(len(is_integral))[None] == state)
    windows: Any = xp.concatenate(marks), np.concatenate(resets)
    return dataclasses.replace(request, windows=Windows(*windows))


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
    """As `simulate`, with a status that is still to be announced."""
    (origin, ts), inputs = tree.map(lambda x: x[None], (request.times, request.inputs))
    schedule, _, checks = planned(request, jnp.stack([ts[0, 0], ts[0, -1]]))
    times, values = ts.T + origin[None], inputs_at(inputs, ts)[0].swapaxes(1, 2)
    system = system.started(times[0], values[:, 0])
    path = integrate(system, schedule, ts.T, solver, adjoint)
    ys = jnp.where(first_failure(*checks).ok, system.observe(times, path.ys, values)[:, 0], jnp.nan)
    return ys, first_failure(*checks, *path.checks())


def planned(
    request: Request, offsets: Float[Array, " times"]
) -> tuple[Schedule, Int[Array, "1 m"], list[Check]]:
    """As `make_schedule`, with knots at these times too; and what is wrong with the request."""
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
