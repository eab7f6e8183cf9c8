"""Simulations of a fitted model, with bands."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int

from .._base.arrays import as_floats, float_dtype, is_traced, namespace, ratio, safe_sqrt
from .._base.status import Status
from .._compile.tracing import compiled, compiled_lightly, map_batch
from .._data.series import Series, first_time, offset_in
from .._model.initial_time import raise_refusal, value_of
from .._model.model import (
    Model,
    leaves_to_model,
    of_run,
    start_vector,
    structure_of,
    system_of,
    up_to_date,
)
from .._model.simulation import (
    Request,
    announce,
    simulation,
    simulation_request,
    start_checks,
    with_windows,
)
from .._model.states import states_of
from .._problem.continuous import Normal
from .._problem.distribution import Distribution, Reach
from .._problem.layout import Unknowns
from .._problem.noise import Growth
from .._problem.noise_models import by_column
from .._problem.posing import Setting
from .._system.system import System
from .details import Details
from .dispersion import Dispersion
from .track import Track, onward
from .uncertainty import Spread, propagated, quantile


class Prediction(NamedTuple):
    """A simulation and the band around it, from `Refinement.predict`.

    Each has a row for each time, and a column for each of the `columns` that were asked for.

    Attributes:
        mean: The solution of the fitted model. For a new run of a population, that of the medians.
        lower: The lower end of the band. It holds for each time by itself.
        upper: Its upper end.
    """

    mean: Float[Array, "m c"]
    lower: Float[Array, "m c"]
    upper: Float[Array, "m c"]


class Scenario(NamedTuple):
    """What is simulated, in the words of `Refinement.predict`."""

    ts: Any
    columns: tuple[str, ...]
    run: int
    initial_state: Any
    inputs: Mapping[str, Any] | None
    doses: Mapping[str, Any] | None


def forecast(
    model: Model, series: Series, details: Details, setting: Setting, scenario: Scenario
) -> tuple[Float[Array, "m c"], Spread]:
    """The columns at these times, and their errors."""
    system, request, is_fitted, wanted = _planned(model, series, details, scenario)
    structure, times = structure_of(model), as_floats(scenario.ts, "ts").reshape(-1)

    def errors(sensitivities: Unknowns) -> Spread:
        by_run = jnp.where(is_fitted[None, None], sensitivities.per_run, 0)
        return propagated(details.uncertainty, scenario.run, sensitivities.shared, by_run)

    if details.track is not None:
        if not is_traced(times) and times[-1] < times[0]:
            raise ValueError("ts must rise, because process noise cannot be undone.")
        track = _known_track(details.track, series, request, scenario)
        kept = states_of(structure).per_run.stop
        own = onward(
            system, request, track, details.places, details.slopes, solver=setting.solver, kept=kept
        )
        announce(own.status)
        error, dof = errors(own.sensitivities)
        error = jnp.hypot(error, safe_sqrt(own.variance))
        return own.mean[wanted], Spread(error[wanted], dof[wanted])
    ys, sensitivities, status = _with_sensitivities(
        system, request, details.places, details.slopes, solver=setting.solver
    )
    announce(status)
    return ys[wanted], Spread(*(x[wanted] for x in errors(sensitivities)))


def simulations(
    model: Model,
    series: Series,
    details: Details,
    setting: Setting,
    scenario: Scenario,
    shared: Float[Array, "draws unknowns"],
    states: Float[Array, "draws n"],
) -> Float[np.ndarray, "draws m c"]:
    """Return the columns for each draw of the unknowns and of the run's first states."""
    system, request, is_fitted, wanted = _planned(model, series, details, scenario)
    starts = namespace(states, system).where(is_fitted[None], states, system.initial_state)
    ys, statuses = _each_path(system, request, shared, starts, solver=setting.solver)
    xp = namespace(ys)
    announce(statuses[xp.argmin(statuses.ok)])
    return xp.asarray(ys)[:, wanted]


