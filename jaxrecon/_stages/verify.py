"""Integrating a model, and judging it against the data."""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import as_floats, is_traced, namespace
from .._base.presentation import Result
from .._base.status import Check, Code, Status, first_failure, raise_bad_input
from .._compile.memory import check_memory
from .._compile.tracing import any_in_batch, compiled, compiled_lightly
from .._data.experiments import Experiments, arrange
from .._data.runs import Runs, data_checks
from .._data.series import Series, times_of
from .._data.stacking import Data, as_given, as_list, like_ys, listed_runs
from .._integrate.flow import MAX_STEPS, Control, advance
from .._integrate.restarts import as_doses
from .._integrate.solve import Path, integrate
from .._integrate.solvers import checked_solver
from .._integrate.tolerance import Tolerance
from .._model.checks import definition_check, precision_check
from .._model.initial_time import beginning_checks, latest_start, overtaken_checks, raise_refusal
from .._model.model import (
    Model,
    checked_model,
    columns_of,
    restructured,
    runs_for,
    structure_of,
    system_of,
)
from .._model.states import states_of
from .._model.structure import Knowledge
from .._problem.comparison import TOLERANCE, Comparison, compare
from .._problem.initial_state import given_states
from .._smoothing.spline import Smoothed, smooth
from .._system.system import System
from .refine import refine

# About this many arrays of the size of the data are held at once.
_COPIES = 20
# A twin of a solution begins at least this share of the signal's spread away from it (empirical).
_LEAST_NUDGE = 0.01
# A twin begins at most this share of the signal's spread away from the solution (empirical).
_MOST_NUDGE = 0.1
# A twin has left the solution only once it is this share of the signal's spread away (empirical).
_APART = 0.2
# A twin has left the solution only once its first distance has grown by this factor (empirical).
_GROWTH = 3
# The twins are solved to this share of the signal's spread.
_TWIN_ACCURACY = 1e-6


