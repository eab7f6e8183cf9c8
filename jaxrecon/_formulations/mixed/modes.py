"""The likeliest inner unknowns of each run, for given shared ones.

Each run is a small least-squares problem of its own, and all take their steps together. The effects
are written as root · v with a standard normal v, which keeps a variance of zero harmless.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import ratio, safe_sqrt
from ..._integrate.flow import Control, advance
from ..._numerics.linalg import matmul, solve_positive
from ..._problem.comparison import Comparison
from ..._problem.layout import Prior, Unknowns
from ..._problem.noise import Pointwise
from ..._problem.problem import Point, Problem
from ..step import ridge_for
from .expansion import effects_of, expanded, inner_of

# The modes are sought in at most so many steps.
_STEPS = 30
# In one of them the logarithm of a parameter changes by at most this.
_LONGEST = 1.5
# A step that is no progress is cut by this factor.
_CUT = 4
# From this tolerance on, the fit is still far from its optimum.
_FAR = 1e-3
# Another mode must cost less by this much, and is sought only to this tolerance.
_DISTINCT = 0.1
# A first state has at least this curvature, in its unit.
_LEAST_CURVATURE = 1e-6


class Quadratic(NamedTuple):
    """After a step s, a run's data cost 2 gradientᵀ s + sᵀ curvature s more."""

    gradient: Float[Array, "r w"]
    curvature: Float[Array, "r w w"]

    def slope_after(self, step: Float[Array, "r w"]) -> Float[Array, "r w"]:
        return self.gradient + times(self.curvature, step)


class Newton(NamedTuple):
    """This is the step to the minimum of a `Quadratic` together with the prior of the effects."""

    step: Float[Array, "r w"]
    gain: Float[Array, " r"]
    covariance: Float[Array, "r w w"]  # the inverse of the whole curvature


class Inner(NamedTuple):
    """The inner unknowns are `base + root @ v`, where v has a prior only for the effects."""

    values: Float[Array, "r w"]
    standard: Float[Array, "r w"]  # v, which is zero for a first state
    root: Float[Array, "r w w"]
    is_effect: Bool[np.ndarray, " w"]
    room: tuple[Float[Array, "r w"], Float[Array, "r w"]]  # down and up to the bounds
    prior: Prior  # of the first states

    @classmethod
    def at(cls, problem: Problem, unknowns: Unknowns) -> "Inner":
        effects, layout, inner = effects_of(problem), problem.layout, inner_of(problem)
        values, variation = unknowns.per_run[:, inner], layout.values(unknowns.shared)
        lead = values.shape[1] - effects.size
        is_effect = np.arange(values.shape[1]) >= lead
        triangle, variances = effects.factors(variation)
        parts = jax.scipy.linalg.solve_triangular(triangle, values[:, lead:].T, lower=True).T
        units = jnp.where(
            layout.per_run.free[:, inner] & ~is_effect[None], problem.scale[None, inner], 0
        )
        root = diagonal(units) + jnp.pad(effects.root(variation), (lead, 0))[None]
        standard = jnp.pad(ratio(parts, safe_sqrt(variances)[None]), ((0, 0), (lead, 0)))
        own = lambda x: jnp.where(
            is_effect[None], 0, jnp.broadcast_to(x, unknowns.per_run.shape)[:, inner]
        )
        prior = layout.run_prior or Prior(*[jnp.zeros_like(unknowns.per_run)] * 2)
        below, above = (x[:, inner] for x in layout.per_run.room(unknowns.per_run))
        return cls(values, standard, root, is_effect, (below, above), Prior(*map(own, prior)))

    @property
    def shift(self) -> Float[Array, "r w"]:
        """The least step to effects that their covariance allows."""
        return jnp.where(self.is_effect[None], times(self.root, self.standard) - self.values, 0)

    def with_prior(self, data: Quadratic) -> Quadratic:
        """Return the quadratic with the prior of the first states."""
        gradient = data.gradient + self.prior.slope(self.values)
        return Quadratic(gradient, data.curvature + diagonal(self.prior.precision))

    def within_bounds(self, gradient: Float[Array, "r w"]) -> "Inner":
        """Return them with the first states held that this gradient presses against a bound."""
        is_pressed = jnp.where(gradient > 0, *self.room) <= 0
        return self._replace(root=jnp.where(is_pressed[:, None], 0, self.root))

    def precision(self, curvature: Float[Array, "r w w"]) -> Float[Array, "r w w"]:
        """Return the whole curvature in v."""
        own = matmul(matmul(self.root.mT, curvature), self.root)
        ridge = ridge_for(own.dtype) * abs(jnp.diagonal(own, axis1=1, axis2=2))
        return own + diagonal(
            ridge + jnp.where(self.is_effect, 1, _LEAST_CURVATURE)[None].astype(own.dtype)
        )

    def newton(self, quadratic: Quadratic) -> Newton:
        """Return the step, which is NaN in a run whose whole curvature is not positive."""
        slope = times(self.root.mT, quadratic.slope_after(self.shift)) + self.standard
        right = jnp.concatenate([slope[..., None], self.root.mT], -1)
        solved = solve_positive(self.precision(quadratic.curvature), right)
        step = self.shift - times(self.root, solved[..., 0])
        gain = jnp.sum(slope * solved[..., 0], 1)
        return Newton(step, gain, matmul(self.root, solved[..., 1:]))


