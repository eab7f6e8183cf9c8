"""Everything in a `Refinement` that is computed from a fit."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.status import Check, Code, first_failure
from .._model.model import Model, by_name, with_field
from .._optimise.fit import Fit, Outcome
from .._problem.comparison import by_chance
from .._problem.layout import Unknowns
from .._problem.noise import Growth
from .._problem.problem import Problem
from .refinement import Details, Estimates
from .uncertainty import uncertainty

_NEGLIGIBLE = 1e-3  # of an unknown's error: a step meets a bound only up to rounding
_LEAST_AUTOCORRELATION = 0.1  # at which error bars are a tenth too small
_NUMERICAL = 10  # empirical: times the noise floor, below which residuals are the integrator's


def summarise(
    model: Model,
    problem: Problem,
    fit: Fit,
    checks: Sequence[Check] = (),
    verdicts: Sequence[Check] = (),
    *,
    single: bool,
    history_columns: tuple[str, ...],
) -> dict[str, Any]:
    """The fields of a `Refinement` but its `data`. If `single`, they have no axis of runs.

    If one of the `checks` failed, the fit has no numbers. The `verdicts` only change its status.
    """
    layout, unknowns, states = problem.layout, fit.point.unknowns, fit.point.states
    no_start = Check(Code.NO_START, fit.outcome == Outcome.NO_START)
    # With open gaps the states follow the data whatever the model is, and must not pass for a fit.
    no_solution = Check(Code.NO_SOLUTION, fit.outcome == Outcome.GAPS_OPEN)
    usable = first_failure(*checks, no_start, no_solution).ok
    adrift = first_failure(*checks).ok & no_solution.failed
    status = first_failure(
        *checks,
        no_start,
        no_solution,
        *verdicts,
        Check(Code.STALLED, fit.outcome == Outcome.STALLED),
        Check(Code.INFEASIBLE, layout.constraints.violated(unknowns.shared)),
        Check(Code.NOT_CONVERGED, ~fit.converged),
    )
    blank = lambda value: jnp.where(usable, value, jnp.nan)
    own = lambda value: value[0] if single else value

    field, comparison = problem.system_at(unknowns).field, problem.compare(states)
    known, slopes, noise = uncertainty(problem, fit), layout.slopes(unknowns), problem.noise
    errors = layout.spread_over(jnp.zeros_like(field.unknowns), known.errors.shared * abs(slopes))
    initial = jnp.where(usable & layout.per_run.free, states[0], problem.system.initial_state)
    spreads = known.levels / noise.unit
    return {
        "model": with_field(model, field),
        "initial_state": own(layout.per_run.clip(initial)),
        "stderr": Estimates(*by_name(model, blank(errors)), own(blank(known.errors.per_run))),
        "trajectory": own(blank(problem.experiments.like_data(states))),
        "rms": jnp.where(adrift, jnp.inf, blank(comparison.rms())),
        "r2": jnp.where(adrift, -jnp.inf, blank(comparison.r2())),
        "noise": blank(spreads * (noise.growth.slope if noise.is_relative else 1)),
        "kappa": blank(fit.kappa),
        "steps": fit.history.steps,
        "status": status,
        "_details": Details(
            uncertainty=known,
            slopes=slopes,
            places=jnp.arange(len(field.unknowns), dtype=jnp.int32)[layout.places],
            at_bound=_at_bound(problem, unknowns, known.errors),
            poor=comparison.poor(),
            autocorrelation=_autocorrelation(problem, fit),
            spread=Growth(spreads * noise.growth.constant, spreads * noise.growth.slope),
            history=fit.history,
            history_columns=history_columns,
            distribution=noise.distribution,
            is_relative=noise.is_relative,
            solver=problem.solver,
        ),
    }


def _autocorrelation(problem: Problem, fit: Fit) -> Float[Array, " c"]:
    """Where it is beyond chance, and large enough to matter to the error bars."""
    comparison, levels = problem.compare(fit.point.states), fit.point.levels
    found = comparison.autocorrelation(problem.noise.working(comparison, levels).deviations)
    least = jnp.maximum(by_chance(problem.measurements.counts), _LEAST_AUTOCORRELATION)
    return jnp.where(
        (found > least) & (comparison.errors() > _NUMERICAL * problem.noise.floor), found, 0
    )


def _at_bound(problem: Problem, unknowns: Unknowns, errors: Unknowns) -> Unknowns:
    def is_at(room: Array, free: Array, error: Array) -> Bool[Array, "..."]:
        return free & (room <= _NEGLIGIBLE * jnp.where(jnp.isfinite(error), error, 0))

    shared, box = problem.layout.constraints, problem.layout.per_run
    room = Unknowns(
        jnp.minimum(unknowns.shared - shared.lower, shared.upper - unknowns.shared),
        jnp.minimum(*box.room(unknowns.per_run)),
    )
    return jax.tree.map(is_at, room, Unknowns(shared.free, box.free), errors)
