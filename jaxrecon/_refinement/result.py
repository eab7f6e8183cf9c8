"""What `refine` returns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._base.arrays import as_floats, is_traced, namespace, ratio, root
from .._base.presentation import Result, report, single
from .._base.status import Status
from .._data.series import Series
from .._model.model import Model, field_of, state_vector, with_field
from .._numerics.linalg import matmul
from .fit import History
from .statistics import Uncertainty, quantile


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
    uncertainty: Uncertainty
    unit: Float[Array, " x"]
    columns: Int[Array, " x"]  # the places of x among the model's unknowns
    at_bound: Bool[Array, " x"]
    start_at_bound: Bool[Array, " n"]  # in any run
    noise_parts: Float[Array, "2 n"]  # the constant one, and the share of the value
    history: History
    history_columns: tuple[str, ...] = eqx.field(static=True)
    solver: diffrax.AbstractSolver = eqx.field(static=True)
    is_relative: bool = eqx.field(static=True)  # of the noise

    def noise_at(self, values: Float[ArrayLike, "m n"]) -> Any:
        """The standard deviation of a new measurement."""
        constant, slope = self.noise_parts
        return namespace(self, values).hypot(constant, slope * values)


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
        noise: Each component's typical noise level; a share of the value if `noise="relative"`.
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
        return self.model._structure.unknowns

    @property
    def covariance(self) -> Float[Array, "unknowns unknowns"]:
        """Of `unknowns`. An unidentified one has infinite variance, and NaN with the others."""
        return _over_batch(_covariance, self)(self._details, len(self.unknowns))

    @property
    def correlation(self) -> Float[Array, "unknowns unknowns"]:
        covariance = self.covariance
        errors = root(jnp.diagonal(covariance, axis1=-2, axis2=-1))
        return ratio(covariance, errors[..., None] * errors[..., None, :])

    @property
    def unidentified(self) -> tuple[tuple[str, ...], ...]:
        """Groups of unknowns that can change together without changing the fit."""
        details = single(self, "unidentified")._details
        uncertainty, columns = details.uncertainty, details.columns
        lost = np.isinf(uncertainty.errors)
        blind = np.asarray(uncertainty.blind, float)
        blind = blind / np.maximum(np.linalg.norm(blind, axis=1, keepdims=True), 1e-300)
        linked = abs(blind @ blind.T) > 1e-3
        groups: list[set[int]] = []
        for index in np.flatnonzero(lost).tolist():
            joined = [group for group in groups if linked[index, list(group)].any()]
            groups = [g for g in groups if g not in joined] + [{index}.union(*joined)]
        named = [tuple(self.unknowns[columns[k]] for k in sorted(group)) for group in groups]
        starts = np.isinf(np.atleast_2d(self.stderr.initial_state)).sum(0)
        return (*named, *((f"{name}(0)",) for name, flag in zip(self.model.names, starts) if flag))

    @property
    def at_bounds(self) -> tuple[str, ...]:
        """The unknowns that ended on a bound. Their error bars ignore it."""
        details = single(self, "at_bounds")._details
        names = [self.unknowns[k] for k in details.columns[details.at_bound]]
        starts = zip(self.model.names, details.start_at_bound)
        return (*names, *(f"{name}(0)" for name, flag in starts if flag))

    def intervals(self, level: float = 0.95) -> tuple[Estimates, Estimates]:
        """The lower and upper ends of each unknown's own confidence interval."""
        reach = quantile(_checked_level(level), self._details.uncertainty.dof)
        values = Estimates(self.model.coefficients, self.model.parameters, self.initial_state)
        half = jax.tree.map(lambda error: (error.T * reach.T).T, self.stderr)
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
        inputs = series.inputs | dict(inputs or {})
        if initial_state is None:
            y0 = jnp.atleast_2d(self.initial_state)[run]
            xp = namespace(times, series)
            first = xp.nanmin(series.ts)
            if not is_traced(times, first) and np.any(times < first):
                raise ValueError(f"ts must not precede the start of the run, {first:g}.")
            times = xp.append(first, times)
        else:
            y0 = state_vector(initial_state, self.model.names, "initial_state")
        field = field_of(self.model)

        def path(shift: Array, y0: Array) -> tuple[Array, Array]:
            unknowns = field.unknowns.at[details.columns].add(shift * details.unit)
            model = with_field(self.model, field.with_unknowns(unknowns))
            mode = diffrax.ForwardMode()
            ys = model.simulate(y0, times, inputs=inputs, solver=details.solver, adjoint=mode)
            ys = ys[1:] if initial_state is None else ys
            return ys, ys

        origin = jnp.zeros_like(details.unit)
        (by_x, by_start), mean = jax.jacfwd(path, (0, 1), has_aux=True)(origin, jnp.asarray(y0))
        sigma = details.noise_at(mean) * with_noise
        by_start *= initial_state is None
        half = _half_width(details.uncertainty, run, by_x, by_start, sigma, _checked_level(level))
        return Prediction(mean, mean - half, mean + half)

    def iteration_table(self) -> str:
        """One line for each step of the optimiser. It needs `refine(..., history=True)`."""
        return report("protocol").iteration_table(self)


def _checked_level(level: float) -> float:
    if not is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level}.")
    return level


def _over_batch(function: Any, result: Refinement) -> Any:
    for _ in result.rms.shape:
        function = jax.vmap(function, (0, None))
    return function


def _covariance(details: Details, size: int) -> Array:
    known, unit = details.uncertainty, details.unit
    lost = jnp.isinf(known.errors)
    block = jnp.where(lost[:, None] | lost, jnp.nan, known.covariance * unit * unit[:, None])
    block = jnp.where(jnp.diag(lost), jnp.inf, block)
    return (
        jnp.zeros((size, size), block.dtype)
        .at[jnp.ix_(details.columns, details.columns)]
        .set(block)
    )


@jax.jit
def _half_width(
    known: Uncertainty, run: int, by_x: Array, by_start: Array, sigma: Array, level: float
) -> Array:
    direct, by_x = by_x, by_x + matmul(by_start, known.regression[run])
    variance = jnp.sum(matmul(by_x, known.covariance) * by_x, -1) + jnp.nan_to_num(sigma) ** 2
    variance += jnp.sum(matmul(by_start, known.start_covariance[run]) * by_start, -1)
    # A prediction is lost if it moves along a direction that the data could not see.
    drift = jnp.linalg.norm(matmul(by_x, known.blind), axis=-1)
    parts = matmul(
        abs(direct) + matmul(abs(by_start), abs(known.regression[run])), abs(known.blind)
    )
    lost = (drift > 1e-2 * jnp.linalg.norm(parts, axis=-1).max(0)) | (known.dof <= 0)
    alone = jnp.isinf(known.start_errors[run]) & ~jnp.any(known.blind != 0)
    lost |= jnp.any(alone & (by_start != 0), -1)
    return jnp.where(lost, jnp.inf, quantile(level, known.dof) * root(variance))
