"""Predictions beside the measurements: the residuals, their scores, and what a poor fit is."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import ratio, safe_sqrt
from .._base.status import Check, Code
from .._data.experiments import Experiments, Measurements
from .._system.system import System
from .scatter import share_of_scatter

# A good fit may leave this share of a signal's variance unexplained.
TOLERANCE = 0.1
# Above this share, the variance is mostly unexplained.
MOSTLY = 0.5
# Runs differ if they have less than this share of their squared residuals in common.
_COMMON = 0.4


def residual(observed: Any, predicted: Any) -> Any:
    return predicted - observed


class Comparison(NamedTuple):
    """Its scores are by column, over all runs, and unweighted."""

    measurements: Measurements
    predicted: Float[Array, "m r c"]
    factors: Float[Array, "m r c"] | None = None  # on the spread of each value, from its formula

    @property
    def residuals(self) -> Float[Array, "m r c"]:
        """Zero where nothing was measured, and where a prediction keeps to a censored value."""
        data = self.measurements
        found = jnp.where(data.measured, residual(data.ys, self.predicted), 0)
        return found if data.censored is None else jnp.where(data.censored * found > 0, 0, found)

    def errors(self) -> Float[Array, " c"]:
        """The root mean square residual of each column."""
        return self.measurements.rms(self.residuals)

    def rms(self) -> Float[Array, ""]:
        """The root mean square of all residuals."""
        errors, counts = self.errors(), self.measurements.counts
        unit = lax.stop_gradient(errors.max())
        return unit * safe_sqrt(ratio(jnp.sum(counts * ratio(errors, unit) ** 2), counts.sum()))

    def r2(self) -> Float[Array, " c"]:
        """1 − mean squared residual / variance of the data; NaN for a column without data."""
        errors, data = self.errors(), self.measurements
        exact = errors <= 1e3 * jnp.finfo(errors.dtype).eps * data.size()
        r2 = 1 - ratio(errors, data.spread(), jnp.where(exact, 0, jnp.inf)) ** 2
        return jnp.where(data.counts > 0, r2, jnp.nan)

    def unexplained(self) -> Float[Array, " c"]:
        """The share of the variance that the residuals have: 1 − R², but finite for a constant."""
        return self._share(self.residuals)

    def autocorrelation(self, weighted: Float[Array, "m r c"] | None = None) -> Float[Array, " c"]:
        """Between each residual and the one measured before it, plain or as `weighted`."""

        def step(carry: tuple[Array, Array], knot: tuple[Array, Array]) -> tuple[tuple, None]:
            (total, previous), (value, measured) = carry, knot
            return (total + value * previous, jnp.where(measured, value, previous)), None

        values = ratio(self.residuals, self.errors()[None, None]) if weighted is None else weighted
        zeros = jnp.zeros_like(values[0])
        (products, _), _ = lax.scan(step, (zeros, zeros), (values, self.measurements.measured))
        return ratio(products.sum(0), jnp.sum(values**2, (0, 1)))

    def poor(self, tolerance: Any = TOLERANCE, is_pooled: Any = False) -> Bool[Array, " c"]:
        """Return the columns whose course the predictions miss. Every stage means this by "poor".

        With e the unexplained share of the variance, and s the part of it that can be scatter, a
        column is poor if e − s > tolerance · (1 − s). Errors as large as the data's `sigma` count
        as scatter in any case. If the noise `is_pooled`, the scatter of all columns does too.
        """
        data, error = self.measurements, self.unexplained()
        residuals = ratio(self.residuals, self.errors()[None, None])
        shares = share_of_scatter(residuals, data.measured, error)
        common = ratio(jnp.sum(shares * data.counts * self.errors() ** 2), data.counts.sum())
        pooled = jnp.full_like(residuals, jnp.where(is_pooled, safe_sqrt(common), 0))
        given = self._share(pooled if data.sigma is None else data.sigma)
        given *= 1 + 2 * by_chance(jnp.maximum(data.counts, 1))
        scatter = jnp.maximum(error * shares, given)
        explained = error - scatter <= tolerance * jnp.maximum(1 - scatter, 0)
        return (data.counts > 0) & ~explained

    def verdicts(self, poor: Bool[Array, " c"], columns: tuple[str, ...]) -> list[Check]:
        """Return the checks that name the worst of the `poor` columns, and the likely cause.

        A wrong model misses all runs alike. If the residuals of the runs cancel instead, sample
        by sample, the runs differ from one another.
        """
        residuals = lax.stop_gradient(ratio(self.residuals, self.errors()[None, None]))
        place = jnp.argmax(jnp.where(poor, self.unexplained(), -1))
        worst, runs = poor & (jnp.arange(len(poor)) == place), self.measurements.measured.sum(1)
        common = ratio(residuals.sum(1) ** 2, runs.astype(residuals.dtype)).sum(0)
        differ = common < _COMMON * self.measurements.counts
        return [
            Check(Code.RUNS_DIFFER, worst & differ, columns),
            Check(Code.POOR_FIT, worst, columns),
        ]

    def _share(self, values: Float[Array, "#m #r c"]) -> Float[Array, " c"]:
        """Their mean square, as a share of the variance of the data."""
        data = self.measurements
        resolution = jnp.finfo(data.ys.dtype).eps ** 0.4
        unit = jnp.maximum(data.spread(), resolution * data.size())
        # A column that is all zeros is measured against the others.
        unit = jnp.where(unit > 0, unit, resolution * data.size().max())
        size = data.rms(values)
        return ratio(size, unit, jnp.where(size > 0, jnp.inf, 0)) ** 2


def compare(system: System, experiments: Experiments, states: Float[Array, "m r n"]) -> Comparison:
    """The only way from states to residuals."""
    intervals = experiments.schedule.intervals
    predicted = system.observe(intervals.start, states, intervals.inputs)
    if not system.spreads:
        return Comparison(experiments.measurements, predicted)
    points = intervals.start, jnp.moveaxis(states, -1, 0), intervals.inputs
    factors = jnp.moveaxis(system.field.values(system.spreads, *points), 0, -1)
    has_formula = np.array([formula is not None for formula in system.spreads])[None, None]
    factors = jnp.where(experiments.measurements.measured & has_formula, factors, 1)
    return Comparison(experiments.measurements, predicted, factors)


def redundancy(autocorrelation: float) -> float:
    """How many residuals carry the information of one independent one: (1 + ρ) / (1 − ρ)."""
    return (1 + autocorrelation) / (1 - autocorrelation)


def by_chance(count: Any) -> Any:
    """Two standard errors of the autocorrelation of so many independent values."""
    return 2 / count**0.5
