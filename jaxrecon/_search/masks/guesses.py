"""The score that any mask is expected to have, on the quadratic model that one fit leaves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import ratio, safe_sqrt
from ..._formulations.step import Reduced, reduce, ridge_for
from ..._numerics.linalg import solve_positive
from ..._numerics.quadratic import constrained_step
from ..._optimise.fit import Fit
from ..._problem.layout import Unknowns
from ..._problem.problem import Point, Problem
from ..pattern import RESOLUTION, foretold
from ..prior import PRIOR
from .judge import Judge, Mask, among_unknowns
from .subsets import MOST_TERMS, Squares, best_subsets

# Each equation is found anew so many times, with the latest terms in the others.
_SWEEPS = 2
# Each time, so many of its best sets are scored.
_SCORED = 4
# To the beam, a linear equality is a residual with so many times the weight of its coefficients.
_STIFFNESS = {"float64": 1e4, "float32": 10.0}


class Guess(NamedTuple):
    """A mask, with the point and the score that a fit of it is expected to reach."""

    mask: Mask
    point: Point
    score: Float[Array, ""]


def guess_count(mask: Mask) -> int:
    """Return how many guesses a fit leads to."""
    return len(mask) * (_SWEEPS * _SCORED + min(MOST_TERMS, mask.shape[1]))


class Vicinity(NamedTuple):
    """The quadratic model at a fit, over all coefficients and parameters."""

    problem: Problem  # in which all are free that are on offer
    judge: Judge
    fit: Fit
    reduced: Reduced

    @classmethod
    def of(cls, problem: Problem, judge: Judge, fit: Fit) -> "Vicinity":
        units = problem.state_units(fit.point.levels)
        normal = fit.normal.with_prior(problem.layout, fit.point.unknowns, units)
        reduced = reduce(normal, problem.layout.per_run.free)
        ridge = jnp.diag(ridge_for(fit.scale.dtype) * jnp.diag(fit.normal.shared))
        return cls(problem, judge, fit, reduced._replace(hessian=reduced.hessian + ridge))

    def misfit(self, rise: Array | float) -> Array:
        """Return it after this rise in the cost, if all noise may change by one factor."""
        problem, costs, levels = self.problem, self.fit.costs, self.fit.point.levels
        count, logs = self.judge.extent.count, jnp.log(problem.noise.floor / levels)
        least = jnp.exp(2 * jnp.average(logs, weights=problem.measurements.counts))

        def profiled(cost: Array) -> Array:
            level = 1.0 if all(problem.noise.held) else jnp.maximum(cost / count, least)
            return cost / level + count * jnp.log(level)

        here, penalty = costs.scatter.sum(), problem.layout.penalty(self.fit.point.unknowns)
        return problem.objective(costs, levels) + penalty + profiled(here + rise) - profiled(here)

    def guesses(self, own: Mask) -> Guess:
        """Return a stack of guesses from the fit of this mask.

        In some, one equation after another is found anew, beginning with all terms in the others.
        The rest are the mask with one term fewer, which a beam misses where terms all but cancel.
        """
        optional, required = (jnp.asarray(x) for x in self.judge.offer[:2])

        def renewed(mask: Mask, row: Int[Array, ""]) -> tuple[Mask, Guess]:
            others = mask.at[row].set(required[row])
            with_terms = lambda terms: self.guess(others.at[row].set(terms | required[row]))
            found = jax.vmap(with_terms)(self._subsets(others, row, optional[row]))
            return found.mask[jnp.argmin(found.score)], found

        _, anew = lax.scan(renewed, optional | required, jnp.tile(jnp.arange(len(own)), _SWEEPS))
        anew = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), anew)
        places = jnp.arange(own.size).reshape(own.shape)
        gone = jnp.argsort(~(own & optional).ravel(), stable=True)
        gone = gone[: guess_count(own) - len(anew.score)].reshape(len(own), -1)
        fewer = lax.map(jax.vmap(lambda x: self.guess(own & ((places != x) | required))), gone)
        found = jax.tree.map(lambda x, y: jnp.concatenate([x, *y]), anew, fewer)
        # Open gaps are measured in noise levels, so those change only from one fit to the next.
        due = self.problem.updated_levels(self.fit.point.levels, self.fit.costs)
        levels = jnp.broadcast_to(due, found.point.levels.shape)
        return found._replace(point=found.point._replace(levels=levels))

    def guess(self, mask: Mask) -> Guess:
        (hessian, gradient, gain, offset, by_shared), point = self.reduced, self.fit.point
        layout, here = self.problem.layout, point.unknowns
        kept = among_unknowns(mask, self.problem, True)
        start, limits = jnp.where(kept, here.shared, 0), layout.constraints.restricted(kept)
        slope = gradient + hessian @ (start - here.shared)
        shared = start + constrained_step(hessian, slope, start, limits)
        step, units = shared - here.shared, self.problem.state_units(point.levels)
        per_run = offset + by_shared @ step
        _, of_run, of_shared = jnp.split(self.fit.response, [1, 1 + len(units)], -1)
        change = jnp.sum(of_run * per_run[None, :, None], -1) + of_shared @ step
        unknowns = Unknowns(limits.clip(shared), here.per_run + units[None] * per_run)
        point = point._replace(unknowns=unknowns, states=point.states + units[None, None] * change)
        misfit = self.misfit((2 * gradient + hessian @ step) @ step - gain)
        return Guess(mask, point, self.judge.score(self.problem, mask, point, misfit))

    def _subsets(
        self, others: Mask, row: Int[Array, ""], optional: Bool[Array, " terms"]
    ) -> Bool[Array, "count terms"]:
        """Return the best sets of further terms for one equation, while the `others` adapt."""
        judge, places = self.judge, row * len(optional) + jnp.arange(len(optional))
        squares = self._squares(others, places)
        # What the first term of an equation saves must not count for each.
        charge = lambda mask: judge.charge(mask, 0 * judge.sizes, PRIOR._replace(idle=0))
        further = jnp.arange(others.size).reshape(others.shape)[None] == places[:, None, None]
        charges = jax.vmap(charge)(others[None] | further) - charge(others)

        fineness = RESOLUTION * self.problem.noise.scale / self.fit.point.levels
        unresolved = self.problem.measurements.counts @ fineness**2
        errors = lambda rise: jnp.maximum(self.fit.costs.scatter.sum() + rise, 0) + unresolved
        gained = _explained(squares.gram, optional, squares.pull[:, None])[0, 0]
        least = errors(squares.cost - jnp.nan_to_num(gained))
        misfit = lambda rise: self.misfit(rise) + foretold(errors(rise) / least, judge.extent.count)
        return best_subsets(squares, jnp.where(optional, charges, jnp.inf), misfit, _SCORED)

    def _squares(self, others: Mask, places: Int[Array, " terms"]) -> Squares:
        """Return the rise in the cost as a function of the coefficients in these places."""
        (hessian, gradient, gain, *_), limits = self.reduced, self.problem.layout.constraints
        if len(limits.targets):
            variances = ratio(limits.free, jnp.diag(hessian))
            weights = ratio(_STIFFNESS[hessian.dtype.name], limits.equalities**2 @ variances)
            hessian += (limits.equalities.T * weights[None]) @ limits.equalities
        kept = among_unknowns(others, self.problem, True)
        shift = jnp.where(kept, 0, -self.fit.point.unknowns.shared)
        pull = -(gradient + hessian @ shift)
        cost = (gradient - pull) @ shift - gain
        taken = _explained(
            hessian, kept & limits.free, jnp.column_stack([hessian[:, places], pull])
        )
        gram = hessian[places][:, places] - taken[:-1, :-1]
        return Squares(gram, pull[places] - taken[:-1, -1], cost - taken[-1, -1])


def _explained(
    gram: Float[Array, "x x"], used: Bool[Array, " x"], products: Float[Array, "x k"]
) -> Float[Array, "k k"]:
    """Return the Gram matrix of what the `used` columns explain of others with these products."""
    unit = ratio(used, safe_sqrt(jnp.diag(gram)))
    block = gram * jnp.outer(unit, unit) + jnp.diag(unit == 0)
    products *= unit[:, None]
    return products.T @ solve_positive(block, products)
