"""Covariances from the linearised fit, their degrees of freedom, and quantiles.

If the weighted errors have the covariance Φ, the estimates have (JᵀJ)⁻¹ JᵀΦJ (JᵀJ)⁻¹. That is
computed as the textbook's covariance, plus what Φ adds to it.

A variance is a sum of the columns' parts, each known with its own degrees of freedom ν. The sum
gets the harmonic mean of those, weighted by the parts. That is fewer than Satterthwaite's, and the
difference pays for weights that were estimated from the same data (Meier 1953).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import betainc, betaln, ndtri
from jaxtyping import Array, Bool, Float

from .._base.arrays import is_traced, ratio, safe_sqrt
from .._compile.tracing import compiled_lightly
from .._numerics.linalg import matmul
from .._optimise.fit import Fit
from .._problem.layout import Layout, Unknowns
from .._problem.problem import Problem
from .dispersion import (
    LEAST_VARIANCE,
    Dispersion,
    Pooled,
    Scatter,
    given_variance,
    pooled_scatter,
    scatter_of,
)
from .influence import (
    Influence,
    Inverses,
    by_each_run,
    influence_of,
    inverses_at,
    jacobian_at,
    loose_inverse,
)

# A forecast is lost if it moves along the null space by this share of the terms that add up to it.
_DRIFT = 1e-2
# Beyond so many degrees of freedom, a series gives the quantile of Student's t.
_MANY_DEGREES = 1000
# So many of Newton's steps give that quantile to ten digits.
_NEWTON_STEPS = 4
# A column whose own correction is within this share of the common one reports its level with that.
_ALIKE = 0.03
# Noise of so many times a column's scale is so large that its values say nothing.
_BOUNDLESS = 1e3


class Widening(NamedTuple):
    """Why the error bars are wider than the noise model alone would make them, and how much."""

    autocorrelation: Float[Array, " c"]  # zero where it is within chance
    excess: Float[Array, " c"]  # the variance over what `sigma` or Poisson's law gives
    dispersion: Dispersion  # the same for a count, by its size
    factors: Float[Array, " 2"]  # the least and the greatest on a standard error


class Uncertainty(NamedTuple):
    """The errors of the estimates, in the units of `Unknowns`.

    A run's own unknowns are `regression @ shared`, plus an error that is independent of the shared
    unknowns. The covariances have a last axis of two *moments*: the sum of the columns' parts, and
    the sum of those parts over their degrees of freedom.
    """

    covariance: Float[Array, "x x 2"]  # within the directions that the data identify
    null_space: Float[Array, "x x"]  # columns that span the other directions
    regression: Float[Array, "r n x"]
    run_covariance: Float[Array, "r n n 2"]
    run_null_space: Float[Array, "r n n"]  # the directions in one run's own unknowns alone
    dragged: Bool[Array, "r n"]  # whether one of them moves along `null_space`
    errors: Unknowns  # infinite for what is unidentified
    levels: Float[Array, " c"]  # of the noise, corrected for the degrees of freedom
    level_dof: Float[Array, " c"]  # with which each of those is known
    dof: Float[Array, ""]  # of all residuals
    error_dof: Float[Array, ""]  # the fewest that any error has
    most_dof: Float[Array, ""]
    widening: Widening


class _Covariances(NamedTuple):
    """As in `Uncertainty`, but with the per-run unknowns in the units of the states."""

    shared: Float[Array, "x x *moments"]
    regression: Float[Array, "r n x"]
    own: Float[Array, "r n n *moments"]

    def variances(self) -> Unknowns:
        """Those of all unknowns. It needs covariances without an axis of moments."""
        through_shared = jnp.sum(matmul(self.regression, self.shared) * self.regression, -1)
        own = jnp.diagonal(self.own, axis1=1, axis2=2)
        return Unknowns(jnp.diagonal(self.shared), own + through_shared)


def uncertainty(problem: Problem, fit: Fit) -> Uncertainty:
    """The errors of the estimates of this fit."""
    inverses, pooled, influence = _linearised(problem, fit)
    return _uncertainty(problem, fit, inverses, pooled, influence)


def _linearised(problem: Problem, fit: Fit) -> tuple[Inverses, Pooled, Influence | None]:
    """With process noise there is no influence: its likelihood allows for errors in a row."""
    layout, inverses = problem.layout, inverses_at(problem, fit)
    units = problem.state_units(fit.point.levels)
    spent = inverses.shared.rank + inverses.own.rank.sum() - _left_to_prior(layout, inverses, units)
    pooled = pooled_scatter(problem, fit, spent)
    if _has_prior(layout):  # the variance widens what the data say, and not the prior
        # Where nothing tells the size of the noise, the prior is all that is known.
        boundless = jnp.max(_BOUNDLESS * problem.noise.scale / fit.point.levels) ** 2
        pooled = pooled._replace(variance=jnp.where(pooled.dof > 0, pooled.variance, boundless))
        inverses = inverses_at(problem, fit, pooled.variance)
    if problem.diffusing:
        return inverses, pooled, None
    return inverses, pooled, influence_of(problem, fit, jacobian_at(problem, fit), inverses)


def _uncertainty(
    problem: Problem, fit: Fit, inverses: Inverses, pooled: Pooled, influence: Influence | None
) -> Uncertainty:
    layout, data, levels = problem.layout, problem.measurements, fit.point.levels
    units, ones = problem.state_units(levels), jnp.ones_like(levels)
    usual = _textbook(fit, inverses, pooled.variance)
    if influence is None:
        assert fit.filtered is not None
        found, doubts = usual, jax.tree.map(jnp.zeros_like, usual)
        dof, variances = ones * jnp.minimum(pooled.dof, fit.filtered.dof), ones * pooled.variance
        level_dof = dof
        widening = Widening(0 * ones, ones, Dispersion(ones, 0 * ones), jnp.ones(2, ones.dtype))
    else:
        scatter = scatter_of(problem, fit, influence, pooled)
        found, doubts = _sandwich(usual, inverses, influence, scatter, pooled.variance)
        dof, level_dof, variances = scatter.dof, scatter.level_dof, scatter.dispersion.constant
        widening = _widening(problem, fit, usual, found, scatter, pooled)
    has_spread = np.array([own.has_spread for own in problem.noise.distributions])
    is_alike = abs(variances - pooled.variance) < _ALIKE * pooled.variance
    variances = jnp.where(has_spread, jnp.where(is_alike, pooled.variance, variances), 1)

    unknown_noise, dragged = pooled.dof <= 0, inverses.dragged()
    lost = Unknowns(inverses.shared.lost, inverses.own.lost | dragged)
    free = Unknowns(layout.constraints.free, layout.per_run.free)

    def error(lost: Array, free: Array, own: Array, usual: Array, prior: Array) -> Array:
        variance = jnp.maximum(own, LEAST_VARIANCE * usual)
        variance = jnp.where(lost | free & unknown_noise, jnp.inf, variance)
        is_finite = jnp.isfinite(variance := jnp.minimum(variance, prior))
        return jnp.where(is_finite, safe_sqrt(jnp.where(is_finite, variance, 1)), variance)

    priors = _prior_variances(layout, units)
    errors = jax.tree.map(error, lost, free, found.variances(), usual.variances(), priors)
    run_covariance = jnp.stack([found.own, doubts.own], -1)
    most_dof = jnp.where(data.counts > 0, dof, 0).max()
    return Uncertainty(
        covariance=jnp.stack([found.shared, doubts.shared], -1),
        null_space=inverses.shared.null_space,
        regression=found.regression * units[None, :, None],
        run_covariance=run_covariance * jnp.outer(units, units)[None, :, :, None],
        run_null_space=inverses.own.null_space
        * inverses.own.lost[..., None]
        * units[None, :, None],
        dragged=dragged,
        errors=errors._replace(per_run=errors.per_run * units[None]),
        levels=jnp.where(data.counts > 0, levels * safe_sqrt(variances) * ~unknown_noise, jnp.nan),
        level_dof=level_dof,
        dof=pooled.dof,
        error_dof=jnp.where(data.counts > 0, dof, jnp.inf).min(),
        # A prior is known exactly.
        most_dof=most_dof + (jnp.inf if _has_prior(layout) and not problem.diffusing else 0),
        widening=widening,
    )


def _has_prior(layout: Layout) -> bool:
    return layout.prior is not None or layout.run_prior is not None


def _prior_variances(layout: Layout, units: Float[Array, " n"]) -> Unknowns:
    """They are infinite where there is no prior."""
    none = jnp.zeros_like(layout.unit), jnp.zeros(layout.per_run.free.shape, units.dtype)
    shared, own = (
        zeros if prior is None else zeros + prior.precision
        for zeros, prior in zip(none, (layout.prior, layout.run_prior))
    )
    return Unknowns(ratio(1, shared, jnp.inf), ratio(1, own * units[None] ** 2, jnp.inf))


def _left_to_prior(
    layout: Layout, inverses: Inverses, units: Float[Array, " n"]
) -> Float[Array, ""] | float:
    """How many of the unknowns the prior determines, so that they cost the data nothing."""
    count, (shared, own, regression, _) = 0.0, inverses
    variances = _Covariances(shared.inverse, regression, own.inverse).variances()
    if layout.prior is not None:
        count += jnp.sum(layout.prior.precision * variances.shared)
    if layout.run_prior is not None:
        count += jnp.sum(layout.run_prior.precision * units[None] ** 2 * variances.per_run)
    return count


def _textbook(fit: Fit, inverses: Inverses, variance: Array | float) -> _Covariances:
    """The covariances for independent errors with this variance."""
    # The first state is the initial state without the gap that was allowed before it.
    slack = fit.slack
    own = inverses.own.inverse - slack[..., None] * jnp.eye(slack.shape[1], dtype=slack.dtype)[None]
    return _Covariances(variance * inverses.shared.inverse, inverses.regression, variance * own)


def _sandwich(
    usual: _Covariances,
    inverses: Inverses,
    influence: Influence,
    scatter: Scatter,
    variance: Float[Array, ""],
) -> tuple[_Covariances, _Covariances]:
    """Both moments of the covariances. The `usual` ones are for errors with this `variance`."""
    size, pulls = usual.own.shape[1], by_each_run(influence.pulls)
    flat = lambda rows: rows[..., size:].reshape(math.prod(rows.shape[:2]), len(usual.shared))
    symmetric = lambda matrix: (matrix + matrix.mT) / 2

    def blocks(rows: Float[Array, "m r c d"]) -> tuple[Array, Array, Array]:
        """Of the shared unknowns, between a run's own errors and those, and of the former."""
        rows = by_each_run(rows)
        shared = matmul(matmul(flat(pulls).T, flat(rows)), inverses.shared.inverse)
        own, between = jnp.split(matmul(pulls[..., :size].mT, rows), [size], -1)
        between = matmul(between, inverses.shared.inverse)
        return symmetric(shared), between, symmetric(matmul(own, inverses.own.inverse))

    shared, between, own = blocks(scatter.spread_jacobian - variance * influence.jacobian)
    shared += usual.shared
    # What a run's own errors now have in common with the shared ones joins the regression.
    further = matmul(between, matmul(loose_inverse(shared), inverses.shared.projector))
    own += usual.own - symmetric(matmul(further, between.mT))
    regression = usual.regression + further
    doubts = blocks(scatter.spread_jacobian / scatter.dof[None, None, :, None])
    return _Covariances(shared, regression, own), _Covariances(doubts[0], regression, doubts[2])