class Verification(Result):
    """The result of `verify`.

    `plot()` shows the data against the solution; other kinds are `"residuals"` and `"phase"`.

    Attributes:
        model: The model that was verified.
        trajectory: The solution at the times of the data, shaped like `ys`, with the model's
            components. It is NaN before the start and after a blow-up.
        rms: The root mean square error over all values, unweighted (the paper's Normf).
        r2: The share of the variance of each of the `columns` that the solution explains.
        initial_state: Where the solution starts.
        status: `ok` if the model integrates and explains the data.
        data: What it was compared with.
        columns: The data's columns if the model has observables, and else its components.

    For a list of runs, `trajectory`, `initial_state` and `initial_time` have a leading axis.
    """

    model: Model
    trajectory: Float[Array, "*runs m n"]
    rms: Float[Array, ""]
    r2: Float[Array, " c"]
    initial_state: Float[Array, "*runs n"]
    status: Status
    data: Series | list[Series]
    columns: tuple[str, ...] = eqx.field(static=True)
    _start: Float[Array, " r"]  # relative to the origin of each run's times
    _fitted: Float[Array, "r m c"]
    _solver: diffrax.AbstractSolver = eqx.field(static=True)

    @property
    def initial_time(self) -> Float[Array, "*runs"]:
        """The time at which the solution starts."""
        origins = [times_of(run).origin for run in listed_runs(self.data)]
        times = as_floats(self._start, "ts") + namespace(origins).stack(origins, -1)
        return times[..., 0] if isinstance(self.data, Series) else times

    @property
    def fitted(self) -> Float[Array, "*runs m columns"]:
        """What the model gives for each value of the data, shaped like `ys`."""
        return like_ys(self._fitted, self.columns, self.data)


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

    It is `ok` if, in each component, the error beyond mere scatter is at most `tolerance` times the
    variance of the signal. Whatever chance could explain counts as scatter, with `tolerance=0` too.

    Where the model is so sensitive that noise in the start would spoil the solution, as in chaos,
    that is judged over the horizons on which prediction is possible; `rms`, `r2` and `trajectory`
    are always those of the one solution.

    In a population, each run first gets its likeliest values of the random parameters, with the
    medians and the spreads held. The result's `model` has them as per-run parameters.

    Args:
        model: The model. Components and observables are matched with the data by name.
        data: A `Series`, or a list of them for several runs of one system.
        solver: A diffrax solver. The default notices stiffness, and deals with it.
        initial_state: Values at the model's `initial_time`, or else at the first time, by name or
            in order, once or for each run. They override the model's own, and must give what is
            then neither known nor measured. If others begin later than the run, the solution
            starts when the last of them does.
        tolerance: The share of the variance that may stay unexplained.
    """
    model = checked_model(model, "verify")
    items, solver = as_list(data, "verify"), checked_solver(solver)
    if not is_traced(tolerance) and not tolerance >= 0:
        raise ValueError(f"tolerance must not be negative, but is {tolerance}.")
    if structure_of(model).random:
        model = _with_individual_values(model, items, solver, initial_state)
    columns = columns_of(model, items)
    runs, states = runs_for(model, items, columns), states_of(structure_of(model))
    size = max(len(columns), len(states.names))
    check_memory(_COPIES * len(items) * runs.knot_count * size, "verify", "fewer samples")
    given = given_states(initial_state, model.names, len(items))
    experiments = _arrange(runs, reset_by=states.reset_by(columns))
    smoothed = smooth(runs, experiments.schedule.knots)
    solved, checks, status = _solve(
        model, runs, experiments, smoothed, given, tolerance, columns=columns, solver=solver
    )
    raise_refusal(checks)
    raise_bad_input(status)
    poor = solved.poor
    # Most models are spared compiling this second test.
    if is_traced(poor) or (np.asarray(poor).any() and not np.asarray(solved.path.failed).any()):
        poor = _poor_over_horizons(solved, smoothed, tolerance, solver=solver)
    shape = {"size": len(model.names), "single": isinstance(data, Series)}
    fields = _summarise(solved, checks, poor, columns=columns, **shape)
    return Verification(model=model, **fields, data=as_given(data), columns=columns, _solver=solver)


def _with_individual_values(
    model: Model, runs: list[Series], solver: diffrax.AbstractSolver, initial_state: Any
) -> Model:
    """Return the model with per-run parameters in place of its random ones."""
    old = structure_of(model)
    held = [*old.unknowns, *old.per_run]
    fit = refine(model, runs, solver=solver, initial_state=initial_state, fixed=held, max_steps=30)
    assert fit.population is not None
    per_run = tuple(sorted((*old.per_run, *old.random)))
    new = dataclasses.replace(old, per_run=per_run, random=(), correlated=(), knowledge=Knowledge())
    return restructured(model, new, {**model.parameters, **fit.population.individual})


@compiled_lightly
def _arrange(runs: Runs, *, reset_by: tuple[int | None, ...]) -> Experiments:
    return arrange(runs, reset_by)


class _Solved(NamedTuple):
    """This holds one solution for each run."""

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
    columns: tuple[str, ...],
    solver: diffrax.AbstractSolver,
) -> tuple[_Solved, list[Check], Status]:
    schedule = experiments.schedule
    data = experiments.measurements
    system = system_of(model, given, columns)
    knots, (first, since), size = schedule.knots, experiments.first_values(), len(model.names)
    first, since = system.on_states(first, 0), system.on_states(since, jnp.inf)
    curves, covered = system.on_states(smoothed.values, 0), since
    for name, parent in structure_of(model).derivatives.items():
        if parent in columns:  # an unmeasured derivative starts from the slope of the data
            state, source = model.names.index(name), model.names.index(parent)
            is_lacking = jnp.isinf(since[:, state])
            slopes = smoothed.slopes[..., columns.index(parent)]
            curves = curves.at[..., state].set(
                jnp.where(is_lacking[None], slopes, curves[..., state])
            )
            covered = covered.at[:, state].set(
                jnp.where(is_lacking, since[:, source], since[:, state])
            )
    told, has_data = ~jnp.isnan(system.initial_state), ~jnp.isinf(covered)
    t0 = jnp.where(told | ~has_data, knots[0, :, None], covered).max(1)
    begun = knots >= t0[None]
    begin = jnp.argmax(begun, 0), jnp.arange(len(t0))
    y0 = jnp.where(since == t0[:, None], first, curves[begin])
    # A given value holds at the run's first time, so it cannot start a later solution.
    usable = told & ((t0 == knots[0])[:, None] | (jnp.arange(y0.shape[1]) >= size)[None])
    when, inputs = t0 + schedule.origin, schedule.intervals.inputs[:, *begin]
    beginning = beginning_checks(system, runs, structure_of(model))
    y0 = jnp.where(usable, system.started(when, inputs).initial_state, y0)
    system = dataclasses.replace(system, initial_state=y0)
    dosed = as_doses(system, schedule, solver)
    path = integrate(system, dosed, jnp.where(begun, knots, t0[None]), solver)
    data = data._replace(measured=data.measured & begun[..., None])
    is_left = system.on_states(data.measured.any(0), False) | jnp.isinf(since)
    checks = [
        *data_checks(runs, model.inputs),
        *beginning,
        *overtaken_checks(system, latest_start(system, runs.origin, runs.inputs, runs.doses)),
        Check(Code.NOT_MEASURED, jnp.any(~has_data & ~usable, 0)[:size], model.names),
        Check(Code.NO_COMMON_TIME, jnp.any(~is_left & ~usable, 0)[:size], model.names),
        Check(Code.NO_MODEL, ~jnp.isfinite(system.field.unknowns).all()),
        definition_check(model, when, y0.T, inputs, jnp.any(model.coefficients != 0, 0)),
        precision_check(model, runs),
    ]
    experiments = experiments._replace(measurements=data)
    poor = compare(system, experiments, path.ys).poor(tolerance)
    solved = _Solved(system, experiments, t0, ~jnp.isinf(since), path, poor)
    return solved, checks, first_failure(*checks)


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
    spread, noise = system.on_states(data.spread(), 0), system.on_states(smoothed.noise, 0)
    spread = jnp.where(spread > 0, spread, jnp.abs(solved.path.ys).max((0, 1)))
    spread = jnp.where(spread > 0, spread, 1)
    nudge = jnp.clip(noise, _LEAST_NUDGE * spread, _MOST_NUDGE * spread)
    offsets = (jnp.eye(size + 1, size, -1, y0.dtype) * nudge[None])[None]
    limit = jnp.maximum(_APART, _GROWTH * jnp.max(nudge / spread)) * spread[None, None]
    first_step = jnp.ones(runs * (size + 1), y0.dtype)
    control = Control(Tolerance(_TWIN_ACCURACY * spread), jnp.int32(MAX_STEPS), first_step)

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
        knots = schedule.knots, schedule.intervals.by_knot(), system.on_states(smoothed.values, 0)
        _, states = lax.scan(step, y0[:, None] + offsets, knots)
        return solved.poor & compare(system, solved.experiments, states).poor(tolerance).any()

    worth_it = solved.poor.any() & ~solved.path.failed.any()
    return lax.cond(any_in_batch(worth_it), judge, lambda: solved.poor)


@compiled_lightly
def _summarise(
    solved: _Solved,
    checks: list[Check],
    poor: Array,
    *,
    columns: tuple[str, ...],
    size: int,
    single: bool,
) -> dict[str, Any]:
    """The fields of a `Verification` that are computed."""
    system, experiments, t0, _, path, _ = solved
    schedule, data, _ = experiments
    begun = (schedule.knots >= t0[None])[..., None]
    predicted = compare(system, experiments, path.ys).predicted
    comparison = Comparison(
        data, jnp.where(jnp.isnan(path.ys).any(-1, keepdims=True), data.ys, predicted)
    )
    usable, failed = first_failure(*checks).ok, path.failed.any()
    states = experiments.by_row(jnp.where(begun, path.ys, jnp.nan), system.sources)
    if system.initial_time is not None:  # a lead-in's first knot only stands for that time
        t0 = jnp.where(t0 == schedule.knots[0], system.initial_times() - schedule.origin, t0)
    own = lambda value: value[0] if single else value
    return {
        "trajectory": own(states[..., :size]),
        "_fitted": experiments.like_data(jnp.where(begun, predicted, jnp.nan)),
        "rms": jnp.where(usable, jnp.where(failed, jnp.inf, comparison.rms()), jnp.nan),
        "r2": jnp.where(usable, jnp.where(failed, -jnp.inf, comparison.r2()), jnp.nan),
        "initial_state": own(system.initial_state[:, :size]),
        "_start": t0,
        "status": first_failure(*checks, *path.checks(), *comparison.verdicts(poor, columns)),
    }
