"""Everything in a `Refinement` that is computed from a fit."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arrays import ratio
from .._base.status import Check, Code, first_failure
from .._formulations.marginal import given_start
from .._formulations.mixed.laplace import rebate
from .._model.model import Model, structure_of, with_field
from .._numerics.objective import Outcome
from .._numerics.quadratic import null_projector
from .._optimise.fit import Fit
from .._problem.audit import has_wrong_derivative, strays
from .._problem.comparison import Comparison, by_chance
from .._problem.initial_state import InitialState
from .._problem.layout import Unknowns
from .._problem.noise import Growth
from .._problem.posing import first_of
from .._problem.problem import Problem
from .._problem.verdict import Verdict
from .conclusion import concluded, first_sensitivities, from_steady_states
from .details import Details
from .dispersion import NUMERICAL, is_beyond_rounding
from .intervals import estimates
from .population import mixture_of, population_uncertainty
from .track import track_of
from .uncertainty import Uncertainty, propagated, uncertainty

# An unknown is on its bound within this share of its error, since a step meets it only roughly.
_NEGLIGIBLE = 1e-3
# From this autocorrelation on, error bars would be a tenth too small.
_LEAST_AUTOCORRELATION = 0.1


def summarise(
    model: Model,
    problem: Problem,
    fit: Fit,
    checks: Sequence[Check] = (),
    verdicts: Sequence[Check] = (),
    *,
    columns: tuple[str, ...],
    single: bool,
    history_columns: tuple[str, ...],
) -> dict[str, Any]:
    """The computed fields of a `Refinement`. If `single`, they have no axis of runs.

    If one of the `checks` failed, the fit has no numbers. The `verdicts` only change its status.
    """
    has_exact_spreads = bool(problem.system.spreads)  # their sizes are among the parameters
    problem, fit = concluded(problem, fit)
    layout, noise, experiments = problem.layout, problem.noise, problem.experiments
    (unknowns, states, levels, diffusion, _), comparison = fit.point, problem.compare(fit.point)
    no_start = Check(Code.NO_START, fit.outcome == Outcome.NO_START)
    # With open gaps the states follow the data whatever the model is, and must not pass for a fit.
    no_solution = Check(Code.NO_SOLUTION, fit.outcome == Outcome.GAPS_OPEN)
    usable = first_failure(*checks, no_start, no_solution).ok
    adrift = first_failure(*checks).ok & no_solution.failed
    if any(own.is_positive for own in noise.distributions):
        unreached = first_of(Code.IMPOSSIBLE_FIT, noise.unreached(comparison), experiments, columns)
        verdicts = [*verdicts, unreached]
    verdict = Verdict.at(problem, fit.point)
    poor = verdict.poor()
    faults = (
        *checks,
        no_start,
        no_solution,
        *verdicts,
        *_audit(problem, fit),
        Check(Code.STALLED, fit.outcome == Outcome.STALLED),
        Check(Code.INFEASIBLE, layout.violated(unknowns)),
        Check(Code.NOT_CONVERGED, ~fit.converged),
    )
    status = first_failure(*faults, *verdict.comparison.verdicts(poor, columns))
    blank = lambda value: jnp.where(usable, value, jnp.nan)
    own = lambda value: value[0] if single else value

    system = problem.system_at(unknowns)
    slopes = layout.slopes(unknowns)
    random = structure_of(model).random
    known = (population_uncertainty if random else uncertainty)(problem, fit)
    mixture = jax.tree.map(blank, mixture_of(problem, fit, known, random)) if random else None
    run_errors = _per_run_errors(problem, fit, known)
    if has_exact_spreads:
        known = known._replace(levels=levels)
    if problem.steady_states:
        system, known = from_steady_states(problem, fit, known)
    errors = layout.spread_over(
        jnp.zeros_like(system.field.unknowns), known.errors.shared * abs(slopes)
    )
    initial = jnp.where(layout.per_run.free & usable, states[0], system.initial_state)
    initial, size = layout.per_run.clip(initial), len(model.names)
    is_log = np.array([problem.logarithmic])
    natural = jnp.where(is_log, jnp.exp(jnp.where(is_log, initial, 0)), initial)
    run_errors *= jnp.where(is_log, natural, 1)
    by_formula = False if system.by_formula is None else system.by_formula[:, :size]
    spreads, standardised = noise.spreads(known.levels), noise.standardised(comparison, levels)
    log_likelihood = blank(_log_likelihood(problem, fit))
    track, whitened = None, standardised
    if problem.diffusing:
        diffusion = blank(
            diffusion * jnp.nanmax(known.levels / levels)
        )  # corrected as the noise is
        track, whitened = track_of(problem, fit, diffusion), fit.filtered.innovations
    model = with_field(model, system.field)
    per_run = estimates(model, errors, natural, single).parameters
    per_run = {name: per_run[name] for name in structure_of(model).per_run}
    return {
        "model": dataclasses.replace(model, parameters=model.parameters | per_run),
        "initial_state": own(initial[:, :size]),
        "stderr": estimates(model, blank(errors), blank(run_errors), single),
        "trajectory": own(blank(experiments.by_row(states, system.sources)[..., :size])),
        "rms": jnp.where(adrift, jnp.inf, blank(comparison.rms())),
        "r2": jnp.where(adrift, -jnp.inf, blank(comparison.r2())),
        "noise": blank(spreads * jnp.where(np.array(noise.relative), noise.growth.slope, 1)),
        "log_likelihood": log_likelihood,
        "aic": 2 * (_fitted_count(problem) - log_likelihood),
        "kappa": blank(fit.kappa),
        "steps": fit.history.steps,
        "status": status,
        "_details": Details(
            uncertainty=known,
            slopes=slopes,
            places=jnp.arange(len(errors), dtype=jnp.int32)[layout.places],
            initial=InitialState(
                jnp.where(by_formula, jnp.nan, initial[:, :size]), layout.per_run, layout.run_prior
            ),
            at_bound=_at_bound(problem, unknowns, known.errors),
            fitted=blank(experiments.like_data(comparison.predicted)),
            standardised=blank(
                experiments.like_data(
                    jnp.where(problem.measurements.measured, standardised, jnp.nan)
                )
            ),
            least_scatter=_least_scatter(problem, levels),
            is_beyond_rounding=is_beyond_rounding(problem, comparison),
            poor=poor,
            is_optimum=first_failure(*faults).ok,
            autocorrelation=_autocorrelation(problem, comparison, whitened),
            spread=Growth(spreads * noise.growth.constant, spreads * noise.growth.slope),
            run_factors=_run_factors(problem),
            ends=fit.ends,
            track=track,
            mixture=mixture,
            history=fit.history,
            history_columns=history_columns,
            relative=noise.relative,
        ),
    }


def _audit(problem: Problem, fit: Fit) -> list[Check]:
    """Return the checks of the fit's derivatives and, unless it was cut short, of its solution."""
    checks = [Check(Code.WRONG_DERIVATIVE, has_wrong_derivative(problem, fit.point))]
    if problem.diffusing:  # its states are not meant to be a solution
        return checks
    failed = strays(problem, fit.point, fit.has_ended) if fit.audit is None else fit.audit.strays
    return [*checks, Check(Code.INACCURATE, failed)]


