"""Integrating a model, and judging it against the data."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import check_memory, is_traced
from .._base.presentation import Result
from .._base.status import Check, Code, Status, first_failure, raise_bad_input
from .._base.tracing import any_in_batch, compiled, compiled_lightly
from .._data.experiments import Experiments, arrange
from .._data.runs import Runs, data_checks
from .._data.series import Series
from .._data.stacking import Data, as_given, as_list, stack_runs
from .._integrate.flow import MAX_STEPS, Control, advance
from .._integrate.solve import Path, integrate
from .._integrate.solvers import checked_solver
from .._model.checks import definition_check, precision_check
from .._model.model import Model, checked_model, field_of
from .._problem.comparison import TOLERANCE, compare
from .._problem.initial_state import given_states
from .._smoothing.spline import Smoothed, smooth
from .._system.system import System

_COPIES = 20  # about so many arrays of the size of the data are held at once
# Empirical, as shares of a signal's spread. Twins of a solution begin between the first two away
# from it, and have left it at the third, if that is at least so many times their first distance.
_LEAST_NUDGE, _MOST_NUDGE, _APART, _GROWTH = 0.01, 0.1, 0.2, 3
_TWIN_ACCURACY = 1e-6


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


def solver_of(result: Verification) -> diffrax.AbstractSolver:
    return result._solver


def verify(
    model: Model,
    data: Data,
    *,
    solver: diffrax.AbstractSolver | None = None,
    initial_state: Any = None,
    tolerance: float = TOLERANCE,
) -> Verification:
    """Integrate the model from the first measured values, and compare it with the data.

    It is `ok` if, in each component, the error beyond the noise is at most `tolerance` times the
    variance of the signal. Where the model is so sensitive that noise in the start would spoil
    the solution, as in chaos, that is judged over the horizons on which prediction is possible;
    `rms`, `r2` and `trajectory` are always those of the one solution.

    Args:
        model: The model. Components are matched with the data by name.
        data: A `Series`, or a list of them for several runs of one system.
        solver: A diffrax solver; `Tsit5()` by default. A stiff model needs an implicit one.
        initial_state: Values at the first time, by name or in order, once or for each run. It
            must give the components that were not measured. If others begin later than the run,
            the solution starts when the last of them does.
        tolerance: The share of the variance that may stay unexplained.
    """
    model = checked_model(model, "verify")
    items, solver = as_list(data, "verify"), checked_solver(solver)
    if not is_traced(tolerance) and not tolerance >= 0:
        raise ValueError(f"tolerance must not be negative, but is {tolerance}.")
    runs = stack_runs(items, model.names, model.inputs)
    check_memory(
        _COPIES * len(items) * runs.knot_count * len(model.names), "verify", "fewer samples"
    )
    given = given_states(initial_state, model.names, len(items))
    experiments = _arrange(runs)
    smoothed = smooth(runs, experiments.schedule.knots)
    solved, checks = _solve(model, runs, experiments, smoothed, given, tolerance, solver=solver)
    raise_bad_input(_status(checks))
    poor = solved.poor
    if is_traced(poor) or (poor.any() and not solved.path.failed.any()):  # else it need not compile
        poor = _poor_over_horizons(solved, smoothed, tolerance, solver=solver)
    fields = _summarise(solved, checks, poor, names=model.names, single=isinstance(data, Series))
    return Verification(model=model, **fields, data=as_given(data), _solver=solver)


_arrange = compiled_lightly(arrange)
_status = compiled_lightly(lambda checks: first_failure(*checks))


class _Solved(NamedTuple):
    """One solution for each run."""

    system: System
    experiments: Experiments  # without the measurements before the initial time
    initial_time: Float[Array, " r"]
    has_data: Bool[Array, "r n"]
    path: Path
    poor: Bool[Array, " c"]


@compiled
def _solve(
    model: Model,
    runs: Runs,
    experiments: Experiments,
    smoothed: Smoothed,
    given: Float[Array, "r n"],
    tolerance: Array,
    *,
    solver: diffrax.AbstractSolver,
) -> tuple[_Solved, list[Check]]:
    schedule, data = experiments.schedule, experiments.measurements
    knots, (first, since) = schedule.knots, experiments.first_values()
    told, has_data = ~jnp.isnan(given), ~jnp.isinf(since)
    t0 = jnp.where(told | ~has_data, knots[0, :, None], since).max(1)
    begun = knots >= t0[None]
    begin = jnp.argmax(begun, 0), jnp.arange(len(t0))
    y0 = jnp.where(since == t0[:, None], first, smoothed.values[begin])
    # A given value holds at the run's first time, so it cannot start a later solution.
    usable = told & (t0 == knots[0])[:, None]
    system = System(field_of(model), jnp.where(usable, given, y0))
    path = integrate(system, schedule, jnp.where(begun, knots, t0[None]), solver)
    data = data._replace(measured=data.measured & begun[..., None])
    where = t0 + schedule.origin, system.initial_state.T, schedule.intervals.inputs[:, *begin]
    checks = [
        *data_checks(runs, model.inputs),
        Check(Code.NOT_MEASURED, jnp.any(~has_data & ~usable, 0), model.names),
        Check(Code.NO_COMMON_TIME, jnp.any(~data.measured.any(0) & ~usable, 0), model.names),
        Check(Code.NO_MODEL, ~jnp.isfinite(system.field.unknowns).all()),
        definition_check(model, *where, jnp.any(model.coefficients != 0, 0)),
        precision_check(model, runs),
    ]
    poor = compare(system, data, path.ys).poor(smoothed.noise, tolerance)
    return _Solved(
        system, experiments._replace(measurements=data), t0, has_data, path, poor
    ), checks


@compiled
def _poor_over_horizons(
    solved: _Solved, smoothed: Smoothed, tolerance: Array, *, solver: diffrax.AbstractSolver
) -> Bool[Array, " c"]:
    """Judge again, restarting from the smoothed data whenever the start has been forgotten.

    Twins of the solution begin one noise level away in each component. The horizon ends when they
    have drifted apart.
    """
    solved, smoothed, tolerance = lax.stop_gradient((solved, smoothed, tolerance))
    system, (schedule, data, _), y0 = solved.system, solved.experiments, solved.system.initial_state
    runs, size = y0.shape
    spread = jnp.where(data.spread() > 0, data.spread(), jnp.abs(solved.path.ys).max((0, 1)))
    spread = jnp.where(spread > 0, spread, 1)
    nudge = jnp.clip(smoothed.noise, _LEAST_NUDGE * spread, _MOST_NUDGE * spread)
    offsets = (jnp.eye(size + 1, size, -1, y0.dtype) * nudge[None])[None]
    limit = jnp.maximum(_APART, _GROWTH * jnp.max(nudge / spread)) * spread[None, None]
    first_step = jnp.ones(runs * (size + 1), y0.dtype)
    control = Control(_TWIN_ACCURACY * spread, jnp.int32(MAX_STEPS), first_step)

    def step(twins: Float[Array, "r twins n"], knot: tuple) -> tuple[Array, Array]:
        t, interval, anchor = knot
        state = twins[:, 0]
        lost = ~jnp.all(jnp.abs(twins - state[:, None]) <= limit, (1, 2))
        restart = jnp.where(solved.has_data, anchor, state)[:, None] + offsets
        twins = jnp.where(lost[:, None, None], restart, twins)
        interval = interval._replace(length=jnp.where(t < solved.initial_time, 0, interval.length))
        interval = jax.tree.map(lambda x: jnp.repeat(x, size + 1, -1), interval)
        flow = advance(system, twins.reshape(-1, size).T, interval, control, solver)
        return jnp.where(flow.failed[None], jnp.nan, flow.ends).T.reshape(twins.shape), state

    def judge() -> Array:
        knots = schedule.knots, schedule.intervals.by_knot(), smoothed.values
        _, states = lax.scan(step, y0[:, None] + offsets, knots)
        return solved.poor & compare(system, data, states).poor(smoothed.noise, tolerance).any()

    worth_it = solved.poor.any() & ~solved.path.failed.any()
    return lax.cond(any_in_batch(worth_it), judge, lambda: solved.poor)


@compiled_lightly
def _summarise(
    solved: _Solved, checks: list[Check], poor: Array, *, names: tuple[str, ...], single: bool
) -> dict[str, Any]:
    """The fields of a `Verification` that are computed."""
    system, experiments, t0, _, path, _ = solved
    schedule, data, _ = experiments
    comparison = compare(system, data, jnp.where(jnp.isnan(path.ys), data.ys, path.ys))
    usable, failed = first_failure(*checks).ok, path.failed.any()
    states = jnp.where((schedule.knots >= t0[None])[..., None], path.ys, jnp.nan)
    own = lambda value: value[0] if single else value
    return {
        "trajectory": own(experiments.like_data(states)),
        "rms": jnp.where(usable, jnp.where(failed, jnp.inf, comparison.rms()), jnp.nan),
        "r2": jnp.where(usable, jnp.where(failed, -jnp.inf, comparison.r2()), jnp.nan),
        "initial_state": own(system.initial_state),
        "initial_time": own(t0 + schedule.origin),
        "status": first_failure(*checks, *path.checks(), Check(Code.POOR_FIT, poor, names)),
    }
