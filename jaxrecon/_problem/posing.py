"""From a model and the user's data to a `Problem`. The data go no further than this."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import is_traced
from .._base.status import Check, Code
from .._compile.memory import check_memory
from .._compile.tracing import compiled_lightly
from .._data.doses import restarts
from .._data.experiments import Experiments, Measurements, arrange
from .._data.runs import Runs, data_checks
from .._data.series import Series
from .._data.stacking import component_names
from .._data.steady_states import Equilibration
from .._integrate.tolerance import DEPTH
from .._model.checks import definition_check, precision_check
from .._model.initial_time import beginning_checks, latest_start
from .._model.knowledge import constraints_of
from .._model.model import Model, runs_for, structure_of, system_of, with_field
from .._model.states import states_of
from .._model.structure import Knowledge, Structure
from .._numerics.quadratic import Constraints
from .._system.expression import Expression, symbols
from .densities import Density, Shape, densities_of
from .initial_state import InitialState, completed, missing
from .layout import Beliefs, make_layout, places_for
from .noise import make_noise
from .noise_models import NoiseModel, by_column
from .problem import Problem

# A fit holds so many arrays of the filter's size at once (measured).
_FILTER_ARRAYS = 9
# It holds so many of the size of JᵀJ.
_SQUARE_ARRAYS = 20
# The middle of the data leaves out this share of them at either end.
_TRIMMED = 0.1
# A value is a gross outlier if it lies beyond that middle by so many times its range.
_GROSS = 3


class Setting(NamedTuple):
    """What decides the compiled form of a problem, beside the model."""

    columns: tuple[str, ...]
    noise: tuple[NoiseModel, ...]
    solver: diffrax.AbstractSolver
    diffusing: tuple[str, ...] = ()  # the components that have process noise
    steady_states: tuple[Equilibration, ...] = ()
    spreads: tuple[Expression | None, ...] = ()  # as in `System`
    trusts_sigma: bool = False  # whether it is exact, rather than known up to a factor
    is_vetted: bool = False  # whether a reader has checked the data, by rules of its own


class Labels(NamedTuple):
    """The names that a file gives to the runs, and to the observable behind each column."""

    runs: tuple[str, ...]
    observables: tuple[str, ...]


class Task(NamedTuple):
    """The options of a fit. With its model, its start and its data, they pose the problem."""

    knowledge: Knowledge
    setting: Setting
    priors: tuple[tuple[str, Density], ...] = ()  # beside the normal ones of `knowledge`
    starts: tuple[tuple[str, Density], ...] = ()  # from which restarts are drawn
    labels: Labels | None = None


class Posed(NamedTuple):
    """A problem, and what is wrong with it before any fit."""

    problem: Problem
    checks: list[Check]
    hopeless: Bool[Array, ""]  # whether one of them failed
    # Whether a term is undefined at the start. That counts only if no fit gets under way.
    undefined: Check
    latest_start: Float[Array, " r"] | None = None  # that a formula of the initial time may give


def pose(
    model: Model,
    items: Sequence[Series],
    initial: InitialState,
    task: Task,
    offered: Bool[Array, "n terms"] | None = None,
) -> Posed:
    """Return the problem over the model's parameters and its present coefficients.

    If some are `offered` instead, those are free, and all keep their places among the unknowns.
    """
    structure = structure_of(model).knowing(task.knowledge)
    runs, places = runs_for(model, items, task.setting.columns), None
    if task.setting.diffusing and (structure.random or restarts(runs.doses)):
        raise ValueError(
            "process_noise cannot be combined with random effects, or with doses that reset a run "
            "or ask for a steady state."
        )
    present = model.coefficients != 0 if offered is None else offered
    if offered is None and not is_traced(present):
        places = places_for(np.asarray(present), len(structure.shared + structure.variation))
    count = len(structure.unknowns if places is None else places)
    check_size(runs, count, "refine", len(states_of(structure).names))
    options = {"setting": task.setting, "fits_runs": _fits_runs(structure, initial)}
    options["has_hidden_states"] = not set(model.names) <= {*component_names(items)}
    return _pose(model, runs, initial, _beliefs(structure, task), present, places, **options)


def _fits_runs(structure: Structure, initial: InitialState) -> bool:
    """Return whether a per-run unknown other than an effect may be free."""
    if len(structure.initial) < len(structure.names) or is_traced(initial.box):
        return True
    free = np.array(initial.box.free[:, : initial.box.free.shape[1] - len(structure.random)])
    if structure.random and not is_traced(initial.values):  # each direction is dear there
        free[:, : len(structure.names)] &= ~np.isnan(initial.values)
    return bool(free.any())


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
    is_effect = np.arange(len(states.names)) >= len(states.names) - len(structure.random)
    box = box._replace(free=box.free | is_effect[None]) if structure.random else box
    system = dataclasses.replace(system, initial_state=values, spreads=setting.spreads)
    if setting.steady_states:  # the initial state is then only where their search begins
        box = box._replace(free=box.free & (np.arange(len(states.names)) >= len(model.names))[None])
    first = experiments.schedule.intervals
    sizes = jnp.abs(system.started(first.start[0], first.inputs[:, 0]).initial_state).max(0)
    # A logarithm has the scale one.
    is_log = tuple(name in structure.logs for name in states.names)
    sizes = jnp.where(np.array(is_log), 1, sizes)
    measured = system.on_states(guide.size(), 0)
    scale = scale_of(system.on_states(guide.spread(), 0), jnp.maximum(measured, sizes))
    if system.effects is not None:
        medians = abs(system.field.parameters[np.array(system.effects.medians)])
        medians = jnp.where(np.array(system.effects.logs) | (medians == 0), 1, medians)
        scale = scale.at[-len(medians) :].set(lax.stop_gradient(medians))
    own = scale if system.observed is None else scale_of(guide.spread(), guide.size())
    is_absolute = any((structure.knowledge.priors, setting.trusts_sigma, setting.diffusing))
    is_absolute |= bool(structure.random)
    by_formula = tuple(formula is not None for formula in setting.spreads)
    noise = make_noise(setting.noise, experiments, guide, own, is_absolute, by_formula)
    layout = make_layout(
        system.field, experiments.schedule, measured, scale, beliefs, box, initial.prior
    )
    others = len(states.names) - len(structure.names)
    diffusing = (*(name in setting.diffusing for name in structure.names), *[False] * others)
    problem = Problem(
        system=system,
        experiments=experiments,
        layout=layout,
        noise=noise,
        scale=scale,
        moving=len(structure.names),
        logarithmic=is_log,
        solver=setting.solver,
        depth=jnp.asarray(DEPTH[scale.dtype.name], scale.dtype),
        implicit=jnp.array(True),
        diffusing=diffusing if setting.diffusing else (),
        steady_states=setting.steady_states,
    )
    # Unless the data can be taken for the states, a trace of one may matter as much as all of it.
    return dataclasses.replace(problem, depth=jnp.where(problem.measures_states, 1, problem.depth))


@compiled_lightly
def _pose(
    model: Model,
    runs: Runs,
    initial: InitialState,
    beliefs: Beliefs,
    present: Bool[Array, "n terms"],
    places: Any,
    *,
    setting: Setting,
    fits_runs: bool,
    has_hidden_states: bool,
) -> Posed:
    structure = structure_of(model)
    problem = make_problem(model, runs, initial, beliefs, setting=setting)
    problem = problem.freeing(
        jnp.append(present, ~idle_parameters(model, present, beliefs.constraints)), places
    )
    layout = dataclasses.replace(problem.layout, fits_runs=fits_runs)
    problem = dataclasses.replace(problem, layout=layout, has_hidden_states=has_hidden_states)
    unknowns = problem.layout.feasible(problem.start().unknowns)
    start, given = problem.system_at(unknowns), system_of(model, initial.values, setting.columns)
    needed = np.array([name not in structure.derivatives for name in model.names])
    finite = [jnp.isfinite(x).all() for x in (model.coefficients, *model.parameters.values())]
    checks = [
        *(() if setting.is_vetted else data_checks(runs, model.inputs)),
        *(() if setting.is_vetted else beginning_checks(given, runs, structure)),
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
    latest = latest_start(given, runs.origin, runs.inputs, runs.doses)
    return Posed(problem, checks, hopeless, undefined, latest)


def idle_parameters(
    model: Model, present: Bool[Array, "n terms"], constraints: Constraints
) -> Bool[Array, " p"]:
    """Return the shared parameters that only absent terms have, and that no equality ties."""
    structure = structure_of(model)
    elsewhere, count = symbols(*structure.expressions[len(structure.terms) :]), present.size
    only_in = lambda name: [name in symbols(x) - elsewhere for x in structure.terms]
    named = structure.unknowns[count:]
    uses = np.array(list(map(only_in, named)), bool).reshape(len(named), len(structure.terms))
    is_tied = jnp.any(constraints.equalities[:, count:] != 0, 0)
    return jnp.any(uses, 1) & ~jnp.any(uses & present.any(0)[None], 1) & ~is_tied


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


def _beliefs(structure: Structure, task: Task) -> Beliefs:
    constraints, priors = constraints_of(structure), dict(task.priors)
    logs: Any = np.array([name in structure.logs for name in structure.unknowns], bool)
    logs &= constraints.free
    for name, centre, spread in structure.knowledge.priors:
        is_log = name in structure.logs
        priors[name] = Density(Shape.NORMAL, math.log(centre) if is_log else centre, spread, is_log)

    def on_fitted(given: dict[str, Density]) -> Any:
        fitted = zip(structure.unknowns, constraints.free)
        return densities_of([given[x] if free and x in given else Density() for x, free in fitted])

    starts = on_fitted(dict(task.starts))
    return Beliefs(constraints, logs if logs.any() else None, on_fitted(priors), starts)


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


def scale_of(spread: Float[Array, " n"], size: Float[Array, " n"]) -> Float[Array, " n"]:
    """The spread of the data, or failing that their size, or that of the others."""
    scale = jnp.where(spread > 100 * jnp.finfo(size.dtype).eps * size, spread, size)
    scale = jnp.where(scale > 0, scale, jnp.where(scale.max() > 0, scale.max(), 1))
    return lax.stop_gradient(scale)
