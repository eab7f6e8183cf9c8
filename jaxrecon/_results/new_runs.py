"""The forecast for a new member of a population, from simulations of many."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import float_dtype, is_traced, ratio, safe_sqrt
from .._compile.tracing import compiled_lightly
from .._data.series import Series, first_time
from .._formulations.step import ridge_for
from .._model.model import Model, extended, structure_of, unknowns_of
from .._model.training import limits_of
from .._numerics.linalg import matmul
from .._problem.posing import Setting
from .details import Details
from .prediction import Prediction, Scenario, forecast, new_values, simulations

# So many runs are simulated. They are a Sobol sequence, whose quantiles err by about 1 %.
_DRAWS = 2048


def template_for(model: Model, runs: Sequence[Series], setting: Setting, scenario: Scenario) -> int:
    """Return a run that can lend a new one its start, and the inputs and doses that all share."""
    if setting.steady_states and scenario.initial_state is None:
        raise ValueError(
            "A new run cannot begin at a steady state. Give its `initial_state`, or write that "
            "into the model as a formula of the parameters."
        )
    held = lambda given: given[1:2] if len(given[0]) == 1 else given[:2]
    for name in (name for name in model.inputs if name not in (scenario.inputs or {})):
        if not _are_alike([held(run.inputs[name]) for run in runs]):
            raise ValueError(
                f"The runs differ in {name!r}. Give a new run's with `inputs`, or choose a `run`."
            )
    if scenario.doses is None and not _are_alike([run.doses for run in runs]):
        raise ValueError(
            "The runs differ in their doses. Give a new run's with `doses`, or choose a `run`."
        )
    firsts = [first_time(run) for run in runs]
    return 0 if is_traced(firsts) else int(np.argmin(firsts))


def _are_alike(trees: list) -> bool:
    """Return whether all are equal. Under a trace, only empty ones are known to be."""
    first, structure = jax.tree.flatten(trees[0])
    is_same = lambda tree: all(
        np.array_equal(*pair, equal_nan=True) for pair in zip(first, jax.tree.leaves(tree))
    )
    return not is_traced(trees) and all(
        jax.tree.structure(x) == structure and is_same(x) for x in trees
    )


def new_run(
    model: Model,
    series: Series,
    details: Details,
    setting: Setting,
    scenario: Scenario,
    level: float,
    with_noise: bool,
) -> Prediction:
    """Return the solution of the typical run, and the band in which that of a new one lies."""
    from scipy.stats import norm, qmc

    size = len(details.slopes) + 2 * len(structure_of(model).random)
    shares = qmc.Sobol(size, seed=0).random(_DRAWS)  # pyright: ignore[reportCallIssue]
    deviates = norm.ppf(np.vstack([np.full(size, 0.5), shares])).astype(float_dtype())
    paths = simulations(
        model, series, details, setting, scenario, *_drawn(model, details, deviates)
    )
    typical, values = paths[0], paths[1:]
    if with_noise:
        factors = np.ones((_DRAWS, len(setting.columns)), values.dtype)
        values = new_values(values, factors, scenario.columns, details, scenario.run, setting)
    tails = jnp.stack([1 - level, 1 + level]) / 2
    lower, upper = jnp.nanquantile(values, tails, 0, method="nearest" if with_noise else "linear")
    errors = details.uncertainty.errors.shared
    if is_traced(errors) or np.isinf(errors).any():
        is_lost = jnp.isinf(forecast(model, series, details, setting, scenario)[1].error)
        lower, upper = jnp.where(is_lost, -jnp.inf, lower), jnp.where(is_lost, jnp.inf, upper)
    return Prediction(jnp.asarray(typical), lower, upper)


@compiled_lightly
def _drawn(
    model: Model, details: Details, deviates: Float[Array, "draws d"]
) -> tuple[Float[Array, "draws unknowns"], Float[Array, "draws n"]]:
    """Return shared unknowns within their errors, and first states with new effects.

    Whatever was fitted for each run is taken from the runs in turn, and in the first draw it is
    their median.
    """
    structure, mixture, known = structure_of(model), details.mixture, details.uncertainty
    assert mixture is not None
    count, size = len(details.slopes), len(structure.random)
    on_shared, on_spreads, on_effects = jnp.split(deviates, [count, count + size], 1)
    changes = matmul(on_shared, _root(known.covariance[..., 0]).T) * details.slopes[None]
    values = unknowns_of(model)[None]
    is_log = np.array([[x in structure.logs for x in structure.unknowns]])
    values = jnp.where(
        is_log, values * jnp.exp(jnp.where(is_log, ratio(changes, values), 0)), values + changes
    )
    limits: Any = np.array([limits_of(structure, name) for name in structure.unknowns], float).T[
        :, None
    ]
    values = jnp.fmin(
        jnp.fmax(values, limits[0].astype(values.dtype)), limits[1].astype(values.dtype)
    )

    is_known = jnp.isfinite(mixture.variance_errors)
    mixture = mixture._replace(variance_errors=jnp.where(is_known, mixture.variance_errors, 0))
    effects = matmul(on_effects, _root(mixture.population.correlation).T)
    effects *= safe_sqrt(mixture.variances_at(on_spreads))
    fitted = extended(model, jnp.nan_to_num(details.initial.values))
    states = fitted[np.arange(len(deviates)) % len(fitted)].at[0].set(jnp.median(fitted, 0))
    return values, states.at[:, -size:].set(effects)


def _root(covariance: Float[Array, "a a"]) -> Float[Array, "a a"]:
    """Return Cholesky's factor of a matrix that may lack rank."""
    sizes = safe_sqrt(jnp.diagonal(covariance))
    ridge = jnp.diag(jnp.where(sizes > 0, 1e3 * ridge_for(sizes.dtype), 1).astype(sizes.dtype))
    return sizes[:, None] * jnp.linalg.cholesky(ratio(covariance, jnp.outer(sizes, sizes)) + ridge)