@compiled
def _each_path(
    system: System,
    request: Request,
    shared: Array,
    starts: Array,
    *,
    solver: diffrax.AbstractSolver,
) -> tuple[Float[Array, "draws m c"], Status]:
    def path(draw: tuple[Array, Array]) -> tuple[Array, Status]:
        field = system.field.with_unknowns(draw[0])
        own = dataclasses.replace(system, field=field, initial_state=draw[1][None])
        return simulation(own, request, solver=solver, adjoint=diffrax.ForwardMode())

    return map_batch(path, (shared, starts))


def _planned(
    model: Model, series: Series, details: Details, scenario: Scenario
) -> tuple[System, Request, np.ndarray, slice]:
    """Return what to simulate, which first states come from the fit, and the rows to keep."""
    model, times = of_run(up_to_date(model), scenario.run), as_floats(scenario.ts, "ts")
    if from_run := scenario.initial_state is None:
        y0, times = details.initial.values[scenario.run], times.reshape(-1)
        _check_times(times, model, series)
    else:
        y0 = start_vector(model, scenario.initial_state, "initial_state")
    structure, system = structure_of(model), system_of(model, y0[None], scenario.columns)
    states = details.with_effects(system.initial_state, np.array([scenario.run]))
    system = dataclasses.replace(system, initial_state=states)
    has_time = structure.initial_time is not None
    leads = from_run or has_time and leaves_to_model(model, scenario.initial_state)
    request = simulation_request(times, structure, scenario.inputs, scenario.doses, series, leads)
    if leads and has_time:
        raise_refusal(start_checks(system, request, leads=True))
    request = with_windows(request, structure, series if from_run else None)
    is_fitted = np.arange(system.initial_state.shape[1]) >= (0 if from_run else len(model.names))
    wanted = slice(int(leads), None)
    return system, request, is_fitted, wanted


def _check_times(times: Float[Array, " m"], model: Model, series: Series) -> None:
    """Refuse times that fall, or that precede both the run and the model's initial time."""
    if is_traced(times, model, series):
        return
    first, initial_time = first_time(series), structure_of(model).initial_time
    if initial_time is not None:
        first = min(first, value_of(initial_time, model.parameters))
    if np.any(times < first - np.finfo(float_dtype()).eps * abs(offset_in(series, first))):
        raise ValueError(f"ts must not precede the start of the run, {first:g}.")
    if np.any(np.diff(times) < 0):
        raise ValueError("ts must be in order, and rise from the start of the run.")


@compiled
def _with_sensitivities(
    system: System,
    request: Request,
    places: Int[Array, " x"],
    slopes: Float[Array, " x"],
    *,
    solver: diffrax.AbstractSolver,
) -> tuple[Float[Array, "m c"], Unknowns, Status]:
    """Return a simulation and its sensitivities. `places` and `slopes` are as in `Details`."""

    def path(shift: Array, initial_state: Array) -> tuple[Array, tuple[Array, Status]]:
        field = system.field.with_unknowns(system.field.unknowns.at[places].add(shift * slopes))
        shifted = dataclasses.replace(system, field=field, initial_state=initial_state[None])
        ys, status = simulation(shifted, request, solver=solver, adjoint=diffrax.ForwardMode())
        return ys, (ys, status)

    origin = jnp.zeros_like(slopes), system.initial_state[0]
    derivatives, (ys, status) = jax.jacfwd(path, (0, 1), has_aux=True)(*origin)
    return ys, Unknowns(*derivatives), status


def _known_track(track: Track, series: Series, request: Request, scenario: Scenario) -> Track:
    """The part that holds in this scenario. Other inputs or doses end it at the first of `ts`."""
    parts = jax.tree.map(lambda x: x[:, scenario.run], (track.offsets, track.states, track.belief))
    offsets = parts[0] - offset_in(series, request.times.origin)
    if scenario.initial_state is not None:
        offsets = jnp.full_like(offsets, jnp.nan)
    elif scenario.inputs is not None or scenario.doses is not None:
        offsets = jnp.where(offsets <= request.times.offsets[1], offsets, jnp.nan)
    return track._replace(offsets=offsets, states=parts[1], belief=parts[2])


