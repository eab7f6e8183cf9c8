"""All runs of a population solved at once: as they were fitted, as typical ones, or drawn anew."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compile.tracing import compiled, compiled_lightly, map_batch
from .._data.runs import Runs, dosed_extent
from .._data.schedule import Schedule, make_schedule
from .._data.stacking import listed_runs
from .._integrate.shot import accurate_shot
from .._model.model import runs_for, structure_of, unknowns_of
from .._problem.problem import Problem
from .intervals import posed_again
from .prediction import new_values
from .refinement import Refinement, details_of, task_of

# A curve has so many points beside those of the data.
_POINTS = 160
# The relative error of an integration step.
_ERROR = 1e-5


class Courses(NamedTuple):
    """These are the curves of a fit's columns. An integral has none."""

    ts: Float[np.ndarray, "r points"]
    individual: Float[np.ndarray, "r points c"]
    typical: Float[np.ndarray, "r points c"]  # with effects of zero


def courses_of(fit: Refinement) -> Courses:
    problem, runs = _posed(fit), runs_for(fit.model, listed_runs(fit.data), fit.columns)
    schedule, first = _finer(runs)
    ys = np.asarray(_observed(problem, schedule, np.stack([_effects(fit), 0 * _effects(fit)])))
    is_shown = ~np.isin(fit.columns, structure_of(fit.model).integrated)
    is_shown = is_shown & (np.asarray(schedule.knots) >= np.asarray(first))[..., None]
    ts = np.asarray(schedule.knots, float) + np.asarray(runs.origin)
    return Courses(ts.T, *np.where(is_shown, ys, np.nan).swapaxes(1, 2))


def typical_values(fit: Refinement) -> Float[np.ndarray, "r rows c"]:
    """Return what the model gives for each value of the data if all effects are zero."""
    return _at_samples(_posed(fit), 0 * _effects(fit)[None])[0]


def new_trials(fit: Refinement, count: int) -> Float[np.ndarray, "count r rows c"]:
    """Return so many datasets like the fit's, with new effects and new noise."""
    effects, details = structure_of(fit.model).effects, details_of(fit)
    assert effects is not None
    deviates = np.random.default_rng(1).standard_normal((count, *_effects(fit).shape))
    drawn = deviates @ np.asarray(effects.root(unknowns_of(fit.model))).T
    means = _at_samples(_posed(fit), drawn.astype(_effects(fit).dtype))
    flat, ones = means.reshape(count, -1, len(fit.columns)), np.ones((count, len(fit.columns)))
    details = dataclasses.replace(details, run_factors=np.ones_like(details.run_factors))
    values = new_values(np.nan_to_num(flat), ones, fit.columns, details, 0, task_of(fit).setting)
    return np.where(np.isnan(flat), np.nan, values).reshape(means.shape)


def _posed(fit: Refinement) -> Problem:
    return posed_again(fit.model, listed_runs(fit.data), details_of(fit), task_of(fit))


def _effects(fit: Refinement) -> Float[np.ndarray, "r e"]:
    mixture = details_of(fit).mixture
    assert mixture is not None
    return np.asarray(mixture.effects)


def _at_samples(problem: Problem, effects: np.ndarray) -> Float[np.ndarray, "draws r rows c"]:
    ys = _observed(problem, problem.schedule, effects)
    return np.asarray(jax.vmap(problem.experiments.like_data)(ys))


@compiled_lightly
def _finer(runs: Runs) -> tuple[Schedule, Float[Array, " r"]]:
    """Return a schedule with many more knots, and when each run has its first time or dose."""
    first, last = dosed_extent(runs.times, runs.doses)
    between = first[:, None] + (last - first)[:, None] * jnp.linspace(0, 1, _POINTS)[None]
    times = jnp.concatenate([runs.times, between], 1)
    return make_schedule(runs.origin, times, runs.inputs, runs.doses, start=runs.start)[0], first


@compiled
def _observed(
    problem: Problem, schedule: Schedule, effects: Float[Array, "draws r e"]
) -> Float[Array, "draws m r c"]:
    """Return the columns at the knots, which are NaN for a draw that cannot be solved."""

    def one(own: Float[Array, "r e"]) -> Float[Array, "m r c"]:
        states = problem.system.initial_state.at[:, -own.shape[1] :].set(own)
        system = dataclasses.replace(problem.system, initial_state=states)
        path = accurate_shot(system, schedule, problem.steady_states, problem.solver, _ERROR)
        ys = system.observe(schedule.intervals.start, path.states, schedule.intervals.inputs)
        return jnp.where(path.failed, jnp.nan, ys)

    return map_batch(one, effects)