def times(matrices: Float[Array, "r a b"], vectors: Float[Array, "r b"]) -> Float[Array, "r a"]:
    return jnp.sum(matrices * vectors[:, None], -1)


def diagonal(entries: Float[Array, "r w"]) -> Float[Array, "r w w"]:
    return entries[..., None] * jnp.eye(entries.shape[1], dtype=entries.dtype)[None]


def by_run(table: Float[Array, "m r c *rest"]) -> Float[Array, "r values *rest"]:
    return table.swapaxes(0, 1).reshape(table.shape[1], -1, *table.shape[3:])


def pointwise(problem: Problem, point: Point, predicted: Float[Array, "m r c"]) -> Pointwise:
    """Return the costs and the weights. Noise that grows tells of a prediction by its size too."""
    data, noise = problem.measurements, problem.noise
    grown = lambda predicted: noise.mixed(predicted, point.evenness)
    found = grown(predicted).pointwise(Comparison(data, predicted), point.levels)
    if not any((*noise.relative, *noise.combined)):
        return found
    logs = lambda predicted: jnp.log(grown(predicted).shape)
    slopes = jax.jvp(logs, (predicted,), (jnp.ones_like(predicted),))[1]
    return found._replace(weight=found.weight + spread_information(problem) * slopes**2)


def spread_information(problem: Problem) -> Float[Array, "m r c"]:
    """Return Fisher's information of each value on the logarithm of its spread."""
    data = problem.measurements
    tells = data.measured if data.censored is None else data.measured & (data.censored == 0)
    each = np.array([own.spread_information for own in problem.noise.distributions], data.ys.dtype)
    return jnp.where(tells, each[None, None], 0)


def scores(
    problem: Problem, point: Point, predicted: Float[Array, "m r c"]
) -> tuple[Pointwise, Float[Array, "m r c"]]:
    """Return `pointwise`, and half the slope of each cost."""
    along = (predicted,), (jnp.full_like(predicted, 0.5),)
    found, slopes = jax.jvp(lambda x: pointwise(problem, point, x), *along)
    return found, slopes.cost


def gauss_newton(score: Array, weight: Array, slopes: Float[Array, "r values w"]) -> Quadratic:
    """Return the quadratic of the data, from tables over the values."""
    gradient = jnp.sum(by_run(score)[..., None] * slopes, 1)
    return Quadratic(gradient, matmul(slopes.mT, by_run(weight)[..., None] * slopes))


