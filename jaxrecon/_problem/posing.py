"""From a model and the user's data to a `Problem`. The data go no further than this."""

from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import check_memory
from .._base.status import Check, Code
from .._base.tracing import compiled_lightly
from .._data.experiments import Measurements, arrange
from .._data.runs import Runs, data_checks
from .._model.checks import definition_check, precision_check
from .._model.model import Model, field_of, with_field
from .._numerics.quadratic import Constraints
from .._system.field import Field
from .._system.system import System
from .initial_state import InitialState, completed, missing
from .layout import make_layout
from .noise import make_noise
from .noise_models import NoiseModel
from .problem import Problem

# Measured: how many arrays of the filter's size, and of the size of JᵀJ, a fit holds at once.
_FILTER_ARRAYS, _SQUARE_ARRAYS = 9, 20


class Posed(NamedTuple):
    """A problem, and what is wrong with it before any fit."""

    problem: Problem
    checks: list[Check]
    hopeless: Bool[Array, ""]  # whether one of them failed
    # Whether a term is undefined at the start. That counts only if no fit gets under way.
    undefined: Check


def make_problem(
    field: Field,
    runs: Runs,
    initial: InitialState,
    constraints: Constraints,
    *,
    noise: NoiseModel,
    solver: diffrax.AbstractSolver,
) -> Problem:
    """Over all of the field's unknowns."""
    experiments = arrange(runs)
    values, box = completed(initial, experiments)
    scale = lax.stop_gradient(_scale(experiments.measurements, values))
    return Problem(
        system=System(field, values),
        experiments=experiments,
        layout=make_layout(field, experiments, scale, constraints, box),
        noise=make_noise(noise, experiments, scale),
        scale=scale,
        solver=solver,
    )


@compiled_lightly
def pose(
    model: Model,
    runs: Runs,
    initial: InitialState,
    constraints: Constraints,
    places: Any,
    *,
    noise: NoiseModel,
    solver: diffrax.AbstractSolver,
) -> Posed:
    """Over the model's parameters and its present coefficients, which lie at `places`."""
    field = field_of(model)
    present = field.coefficients != 0
    free = jnp.append(present, jnp.ones(len(field.parameters), bool))
    problem = make_problem(field, runs, initial, constraints, noise=noise, solver=solver)
    problem = problem.freeing(free, places)
    start = problem.system_at(problem.layout.feasible(problem.start().unknowns))
    checks = [
        *data_checks(runs, model.inputs),
        Check(Code.NOT_MEASURED, missing(initial, problem.experiments), model.names),
        precision_check(model, runs),
        # A model that came from a failed fit is no mistake of the caller's.
        Check(Code.NO_MODEL, ~jnp.isfinite(field.unknowns).all()),
        Check(Code.INFEASIBLE, constraints.violated(start.field.unknowns)),
    ]
    intervals = problem.schedule.intervals
    where = intervals.start[0], start.initial_state.T, intervals.inputs[:, 0]
    undefined = definition_check(with_field(model, start.field), *where, present.any(0))
    return Posed(problem, checks, jnp.stack([jnp.any(x.failed) for x in checks]).any(), undefined)


def check_size(runs: Runs, unknowns: int, stage: str) -> int:
    """Refuse a fit that is too large. Returns how many like it may be held at once."""
    count, _, size = runs.ys.shape
    directions = 1 + size + unknowns
    floats = _FILTER_ARRAYS * count * runs.knot_count * size * directions
    floats += _SQUARE_ARRAYS * directions**2
    return check_memory(floats, stage, "fewer terms, or fewer samples")


def _scale(data: Measurements, initial: Float[Array, "r n"]) -> Float[Array, " n"]:
    """The spread of the data, or failing that their size, or that of the other components."""
    spread, size = data.spread(), jnp.maximum(data.size(), jnp.abs(initial).max(0))
    scale = jnp.where(spread > 100 * jnp.finfo(size.dtype).eps * size, spread, size)
    return jnp.where(scale > 0, scale, jnp.where(scale.max() > 0, scale.max(), 1))
