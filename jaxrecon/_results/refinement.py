"""What `refine` returns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._base.arrays import as_floats, is_traced, namespace, ratio, safe_sqrt
from .._base.presentation import Result, report, single
from .._base.status import Status
from .._data.series import Series
from .._model.model import Model, field_of, state_vector, structure_of, up_to_date
from .._model.simulation import simulate, simulation_request
from .._optimise.fit import History
from .._problem.layout import Unknowns
from .._problem.noise import Growth
from .._problem.noise_models import Distribution
from .identifiability import unidentified_groups
from .uncertainty import Uncertainty, half_width, quantile


class Estimates(NamedTuple):
    """One number for each unknown, in the shape of the model."""

    coefficients: Float[Array, "n terms"]
    parameters: dict[str, Float[Array, ""]]
    initial_state: Float[Array, "*runs n"]


class Prediction(NamedTuple):
    """A simulation and the band around it."""

    mean: Float[Array, "m n"]
    lower: Float[Array, "m n"]
    upper: Float[Array, "m n"]


class Details(eqx.Module):
    """What a `Refinement` keeps for its methods, its report and its plots."""

    uncertainty: Uncertainty
    slopes: Float[Array, " x"]  # of the model's values by the shared unknowns
    places: Int[Array, " x"]  # of the shared unknowns among the model's
    at_bound: Unknowns
    poor: Bool[Array, " c"]
    autocorrelation: Float[Array, " c"]  # of the weighted residuals; zero where it is negligible
    spread: Growth  # of the distribution
    history: History
    history_columns: tuple[str, ...] = eqx.field(static=True)
    distribution: Distribution = eqx.field(static=True)
    is_relative: bool = eqx.field(static=True)  # of the noise
    solver: diffrax.AbstractSolver = eqx.field(static=True)

    def noise_at(self, values: Any) -> Any:
        """The standard deviation of a new measurement."""
        constant, slope = self.spread
        spread = namespace(self, values).hypot(constant[None], slope[None] * values)
        return self.distribution.deviation(values, spread)


class Refinement(Result):
    """The result of `refine`.

    `plot()` shows the data, the fit and its band; other kinds are `"residuals"` and `"phase"`.

    Attributes:
        model: The fitted model.
        initial_state: The state at the first time of the data.
        stderr: Standard errors, as `.coefficients`, `.parameters` and `.initial_state`. They are
            zero for what was held, and infinite for what the data cannot identify.
        trajectory: The fitted solution at the times of the data, shaped like `ys`.
        rms: The root mean square error over all values, unweighted (the paper's Normf). It is
            infinite if the fit ended without a solution of the model.
        r2: The share of each component's variance that the fit explains.
        noise: Each component's typical noise, as the standard deviation or other scale parameter
            of the noise model; a share of the value if `noise="relative"`.
        kappa: The incompatibility factor. Well below one, the model suits the data.
        steps: How often the residual was evaluated.
        status: `ok` only at a stationary point. Whether the fit is good is for `r2` to say.
        data: What was fitted.

    For a list of runs, `initial_state` and `trajectory` have a leading axis.
    """

    model: Model
    initial_state: Float[Array, "*runs n"]
    stderr: Estimates
    trajectory: Float[Array, "*runs m n"]
    rms: Float[Array, ""]
    r2: Float[Array, " n"]
    noise: Float[Array, " n"]
    kappa: Float[Array, ""]
    steps: Int[Array, ""]
    status: Status
    data: Series | list[Series]
    _details: Details

    @property
    def unknowns(self) -> tuple[str, ...]:
        """Names for the rows of `covariance`: each `equation[term]`, then the parameters."""
        return structure_of(self.model).unknowns

    @property
    def covariance(self) -> Float[Array, "unknowns unknowns"]:
        """Of `unknowns`. An unidentified one has infinite variance, and NaN with the others."""
        return _over_batch(_covariance, self)(self._details, len(self.unknowns))

    @property
    def correlation(self) -> Float[Array, "unknowns unknowns"]:
        covariance = self.covariance
        errors = safe_sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1))
        return ratio(covariance, errors[..., None] * errors[..., None, :])

    @property
    def unidentified(self) -> tuple[tuple[str, ...], ...]:
        """Groups of unknowns that can change together without changing the fit."""
        details = details_of(single(self, "unidentified"))
        names = [self.unknowns[k] for k in details.places] + [f"{x}(0)" for x in self.model.names]
        groups = unidentified_groups(details.uncertainty) if np.isfinite(self.rms) else []
        return tuple(tuple(names[k] for k in group) for group in groups)

    @property
    def at_bounds(self) -> tuple[str, ...]:
        """The unknowns that ended on a bound. Their error bars ignore it."""
        details = details_of(single(self, "at_bounds"))
        names = [self.unknowns[k] for k in details.places[details.at_bound.shared]]
        starts = zip(self.model.names, details.at_bound.per_run.any(0))
        return (*names, *(f"{name}(0)" for name, flag in starts if flag))

    def intervals(self, level: float = 0.95) -> tuple[Estimates, Estimates]:
        """The lower and upper ends of each unknown's own confidence interval."""
        factor = quantile(_checked_level(level), self._details.uncertainty.dof)
        values = Estimates(self.model.coefficients, self.model.parameters, self.initial_state)
        trailing = lambda error: tuple(range(factor.ndim, error.ndim))
        half = jax.tree.map(lambda x: x * jnp.expand_dims(factor, trailing(x)), self.stderr)
        return jax.tree.map(jnp.subtract, values, half), jax.tree.map(jnp.add, values, half)

    def predict(
        self,
        ts: ArrayLike,
        *,
        level: float = 0.95,
        with_noise: bool = False,
        run: int = 0,
        initial_state: Any = None,
        inputs: Mapping[str, Any] | None = None,
    ) -> Prediction:
        """Simulate, with a band from the linearised errors of the fit.

        Args:
            ts: Rising times, none before the start of the run.
            level: The probability that the band covers.
            with_noise: Whether the band is for a new measurement, rather than for the solution.
            run: Which run's initial state and inputs to use.
            initial_state: An exact state at `ts[0]` to start from instead.
            inputs: Other inputs, as for `Series`.
        """
        runs = [self.data] if isinstance(self.data, Series) else self.data
        if not -len(runs) <= run < len(runs):
            raise ValueError(f"There is no run {run} among {len(runs)}.")
        series, details, times = runs[run], self._details, as_floats(ts, "ts")
        from_run = initial_state is None
        if from_run:
            y0 = jnp.atleast_2d(self.initial_state)[run]
            xp = namespace(times, series)
            first = xp.nanmin(series.ts)
            if not is_traced(times, first) and np.any(times < first):
                raise ValueError(f"ts must not precede the start of the run, {first:g}.")
            times = xp.append(first, times)
        else:
            y0 = jnp.asarray(state_vector(initial_state, self.model.names, "initial_state"))
        request = simulation_request(times, self.model.inputs, inputs, series)
        field = field_of(up_to_date(self.model))

        def path(shift: Array, y0: Array) -> tuple[Array, Array]:
            shifted = field.with_unknowns(
                field.unknowns.at[details.places].add(shift * details.slopes)
            )
            ys = simulate(shifted, y0, request, details.solver, diffrax.ForwardMode())
            ys = ys[1:] if from_run else ys
            return ys, ys

        origin = jnp.zeros_like(details.slopes)
        (by_shared, by_run), mean = jax.jacfwd(path, (0, 1), has_aux=True)(origin, y0)
        noise, level = details.noise_at(mean) * with_noise, _checked_level(level)
        half = half_width(details.uncertainty, run, by_shared, by_run * from_run, noise, level)
        return Prediction(mean, mean - half, mean + half)

    def iteration_table(self) -> str:
        """One line for each step of the optimiser. It needs `refine(..., history=True)`."""
        return report("protocol").iteration_table(self)


def details_of(result: Refinement) -> Details:
    return result._details


def _checked_level(level: float) -> float:
    if not is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level}.")
    return level


def _over_batch(function: Any, result: Refinement) -> Any:
    for _ in result.rms.shape:
        function = jax.vmap(function, (0, None))
    return function


def _covariance(details: Details, size: int) -> Array:
    known, slopes, places = details.uncertainty, details.slopes, details.places
    lost = jnp.isinf(known.errors.shared)
    block = known.covariance * slopes[None] * slopes[:, None]
    block = jnp.where(
        jnp.diag(lost), jnp.inf, jnp.where(lost[:, None] | lost[None], jnp.nan, block)
    )
    return jnp.zeros((size, size), block.dtype).at[jnp.ix_(places, places)].set(block)
