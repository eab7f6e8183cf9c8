"""The compiled parts of discovery. A candidate is data to them, so none is compiled anew."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import ratio, safe_sqrt
from .._base.status import Check, Code, Status, first_failure
from .._compile.tracing import compiled_at_once, compiled_lightly
from .._data.runs import Runs, data_checks, spans
from .._data.schedule import Schedule
from .._formulations.choice import formulations_of
from .._formulations.linearisation import Effort, Gaps
from .._formulations.step import reduce
from .._integrate.flow import MAX_STEPS
from .._model.checks import definition_check, precision_check
from .._model.model import Model, structure_of
from .._numerics.quadratic import Constraints
from .._optimise.fit import Fit
from .._optimise.fitting import Descent
from .._optimise.history import History
from .._problem.comparison import MOSTLY
from .._problem.initial_state import read_initial_state
from .._problem.layout import Beliefs
from .._problem.posing import Setting, make_problem
from .._problem.problem import Point, Problem
from .._problem.verdict import Verdict
from .._results.summary import summarise
from .._smoothing.points import span_checks
from .._smoothing.spline import Smoothed
from .._system.field import Field


class Sketch(NamedTuple):
    """What smoothing alone says about the data."""

    states: Float[Array, "m r n"]
    noise: Float[Array, " n"]
    slopes: Float[Array, " n"]  # their root mean square
    term_sizes: Float[Array, " terms"]  # root mean squares too
    term_spreads: Float[Array, " terms"]


class Diagnosis(NamedTuple):
    """What the search reads off a fit."""

    # The quadratic model in the shared unknowns, without the prior.
    hessian: Float[Array, "x x"]
    gradient: Float[Array, " x"]
    squares: Float[Array, ""]  # the cost that it starts from
    residuals: Float[Array, "m r c"]
    ordinary: Float[Array, "m r c"]  # the same, but zero where the noise allows for an outlier
    unexplained: Float[Array, " c"]  # the share of the variance, without those
    autocorrelation: Float[Array, " c"]  # of the weighted residuals, or of the innovations
    units: Float[Array, " n"]  # of the states
    slack: Float[Array, "r n"]  # the variance of the gap before the first state


class Circumstances(NamedTuple):
    """What bears on a candidate's status, apart from its fit."""

    imprecise: Any  # float32 cannot resolve the data
    timed_out: Any
    has_terms: Any
    is_lawless: Any  # kicks alone do about as well


def pose(
    model: Model,
    runs: Runs,
    constraints: Constraints,
    setting: Setting,
    sizes: Float[np.ndarray, " n"] | None,
) -> Problem:
    """With all terms on offer. `sizes` are the scales of the components that have no data."""
    initial = read_initial_state(structure_of(model), len(runs.ys), sizes)
    initial = initial._replace(values=np.asarray(initial.values, runs.ys.dtype))
    problem = _make_problem(model, runs, initial, Beliefs(constraints), setting=setting)
    # Values that may have either sign can stand for the states, whatever their noise is.
    if any(own.is_positive for own in problem.noise.distributions):
        return problem
    return dataclasses.replace(problem, depth=np.ones((), problem.scale.dtype))


_make_problem = compiled_lightly(make_problem)


@compiled_lightly
def slopes(field: Field, schedule: Schedule, states: Float[Array, "m r n"]) -> Array:
    intervals = schedule.intervals
    return jnp.moveaxis(
        field(intervals.start, jnp.moveaxis(states, -1, 0), intervals.inputs), 0, -1
    )


@compiled_lightly
def terms(field: Field, schedule: Schedule, states: Float[Array, "m r n"]) -> Array:
    intervals = schedule.intervals
    values, _ = field.parts(intervals.start, jnp.moveaxis(states, -1, 0), intervals.inputs)
    return jnp.moveaxis(values, 0, -1)


@compiled_lightly
def sketch(problem: Problem, smoothed: Smoothed) -> Sketch:
    intervals, states = problem.schedule.intervals, smoothed.values
    real = (intervals.length > 0).astype(states.dtype)[None]
    where = intervals.start, jnp.moveaxis(states, -1, 0), intervals.inputs
    terms, _ = problem.system.field.parts(*where)
    unit = jnp.abs(terms).max((1, 2))
    terms = ratio(terms, unit[:, None, None])
    mean = lambda values: jnp.sum(values * real, (1, 2)) / real.sum()
    data, guessed = problem.measurements, safe_sqrt(mean(jnp.moveaxis(smoothed.slopes, -1, 0) ** 2))
    return Sketch(
        states=states,
        noise=smoothed.noise,
        slopes=jnp.where(data.counts > 0, data.rms(smoothed.slopes), guessed),
        term_sizes=unit * safe_sqrt(mean(terms**2)),
        term_spreads=unit * safe_sqrt(mean((terms - mean(terms)[:, None, None]) ** 2)),
    )