def _widening(
    problem: Problem,
    fit: Fit,
    usual: _Covariances,
    found: _Covariances,
    scatter: Scatter,
    pooled: Pooled,
) -> Widening:
    before, after = (jnp.append(*x.variances()) for x in (usual, found))
    if problem.measurements.sigma is not None:
        before *= given_variance(problem, fit) / pooled.variance
    factors, is_fitted = safe_sqrt(ratio(after, before, 1.0)), before > 0
    least = jnp.where(is_fitted, factors, jnp.inf).min(initial=jnp.inf)
    greatest = jnp.where(is_fitted, factors, 1).max(initial=1)
    is_poisson = np.array([not own.has_spread for own in problem.noise.distributions])
    constant, slope = scatter.dispersion
    dispersion = Dispersion(jnp.where(is_poisson, constant, 1), slope)
    ends = jnp.stack([jnp.clip(least, 1, greatest), greatest])
    return Widening(scatter.autocorrelation, scatter.excess, dispersion, ends)


def profile_thresholds(problem: Problem, fit: Fit, level: Array) -> Float[Array, " all"]:
    """The rise in the objective at the ends of each unknown's interval, the shared ones first.

    In a linear model, these are the ends of the linear intervals. A given `sigma` is believed,
    unless a column's residuals exceed it beyond chance.
    """
    data, noise = problem.measurements, problem.noise
    inverses, pooled, influence = _linearised(problem, fit)
    count = data.uncensored_counts.sum()
    if influence is None:
        dof = pooled.dof + (jnp.inf if all(noise.held) else 0)
        square = quantile(level, dof) ** 2
        rise = jnp.where(jnp.isinf(dof), square, jnp.maximum(count, dof) * jnp.log1p(square / dof))
        return jnp.full(jnp.append(*fit.point.unknowns).shape, rise)
    variance = 1.0 if data.sigma is None else given_variance(problem, fit)
    plain = inverses_at(problem, fit) if _has_prior(problem.layout) else inverses
    if data.sigma is not None:
        inverses, pooled = plain, Pooled(jnp.asarray(variance), jnp.inf + pooled.dof)
        influence = influence_of(problem, fit, jacobian_at(problem, fit), plain)
    known = _uncertainty(problem, fit, inverses, pooled, influence)
    units = problem.state_units(fit.point.levels)
    errors = jnp.append(known.errors.shared, known.errors.per_run / units[None])
    curved = jnp.append(*_textbook(fit, plain, variance).variances())
    widened = jnp.where(
        jnp.isfinite(errors), ratio(errors**2, curved, 1.0), pooled.variance / variance
    )
    square = quantile(level, jnp.append(*degrees_of_freedom(known))) ** 2 * widened
    prior = jnp.append(*_prior_variances(problem.layout, units))
    square = jnp.minimum(square, ndtri((1 + level) / 2) ** 2 * ratio(prior, curved, jnp.inf))
    # A level that is fitted again at each step flattens the parabola, to N log(1 + square / N).
    shares = _column_shares(influence, inverses)
    is_fitted = ~np.array(noise.held) & (data.sigma is None)
    apart = jnp.sum(ratio(shares**2 * is_fitted[:, None], data.uncensored_counts[:, None]), 0)
    flattening = jnp.where(noise.pooled, is_fitted.any() / count, apart)
    return jnp.where(flattening > 0, ratio(jnp.log1p(square * flattening), flattening), square)


