"""From a model and the user's data to a `Problem`. The data go no further than this."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import check_memory, is_traced
from .._base.status import Check, Code
from .._compile.tracing import compiled_lightly
from .._data.experiments import Experiments, Measurements, arrange
from .._data.runs import Runs, data_checks
from .._data.series import Series
from .._data.stacking import component_names
from .._model.checks import definition_check, precision_check
from .._model.initial_time import beginning_checks, latest_start
from .._model.knowledge import constraints_of
from .._model.model import Model, runs_for, structure_of, system_of, with_field
from .._model.states import states_of
from .._model.structure import Knowledge, Structure
from .initial_state import InitialState, completed, missing, prior_of
from .layout import Beliefs, make_layout, places_for
from .noise import make_noise
from .noise_models import NoiseModel, by_column
from .problem import Problem
from .study import Study

# Measured: how many arrays of the filter's size, and of the size of JᵀJ, a fit holds at once.
_FILTER_ARRAYS, _SQUARE_ARRAYS = 9, 20
# Empirical: a value is a gross outlier if it lies beyond the middle of the data, without this
# share at either end, by so many times the range of that middle.
_TRIMMED, _GROSS = 0.1, 3


class Setting(NamedTuple):
    """What decides the compiled form of a problem, beside the model."""

    columns: tuple[str, ...]
    noise: tuple[NoiseModel, ...]
    solver: diffrax.AbstractSolver
    is_complete: bool = True  # whether the data have every one of the columns
    study: Study | None = None
    diffusing: tuple[str, ...] = ()  # the components that take kicks


class Task(NamedTuple):
    """The options of a fit. With its model, its start and its data, they pose the problem."""

    knowledge: Knowledge
    setting: Setting


class Posed(NamedTuple):
    """A problem, and what is wrong with it before any fit."""

    problem: Problem
    checks: list[Check]
    hopeless: Bool[Array, ""]  # whether one of them failed
    # Whether a term is undefined at the start. That counts only if no fit gets under way.
    undefined: Check
    starts_stiff: Bool[Array, ""]
    latest_start: Float[Array, " r"] | None = None  # that a formula of the initial time may give


def pose(model: Model, items: Sequence[Series], initial: InitialState, task: Task) -> Posed:
    """Over the model's parameters and its present coefficients."""
    structure = structure_of(model).knowing(task.knowledge)
    runs, present = runs_for(model, items, task.setting.columns), model.coefficients != 0
    places = None if is_traced(present) else places_for(np.asarray(present), len(structure.shared))
    count = len(structure.unknowns if places is None else places)
    check_size(runs, count, "refine", len(states_of(structure).names))
    setting = task.setting._replace(
        is_complete=set(task.setting.columns) <= {*component_names(items)}
    )
    return _pose(model, runs, initial, _beliefs(structure), places, setting=setting)


def make_problem(
    model: Model, runs: Runs, initial: InitialState, beliefs: Beliefs, *, setting: Setting
) -> Problem:
    """Over all of the model's unknowns."""
    structure, states = structure_of(model), states_of(structure_of(model))
    experiments = arrange(runs, states.reset_by(setting.columns))
    system, data = system_of(model, initial.values, setting.columns), experiments.measurements
    guide = _guide(data, setting.noise)
    guiding = experiments._replace(measurements=guide)
    values, box = completed(system, initial.box, guiding, len(structure.names))
    system = dataclasses.replace(system, initial_state=values)
    first = experiments.schedule.intervals
    sizes = jnp.abs(system.started(first.start[0], first.inputs[:, 0]).initial_state).max(0)
    # A logarithm has the scale one.
    is_log = tuple(name in structure.logs for name in states.names)
    sizes = jnp.where(np.array(is_log), 1, sizes)
    measured = system.on_states(guide.size(), 0)
    scale = _scale(system.on_states(guide.spread(), 0), jnp.maximum(measured, sizes))
    own = scale if system.observed is None else _scale(guide.spread(), guide.size())
    study = setting.study
    noise = make_noise(
        setting.noise,
        experiments,
        guide,
        own,
        any((structure.knowledge.priors, study, setting.diffusing)),
    )
    is_direct = system.observed is None and setting.is_complete and noise.is_least_squares
    layout = make_layout(
        system.field, experiments.schedule, measured, scale, beliefs, box, initial.prior
    )
    others = len(states.names) - len(structure.names)
    diffusing = (*(name in setting.diffusing for name in structure.names), *[False] * others)
    return Problem(
        system=system,
        experiments=experiments,
        layout=layout if study is None else dataclasses.replace(layout, densities=study.priors),
        noise=noise,
        scale=scale,
        shoots=None if is_direct and study is None else jnp.array(False),
        implicit=jnp.array(True),
        moving=len(structure.names),
        logarithmic=is_log,
        solver=setting.solver,
        study=study,
        diffusing=diffusing if setting.diffusing else (),
    )