@compiled_lightly
def check(model: Model, runs: Runs, problem: Problem, states: Array, *, hidden: int) -> Status:
    """A component may be missing from some runs, and the last `hidden` from all."""
    names = model.names[: len(model.names) - hidden]
    first, last = (x[:, : len(names)] for x in spans(runs))
    lacking = (first > last) & (first < last).any(1, keepdims=True) & (first < last).any(0)[None]
    intervals = problem.schedule.intervals.flattened()
    where = intervals.start, states.reshape(len(intervals.start), -1).T, intervals.inputs
    return first_failure(
        *data_checks(runs, model.inputs),
        *span_checks(jnp.where(lacking, -jnp.inf, first), jnp.where(lacking, jnp.inf, last), names),
        definition_check(model, *where),
        precision_check(model, runs),
    )


@compiled_at_once
def fit(
    problem: Problem, descent: Descent, start: Point, max_steps: Int[Array, ""]
) -> tuple[Fit, Diagnosis]:
    start = start._replace(unknowns=problem.layout.feasible(start.unknowns))
    formulation = formulations_of(problem).exact
    found = descent.minimise(problem, formulation, start, max_steps, History.empty())
    found = found._replace(response=None)  # too large to keep for each candidate
    unknowns, comparison = found.point.unknowns, problem.compare(found.point)
    infeasible = problem.layout.violated(unknowns)
    reduced = reduce(found.normal, problem.layout.per_run.free)
    noise, levels = problem.noise, found.point.levels
    working, tamed = noise.working(comparison, levels), noise.tamed(comparison, levels)
    weighted, squares = working.residuals / working.deviations, found.costs.deviance.sum()
    if found.filtered is not None:
        weighted = found.filtered.innovations
        squares = jnp.sum(weighted**2)
    elif not noise.is_least_squares:
        squares += jnp.sum(weighted**2) - problem.costs(found.point).deviance.sum()
    return found._replace(objective=jnp.where(infeasible, jnp.inf, found.objective)), Diagnosis(
        hessian=reduced.hessian,
        gradient=reduced.gradient,
        squares=squares,
        residuals=comparison.residuals,
        ordinary=tamed.residuals,
        unexplained=tamed.unexplained(),
        autocorrelation=comparison.autocorrelation(weighted),
        units=problem.state_units(levels),
        slack=found.slack,
    )


@compiled_lightly
def finish(
    model: Model,
    problem: Problem,
    found: Fit,
    circumstances: Circumstances,
    *,
    single: bool,
) -> dict[str, Any]:
    """The fields that a `Discovery` shares with a `Refinement`, but its data."""
    steps = jnp.where(found.is_solution, MAX_STEPS, 0).astype(jnp.int32)
    gaps, effort = Gaps.closed(problem.scale.dtype), Effort.full(problem)._replace(steps=steps)
    linear = formulations_of(problem).exact.linearise(problem, found.point, gaps, effort)
    found, verdict = found._replace(response=linear.response), Verdict.at(problem, found.point)
    comparison, data = verdict.comparison, verdict.comparison.measurements
    poor, shares = verdict.poor(), comparison.unexplained()
    worst = poor & (jnp.arange(len(poor)) == jnp.argmax(jnp.where(poor, shares, -1)))
    # Motion that is too fast for the sampling looks like scatter, and that excuses any model.
    # So some column must be mostly explained.
    highest = jnp.where(data.measured, data.ys, -jnp.inf).max((0, 1))
    varies = highest > jnp.where(data.measured, data.ys, jnp.inf).min((0, 1))
    only_noise = varies.any() & jnp.all(~varies | (shares > MOSTLY))
    verdicts = [
        Check(Code.PRECISION, circumstances.imprecise),
        Check(Code.OUT_OF_TIME, worst & circumstances.timed_out, model.names),
        *comparison.verdicts(poor, model.names),
        Check(Code.NO_DYNAMICS, only_noise & (found.converged | ~circumstances.has_terms)),
        Check(Code.NO_LAW, circumstances.is_lawless),
        Check(Code.POOR_FIT, _only_kicked(problem, found.point), model.names),
    ]
    labels: Any = {"columns": model.names, "history_columns": ()}
    return summarise(model, problem, found, (), verdicts, single=single, **labels)


def _only_kicked(problem: Problem, point: Point) -> Bool[Array, " n"]:
    """The components that have no terms, and that kicks move by more than their noise."""
    field = problem.system_at(point.unknowns).field
    is_empty = jnp.all(field.coefficients == 0, 1) & np.array([x is None for x in field.known])
    kicks = (
        0 if point.diffusion is None else point.diffusion * jnp.sqrt(problem.schedule.duration())
    )
    return is_empty & (kicks > problem.state_units(point.levels))
