"""`log_likelihood`: from its arguments to a problem and the sizes of its noise."""

from collections.abc import Mapping, Sequence
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base.arrays import as_floats, float_dtype, is_traced, namespace
from .._base.status import first_failure, raise_bad_input
from .._compile.tracing import compiled
from .._data.stacking import Data, as_list
from .._formulations import density
from .._integrate.solvers import checked_solver
from .._model.initial_time import raise_refusal
from .._model.model import Model, checked_model, columns_of, for_training, structure_of
from .._model.parameter import check_variance
from .._model.states import states_of
from .._model.template import with_values
from .._problem.initial_state import read_initial_state
from .._problem.noise_models import NoiseModel, name_of, read_noise
from .._problem.posing import Posed, Setting, Task, pose
from .._problem.process_noise import read_process_noise
from .refine import from_steady_states


def log_likelihood(
    model: Model,
    data: Data,
    *,
    parameters: Mapping[str, ArrayLike] | None = None,
    initial_state: Any = None,
    noise: str | Mapping[str, str] = "component",
    levels: ArrayLike | Mapping[str, Any] | None = None,
    process_noise: ArrayLike | Mapping[str, ArrayLike] | None = None,
    solver: diffrax.AbstractSolver | None = None,
) -> Float[Array, ""]:
    """The log likelihood of the data, with all constants and without priors. Nothing is fitted.

    It works under `jit` and `vmap`, and has derivatives of any mode and order. Where the model
    cannot be solved or cannot give the data, it is minus infinity, and its gradient is zero.

    Args:
        model: Its present coefficients and its parameters count as they are.
        data: A `Series`, or a list of them for several runs.
        parameters: Values by name, in place of the model's. Random effects are integrated out,
            and `variance(name)` is the square of a spread.
        initial_state: As for `refine`. What neither this nor the model gives is taken from the
            first values of the data.
        noise: As for `refine`.
        levels: The size of the noise, as `fit.noise` gives it: one number, one for each column, or
            a mapping by column. In the mapping, combined noise has a pair `(a, b)`, and noise per
            run may have a number for each run. Poisson noise and data with `sigma` need none.
        process_noise: The diffusion, as `fit.process_noise` gives it: one for each component, or a
            mapping for those that have any.
        solver: A diffrax solver. The default notices stiffness, and deals with it.
    """
    model = for_training(checked_model(model, "log_likelihood"))
    items = as_list(data, "log_likelihood")
    structure = structure_of(model)
    model, columns = _with_parameters(model, parameters), columns_of(model, items)
    models, diffusion = read_noise(noise, columns, items), _diffusion(model, process_noise)
    setting = Setting(columns, models, checked_solver(solver), diffusing=tuple(diffusion))
    if isinstance(initial_state, str) and initial_state == "steady":
        setting, initial_state = from_steady_states(setting, structure, len(items)), None
    initial = read_initial_state(structure, len(items), initial_state, False)
    posed = pose(model, items, initial, Task(structure.knowledge, setting))
    raise_refusal(posed.checks)
    if not is_traced(posed.checks):
        raise_bad_input(first_failure(*posed.checks))
    has_sigma = items[0].sigma is not None
    sizes = None if has_sigma and levels is None else _sizes(levels, setting, len(items), has_sigma)
    diffusions = [diffusion.get(name, 0.0) for name in states_of(structure).names]
    return _at(posed, sizes, namespace(diffusions).asarray(diffusions, float_dtype()))


@compiled
def _at(posed: Posed, sizes: density.NoiseSizes | None, diffusion: Array) -> Float[Array, ""]:
    problem, noise = posed.problem, posed.problem.noise
    if sizes is None:
        sizes = density.NoiseSizes(noise.spreads(noise.levels)[None], 0 * noise.levels)
    of = density.marginal_log_likelihood if problem.system.effects else density.log_likelihood
    value = of(problem, sizes._replace(diffusion=diffusion))
    is_positive = jnp.all((sizes.constant > 0) | (sizes.share > 0)[None])
    return jnp.where(posed.hopeless | ~is_positive, -jnp.inf, value)


