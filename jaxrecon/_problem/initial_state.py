"""The options `initial_state` and `fit_initial_state`, and bounds on the initial state."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arrays import as_floats, is_traced, namespace
from .._data.experiments import Experiments
from .._model.knowledge import Bounds, as_texts, checked_limits
from .layout import Box


class InitialState(NamedTuple):
    """Each run's initial state, NaN where it is not known yet, and its limits in a fit."""

    values: Float[Array, "r n"]
    box: Box


def read_initial_state(
    names: tuple[str, ...], runs: int, given: Any = None, fit: Any = True, bounds: Bounds = None
) -> tuple[InitialState, Bounds]:
    """From a stage's options. Also returns the bounds that concern other unknowns."""
    is_flag = isinstance(fit, bool | np.bool_)
    fitted = (names if fit else ()) if is_flag else as_texts(fit, "fit_initial_state")
    if strangers := [name for name in fitted if name not in names]:
        raise ValueError(
            f"fit_initial_state names {strangers[0]!r}, which is not in {list(names)}."
        )
    limits: Any = np.tile([[[-np.inf]], [[np.inf]]], len(names))
    if isinstance(bounds, Mapping):
        for name in bounds.keys() & set(names):
            for side, limit in enumerate(checked_limits(name, bounds[name])):
                if limit is not None:
                    limits[side, 0, names.index(name)] = limit
        bounds = {name: pair for name, pair in bounds.items() if name not in names}
    free: Any = np.tile([name in fitted for name in names], (runs, 1))
    box = Box(free, *limits) if np.isfinite(limits).any() else Box(free)
    return InitialState(given_states(given, names, runs), box), bounds


def completed(given: InitialState, experiments: Experiments) -> InitialState:
    """Filled in from the data. What is neither given nor measured at the first time is fitted."""
    first, since = experiments.first_values()
    told, late = ~jnp.isnan(given.values), since > experiments.schedule.knots[0, :, None]
    box = given.box._replace(free=(given.box.free | ~told & late) & _has_data(experiments))
    return InitialState(box.clip(jnp.where(told, given.values, first)), box)


def missing(given: InitialState, experiments: Experiments) -> Bool[Array, " n"]:
    """The components for which, in some run, neither the user nor the data give a value."""
    unmeasured = ~experiments.measurements.measured.any(0)
    return jnp.any(jnp.isnan(given.values) & unmeasured & _has_data(experiments), 0)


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
