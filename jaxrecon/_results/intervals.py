"""Confidence intervals in the user's units: from the linearised errors, or from profiles."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arrays import is_traced, namespace, ratio, safe_sqrt
from .._compile.tracing import compiled_lightly
from .._data.series import Series
from .._model.model import Model, structure_of, up_to_date
from .._model.structure import Knowledge
from .._optimise.continuation import LevenbergMarquardt
from .._optimise.driver import optimise
from .._optimise.fit import Fit
from .._optimise.runner import Allowance
from .._optimise.stages import Need
from .._problem.layout import Box, Unknowns
from .._problem.posing import Task, pose
from .._problem.problem import Problem
from .conclusion import concluded
from .derived import profile_ends
from .details import Details, Estimates
from .population import population_thresholds
from .profile import walk
from .quantities import Derived, Quantity
from .track import diffusion_end
from .uncertainty import degrees_of_freedom, profile_thresholds, quantile

# A fall in the objective beyond this is more than the error of a fit.
_BETTER = 0.05


class Profile(NamedTuple):
    """The profile likelihood of one unknown, from `Refinement.profile`.

    Attributes:
        values: At which the unknown was held, rising. Under a trace they are padded with NaN.
        rise: Of −2 log likelihood above its optimum at each of them, with any prior.
        threshold: The rise at the ends of the interval.
        lower: The lower end of the interval. It is NaN if the fits failed on the way there.
        upper: Its upper end.
    """

    values: Float[Array, " points"]
    rise: Float[Array, " points"]
    threshold: Float[Array, ""]
    lower: Float[Array, ""]
    upper: Float[Array, ""]


def estimates(
    model: Model, shared: Float[Array, " unknowns"], per_run: Float[Array, "r n"], single: bool
) -> Estimates:
    """From a value for each of the model's `unknowns`, and for each state of each run."""
    structure, split = structure_of(model), model.coefficients.size
    own = per_run[0] if single else per_run
    parameters = dict(zip(structure.shared, shared[split:]))
    parameters |= {name: own[..., k] for k, name in enumerate(structure.per_run, len(model.names))}
    coefficients = shared[:split].reshape(model.coefficients.shape)
    return Estimates(coefficients, dict(sorted(parameters.items())), own[..., : len(model.names)])


def linearised(
    model: Model, details: Details, task: Task, values: Estimates, errors: Estimates, level: float
) -> tuple[Estimates, Estimates]:
    """So many errors to either side as Student's t says, in the logarithm where that was fitted.

    The interval of an unknown is no wider than that of its prior, and ends at its bounds.
    """
    xp, structure = namespace(values, errors, details, level), structure_of(model)
    knowledge, single = structure.knowing(task.knowledge).knowledge, values.initial_state.ndim == 1
    shared, per_run = (quantile(level, x) for x in degrees_of_freedom(details.uncertainty))
    is_at = np.arange(len(structure.unknowns))[:, None] == details.places[None]
    factors = estimates(model, xp.where(is_at, shared[None], 0).sum(1), per_run, single)
    half = jax.tree.map(lambda error, factor: error * factor, errors, factors)
    with np.errstate(all="ignore"):
        halves = half.parameters | {
            x: half.parameters[x] / values.parameters[x] for x in structure.logs
        }
    normal = quantile(level, xp.full((), np.inf, shared.dtype))
    halves |= {x: xp.minimum(halves[x], normal * spread) for x, _, spread in knowledge.priors}
    half = half._replace(parameters=halves)

    def end(side: int) -> Estimates:
        found = jax.tree.map(lambda value, half: value + side * half, values, half)
        with np.errstate(all="ignore"):
            logs = {x: values.parameters[x] * xp.exp(side * halves[x]) for x in structure.logs}
        found = found._replace(parameters=found.parameters | logs)
        inner, outer = (xp.maximum, xp.minimum) if side < 0 else (xp.minimum, xp.maximum)
        # A held value may lie beyond its bound.
        within = lambda end, value, bound: inner(end, outer(bound.astype(end.dtype), value))
        bounds = _bounds(model, knowledge, details.initial.box, side, single)
        found = jax.tree.map(within, found, values, bounds)
        if details.mixture is not None:
            spread, correlation = details.mixture.ends(side * normal)
            return found._replace(spread=spread, correlation=correlation)
        if details.track is None:
            return found
        diffusion = diffusion_end(details.track, side * normal)
        return found._replace(process_noise=diffusion[: len(model.names)])

    return end(-1), end(1)


