"""The compiled parts of discovery. Subsets are masks, so one compilation serves a whole search."""

import dataclasses
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import ratio, root
from .._base.status import Check, Code, Status, first_failure
from .._base.tracing import compiled, compiled_lightly
from .._data.experiments import timeline
from .._data.runs import anonymous, data_checks
from .._data.series import Series
from .._model.checks import definition_check, precision_check
from .._model.model import Model, field_of
from .._numerics.quadratic import Constraints
from .._refinement.assembly import Settings, assemble
from .._refinement.attempts import misfit
from .._refinement.derivative import Solution, Summary, solution_of
from .._refinement.fit import History, final_outcome
from .._refinement.levenberg_marquardt import LevenbergMarquardt, Plan, minimise
from .._refinement.problem import Problem, Starts, complete_starts, make_problem, narrowed
from .._refinement.result import Refinement
from .._refinement.shooting import Point, Stage, solve_step
from .._smoothing.points import window_checks
from .._smoothing.spline import smooth
from .._stages.verify import unexplained
from .._system.field import Field


class Sketch(NamedTuple):
    """What smoothing alone says about the data."""

    states: Float[Array, "m r n"]
    noise: Float[Array, " n"]
    slopes: Float[Array, " n"]  # their root mean square
    term_sizes: Float[Array, " terms"]  # root mean squares too
    term_spreads: Float[Array, " terms"]


class Fitted(NamedTuple):
    solution: Solution
    summary: Summary
    misfit: Float[Array, ""]  # minus twice the log likelihood
    # The quadratic model in x, without the prior.
    hessian: Float[Array, "x x"]
    gradient: Float[Array, " x"]
    autocorrelation: Float[Array, " n"]
    outcome: Int[Array, ""]
    kappa: Float[Array, ""]
    steps: Int[Array, ""]
    work: Int[Array, ""]


def prepare(
    model: Model,
    runs: Series,
    constraints: Constraints,
    *,
    noise: str,
    solver: diffrax.AbstractSolver,
) -> tuple[Problem, Sketch, Status]:
    problem = _problem(field_of(model), anonymous(runs), constraints, noise=noise, solver=solver)
    states, slopes, levels = smooth(anonymous(runs), problem.line.ts)
    sketch = _sketch(problem, states, slopes, levels)
    return problem, sketch, _check(model, runs, problem, states)


@compiled_lightly
def _problem(
    field: Field,
    runs: Series,
    constraints: Constraints,
    *,
    noise: str,
    solver: diffrax.AbstractSolver,
) -> Problem:
    line = timeline(runs)
    shape, size = line.ys.shape[1:], line.ys.shape[2]
    given = Starts(
        jnp.full(shape, jnp.nan),
        jnp.ones(shape, bool),
        *jnp.array([[-jnp.inf] * size, [jnp.inf] * size]),
    )
    return make_problem(field, line, complete_starts(line, given)[0], constraints, noise, solver)


@compiled_lightly
def _sketch(problem: Problem, states: Array, slopes: Array, noise: Array) -> Sketch:
    line = problem.line
    real = (line.intervals.length > 0).astype(states.dtype)
    terms, _ = problem.field.parts(
        line.intervals.start, jnp.moveaxis(states, -1, 0), line.intervals.inputs
    )
    unit = jnp.abs(terms).max((1, 2))
    terms = ratio(terms, unit[:, None, None])
    mean = lambda values: jnp.sum(values * real, (1, 2)) / real.sum()
    spreads = root(mean((terms - mean(terms)[:, None, None]) ** 2))
    return Sketch(states, noise, line.rms(slopes), unit * root(mean(terms**2)), unit * spreads)


@compiled_lightly
def _check(model: Model, runs: Series, problem: Problem, states: Array) -> Status:
    intervals, count = problem.line.intervals, problem.line.ts.size
    where = (
        intervals.start.ravel(),
        states.reshape(count, -1).T,
        intervals.inputs.reshape(-1, count),
    )
    return first_failure(
        *data_checks(runs),
        Check(Code.NOT_MEASURED, ~problem.line.measured.any(0).all(0), model.names),
        *window_checks(runs),
        definition_check(model, *where),
        precision_check(model, runs),
    )


@compiled
def fit(
    problem: Problem,
    free: Bool[Array, " x"],
    columns: Int[Array, " c"] | None,
    point: Point,
    stage: Stage,
    plan: Plan,
) -> Fitted:
    """Fit the `free` unknowns. With `columns`, the arrays over x hold only those."""
    problem = narrowed(restricted(problem, free), columns)
    found, history = minimise(
        problem, point._replace(x=problem.feasible(point.x)), stage, plan, History.empty(0, 0)
    )
    solution, summary = solution_of(found)
    newton, precision = solve_step(problem, found.point, found.at.normal, 0.0, 0.0), plan.prior**2
    sigma = found.stage.levels * problem.noise.shape
    value = jnp.where(problem.constraints.violated(found.point.x), jnp.inf, misfit(problem, found))
    return Fitted(
        solution,
        summary,
        value,
        newton.hessian - jnp.diag(precision),
        newton.gradient - precision * found.point.x,
        problem.line.autocorrelation((summary.states - problem.line.ys) / sigma),
        final_outcome(found),
        found.kappa,
        history.count,
        found.work,
    )


@compiled_lightly
def finish(
    model: Model,
    runs: Series,
    problem: Problem,
    free: Array,
    columns: Array | None,
    fitted: Fitted,
    smoother_noise: Array,
    *,
    noise: str,
    single: bool,
) -> tuple[Refinement, Bool[Array, " n"]]:
    """The fit with its statistics, and which components it does not explain."""
    problem, line = narrowed(restricted(problem, free), columns), problem.line
    settings = Settings(LevenbergMarquardt(), problem.solver, noise, 0, False, single)
    history = History.empty(0, 0)._replace(count=fitted.steps)
    optimum = fitted.solution, fitted.summary, fitted.outcome, fitted.kappa, history
    result = assemble(model, runs, problem, *optimum, [], settings)
    return result, unexplained(line, fitted.summary.states, smoother_noise, 0.1)


def restricted(problem: Problem, free: Bool[Array, " x"]) -> Problem:
    return dataclasses.replace(problem, constraints=problem.constraints.restricted(free))
