"""One solution at the times and under the inputs that a user asks for."""

import warnings
from collections.abc import Mapping
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import tree
from jaxtyping import Array, Float

from .._base.arrays import as_floats, is_traced
from .._base.status import Status, first_failure, raise_bad_input
from .._base.tracing import compiled
from .._data.runs import input_checks
from .._data.schedule import make_schedule
from .._data.series import Input, Series, Times, inputs_of, parse_inputs, time_origin, times_of
from .._integrate.solve import integrate
from .._system.field import Field
from .._system.system import System


class Request(eqx.Module):
    """The times of a simulation, and its inputs in the model's order."""

    times: Times
    inputs: tuple[Input, ...]
    input_names: tuple[str, ...] = eqx.field(static=True)


def simulation_request(
    ts: Any, names: tuple[str, ...], inputs: Mapping[str, Any] | None, run: Series | None = None
) -> Request:
    """The inputs with these `names` come from `inputs`, or else from `run`."""
    ts = _checked_times(ts)
    origin, given = time_origin(ts), {}
    if run is not None:
        shift = times_of(run).origin - origin
        given = {k: Input(x.offsets + shift, x.values, x.hold) for k, x in inputs_of(run).items()}
    given |= parse_inputs(inputs, ts, origin)
    used = tuple(required_input(given, name) for name in names)
    return Request(Times(origin, ts - origin), used, names)


def simulate(
    field: Field,
    y0: Float[Array, " n"],
    request: Request,
    solver: diffrax.AbstractSolver,
    adjoint: diffrax.AbstractAdjoint | None,
) -> Float[Array, "times n"]:
    """Outside a trace, it warns if the solver fails, in the name of whoever called the method."""
    ys, status = _simulate(System(field, y0[None]), request, solver=solver, adjoint=adjoint)
    raise_bad_input(status)
    if not is_traced(status) and not status.ok:
        warnings.warn(status.message, RuntimeWarning, stacklevel=4)
    return ys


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
def _simulate(
    system: System,
    request: Request,
    *,
    solver: diffrax.AbstractSolver,
    adjoint: diffrax.AbstractAdjoint | None,
) -> tuple[Array, Status]:
    (origin, ts), inputs = tree.map(lambda x: x[None], (request.times, request.inputs))
    ends = jnp.stack([ts[:, 0], ts[:, -1]], 1)
    schedule, _ = make_schedule(origin, ends, inputs)
    checks = input_checks(inputs, request.input_names, ends)
    path = integrate(system, schedule, ts.T, solver, adjoint)
    ys = jnp.where(first_failure(*checks).ok, path.ys[:, 0], jnp.nan)
    return ys, first_failure(*checks, *path.checks())