def _column_shares(influence: Influence, inverses: Inverses) -> Float[Array, "c all"]:
    """How much of the variance of each unknown comes from each column."""
    size = inverses.regression.shape[1]

    def parts(pulls: Float[Array, "m r d"]) -> Float[Array, " all"]:
        own, shared = jnp.split(pulls, [size], -1)
        covariance = jnp.tensordot(shared, shared, ((0, 1), (0, 1)), precision="highest")
        blocks = matmul(own.transpose(1, 2, 0), own.swapaxes(0, 1))
        return jnp.append(*_Covariances(covariance, inverses.regression, blocks).variances())

    each = jax.vmap(parts, 2)(influence.pulls)
    return ratio(each, each.sum(0, keepdims=True))


class Spread(NamedTuple):
    """The standard errors of some values, and the degrees of freedom of each."""

    error: Float[Array, "*values"]
    dof: Float[Array, "*values"]


@compiled_lightly
def degrees_of_freedom(known: Uncertainty) -> Unknowns:
    """Those of the error of each unknown."""
    moment = lambda k: _Covariances(
        known.covariance[..., k], known.regression, known.run_covariance[..., k]
    ).variances()
    return jax.tree.map(lambda *moments: _dof(known, *moments), moment(0), moment(1))


def _dof(known: Uncertainty, variance: Array, doubt: Array) -> Array:
    found = jnp.where(doubt > 0, ratio(variance, doubt), jnp.inf)
    return jnp.clip(found, known.error_dof, known.most_dof)