def _log_likelihood(problem: Problem, fit: Fit) -> Float[Array, ""]:
    """A given `sigma` is believed, though least squares may have rescaled it."""
    noise, data, levels = problem.noise, problem.measurements, fit.point.levels
    if problem.diffusing:
        return (given_start(fit.slack, fit.normal) - fit.objective) / 2
    if problem.system.effects:
        return -(fit.objective + rebate(problem, levels)) / 2
    if data.sigma is None:
        return -problem.objective(fit.costs, levels) / 2
    costs = problem.relevelled(fit.costs, fit.point, noise.levels)
    return -noise.minus_twice_log_likelihood(data, costs, noise.levels) / 2


def _fitted_count(problem: Problem) -> Float[Array, ""]:
    """Return how many numbers were fitted: the unknowns that no equality fixes, and the noise."""
    constraints, data = problem.layout.constraints, problem.measurements
    fixed = len(problem.scale) - problem.system.effect_count
    count = constraints.free.sum(dtype=data.ys.dtype) + problem.layout.per_run.free[:, :fixed].sum()
    if len(constraints.targets):
        along, _ = null_projector(constraints.equalities * constraints.free[None])
        count -= jnp.round(len(along) - jnp.trace(along))
    levels = jnp.sum((data.counts > 0) & ~np.array(problem.noise.held))
    return (
        count
        + sum(problem.diffusing)
        + sum(problem.noise.combined)
        + sum(problem.noise.per_run) * (data.ys.shape[1] - 1)
        + (data.sigma is None) * jnp.where(problem.noise.pooled, 1, levels)
    )


def _per_run_errors(problem: Problem, fit: Fit, known: Uncertainty) -> Float[Array, "r n"]:
    """Return those of the per-run unknowns, and of the initial values that follow from others."""
    is_derived = problem.system.by_formula
    if problem.steady_states:
        is_derived = (np.arange(len(problem.scale)) < problem.moving)[None]
    if is_derived is None:
        return known.errors.per_run
    by_run, by_shared = (x[:, None] for x in first_sensitivities(problem, fit))
    each = jax.vmap(propagated, (None, 0, 0, 0))(known, jnp.arange(len(by_run)), by_shared, by_run)
    return jnp.where(is_derived, each.error[:, 0], known.errors.per_run)


def _run_factors(problem: Problem) -> Float[Array, "r c"]:
    """The shape of noise that neither `sigma` nor the signal sets."""
    noise = problem.noise
    is_own = (noise.growth.slope == 0) & (problem.measurements.sigma is None)
    return jnp.where(is_own[None], noise.shape[0], 1)


def _least_scatter(problem: Problem, levels: Float[Array, " c"]) -> Float[Array, " c"]:
    """Return that of the standardised residuals: no outlier lies within noise that is known."""
    noise = problem.noise
    if problem.measurements.sigma is not None:
        return noise.levels / levels
    is_count = np.array([own.is_count for own in noise.distributions])
    return jnp.where(is_count, 1, NUMERICAL * ratio(noise.floor, levels))


def _autocorrelation(
    problem: Problem, comparison: Comparison, standardised: Float[Array, "m r c"]
) -> Float[Array, " c"]:
    """Return it where it is beyond chance, and large enough to matter to the error bars."""
    found = comparison.autocorrelation(standardised)
    least = jnp.maximum(by_chance(problem.measurements.counts), _LEAST_AUTOCORRELATION)
    is_real = is_beyond_rounding(problem, comparison)
    return jnp.where((found > least) & is_real, found, 0)


def _at_bound(problem: Problem, unknowns: Unknowns, errors: Unknowns) -> Unknowns:
    def is_at(room: Array, free: Array, error: Array) -> Bool[Array, "..."]:
        return free & (room <= _NEGLIGIBLE * jnp.where(jnp.isfinite(error), error, 0))

    shared, box = problem.layout.constraints, problem.layout.per_run
    room = Unknowns(
        jnp.minimum(unknowns.shared - shared.lower, shared.upper - unknowns.shared),
        jnp.minimum(*box.room(unknowns.per_run)),
    )
    return jax.tree.map(is_at, room, Unknowns(shared.free, box.free), errors)