@compiled_lightly
def _pose(
    model: Model,
    runs: Runs,
    initial: InitialState,
    beliefs: Beliefs,
    places: Any,
    *,
    setting: Setting,
) -> Posed:
    structure, present = structure_of(model), model.coefficients != 0
    problem = make_problem(model, runs, initial, beliefs, setting=setting)
    problem = problem.freeing(jnp.append(present, jnp.ones(len(structure.shared), bool)), places)
    unknowns = problem.layout.feasible(problem.start().unknowns)
    start, given = problem.system_at(unknowns), system_of(model, initial.values, setting.columns)
    needed = np.array([name not in structure.derivatives for name in model.names])
    finite = [jnp.isfinite(x).all() for x in (model.coefficients, *model.parameters.values())]
    checks = [
        *(data_checks(runs, model.inputs) if setting.study is None else ()),  # its reader checks
        *(beginning_checks(given, runs, structure) if setting.study is None else ()),
        *_possibility_checks(problem.experiments, setting),
        Check(
            Code.NOT_MEASURED,
            missing(given, problem.experiments)[: len(needed)] & needed,
            model.names,
        ),
        precision_check(model, runs),
        # A model that came from a failed fit is no mistake of the caller's.
        Check(Code.NO_MODEL, ~jnp.stack(finite).all()),
        Check(Code.INFEASIBLE, problem.layout.violated(unknowns)),
    ]
    intervals = problem.schedule.intervals
    where = intervals.start[0], start.initial_state.T, intervals.inputs[:, 0]
    undefined = definition_check(with_field(model, start.field), *where, present.any(0))
    hopeless = jnp.stack([jnp.any(x.failed) for x in checks]).any()
    # A sweep is always implicit.
    is_stiff = jnp.array(True) if setting.study else problem.looks_stiff(problem.at_data(unknowns))
    latest = latest_start(given, runs.origin, runs.inputs, runs.doses)
    return Posed(problem, checks, hopeless, undefined, is_stiff, latest)


def first_of(
    code: Code, failed: Bool[Array, "m r c"], experiments: Experiments, columns: tuple[str, ...]
) -> Check:
    """A check that names the column and the time of the first value that fails it."""
    by_column = failed.any((0, 1))
    times = jnp.where(
        failed[..., jnp.argmax(by_column)], experiments.schedule.intervals.start, jnp.inf
    )
    return Check(code, by_column, columns, lax.stop_gradient(times.min()))


def check_size(runs: Runs, unknowns: int, stage: str, states: int = 0) -> int:
    """Refuse a fit that is too large. Returns how many like it may be held at once."""
    count, size = len(runs.ys), max(runs.ys.shape[-1], states)
    directions = 1 + size + unknowns
    floats = _FILTER_ARRAYS * count * runs.knot_count * size * directions
    floats += _SQUARE_ARRAYS * directions**2
    return check_memory(floats, stage, "fewer terms, or fewer samples")


def _beliefs(structure: Structure) -> Beliefs:
    constraints = constraints_of(structure)
    logs: Any = np.array([name in structure.logs for name in structure.unknowns], bool)
    logs &= constraints.free
    fitted = [name if free else "" for name, free in zip(structure.unknowns, constraints.free)]
    return Beliefs(constraints, logs if logs.any() else None, prior_of(structure, fitted))


def _possibility_checks(experiments: Experiments, setting: Setting) -> list[Check]:
    data, distributions = experiments.measurements, [x.distribution for x in setting.noise]
    if not any(own.is_positive for own in distributions):
        return []
    sides = jnp.zeros_like(data.ys) if data.censored is None else data.censored
    failed = by_column(distributions, lambda own, *xs: own.impossible(*xs), data.ys, sides)
    return [first_of(Code.IMPOSSIBLE_DATA, failed & data.measured, experiments, setting.columns)]


def _guide(data: Measurements, noise: tuple[NoiseModel, ...]) -> Measurements:
    """The data by which scales and starts are set: under heavy tails, without gross outliers."""
    heavy = np.array([model.distribution.has_heavy_tails for model in noise])
    if not heavy.any():
        return data
    values = lax.stop_gradient(jnp.where(data.measured, data.ys, jnp.nan)).reshape(-1, len(heavy))
    low = jnp.nanquantile(values, _TRIMMED, 0, method="higher")[None, None]
    high = jnp.nanquantile(values, 1 - _TRIMMED, 0, method="lower")[None, None]
    room = jnp.where(heavy[None, None] & (high > low), _GROSS * (high - low), jnp.inf)
    return data._replace(ys=jnp.where(data.measured, jnp.clip(data.ys, low - room, high + room), 0))


def _scale(spread: Float[Array, " n"], size: Float[Array, " n"]) -> Float[Array, " n"]:
    """The spread of the data, or failing that their size, or that of the others."""
    scale = jnp.where(spread > 100 * jnp.finfo(size.dtype).eps * size, spread, size)
    scale = jnp.where(scale > 0, scale, jnp.where(scale.max() > 0, scale.max(), 1))
    return lax.stop_gradient(scale)
