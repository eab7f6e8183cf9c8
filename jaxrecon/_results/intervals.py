"""Confidence intervals in the user's units: from the linearised errors, or from profiles."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arrays import is_traced, namespace, ratio
from .._base.tracing import compiled_lightly
from .._data.series import Series
from .._model.model import Model, structure_of, up_to_date
from .._optimise.driver import optimise
from .._optimise.fit import Fit
from .._optimise.levenberg_marquardt import Finishing, LevenbergMarquardt
from .._optimise.stiffness import sparingly
from .._problem.layout import Unknowns
from .._problem.posing import Task, pose
from .._problem.problem import Problem
from .details import Details, Estimates
from .profile import walk
from .uncertainty import quantile

_BETTER = 0.05  # a fall in the objective that is more than the error of a fit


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
    model: Model, values: Estimates, errors: Estimates, factor: Any
) -> tuple[Estimates, Estimates]:
    """So many errors to either side, in the logarithm where that was fitted. It takes a batch."""
    xp = namespace(values, errors, factor)
    trailing = lambda error: tuple(range(factor.ndim, error.ndim))
    half = jax.tree.map(lambda x: x * xp.expand_dims(factor, trailing(x)), errors)

    def end(sign: int) -> Estimates:
        found = jax.tree.map(lambda value, half: value + sign * half, values, half)
        with np.errstate(all="ignore"):
            logs = {
                name: values.parameters[name]
                * xp.exp(sign * half.parameters[name] / values.parameters[name])
                for name in structure_of(model).logs
            }
        return found._replace(parameters=found.parameters | logs)

    return end(-1), end(1)


def place_of(name: str, model: Model, details: Details, run: int) -> Bool[Array, " all"]:
    """Which of the shared and the per-run unknowns has this name."""
    structure, (runs, size) = structure_of(model), details.initial.box.free.shape
    states = [f"{x}(0)" for x in model.names] + list(structure.per_run)
    per_run = np.zeros((runs, size), bool)
    if name in states:
        per_run[run, states.index(name)] = True
    position = -1 if per_run.any() else structure.position(name)
    return namespace(details).append(details.places == position, per_run)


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
    posed = pose(up_to_date(model), items, details.initial, task)
    posed = posed._replace(problem=_weighted(posed.problem, details))
    # The states at all knots are not kept. The code that `refine` compiled finds them again.
    usual = LevenbergMarquardt()
    method = usual if task.setting.study is None else Finishing(usual.tolerance)
    options = {"method": method, "history_steps": 0, "restarts": 0}
    fit = sparingly(lambda x: optimise(x, np.int32(method.traits.usual_steps), **options), posed)
    problem, fit = _frozen(posed.problem, fit)
    errors, threshold = _plan(problem, details, fit.converged & wanted, level)
    walks = walk(problem, fit, errors, threshold)
    if not is_traced(walks):
        asked = np.asarray(wanted) & (np.append(*details.uncertainty.errors) != 0)
        _warn(np.asarray(walks.rises), np.isnan(walks.ends).any(1) & asked)
    return _in_units(problem, fit.point.unknowns, walks, threshold)


def with_profiles(
    model: Model, details: Details, usual: Estimates, ends: Float[Array, " all"], single: bool
) -> Estimates:
    """The `usual` ends, but these for every unknown that was fitted."""
    errors, count = details.uncertainty.errors, len(details.places)
    spread = lambda x: (
        jnp.zeros(len(structure_of(model).unknowns), x.dtype).at[details.places].set(x)
    )
    found = estimates(
        model, spread(ends[:count]), ends[count:].reshape(errors.per_run.shape), single
    )
    fitted = estimates(model, spread(errors.shared != 0), errors.per_run != 0, single)
    return jax.tree.map(jnp.where, fitted, found, usual)


@compiled_lightly
def _weighted(problem: Problem, details: Details) -> Problem:
    """With the weights of the fit, which `discover` may have chosen."""
    noise, (constant, slope) = problem.noise, details.spread
    fitted, offset = problem.experiments.at_knots(details.fitted), ratio(constant, slope, 1.0)
    grown = noise.growing(problem.measurements, fitted, offset)
    shape = jnp.where(slope[None, None] > 0, grown.shape, noise.shape * details.run_factors[None])
    return dataclasses.replace(problem, noise=dataclasses.replace(noise, shape=shape))


@compiled_lightly
def _frozen(problem: Problem, fit: Fit) -> tuple[Problem, Fit]:
    """With the weights that the fit ended with, and with a given `sigma` believed."""
    problem, count = fit.settle(problem), len(fit.point.levels)
    noise = dataclasses.replace(problem.noise, relative=(False,) * count)
    if problem.measurements.sigma is None or problem.kicked:  # kicks believe it anyway
        return dataclasses.replace(problem, noise=noise), fit
    noise = dataclasses.replace(noise, held=(True,) * count, is_absolute=True)
    problem, point = (
        dataclasses.replace(problem, noise=noise),
        fit.point._replace(levels=noise.levels),
    )
    objective = problem.objective(
        problem.relevelled(fit.costs, fit.point, noise.levels), noise.levels
    )
    return problem, fit._replace(point=point, objective=objective)


@compiled_lightly
def _plan(problem: Problem, details: Details, wanted: Array, level: Array) -> tuple[Array, Array]:
    """The errors that set the first steps, and the threshold.

    That is χ²(1) for known noise, and else the one that is exact for a linear model.
    """
    known, count = details.uncertainty, problem.measurements.uncensored_counts.sum()
    dof = jnp.inf + known.dof if all(problem.noise.held) else known.dof
    square, count = quantile(level, dof) ** 2, jnp.maximum(count, dof)
    threshold = jnp.where(jnp.isinf(dof), square, count * jnp.log1p(square / dof))
    slopes = problem.layout.slopes(problem.start().unknowns)
    errors = jnp.append(known.errors.shared * abs(details.slopes / slopes), known.errors.per_run)
    return jax.lax.stop_gradient((jnp.where(wanted & (dof > 0), errors, 0), threshold))


@compiled_lightly
def _in_units(problem: Problem, centre: Unknowns, walks: Any, threshold: Array) -> Profile:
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
    thresholds = jnp.full(len(middle), threshold)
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