def _with_parameters(model: Model, given: Mapping[str, ArrayLike] | None) -> Model:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError('parameters must be a mapping such as {"k": 0.5}.')
    values = {name: as_floats(x, f"Parameter {name!r}") for name, x in (given or {}).items()}
    structure = structure_of(model)
    for name, value in values.items():
        if name in structure.variances:
            check_variance(name, value)
        if name not in (*model.parameters, *structure.variation):
            raise ValueError(
                f"The model has no parameter {name!r}, only "
                f"{[*model.parameters, *structure.variation]}."
            )
        if value.ndim > (name in structure.per_run):
            raise ValueError(f"Parameter {name!r} must be one number, not {value.shape}.")
    return with_values(model, values)


def _diffusion(model: Model, given: Any) -> dict[str, Any]:
    """Return that of each component that has process noise."""
    if given is None or given is False:
        return {}
    if given is True:
        raise TypeError("process_noise must give its size, as in {'x': 0.1}. Nothing is estimated.")
    if structure_of(model).is_stretched:
        raise ValueError("process_noise needs a model whose initial_time is a number.")
    sizes = _by_name(given, model.names, "process_noise")
    names = read_process_noise(list(sizes), structure_of(model))
    sizes = {name: _entry(sizes[name], (), "process_noise", name) for name in names}
    return {name: x for name, x in sizes.items() if is_traced(x) or x}


def _sizes(levels: Any, setting: Setting, runs: int, has_sigma: bool) -> density.NoiseSizes:
    given, pairs = {} if levels is None else _by_name(levels, setting.columns, "levels"), []
    if strangers := [name for name in given if name not in setting.columns]:
        raise ValueError(f"levels names {strangers[0]!r}, not one of {list(setting.columns)}.")
    for name, model in zip(setting.columns, setting.noise):
        if name not in given and model.distribution.has_spread:
            raise ValueError(
                f"Give the level of the noise in {name!r} with `levels`, as `fit.noise` has it. "
                "Nothing is estimated here."
            )
        model = NoiseModel(model.distribution) if has_sigma else model
        pairs.append(_pair(given[name], model, name, runs) if name in given else (1.0, 0.0))
    xp = namespace(pairs)
    constants = xp.stack([xp.broadcast_to(constant, (runs,)) for constant, _ in pairs], 1)
    return density.NoiseSizes(constants, xp.asarray([share for _, share in pairs]))


def _pair(given: Any, model: NoiseModel, column: str, runs: int) -> tuple[Any, Any]:
    """Return the constant and the share of a column's noise."""
    shape = (2,) if model.combined else (runs,) if model.per_run and np.ndim(given) else ()
    value = _entry(given, shape, f"levels for {name_of(model)} noise", column)
    if not is_traced(value) and not (np.any(value) if model.combined else np.all(value)):
        raise ValueError(f"The level of the noise in {column!r} must be positive, not {value}.")
    return tuple(value) if model.combined else (0.0, value) if model.relative else (value, 0.0)


def _by_name(given: Any, names: Sequence[str], option: str) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return dict(given)
    values = as_floats(given, option)
    if values.shape not in ((), (1,), (len(names),)):
        raise ValueError(
            f"{option} must be one number, one for each of {list(names)}, or a mapping by those "
            f"names. It has the shape {values.shape}."
        )
    return dict(zip(names, namespace(values).broadcast_to(values, (len(names),))))


def _entry(given: Any, shape: tuple[int, ...], option: str, name: str) -> Any:
    value = as_floats(given, option)
    if value.shape != shape:
        wanted = f"{shape[0]} numbers, as in {{{name!r}: [...]}}" if shape else "one number"
        raise ValueError(f"For {name!r}, {option} must be {wanted}.")
    if not is_traced(value) and np.any(value < 0):
        raise ValueError(f"For {name!r}, {option} must not be negative, but is {value}.")
    return value
