"""The per-run unknowns: initial states, with their options and bounds, and per-run parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arrays import as_floats, is_traced, namespace
from .._data.experiments import Experiments
from .._model.knowledge import Bounds, as_texts
from .._model.parameter import checked_limits, log_limits
from .._model.states import states_of
from .._model.structure import Structure
from .._system.system import System
from .layout import Box, Prior
from .signs import absent


class InitialState(NamedTuple):
    """What a stage was told of each run's initial state."""

    values: Float[Array, "r components"]  # NaN where nothing
    box: Box
    prior: Prior | None = None


def read_initial_state(
    structure: Structure, runs: int, given: Any = None, fit: Any = True, bounds: Bounds = None
) -> InitialState:
    """Combine the model's knowledge with a stage's options, whose `bounds` name only components."""
    names, knowledge = structure.names, structure.knowledge
    is_flag = isinstance(fit, bool | np.bool_)
    fitted = (names if fit else ()) if is_flag else as_texts(fit, "fit_initial_state")
    if strangers := [name for name in fitted if name not in names]:
        raise ValueError(
            f"fit_initial_state names {strangers[0]!r}, which is not in {list(names)}."
        )
    values = given_states(given, names, runs)
    limits: dict = {name: checked_limits(name, pair) for name, pair in (bounds or {}).items()}
    for name in dict(structure.initial).keys() & {*limits, *(() if is_flag else fitted)}:
        if not is_traced(values) and np.isnan(values[:, names.index(name)]).all():
            raise ValueError(
                f"The model gives the initial state of {name!r}, so it can be neither fitted nor "
                "bounded by itself. Write it as a parameter, or override it with `initial_state`."
            )
    for name, *pair in knowledge.bounds:
        if name in structure.per_run:
            limits[name] = log_limits(name, *pair) if name in structure.logs else pair
    known = (*names, *structure.per_run)
    states = [*known, *[""] * (len(states_of(structure).names) - len(known))]
    fitted = {*fitted, *structure.per_run} - {*knowledge.fixed}
    box = Box(np.tile([name in fitted for name in states], (runs, 1)))  # pyright: ignore
    pairs = np.array([limits.get(name, (None, None)) for name in states], float).T[:, None]
    if np.isfinite(pairs).any():
        box = Box(box.free, *np.where(np.isnan(pairs), [[[-np.inf]], [[np.inf]]], pairs))
    prior = prior_of(structure, states)
    return InitialState(values, box, prior and Prior(prior.centre[None], prior.precision[None]))


def prior_of(structure: Structure, names: Any) -> Prior | None:
    """Return the prior on these unknowns or their logarithms, or None if none of them has one."""
    priors = {name: pair for name, *pair in structure.knowledge.priors}
    if not priors.keys() & set(names):
        return None
    centres, spreads = np.array([priors.get(name, (0, np.inf)) for name in names], float).T
    is_log = [name in priors and name in structure.logs for name in names]
    return Prior(np.log(centres, where=is_log, out=centres.copy()), spreads**-2)


def completed(
    system: System, box: Box, experiments: Experiments, moving: int
) -> tuple[Float[Array, "r n"], Box]:
    """The initial state, filled in from the data or with zero, and its limits.

    What is neither given nor measured at the first time is fitted. Of the first `moving` states,
    which are the components, one that is zero throughout a run is held at zero instead.
    """
    first, since = experiments.first_values()
    first, since = system.on_states(first, 0), system.on_states(since, jnp.inf)
    told, late = ~jnp.isnan(system.initial_state), since > experiments.schedule.knots[0, :, None]
    free = (box.free | ~told & late) & _has_data(experiments)
    box = box._replace(free=free if system.by_formula is None else free & ~system.by_formula)
    values = box.clip(jnp.where(told, system.initial_state, first))
    is_zero = box.free & absent(system, experiments, moving) & (box.clip(0 * values) == 0)
    return jnp.where(is_zero, 0, values), box._replace(free=box.free & ~is_zero)


def missing(system: System, experiments: Experiments) -> Bool[Array, " n"]:
    """The states for which, in some run, neither the user nor the data give a value."""
    unmeasured = ~system.on_states(experiments.measurements.measured.any(0), False)
    return jnp.any(jnp.isnan(system.initial_state) & unmeasured & _has_data(experiments), 0)


def _has_data(experiments: Experiments) -> Bool[Array, "r 1"]:
    return experiments.measurements.measured.any((0, 2))[:, None]


def given_states(initial_state: Any, names: tuple[str, ...], runs: int) -> Any:
    """The `initial_state` option as an `(r, n)` array, NaN where it says nothing."""
    if initial_state is None:
        return np.full((runs, len(names)), np.nan)
    if isinstance(initial_state, list | tuple) and any(
        isinstance(x, Mapping) for x in initial_state
    ):
        if len(initial_state) != runs:
            raise ValueError(f"initial_state has {len(initial_state)} entries for {runs} runs.")
        rows = [given_states(entry, names, 1) for entry in initial_state]
        return namespace(rows).concatenate(rows)
    try:
        if isinstance(initial_state, Mapping):
            if strangers := [name for name in initial_state if name not in names]:
                raise ValueError(f"{strangers[0]!r} is no component")
            values = [as_floats(initial_state.get(name, np.nan), name) for name in names]
            xp = namespace(values)
            states = xp.stack([xp.broadcast_to(value, (runs,)) for value in values], 1)
        else:
            values = as_floats(initial_state, "it")
            if values.shape[-1:] != (len(names),):
                raise ValueError(f"its shape is {values.shape}")
            states = namespace(values).broadcast_to(values, (runs, len(names)))
        if not is_traced(states) and np.isinf(states).any():
            raise ValueError("a value is infinite")
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"initial_state must give components of {list(names)} by name or in order, once or "
            f"for each of the {runs} run(s): {error}"
        ) from None
    return states