@jax.jit
def propagated(
    known: Uncertainty,
    run: int,
    by_shared: Float[Array, "times c x"],
    by_run: Float[Array, "times c n"],
) -> Spread:
    """The errors of values of one run that have these derivatives by the unknowns."""
    total = by_shared + matmul(by_run, known.regression[run])

    def moment(k: int) -> Float[Array, "times c"]:
        shared = jnp.sum(matmul(total, known.covariance[..., k]) * total, -1)
        return shared + jnp.sum(matmul(by_run, known.run_covariance[run, ..., k]) * by_run, -1)

    # A value is lost if it moves along a direction that the data could not see.
    parts = abs(by_shared) + matmul(abs(by_run), abs(known.regression[run]))
    has_no_error = jnp.isinf(jnp.append(*known.errors)).any()
    lost = _drifts(total, parts, known.null_space) | (known.dof <= 0) & has_no_error
    lost |= _drifts(by_run, abs(by_run), known.run_null_space[run])
    variance = moment(0)
    return Spread(jnp.where(lost, jnp.inf, safe_sqrt(variance)), _dof(known, variance, moment(1)))


def _drifts(slopes: Array, parts: Array, null_space: Array) -> Bool[Array, "times n"]:
    """Whether `slopes` along the null space are more than the rounding of their `parts`."""
    drift = jnp.linalg.norm(matmul(slopes, null_space), axis=-1)
    size = jnp.linalg.norm(matmul(parts, abs(null_space)), axis=-1)
    return drift > _DRIFT * size.max(0, keepdims=True)


