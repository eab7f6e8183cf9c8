"""What `refine` returns."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._base.arrays import NeedsValues, is_traced, ratio, safe_sqrt
from .._base.presentation import Result, report, single
from .._base.status import Status
from .._data.series import Series, labels_of
from .._data.stacking import like_ys, listed_runs
from .._model.model import Model, structure_of, up_to_date
from .._model.states import states_of
from .._problem.posing import Task
from .arguments import checked_columns, checked_level, checked_method, checked_run
from .derived import linearly
from .details import Details, Estimates
from .identifiability import unidentified_groups
from .intervals import Profile, is_profiled, linearised, place_of, profiled, profiles, with_profiles
from .new_runs import new_run, template_for
from .optima import Optimum, distinct_optima
from .outliers import find_outliers
from .population import Population
from .prediction import Prediction, Scenario, banded, forecast
from .quantities import Derived, quantity_of
from .sampling.posterior import Origin, Posterior
from .sampling.sample import sampled


class Refinement(Result):
    """The result of `refine`.

    `plot()` shows the data, the fit and its band; other kinds are `"residuals"`, `"phase"`,
    `"profile"`, and after restarts `"waterfall"`. `"runs"` has a panel for each run, and
    `"predicted"` shows the data against the fit. A population has `"effects"` against the
    covariates too, and `"vpc"`, the visual predictive check.

    Attributes:
        model: The fitted model.
        initial_state: The state at the model's `initial_time`, or else at the data's first time.
        stderr: Standard errors, as `.coefficients`, `.parameters` and `.initial_state`. They are
            zero for what was held, and infinite for what the data cannot identify. They allow
            for autocorrelated residuals and for counts that vary too much.
        trajectory: The fitted components at the times of the data, a row for each of `ys`. With
            process noise it is their estimate from all the data, that noise included.
        rms: The root mean square error over all values, unweighted (the paper's Normf). It is
            infinite if the fit ended without a solution of the model.
        r2: The share of the variance of each of the `columns` that the fit explains.
        noise: Each column's typical noise: the standard deviation, or the scale of robust noise.
            Relative, log-normal and negative binomial noise give a share of the value, and
            Poisson noise gives one.
        log_likelihood: Of the data at the optimum, with all constants and without priors. Random
            effects and process noise are integrated out.
        aic: Akaike's criterion. It counts all that was fitted, noise levels too.
        kappa: The incompatibility factor. Well below one, the model suits the data. It means that
            only for a least-squares fit that is `ok`, with no prior and no active bound, and the
            report leaves it out otherwise.
        steps: How often the residual was evaluated.
        status: It is `ok` only at an optimum that a second solve confirms, and whose solution
            follows the data.
        data: What was fitted.

    For a list of runs, `initial_state` and `trajectory` have a leading axis.
    """

    model: Model
    initial_state: Float[Array, "*runs n"]
    stderr: Estimates
    trajectory: Float[Array, "*runs m n"]
    rms: Float[Array, ""]
    r2: Float[Array, " c"]
    noise: Float[Array, " c"]
    log_likelihood: Float[Array, ""]
    aic: Float[Array, ""]
    kappa: Float[Array, ""]
    steps: Int[Array, ""]
    status: Status
    data: Series | list[Series]
    _details: Details
    _task: Task = eqx.field(static=True)

    @property
    def columns(self) -> tuple[str, ...]:
        """What `r2`, `noise` and `predict` are about: the data's columns if the model has
        observables, and else its components."""
        return self._task.setting.columns

    @property
    def fitted(self) -> Float[Array, "*runs m columns"]:
        """What the model gives for each value of the data, shaped like `ys`."""
        return like_ys(self._details.fitted, self.columns, self.data)

    @property
    def outliers(self) -> Bool[Array, "*runs m columns"]:
        """Which values are too far from the fit to be its ordinary noise, shaped like `ys`."""
        return like_ys(outliers_of(self), self.columns, self.data)

    @property
    def process_noise(self) -> Float[Array, " n"]:
        """Each component's diffusion: the standard deviation that its process noise adds up to in
        one unit of time, and √t times that in t. It is zero in a fit without process noise."""
        track, size = self._details.track, len(self.model.names)
        return (
            jnp.zeros((*self.rms.shape, size), self.rms.dtype)
            if track is None
            else track.diffusion[..., :size]
        )

    @property
    def population(self) -> Population | None:
        """The spreads of the random parameters and each run's values, or `None` without any."""
        if (mixture := self._details.mixture) is None:
            return None
        return dataclasses.replace(mixture.population, labels=labels_of(listed_runs(self.data)))

    @property
    def optima(self) -> tuple[Optimum, ...]:
        """Where the `restarts` ended, the best first, each with its `.log_likelihood`, its number
        of `.starts` and its `.values`."""
        return distinct_optima(details_of(single(self, "optima")), self.unknowns)

    @property
    def unknowns(self) -> tuple[str, ...]:
        """Names for the rows of `covariance`: each `equation[term]`, then the shared parameters,
        and in a population the [numbers behind its spreads](../populations.md#variances)."""
        return structure_of(self.model).unknowns

    @property
    def covariance(self) -> Float[Array, "unknowns unknowns"]:
        """The covariance of `unknowns`.

        An unidentified one has infinite variance, and NaN with the others.
        """
        return _over_batch(lambda x: _covariance(x, len(self.unknowns)), self)(self._details)

    @property
    def correlation(self) -> Float[Array, "unknowns unknowns"]:
        """The correlation matrix of `unknowns`."""
        covariance = self.covariance
        errors = safe_sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1))
        return ratio(covariance, errors[..., None] * errors[..., None, :])

    @property
    def unidentified(self) -> tuple[tuple[str, ...], ...]:
        """Groups of unknowns that can change together without changing the fit."""
        details = details_of(single(self, "unidentified"))
        names = [self.unknowns[k] for k in details.places] + _per_run_names(self.model)
        groups = unidentified_groups(details.uncertainty) if np.isfinite(self.rms) else []
        return tuple(tuple(names[k] for k in group) for group in groups)

    @property
    def at_bounds(self) -> tuple[str, ...]:
        """The unknowns that ended on a bound. Their intervals end there."""
        details = details_of(single(self, "at_bounds"))
        names = [self.unknowns[k] for k in details.places[details.at_bound.shared]]
        own = zip(_per_run_names(self.model), details.at_bound.per_run.any(0))
        return (*names, *(name for name, flag in own if flag))

    def intervals(
        self, level: float = 0.95, *, method: Literal["linear", "profile"] = "linear"
    ) -> tuple[Estimates, Estimates]:
        """The lower and upper ends of each unknown's own confidence interval.

        An interval ends at a bound, and is no wider than the prior's. In a fit with process
        noise, the ends have `.process_noise` too, and in a population `.spread` and `.correlation`.

        Args:
            level: The probability that an interval covers.
            method: `"linear"` takes the standard errors. `"profile"` follows the likelihood
                itself, which is slower, but right on sparse data too. An end that it never
                reaches is infinite, or zero for a logarithm.
        """
        level, method = checked_level(level), checked_method(method)
        if not self._is_single():
            if method == "linear":
                return _linear_intervals(self, level)
            return jax.vmap(lambda one: one.intervals(level, method=method))(self)
        values = Estimates(self.model.coefficients, self.model.parameters, self.initial_state)
        lower, upper = linearised(self.model, self._details, self._task, values, self.stderr, level)
        if method == "linear":
            return lower, upper
        found, is_one = profiles_of(self, level), isinstance(self.data, Series)
        return (
            with_profiles(self.model, self._details, lower, found.lower, is_one),
            with_profiles(self.model, self._details, upper, found.upper, is_one),
        )

    def profile(self, name: str, *, level: float = 0.95, run: int | str = 0) -> Profile:
        """The profile likelihood of one unknown: its `.values`, the `.rise` in −2 log likelihood
        at each, and the `.lower` and `.upper` ends where that passes the `.threshold`.

        Args:
            name: A parameter, `equation[term]`, or an initial value such as `x(0)`.
            level: The probability that the interval covers.
            run: Whose initial value or per-run parameter, by its label or its place from zero.
        """
        if not self._is_single():
            return jax.vmap(lambda one: one.profile(name, level=level, run=run))(self)
        wanted = place_of(name, self.model, self._details, checked_run(run, self.data))
        is_fitted = jnp.append(*is_profiled(self._details))
        if not is_traced(is_fitted) and not np.any(wanted & is_fitted):
            raise ValueError(f"{name!r} was not fitted by itself, so it has no profile.")
        found = jax.tree.map(lambda x: x[wanted.argmax()], profiles_of(self, level, wanted))
        if is_traced(found):
            return found
        tried = np.isfinite(found.rise)
        return found._replace(values=found.values[tried], rise=found.rise[tried])

    def derive(
        self,
        quantity: str | Callable[[Model], ArrayLike],
        level: float = 0.95,
        method: Literal["linear", "profile"] = "linear",
        *,
        run: int | str | None = None,
    ) -> Derived:
        """A quantity that follows from the unknowns, with its `.value`, its `.stderr`, and the
        `.lower` and `.upper` ends of its interval.

        Args:
            quantity: A formula such as `"beta/gamma"`, of parameters, coefficients
                `equation[term]`, fitted initial values `x(0)`, and a population's `spread(a)` and
                `correlation(a, b)`. Or a JAX function of the model, which may simulate it, and for
                the linear method may return an array.
            level: The probability that the interval covers.
            method: As for `intervals`. The standard error is the linearised one in either case.
            run: Whose own values to take, by its label or its place from zero. By default random
                parameters have their medians, and all else is that of the first run.
        """
        level, method = checked_level(level), checked_method(method)
        if not self._is_single():
            return jax.vmap(lambda one: one.derive(quantity, level, method, run=run))(self)
        is_chosen, run, details = run is not None, checked_run(run, self.data), self._details
        own = quantity_of(quantity, up_to_date(self.model), self._task, run if is_chosen else None)
        found = linearly(own, details, run, jnp.asarray(level))
        if method == "linear":
            return found
        _check_optimum(self)
        items = listed_runs(self.data)
        return profiled(own, found, items, self.model, details, self._task, run, level)

    def sample(self, draws: int = 1000, *, chains: int = 4, key: Array | None = None) -> Posterior:
        """Draw from the posterior, by NUTS. It needs the extra `bayes`, and cannot be traced.

        An unknown without a prior is flat on the scale on which it is fitted, within its bounds. A
        noise level is flat in its logarithm, and the size of process noise in itself. So is the
        spread of a random parameter, and all matrices of their correlations are equally likely.

        Args:
            draws: How many each chain keeps, after its warm-up.
            chains: How many chains run, on all cores.
            key: A random key. Without one, every call gives the same draws.
        """
        if is_traced(self):
            raise NeedsValues(
                "sample cannot run under jit, vmap or grad. Use log_likelihood there."
            )
        fit = single(self, "sample")
        _check_optimum(fit, "Sampling")
        if not fit._details.uncertainty.dof > 0 and listed_runs(fit.data)[0].sigma is None:
            raise ValueError("The data are too few to tell the size of their noise. Give `sigma`.")
        origin = Origin(fit.model, fit.data, fit._details, fit.noise, fit._task)
        return sampled(origin, draws, chains, key)

    def predict(
        self,
        ts: ArrayLike,
        *,
        level: float = 0.95,
        with_noise: bool = False,
        columns: Sequence[str] | str | None = None,
        run: int | str | None = None,
        initial_state: Any = None,
        inputs: Mapping[str, Any] | None = None,
        doses: Mapping[str, Any] | None = None,
    ) -> Prediction:
        """Simulate, with a band from the linearised errors of the fit.

        With process noise, the solution goes on from the estimated state at the last sample before
        each time, and the band widens with the process noise since then. Samples after `ts[0]` do
        not count if other inputs or doses are given.

        Args:
            ts: Rising times, none before the start of the run. An integral runs from each to the
                next, and up to the first from the column's last value before it.
            level: The probability that the band covers.
            with_noise: Whether the band is for a new measurement, rather than for the solution.
                For counts, its ends are then counts.
            columns: Components and observables; by default the fit's `columns`.
            run: Which run's initial state, parameters, inputs and doses to use, by its label or its
                place from zero. The default is the first, but in a population a new run. Its band
                includes the spread, and it needs the inputs and doses in which the runs differ.
            initial_state: An exact state at `ts[0]` to start from instead.
            inputs: Other inputs, as for `Series`.
            doses: Other doses, in place of all of the run's.
        """
        runs = listed_runs(self.data)
        level = checked_level(level)
        details = self._details
        setting = self._task.setting
        is_new, run = run is None and details.mixture is not None, checked_run(run, self.data)
        names = checked_columns(columns, self.model, self._task)
        scenario, series = Scenario(ts, names, run, initial_state, inputs, doses), runs[run]
        if is_new:
            run = template_for(self.model, runs, setting, scenario)
            given = self.model, runs[run], details, setting, scenario._replace(run=run)
            return new_run(*given, level, with_noise)
        mean, error = forecast(self.model, series, details, setting, scenario)
        return banded(mean, error, names, details, run, setting, level, with_noise)

    def iteration_table(self) -> str:
        """Return a line for each step of the optimiser. It needs `refine(..., history=True)`."""
        return report("protocol").iteration_table(self)


