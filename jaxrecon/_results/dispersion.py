"""What the residuals of each column say of its errors: how large, and how alike in a row.

Everything here is in units of the weights of the fit, in which the errors would be independent with
a variance of one. A column departs from its noise model only as far as that is beyond chance, so
that data which keep to the model keep the usual error bars.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arrays import ratio, safe_sqrt
from .._optimise.fit import Fit
from .._problem.comparison import Comparison
from .._problem.problem import Problem
from .influence import Influence
from .memory import credence, memory_of

# Residuals within this many times the noise floor are the integrator's.
NUMERICAL = 10
# Autocorrelation leaves a column at least this many degrees of freedom, if it had them.
_LEAST_DOF = 3
# Beside priors, a fit through its data leaves fewer degrees of freedom than this, which are none.
_CRUMB = 0.1
# A column's variance is at least this share of the pooled one, lest rounding decide an error bar.
LEAST_VARIANCE = 1e-4
# These shares of the variance of counts, at their typical size, may grow as their square.
_GROWTHS = np.array([0, 0.3, 0.6, 0.85, 0.97])


class Pooled(NamedTuple):
    """The scatter of all columns together."""

    variance: Float[Array, ""]
    dof: Float[Array, ""]  # infinite if the variance is known, and zero if nothing tells it


class Dispersion(NamedTuple):
    """A value that is predicted as y has the variance constant + slope · y. Only counts have a
    slope."""

    constant: Float[Array, " c"]
    slope: Float[Array, " c"]

    def at(self, predicted: Float[Array, "*values c"]) -> Float[Array, "*values c"]:
        lead = (None,) * (predicted.ndim - 1)
        return self.constant[lead] + self.slope[lead] * jnp.maximum(predicted, 0)


class Scatter(NamedTuple):
    """The covariance Φ of the weighted errors, as far as the error bars need it."""

    dispersion: Dispersion
    excess: Float[Array, " c"]  # the variance over what `sigma` or Poisson's law gives; at least 1
    autocorrelation: Float[Array, " c"]  # between neighbours; zero within chance
    level_dof: Float[Array, " c"]  # with which the variance is known
    dof: Float[Array, " c"]  # with which each column's part in an error bar is known
    spread_jacobian: Float[Array, "m r c d"]  # Φ times the Jacobian


def is_plain(problem: Problem) -> Bool[Array, ""]:
    """Whether the user asked for plain least squares, whose error bars are the textbook's."""
    return problem.noise.pooled & (problem.measurements.sigma is None)


def given_variance(problem: Problem, fit: Fit) -> Float[Array, ""]:
    """The variance that `sigma` gives the weighted residuals."""
    shares = problem.noise.levels / fit.point.levels
    return jnp.max(jnp.where(problem.measurements.counts > 0, shares, 0)) ** 2


def pooled_scatter(problem: Problem, fit: Fit, spent: Float[Array, ""]) -> Pooled:
    """Return the scatter of the weighted residuals, with `spent` degrees of freedom taken off."""
    data, noise = problem.measurements, problem.noise
    counts = data.uncensored_counts
    count = counts.sum(dtype=spent.dtype)
    dof = jnp.where(count - spent < _CRUMB, 0, count - spent)
    scatter = count * ratio(fit.costs.scatter.sum(), fit.costs.expected.sum(), 1.0)
    variance = ratio(scatter, dof, 1.0)
    if data.sigma is not None:
        # Given errors are believed, unless the residuals are larger than they allow.
        given = given_variance(problem, fit)
        is_larger = (variance > given) & (dof >= 1)
        return Pooled(jnp.where(is_larger, variance, given), jnp.where(is_larger, dof, jnp.inf))
    if any(noise.held):  # such columns need no estimate of their noise
        share = ratio(jnp.where(np.array(noise.held), 0, counts).sum(), count)
        return Pooled(1 + share * (variance - 1), ratio(dof, share**2, jnp.inf))
    return Pooled(variance, dof)


def scatter_of(problem: Problem, fit: Fit, influence: Influence, pooled: Pooled) -> Scatter:
    """Each column's own, where its residuals can tell it, and else the `pooled` one."""
    data, comparison = problem.measurements, problem.compare(fit.point)
    working = problem.noise.working(comparison, fit.point.levels)
    residuals, leverages = working.residuals / working.deviations, influence.leverages
    left = jnp.maximum(data.uncensored_counts - data.total(leverages), 0)
    level = _level(problem, fit, left, pooled)
    is_poisson = np.array([not own.has_spread for own in problem.noise.distributions])
    if is_poisson.any():
        counted = _level_of_counts(comparison, leverages)
        level = jax.tree.map(lambda *both: jnp.where(is_poisson, *both), counted, level)
    is_real = is_beyond_rounding(problem, comparison)
    found = memory_of(residuals, _is_exact(comparison) & is_real[None, None], influence)
    persistence, believed = (jnp.where(is_plain(problem), 0, x) for x in found[1:])
    memory = found._replace(persistence=persistence)

    deviations = safe_sqrt(level.dispersion.at(comparison.predicted))
    deviations = jnp.where(data.measured, deviations, 0)[..., None]
    scaled = deviations * influence.jacobian
    spread = deviations * memory.times(scaled, data.measured)
    # The unknowns absorb more of correlated errors, so the residuals show less of them.
    absorbed = lambda rows: jnp.sum(rows * influence.duals, (0, 1, 3))
    redundancy = ratio(absorbed(spread), absorbed(deviations * scaled), 1.0)
    shown = jnp.maximum(left - (redundancy - 1) * data.total(leverages), jnp.minimum(left, 1))
    spread *= (1 + level.is_own * (ratio(left, shown, 1.0) - 1))[None, None, :, None]
    # The error of an autocorrelation ρ adds 4 (1 + ρ) / (1 − ρ) / n to the relative variance of a
    # squared error bar, where the level adds 2 / n.
    doubt = level.doubt + believed * ratio(2 * redundancy, memory.share * left)
    doubt = jnp.minimum(doubt, jnp.maximum(level.doubt, 1 / _LEAST_DOF))
    return Scatter(
        dispersion=level.dispersion,
        excess=level.excess,
        autocorrelation=found.autocorrelation,
        level_dof=ratio(1, level.doubt, jnp.inf),
        dof=ratio(1, doubt, jnp.inf),
        spread_jacobian=spread,
    )