def quantile(level: Array | float, dof: Array) -> Array:
    """The square root of the quantile of F(1, dof): how many standard errors an interval spans."""
    if is_traced(level, dof):
        return _traced_quantile(level, dof)
    from scipy.special import stdtrit

    found: Any = stdtrit(np.clip(np.asarray(dof, float), 1, 1e9), (1 + float(level)) / 2)
    return found.astype(dof.dtype)


@jax.jit
def _traced_quantile(level: Array | float, dof: Array) -> Array:
    """By Newton's method on the logarithms of the quantile and of the tail, which is concave."""
    level, dof = jnp.broadcast_arrays(*lax.stop_gradient((level, dof)))
    few, z = jnp.clip(dof, 1, _MANY_DEGREES), ndtri((1 + level) / 2)
    normaliser = math.log(2) - betaln(few / 2, 0.5)

    def improve(_: Array, log_square: Array) -> Array:  # that of the quantile, over the dof
        log_sum = jax.nn.softplus(log_square)
        log_tail = jnp.log(betainc(few / 2, 0.5, jnp.exp(-log_sum)))
        log_density = normaliser + log_square / 2 - (few + 1) / 2 * log_sum
        return log_square + 2 * (log_tail - jnp.log1p(-level)) * jnp.exp(log_tail - log_density)

    first = jnp.log(jnp.expm1(z**2 / (few - 0.5)))
    found = jnp.sqrt(few) * jnp.exp(lax.fori_loop(0, _NEWTON_STEPS, improve, first) / 2)
    many = z + (z**3 + z) / (4 * dof) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * dof**2)
    return jnp.where(dof > _MANY_DEGREES, many, found)