def stepped(problem: Problem, unknowns: Unknowns, step: Float[Array, "r w"]) -> Unknowns:
    """Return the unknowns after a step of the inner ones, within their bounds."""
    per_run = unknowns.per_run + jnp.pad(step, ((0, 0), (inner_of(problem).start, 0)))
    return unknowns._replace(per_run=problem.layout.per_run.clip(per_run))


def shortened(problem: Problem, step: Float[Array, "r w"]) -> Float[Array, "r w"]:
    """Return the step of each run, cut to one that no logarithm takes too far."""
    is_log = np.array(problem.logarithmic)
    is_log[-effects_of(problem).size :] = effects_of(problem).logs
    longest = jnp.where(is_log[None, inner_of(problem)], abs(step), 0).max(1, keepdims=True)
    return step / jnp.maximum(longest / _LONGEST, 1)


class _Search(NamedTuple):
    per_run: Float[Array, "r n"]
    cost: Float[Array, " r"]
    step: Float[Array, "r w"]
    gain: Float[Array, " r"]  # that the step promises
    first_step: Float[Array, "m r"]
    count: Int[Array, ""]


def modes(
    problem: Problem, point: Point, control: Control, tolerance: Array
) -> tuple[Float[Array, "r n"], Control]:
    """Return per-run unknowns from which each run could gain less than the tolerance.

    A run can be caught at a poor mode, as when its absorption and its elimination have changed
    places. So while the tolerance is wide, a second search begins at effects of zero. The control
    that comes with them has first steps that suit them.
    """

    def improve(last: _Search, tolerance: Array) -> _Search:
        trial = stepped(problem, point.unknowns._replace(per_run=last.per_run), last.step)
        is_open, own = last.gain > tolerance, control._replace(first_step=last.first_step)
        found = expanded(problem, trial, own, advance, is_open)
        inner, (values, score) = Inner.at(problem, trial), scores(problem, point, found.predicted)
        slopes = by_run(found.slopes)[..., : last.step.shape[1]]
        quadratic = inner.with_prior(gauss_newton(score, values.weight, slopes))
        step, gain, _ = inner.within_bounds(quadratic.gradient).newton(quadratic)
        cost = values.cost.sum((0, 2)) + jax.vmap(Prior.penalty)(inner.prior, inner.values)
        cost += jnp.sum(inner.standard**2, 1)
        is_lower = is_open & (cost < last.cost) & jnp.isfinite(gain) & ~found.path.failed
        pick = lambda new, old: jnp.where(is_lower.reshape(-1, *[1] * (new.ndim - 1)), new, old)
        new = trial.per_run, cost, shortened(problem, step), gain
        old = last.per_run, last.cost, last.step / _CUT, jnp.nan_to_num(last.gain, posinf=0) / _CUT
        per_run, cost, step, gain = map(pick, new, old)
        return _Search(per_run, cost, step, gain, found.path.first_step, last.count + 1)

    def search(first_step: Array, start: tuple[Array, Array, Array]) -> tuple[Array, _Search]:
        (per_run, steps, tolerance), far = start, jnp.full_like(shift[:, 0], jnp.inf)
        first = _Search(per_run, far, 0 * shift, far, first_step, jnp.int32(0))
        going = lambda last: jnp.any(last.gain > tolerance) & (last.count < steps)
        end = lax.while_loop(going, lambda last: improve(last, tolerance), first)
        return end.first_step, end

    shift = Inner.at(problem, point.unknowns).shift
    given = stepped(problem, point.unknowns, shift).per_run
    anew = given.at[:, -effects_of(problem).size :].set(0)
    steps = _STEPS * jnp.stack([True, (tolerance >= _FAR) & jnp.any(given != anew)])
    starts = jnp.stack([given, anew]), steps, jnp.stack([tolerance, 0 * tolerance + _DISTINCT])
    first_step, ends = lax.scan(search, control.first_step, starts)
    is_better = ends.cost[1] < ends.cost[0] - _DISTINCT
    per_run = jnp.where(is_better[:, None], ends.per_run[1], ends.per_run[0])
    return per_run, control._replace(first_step=first_step)