def is_beyond_rounding(problem: Problem, comparison: Comparison) -> Bool[Array, " c"]:
    """The columns whose residuals are more than the error of the integrator."""
    noise = problem.noise
    is_count = np.array([own.is_count for own in noise.distributions])
    least = jnp.where(is_count | any(problem.diffusing), 0, NUMERICAL * noise.floor)
    return comparison.errors() > least


class _Level(NamedTuple):
    dispersion: Dispersion
    excess: Float[Array, " c"]  # as in `Scatter`
    doubt: Float[Array, " c"]  # one over its degrees of freedom
    is_own: Float[Array, " c"]  # how far it rests on the column's own residuals, from 0 to 1


def _credence_of_excess(excess: Float[Array, " c"], dof: Float[Array, " c"]) -> Float[Array, " c"]:
    """Return how far to believe that a variance exceeds the expected one.

    `excess` is their ratio, whose cube root is nearly normal.
    """
    variance = 2 / (9 * jnp.maximum(dof, 1))
    evidence = (jnp.maximum(excess, 1) ** (1 / 3) - 1 + variance) / jnp.sqrt(variance)
    return jnp.where((dof >= 1) & (excess > 1), credence(evidence), 0)


def _level(problem: Problem, fit: Fit, left: Float[Array, " c"], pooled: Pooled) -> _Level:
    """The unbiased variance of columns that have so many degrees of freedom `left`."""
    data, ones = problem.measurements, jnp.ones_like(left)
    squares = data.uncensored_counts * ratio(fit.costs.scatter, fit.costs.expected, 1.0)
    # What a column lacks of one degree of freedom, it borrows.
    dof = jnp.maximum(left, 1)
    own = (squares + (dof - left) * pooled.variance) / dof
    own = jnp.maximum(own, LEAST_VARIANCE * pooled.variance)
    if data.sigma is None:
        is_own, excess = ones * ~is_plain(problem), ones
    else:
        excess = own / given_variance(problem, fit)
        is_own = _credence_of_excess(excess, left)
        excess = 1 + is_own * (excess - 1)
    between = lambda common, own: common + is_own * (own - common)
    dispersion = Dispersion(between(pooled.variance, own), 0 * ones)
    return _Level(dispersion, excess, between(ratio(1, pooled.dof, 1.0), 1 / dof), is_own)


def _level_of_counts(comparison: Comparison, leverages: Float[Array, "m r c"]) -> _Level:
    """The dispersion of counts, from Pearson's residuals (Wedderburn 1974).

    Counts that come in clusters vary by a constant factor too much, and those whose rate varies by
    one that grows with the rate. The result is the mean of the mixtures, by their likelihood.
    """
    data = comparison.measurements
    means = jnp.where(_is_exact(comparison), jnp.maximum(comparison.predicted, 0), 0)
    # A squared residual has the variance 2 + 1 / mean, so a rare count tells little.
    weights, total = means / (means + 0.5), lambda x: x.sum((0, 1))
    squares = jnp.where(data.measured, comparison.residuals**2 / (means + 0.5), 0)
    squares = jnp.where(means > 0, squares, 0)
    weights_left = weights * jnp.maximum(1 - leverages, 0)
    dof, typical = total(weights_left), ratio(total(weights * means), total(weights), 1.0)
    growths = jnp.asarray(_GROWTHS, means.dtype)[:, None]
    shapes = 1 + growths[None, None] * (ratio(means, typical[None, None]) - 1)[:, :, None]
    sizes = ratio(total(squares[:, :, None] / shapes), dof[None], 1.0)
    costs = total(weights_left[:, :, None] * jnp.log(shapes))
    costs += dof[None] * jnp.log(jnp.maximum(sizes, LEAST_VARIANCE))
    chances = jax.nn.softmax(-costs / 2, 0)
    constant, slope = (jnp.sum(chances * sizes * x, 0) for x in (1 - growths, growths))
    is_own = _credence_of_excess(sizes[0], dof)
    # No count varies less than Poisson's.
    constant = 1 + is_own * jnp.maximum(constant - 1, 0)
    dispersion = Dispersion(constant, is_own * ratio(slope, typical))
    return _Level(dispersion, 1 + is_own * (sizes[0] - 1), ratio(is_own, dof), is_own)


def _is_exact(comparison: Comparison) -> Bool[Array, "m r c"]:
    """The values that were measured, and are not censored."""
    data = comparison.measurements
    return data.measured if data.censored is None else data.measured & (data.censored == 0)