@jax.jit
def _linear_intervals(batch: Refinement, level: float) -> tuple[Estimates, Estimates]:
    return _over_batch(lambda one: one.intervals(level), batch)(batch)


def task_of(result: Refinement) -> Task:
    return result._task


def profiles_of(result: Refinement, level: float, wanted: Any = True) -> Profile:
    """Return the profiles, as `profiles` gives them. Only an optimum has any, poor or not."""
    _check_optimum(result)
    items, level, details = listed_runs(result.data), checked_level(level), result._details
    return profiles(result.model, items, details, result._task, level, wanted & details.is_optimum)


def _check_optimum(result: Refinement, asker: str = "A profile") -> None:
    if not is_traced(is_optimum := result._details.is_optimum) and not is_optimum:
        raise ValueError(f"{asker} starts from an optimum, and this fit is not ok. {result.status}")


def _per_run_names(model: Model) -> list[str]:
    further = states_of(structure_of(model)).names[len(model.names) :]
    return [*(f"{name}(0)" for name in model.names), *further]


def outliers_of(result: Refinement) -> Bool[Array, "*batch r rows c"]:
    """Return which values are outliers, in the fit's own columns."""
    details = result._details
    find = _over_batch(find_outliers, result)
    return find(details.standardised, details.least_scatter, details.uncertainty.dof)


def details_of(result: Refinement) -> Details:
    return result._details


def _over_batch(function: Any, result: Refinement) -> Any:
    for _ in result.rms.shape:
        function = jax.vmap(function)
    return function


def _covariance(details: Details, size: int) -> Array:
    known, slopes, places = details.uncertainty, details.slopes, details.places
    lost = jnp.isinf(known.errors.shared)
    block = known.covariance[..., 0] * slopes[None] * slopes[:, None]
    block = jnp.where(
        jnp.diag(lost), jnp.inf, jnp.where(lost[:, None] | lost[None], jnp.nan, block)
    )
    return jnp.zeros((size, size), block.dtype).at[jnp.ix_(places, places)].set(block)