def _bounds(model: Model, knowledge: Knowledge, box: Box, side: int, single: bool) -> Estimates:
    """The lower bounds if `side` is −1, and else the upper ones, in the user's units."""
    structure, xp, none = structure_of(model), namespace(box), side * np.inf
    given = {name: pair[side > 0] for name, *pair in knowledge.bounds}
    given = {name: limit for name, limit in given.items() if limit is not None}
    shared = np.full(len(structure.unknowns), none)
    for name in given.keys() - {*structure.per_run}:
        shared[structure.position(name)] = given[name]
    limits = box.lower if side < 0 else box.upper
    per_run = xp.broadcast_to(none if limits is None else limits, box.free.shape)
    found = estimates(model, shared, per_run, single)  # pyright: ignore
    # The box has the logarithm of a per-run parameter, if that is fitted.
    own = {x: np.full(found.parameters[x].shape, given.get(x, none)) for x in structure.per_run}
    return found._replace(parameters=found.parameters | own)  # pyright: ignore


def place_of(name: str, model: Model, details: Details, run: int) -> Bool[Array, " all"]:
    """Which of the shared and the per-run unknowns has this name."""
    structure, (runs, size) = structure_of(model), details.initial.box.free.shape
    states = [f"{x}(0)" for x in model.names] + list(structure.per_run)
    per_run = np.zeros((runs, size), bool)
    if name in states:
        per_run[run, states.index(name)] = True
    position = -1 if per_run.any() else structure.position(name)
    return namespace(details).append(details.places == position, per_run)


def is_profiled(details: Details) -> Unknowns:
    """Return which unknowns have a profile. In a population, those of single runs have none."""
    shared, per_run = details.uncertainty.errors
    return Unknowns(shared != 0, (per_run != 0) & (details.mixture is None))


def profiles(
    model: Model,
    items: Sequence[Series],
    details: Details,
    task: Task,
    level: float,
    wanted: Bool[Array, " all"] | bool,
) -> Profile:
    """Of the shared unknowns and then of the per-run ones, on a leading axis.

    Those that are not `wanted`, or were held, have NaN.
    """
    problem, fit, errors, threshold = _at_optimum(model, items, details, task, level, wanted)
    is_single = None if is_traced(fit) else bool(fit.is_single)
    walks = walk(problem, fit, errors, threshold, is_single=is_single)
    if not is_traced(walks):
        asked = np.asarray(wanted) & np.append(*is_profiled(details))
        asked &= details.uncertainty.dof > 0
        _warn(np.asarray(walks.rises), np.isnan(walks.ends).any(1) & asked)
    return _in_units(problem, fit.point.unknowns, walks, threshold)


def profiled(
    quantity: Quantity,
    linear: Derived,
    items: Sequence[Series],
    model: Model,
    details: Details,
    task: Task,
    run: int,
    level: float,
) -> Derived:
    """Return the quantity with the ends of its profile in place of the linear ones."""
    if linear.value.size != 1:
        raise ValueError(f"A profile is of one number, not of the shape {linear.value.shape}.")
    if details.mixture is not None and quantity.is_of_a_run:
        raise ValueError(
            "In a population, a quantity of a single run has no profile. Take its linear interval, "
            "or that of the fit's `sample`."
        )
    start = _at_optimum(model, items, details, task, level, details.is_optimum)
    is_single = None if is_traced(start) else bool(start[1].is_single)
    ends, rises = profile_ends(quantity, *start, run, linear.stderr.reshape(()), is_single)
    if not is_traced(ends):
        _warn(np.asarray(rises), np.isnan(ends) & (details.uncertainty.dof > 0))
    lower, upper = (end.reshape(linear.value.shape) for end in ends)
    return linear._replace(lower=lower, upper=upper)


def posed_again(model: Model, items: Sequence[Series], details: Details, task: Task) -> Problem:
    """Return the problem of a fit, with its optimum for the start."""
    initial = details.initial
    if task.setting.steady_states:  # its values are those, and not where their search began
        initial = initial._replace(values=np.full(initial.values.shape, np.nan))
    problem = pose(up_to_date(model), items, initial, task).problem
    states = details.with_effects(problem.system.initial_state)
    return dataclasses.replace(
        problem, system=dataclasses.replace(problem.system, initial_state=states)
    )


def _at_optimum(
    model: Model, items: Sequence[Series], details: Details, task: Task, level: float, wanted: Any
) -> tuple[Problem, Fit, Array, Array]:
    """Return the problem and its fit, and the errors and the thresholds of the unknowns."""
    problem = _weighted(posed_again(model, items, details, task), details)
    # The states at all knots are not kept. The code that `refine` compiled finds them again.
    method = LevenbergMarquardt()
    allowance = Allowance(np.int32(method.traits.usual_steps))  # pyright: ignore
    allowance = allowance.without(method, Need.WIDE, Need.DOUBTFUL)
    fit = optimise(problem, allowance, method)
    return *_frozen(problem, fit), *_plan(problem, fit, details, fit.converged & wanted, level)


