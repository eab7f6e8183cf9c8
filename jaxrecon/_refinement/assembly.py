"""From an optimum to the result that `refine` and `discover` return."""

from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.status import Check, Code, first_failure
from .._data.series import Series
from .._model.model import Model, with_field
from . import gauss_newton, levenberg_marquardt
from .derivative import Solution, Summary
from .fit import History, Outcome
from .gauss_newton import GaussNewton
from .levenberg_marquardt import LevenbergMarquardt
from .problem import Problem
from .result import Details, Estimates, Refinement
from .single_shooting import OPTAX_COLUMNS
from .statistics import uncertainty


class Settings(NamedTuple):
    """What is compiled in."""

    method: Any
    solver: diffrax.AbstractSolver
    noise: str
    max_steps: int
    history: bool
    single: bool  # one Series, not a list


def history_columns(method: Any) -> tuple[str, ...]:
    if isinstance(method, LevenbergMarquardt):
        return levenberg_marquardt.COLUMNS
    return gauss_newton.COLUMNS if isinstance(method, GaussNewton) else OPTAX_COLUMNS


def assemble(
    model: Model,
    runs: Series,
    problem: Problem,
    solution: Solution,
    summary: Summary,
    outcome: Array,
    kappa: Array,
    history: History,
    checks: list[Check],
    settings: Settings,
) -> Refinement:
    """The result, without its data."""
    line, field = problem.line, problem.field_at(solution.point.x)
    # With open gaps the states follow the data whatever the model is, and must not pass for a fit.
    adrift = first_failure(*checks).ok & (outcome == Outcome.GAPS_OPEN)
    began = first_failure(*checks).ok & (outcome != Outcome.NO_START) & ~adrift
    status = first_failure(
        *checks,
        Check(Code.NO_START, outcome == Outcome.NO_START),
        Check(Code.NO_SOLUTION, outcome == Outcome.GAPS_OPEN),
        Check(Code.STALLED, outcome == Outcome.STALLED),
        Check(Code.INFEASIBLE, problem.constraints.violated(solution.point.x)),
        Check(Code.NOT_CONVERGED, outcome != Outcome.CONVERGED),
    )
    known = uncertainty(problem, jnp.exp(solution.log_levels), summary)
    columns = jnp.arange(len(field.unknowns), dtype=jnp.int32)[problem.picked]
    errors = known.errors * problem.unit
    if problem.columns is not None:
        errors = jnp.zeros_like(field.unknowns).at[columns].set(errors)
    errors = with_field(model, field.with_unknowns(jnp.where(began, errors, jnp.nan)))
    is_relative = settings.noise == "relative" and line.sigma is None
    noise = known.noise * (problem.noise.slope if is_relative else 1)
    rms, r2 = line.scores(summary.states)
    trajectory = line.like_data(summary.states, runs)
    blank = lambda value: jnp.where(began, value, jnp.nan)
    own = lambda value: value[0] if settings.single else value
    start = jnp.where(began & problem.starts.free, summary.states[0], problem.starts.values)
    start = jnp.where(
        problem.starts.free, jnp.clip(start, problem.starts.lower, problem.starts.upper), start
    )
    return Refinement(
        model=with_field(model, field),
        initial_state=own(start),
        stderr=Estimates(errors.coefficients, errors.parameters, own(blank(known.start_errors))),
        trajectory=own(blank(trajectory)),
        rms=jnp.where(adrift, jnp.inf, blank(rms)),
        r2=jnp.where(adrift, -jnp.inf, blank(r2)),
        noise=blank(noise),
        kappa=blank(kappa),
        steps=history.count,
        status=status,
        data=[],
        _details=Details(
            uncertainty=known,
            unit=problem.unit,
            columns=columns,
            at_bound=_at_bound(solution.point.x, known.errors, problem.constraints),
            start_at_bound=_at_bound(solution.point.starts, known.start_errors, problem.starts).any(
                0
            ),
            noise_parts=known.noise * jnp.stack([problem.noise.constant, problem.noise.slope]),
            history=history,
            history_columns=history_columns(settings.method),
            solver=settings.solver,
            is_relative=is_relative,
        ),
    )


def _at_bound(values: Array, errors: Array, limits: Any) -> Array:
    """To within a negligible part of the error, since a step meets a bound only up to rounding."""
    room = jnp.minimum(values - limits.lower, limits.upper - values)
    return limits.free & (room <= 1e-3 * jnp.where(jnp.isfinite(errors), errors, 0))
