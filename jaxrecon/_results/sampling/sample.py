"""`Refinement.sample`: from a fit to its density, on to draws, and to the verdict on those."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.arrays import check_integer
from ..._base.extras import from_extra
from ..._base.status import Code, Status, known_status
from ..._compile.tracing import compiled
from ..._data.series import Series, in_run, labels_of
from ..._data.stacking import listed_runs
from ..._formulations.density import log_likelihood
from ..._model.model import Model, structure_of
from ..._model.states import states_of
from ..._model.variation import described
from ..._optimise.descent import COARSE
from ..._problem.layout import Unknowns
from ..._problem.posing import Task
from ..._problem.problem import Problem
from ..._problem.signs import floored
from ..details import Details
from ..intervals import posed_again
from .chains import drawn
from .coordinates import Coordinates, Values, coordinates_of
from .posterior import Origin, Posterior, Sample

# The chains have mixed if every R̂ is below this (Vehtari et al. 2021).
_MIXED = 1.01
# Each unknown needs so many effective draws, in the bulk and in the tails (the same).
_ENOUGH = 400
# At most this share of the transitions may diverge.
_DIVERGENT = 0.002


def sampled(origin: Origin, draws: int, chains: int, key: Array | None) -> Posterior:
    model, data, details, task = origin.model, origin.data, origin.details, origin.task
    draws, chains = check_integer(draws, "draws", 8, 10**7), check_integer(chains, "chains", 2, 256)
    require_blackjax()
    problem = _posed(model, listed_runs(data), details, task)
    coordinates, covariance = coordinates_of(problem, details)
    if not len(covariance):
        raise ValueError("This fit has nothing to sample: every unknown and all noise is held.")
    keys = jax.random.split(jax.random.key(0) if key is None else key, chains)
    target, far = (problem, coordinates), np.asarray(coordinates.far)
    positions, diverged = drawn(_log_density, target, covariance, far, keys, draws)
    sample = jax.device_get(_in_units(*target, positions))
    names, table = _named(origin, sample, problem)
    r_hat, effective = jax.device_get(_diagnostics(table))
    labels = _labels(origin, problem)
    strays = [labels[k] for k in coordinates.places[np.any(abs(positions) > far, (0, 1))]]
    return Posterior(
        r_hat=dict(zip(names, r_hat)),
        effective_draws=dict(zip(names, effective)),
        diverged=jnp.asarray(diverged),
        status=_status(names, strays, r_hat, effective, diverged),
        _names=names,
        _table=jnp.asarray(table),
        _sample=sample,
        _origin=origin,
    )


def require_blackjax() -> None:
    from_extra("blackjax", "bayes")


def _posed(model: Model, items: list[Series], details: Details, task: Task) -> Problem:
    """Return the problem from the optimum, without the corners that a fit rounds in its priors."""
    problem = posed_again(model, items, details, task)
    problem = problem if task.setting.steady_states else floored(problem)
    if (densities := problem.layout.densities) is None:
        return problem
    layout = dataclasses.replace(
        problem.layout, densities=dataclasses.replace(densities, rounding=0.0)
    )
    return dataclasses.replace(problem, layout=layout)


def _log_density(target: tuple[Problem, Coordinates], position: Float[Array, " d"]) -> Array:
    problem, coordinates = target
    values, log_factor = coordinates.at(problem, position)
    unknowns = Unknowns(values.shared, values.per_run)
    own = dataclasses.replace(problem, system=problem.layout.write(problem.system, unknowns))
    sizes = None if problem.system.spreads else coordinates.sizes_at(values)
    total = (
        log_likelihood(own, sizes, accuracy=COARSE)
        - problem.layout.penalty(unknowns) / 2
        + log_factor
    )
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


@compiled
def _in_units(
    problem: Problem, coordinates: Coordinates, positions: Float[Array, "chains draws d"]
) -> Sample:
    def one(position: Float[Array, " d"]) -> Sample:
        values, _ = coordinates.at(problem, position)
        system = problem.system_at(Unknowns(values.shared, values.per_run))
        return Sample(
            system.field.unknowns, system.initial_state, jnp.exp(values.noise), values.diffusion
        )

    return jax.vmap(jax.vmap(one))(positions)


def _labels(origin: Origin, problem: Problem) -> list[str]:
    """Return a name for each entry of `Values`."""
    structure, size = structure_of(origin.model), len(problem.scale)
    labels = labels_of(listed_runs(origin.data))
    unknowns = structure.unknowns[: len(structure.unknowns) - len(structure.variation)]
    unknowns += tuple(described(structure, np.ones(len(structure.unknowns))))
    shared = np.array(unknowns, object)[np.asarray(origin.details.places)]
    states = [
        *(f"{name}(0)" for name in structure.names),
        *states_of(structure).names[len(structure.names) :],
    ]
    per_run = [in_run(x, k, labels) for k in range(len(labels)) for x in states]
    noise = [f"noise({name})" for name in origin.task.setting.columns]
    diffusion = [f"process_noise({name})" for name in (*structure.names, *[""] * size)][:size]
    return [*shared, *per_run, *noise, *diffusion]


def _named(
    origin: Origin, sample: Sample, problem: Problem
) -> tuple[tuple[str, ...], Float[np.ndarray, "chains draws names"]]:
    """Return all that was sampled or that equalities determine, in the user's units."""
    layout, shape = problem.layout, sample.shared.shape[:2]
    with np.errstate(over="ignore"):
        states = np.where(problem.logarithmic, np.exp(sample.states), sample.states)
    shared = sample.shared[..., np.asarray(origin.details.places)]
    structure = structure_of(origin.model)
    if structure.random:
        own = jax.vmap(jax.vmap(lambda x: jnp.stack([*described(structure, x).values()])))(shared)
        shared = np.concatenate([shared[..., : -own.shape[-1]], own], -1)
    parts = shared, states, sample.factors * origin.noise
    table = np.concatenate([x.reshape(*shape, -1) for x in (*parts, sample.diffusion)], -1)
    varies = lambda x: np.ptp(x, (0, 1)) > 0
    kept: Any = Values(
        layout.constraints.free,
        layout.per_run.free,
        varies(sample.factors),
        varies(sample.diffusion),
    )
    places, labels = np.flatnonzero(kept.flat()), _labels(origin, problem)
    places = places[varies(table)[places] | ~varies(table).any()]
    return tuple(labels[k] for k in places), table[..., places]


@jax.jit
def _diagnostics(table: Float[Array, "chains draws names"]) -> tuple[Array, Array]:
    from blackjax import diagnostics

    one = lambda x: (
        diagnostics.rhat(x),
        jnp.minimum(diagnostics.ess_bulk(x), diagnostics.ess_tail(x)),
    )
    return jax.vmap(one, 2)(table)


def _status(
    names: tuple[str, ...],
    strays: list[str],
    r_hat: np.ndarray,
    effective: np.ndarray,
    diverged: np.ndarray,
) -> Status:
    if strays:
        return known_status(Code.IMPROPER, tuple(strays))
    if not np.all(r_hat < _MIXED):
        return known_status(Code.NOT_MIXED, names, int(np.argmax(r_hat)))
    if diverged.mean() > _DIVERGENT:
        return known_status(Code.DIVERGENT, ())
    if not np.all(effective >= _ENOUGH):
        return known_status(Code.FEW_DRAWS, names, int(np.argmin(effective)))
    return known_status(Code.OK, ())