def with_profiles(
    model: Model, details: Details, usual: Estimates, ends: Float[Array, " all"], single: bool
) -> Estimates:
    """The `usual` ends, but these for every unknown that was fitted, if the noise is known."""
    errors, count = details.uncertainty.errors, len(details.places)
    spread = lambda x: (
        jnp.zeros(len(structure_of(model).unknowns), x.dtype).at[details.places].set(x)
    )
    found = estimates(
        model, spread(ends[:count]), ends[count:].reshape(errors.per_run.shape), single
    )
    shared, per_run = (x & (details.uncertainty.dof > 0) for x in is_profiled(details))
    fitted = estimates(model, spread(shared), per_run, single)
    kept = jax.tree.map(jnp.where, fitted[:3], found[:3], usual[:3])
    usual, structure = usual._replace(**dict(zip(Estimates._fields, kept))), structure_of(model)
    if usual.spread is None:
        return usual
    # A later one of the correlated effects has only a part of its variance for an unknown.
    places = {
        x: structure.position(f"variance({x})")
        for x in structure.random
        if x not in structure.correlated[1:]
    }
    own = lambda x, k: jnp.where(shared[k], safe_sqrt(ends[k]), usual.spread[x])  # pyright: ignore
    return usual._replace(spread=usual.spread | {x: own(x, k) for x, k in places.items()})


@compiled_lightly
def _weighted(problem: Problem, details: Details) -> Problem:
    """Return the problem with the weights that the fit ended with."""
    noise, (constant, slope) = problem.noise, details.spread
    fitted, offset = problem.experiments.at_knots(details.fitted), ratio(constant, slope, 1.0)
    if problem.system.spreads:
        return problem
    grown = noise.growing(problem.measurements, fitted, offset)
    shape = jnp.where(slope[None, None] > 0, grown.shape, noise.shape * details.run_factors[None])
    return dataclasses.replace(problem, noise=dataclasses.replace(noise, shape=shape))


@compiled_lightly
def _frozen(problem: Problem, fit: Fit) -> tuple[Problem, Fit]:
    """With the weights that the fit ended with, and with a given `sigma` believed."""
    problem = fit.settle(problem)
    noise = problem.noise.frozen()
    if problem.system.effects:  # whose fit has the growth of the noise among its unknowns
        noise = dataclasses.replace(problem.noise, per_run=noise.per_run)
    if problem.measurements.sigma is None or problem.is_marginal:  # which believes it anyway
        return dataclasses.replace(problem, noise=noise), fit
    noise = dataclasses.replace(noise, held=(True,) * len(noise.held), is_absolute=True)
    problem = dataclasses.replace(problem, noise=noise)
    point = fit.point._replace(levels=noise.levels)
    objective = problem.objective(
        problem.relevelled(fit.costs, fit.point, noise.levels), noise.levels
    )
    return problem, fit._replace(point=point, objective=objective)


@compiled_lightly
def _plan(
    problem: Problem, fit: Fit, details: Details, wanted: Array, level: Array
) -> tuple[Array, Array]:
    """The errors that set the first steps, and the threshold of each unknown."""
    problem, fit, details = jax.lax.stop_gradient((fit.settle(problem), fit, details))
    known, slopes = details.uncertainty, problem.layout.slopes(problem.start().unknowns)
    errors = jnp.append(known.errors.shared * abs(details.slopes / slopes), known.errors.per_run)
    problem, fit = concluded(problem, fit)
    errors = jnp.where(wanted & (known.dof > 0) & jnp.append(*is_profiled(details)), errors, 0)
    if details.mixture is not None:
        return errors, population_thresholds(known, level)
    return errors, profile_thresholds(problem, fit, level)


@compiled_lightly
def _in_units(problem: Problem, centre: Unknowns, walks: Any, thresholds: Array) -> Profile:
    count, layout = len(centre.shared), problem.layout
    is_log = np.tile(problem.logarithmic, len(centre.per_run))

    def natural(x: Float[Array, " all"]) -> Float[Array, " all"]:
        # The slope of an infinite end is zero, and must not become NaN.
        x = jnp.where(jnp.isfinite(x), x, jax.lax.stop_gradient(x))
        own = jnp.where(is_log, jnp.exp(jnp.where(is_log, x[count:], 0)), x[count:])
        return jnp.append(layout.values(x[:count]), own)

    middle = jax.lax.stop_gradient(jnp.append(*centre))[:, None]
    values = jnp.concatenate([middle, walks.values.reshape(len(middle), -1)], 1)
    rises = jnp.concatenate([0 * middle, walks.rises.reshape(len(middle), -1)], 1)
    order = jnp.argsort(values, axis=1)
    values, rises = (jnp.take_along_axis(x, order, 1) for x in (values, rises))
    each = jax.vmap(natural, 1, 1)
    return Profile(jax.lax.stop_gradient(each(values)), rises, thresholds, *each(walks.ends).T)


def _warn(rises: np.ndarray, failed: np.ndarray) -> None:
    if np.any(rises < -_BETTER):
        message = (
            f"A profile passed a better optimum than the fit's, by {-np.nanmin(rises) / 2:.3g} in "
            "the log likelihood, so the intervals are too wide. Refine again with `restarts`."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    if failed.any():
        message = "The fits along a profile did not converge. The end that it lacks is NaN."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