def banded(
    mean: Float[Array, "m c"],
    error: Spread,
    columns: tuple[str, ...],
    details: Details,
    run: int,
    setting: Setting,
    level: float,
    with_noise: bool,
) -> Prediction:
    """A column that was not fitted has no noise."""
    places = tuple(setting.columns.index(x) if x in setting.columns else None for x in columns)
    distributions = tuple(Normal() if k is None else setting.noise[k].distribution for k in places)
    options = {"places": places, "distributions": distributions, "with_noise": bool(with_noise)}
    known = details.uncertainty
    noise = _Noise(details.spread_in(run), known.widening.dispersion, known.level_dof)
    return Prediction(mean, *_band(mean, error, noise, level, **options))


def new_values(
    means: Float[np.ndarray, "draws m c"],
    factors: Float[np.ndarray, "draws fitted"],
    columns: tuple[str, ...],
    details: Details,
    run: int,
    setting: Setting,
) -> Float[np.ndarray, "draws m c"]:
    """Return a random measurement of each mean, with these factors on the fit's noise.

    An end of a band at a random level is such a one. A column that was not fitted has no noise.
    """
    random, values, (constant, slope) = np.random.default_rng(0), [], details.spread_in(run)
    xp = namespace(means, details)
    for name, mean in zip(columns, xp.moveaxis(means, -1, 0)):
        if name in setting.columns:
            k, share = setting.columns.index(name), random.uniform(-1, 1, mean.shape)
            spread: Any = factors[:, k, None] * xp.hypot(constant[k], slope[k] * mean)
            reach: Any = Reach(abs(share), ndtri((1 + abs(share)) / 2))  # pyright: ignore
            lower, upper = setting.noise[k].distribution.band(mean, 0 * mean, spread, reach)
            mean = xp.where(share < 0, lower, upper)
        values.append(mean)
    return xp.stack(values, -1)


class _Noise(NamedTuple):
    """What is known of the noise of a new measurement, for each of the fit's columns."""

    growth: Growth
    dispersion: Dispersion
    dof: Float[Array, " c"]


@compiled_lightly
def _band(
    mean: Float[Array, "m c"],
    solution: Spread,
    noise: _Noise,
    level: Array,
    *,
    places: tuple[int | None, ...],
    distributions: tuple[Distribution, ...],
    with_noise: bool,
) -> Float[Array, "2 m c"]:
    error, dof = solution
    if not with_noise:
        half = quantile(level, dof) * error
        lower, upper = mean - half, mean + half
        is_positive = np.array([[own.is_positive for own in distributions]])
        return jnp.stack([jnp.where(is_positive & (lower < 0), jnp.minimum(mean, 0), lower), upper])
    picked = np.array([-1 if place is None else place for place in places])
    pick = lambda x, absent=0.0: jnp.append(x, absent)[picked][None]
    constant, slope = (jnp.nan_to_num(pick(x)) for x in noise.growth)
    spread, sizes = jnp.hypot(constant, slope * mean), jnp.maximum(mean, 0)
    # What counts vary beyond Poisson's law widens the band as an error of their mean does.
    excess = sizes * pick(jnp.maximum(noise.dispersion.constant - 1, 0))
    excess += sizes**2 * pick(noise.dispersion.slope)
    deviation = by_column(distributions, lambda own, *xs: own.deviation(*xs), abs(mean), spread)
    variance = deviation**2 + excess
    share = jnp.nan_to_num(ratio(variance, variance + error**2))
    doubt = ratio(share, pick(noise.dof, jnp.inf), 1.0) + ratio(1 - share, dof, 1.0)
    factor = quantile(level, ratio(1, doubt, jnp.inf))
    error = jnp.where(excess > 0, jnp.hypot(error, safe_sqrt(excess)), error)
    # A level of zero is one that the data could not tell.
    error = jnp.where((spread == 0) & (picked >= 0)[None] & (pick(noise.dof) <= 1), jnp.inf, error)
    band = lambda own, *arguments: own.band(*arguments[:-1], Reach(level, arguments[-1]))
    return by_column(distributions, band, mean, error, spread, factor)
