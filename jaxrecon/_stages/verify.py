"""Integrating a model, and judging it against the data."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import check_memory, is_traced, ratio
from .._base.presentation import Result
from .._base.status import Check, Code, Status, first_failure, raise_bad_input
from .._base.tracing import any_in_batch, compiled, compiled_lightly
from .._data.experiments import Timeline, given_states, knot_count, timeline
from .._data.runs import Data, anonymous, as_list, data_checks, stack_runs
from .._data.series import Series
from .._integrate.flow import MAX_STEPS, Control, advance
from .._integrate.solve import Path, checked_solver, integrate_runs
from .._model.checks import definition_check, precision_check
from .._model.model import Model, check_model, field_of
from .._smoothing.spline import smooth
from .._system.field import Field


class Verification(Result):
    """The result of `verify`.

    `plot()` shows the data against the solution; other kinds are `"residuals"` and `"phase"`.

    Attributes:
        model: The model that was verified.
        trajectory: The solution at the times of the data, shaped like `ys`, with the model's
            components. It is NaN before the start and after a blow-up.
        rms: The root mean square error over all values, unweighted (the paper's Normf).
        r2: The share of each component's variance that the solution explains.
        initial_state: Where the solution starts.
        initial_time: When it starts.
        status: `ok` if the model integrates and explains the data.
        data: What it was compared with.

    For a list of runs, `trajectory`, `initial_state` and `initial_time` have a leading axis.
    """

    model: Model
    trajectory: Float[Array, "*runs m n"]
    rms: Float[Array, ""]
    r2: Float[Array, " n"]
    initial_state: Float[Array, "*runs n"]
    initial_time: Float[Array, "*runs"]
    status: Status
    data: Series | list[Series]
    _solver: diffrax.AbstractSolver = eqx.field(static=True)


def verify(
    model: Model,
    data: Data,
    *,
    solver: diffrax.AbstractSolver | None = None,
    initial_state: Any = None,
    tolerance: float = 0.1,
) -> Verification:
    """Integrate the model from the first measured values, and compare it with the data.

    It is `ok` if, in each component, the error beyond the noise is at most `tolerance` times the
    variance of the signal. Where the model is so sensitive that noise in the start would spoil
    the solution, as in chaos, that is judged over the horizons on which prediction is possible;
    `rms`, `r2` and `trajectory` are always those of the one solution.

    Args:
        model: The model. Components are matched with the data by name.
        data: A `Series`, or a list of them for several runs of one system.
        solver: Any diffrax solver; `Tsit5()` by default. A stiff model needs an implicit one.
        initial_state: Values at the first time, by name or in order, once or for each run. It
            must give the components that were not measured. If others begin later than the run,
            the solution starts when the last of them does.
        tolerance: The share of the variance that may stay unexplained.
    """
    check_model(model, "verify")
    items, solver = as_list(data, "verify"), checked_solver(solver)
    if not is_traced(tolerance) and not tolerance >= 0:
        raise ValueError(f"tolerance must not be negative, but is {tolerance}.")
    runs = stack_runs(items, model.names, model.inputs)
    check_memory(20 * len(items) * knot_count(runs) * len(model.names), "verify", "fewer samples")
    given = given_states(initial_state, model.names, len(items))
    line = _timeline(anonymous(runs))
    smoothing = smooth(anonymous(runs), line.ts)
    line, path, start, checks, evidence = _compare(
        model, runs, line, smoothing, given, tolerance, solver=solver
    )
    raise_bad_input(_status(checks))
    poor = evidence[0]
    if is_traced(poor) or (poor.any() and not path.failed.any()):  # else it need not compile
        poor = _poor_over_horizons(field_of(model), line, path, evidence, solver=solver)
    single = isinstance(data, Series)
    trajectory, rms, r2, y0, t0, status = _summarise(
        line, path, start, runs, checks, poor, single=single
    )
    return Verification(
        model=model,
        trajectory=trajectory,
        rms=rms,
        r2=r2,
        initial_state=y0,
        initial_time=t0,
        status=status,
        data=data if single else items,
        _solver=solver,
    )


def unexplained(
    line: Timeline, states: Float[Array, "m r n"], noise: Float[Array, " n"], tolerance: Any
) -> Bool[Array, " n"]:
    """Components whose error beyond the noise exceeds a share of the signal's variance."""
    noise = jnp.broadcast_to(noise, line.ys.shape) if line.sigma is None else line.sigma
    spread = line.spread()
    unit = jnp.maximum(spread, jnp.finfo(spread.dtype).eps ** 0.4 * line.size())
    # A component that is all zeros is measured against the others.
    unit = jnp.where(unit > 0, unit, jnp.finfo(spread.dtype).eps ** 0.4 * line.size().max())
    error, noise = (
        ratio(line.rms(x), unit, jnp.where(line.rms(x) > 0, jnp.inf, 0)) ** 2
        for x in (states - line.ys, noise)
    )
    if line.sigma is None:  # a smoother can take signal for noise, but noise has no pattern
        pattern = line.autocorrelation(ratio(states - line.ys, unit))
        pattern -= 2 / jnp.sqrt(jnp.maximum(line.counts, 1))
        noise = jnp.where(pattern > 0, jnp.minimum(noise, error * (1 - pattern)), noise)
    noise = jnp.minimum(noise, 1)
    chance = 2 * noise * jnp.sqrt(2 / jnp.maximum(line.counts, 1))  # the noise is an estimate too
    return (line.counts > 0) & ~(
        error - noise <= tolerance * (1 - noise) + jnp.minimum(chance, 0.25)
    )


_timeline = compiled_lightly(timeline)
_status = compiled_lightly(lambda checks: first_failure(*checks))


@compiled
def _compare(
    model: Model,
    runs: Series,
    line: Timeline,
    smoothing: tuple,
    given: Array,
    tolerance: Array,
    *,
    solver: diffrax.AbstractSolver,
) -> tuple[Timeline, Path, tuple[Array, Array], list[Check], tuple]:
    smoothed, _, noise = smoothing
    first, since = line.first_values()
    told = ~jnp.isnan(given)
    t0 = jnp.where(told | jnp.isinf(since), line.ts[0, :, None], since).max(1)
    begin = jnp.argmax(line.ts >= t0, 0), jnp.arange(len(t0))
    y0 = jnp.where(since == t0[:, None], first, smoothed[begin])
    # A given value holds at the run's first time, so it cannot start a later solution.
    usable = told & (t0 == line.ts[0])[:, None]
    y0 = jnp.where(usable, given, y0)
    path = integrate_runs(field_of(model), y0, t0, line.ts, runs, solver)
    ended = jnp.where(line.measured, line.ts[..., None], -jnp.inf).max(0) < t0[:, None]
    line = line._replace(measured=line.measured & (line.ts >= t0)[..., None])
    inputs = line.intervals.inputs[:, *begin]
    checks = [
        *data_checks(runs),
        Check(Code.NOT_MEASURED, jnp.any(jnp.isinf(since) & ~usable, 0), model.names),
        Check(Code.NO_COMMON_TIME, jnp.any(ended & ~usable, 0), model.names),
        Check(Code.NO_MODEL, ~jnp.isfinite(field_of(model).unknowns).all()),
        definition_check(
            model, t0 + runs._origin, y0.T, inputs, jnp.any(model.coefficients != 0, 0)
        ),
        precision_check(model, runs),
    ]
    poor = unexplained(line, path.ys.swapaxes(0, 1), noise, tolerance)
    anchors = jnp.where(jnp.isinf(since), jnp.nan, smoothed)
    return (
        line,
        path,
        (y0, t0),
        checks,
        lax.stop_gradient((poor, anchors, noise, tolerance, y0, t0)),
    )


@compiled
def _poor_over_horizons(
    field: Field, line: Timeline, path: Path, evidence: tuple, *, solver: diffrax.AbstractSolver
) -> Bool[Array, " n"]:
    """Judge again, restarting from the smoothed data whenever the start has been forgotten.

    Twins of the solution begin one noise level away in each component. The horizon ends when they
    have drifted apart by a fifth of the signal, and by at least three times that first distance.
    """
    field, line, path = lax.stop_gradient((field, line, path))
    poor, anchors, noise, tolerance, y0, t0 = evidence
    count, size = y0.shape
    spread = jnp.where(line.spread() > 0, line.spread(), jnp.abs(path.ys).max((0, 1)))
    spread = jnp.where(spread > 0, spread, 1)
    nudge = jnp.clip(noise, 0.01 * spread, 0.1 * spread)
    offsets = jnp.eye(size + 1, size, -1, y0.dtype) * nudge
    limit = jnp.maximum(0.2, 3 * jnp.max(nudge / spread))
    control = Control(1e-6 * spread, jnp.int32(MAX_STEPS), jnp.ones(count * (size + 1), y0.dtype))

    def step(twins: Array, row: tuple) -> tuple[Array, Array]:
        t, interval, anchor = row
        state = twins[:, 0]
        lost = ~jnp.all(jnp.abs(twins - state[:, None]) <= limit * spread, (1, 2))
        restart = jnp.where(jnp.isnan(anchor), state, anchor)[:, None] + offsets
        twins = jnp.where(lost[:, None, None], restart, twins)
        interval = interval._replace(length=jnp.where(t < t0, 0, interval.length))
        interval = jax.tree.map(lambda x: jnp.repeat(x, size + 1, -1), interval)
        flow = advance(field, twins.reshape(-1, size).T, interval, control, solver)
        return jnp.where(flow.failed, jnp.nan, flow.ends).T.reshape(twins.shape), state

    def judge() -> Array:
        intervals = jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), line.intervals)
        _, states = lax.scan(step, y0[:, None] + offsets, (line.ts, intervals, anchors))
        return poor & unexplained(line, states, noise, tolerance).any()

    return lax.cond(any_in_batch(poor.any() & ~path.failed.any()), judge, lambda: poor)


@compiled_lightly
def _summarise(
    line: Timeline,
    path: Path,
    start: tuple,
    runs: Series,
    checks: list,
    poor: Array,
    *,
    single: bool,
) -> tuple:
    y0, t0 = start
    states = path.ys.swapaxes(0, 1)
    rms, r2 = line.scores(jnp.where(jnp.isnan(states), line.ys, states))
    early = first_failure(*checks)
    status = first_failure(
        *checks, *path.checks(runs._origin), Check(Code.POOR_FIT, poor, runs.names)
    )
    failed = path.failed.any()
    rms = jnp.where(early.ok, jnp.where(failed, jnp.inf, rms), jnp.nan)
    r2 = jnp.where(early.ok, jnp.where(failed, -jnp.inf, r2), jnp.nan)
    states = jnp.where((line.ts >= t0)[..., None], states, jnp.nan)
    trajectory = line.like_data(states, runs)
    trajectory, y0, t0 = (x[0] if single else x for x in (trajectory, y0, t0 + runs._origin))
    return trajectory, rms, r2, y0, t0, status
