"""The attempts on a study, whose starts may lie anywhere in bounds that span many decades.

A plain descent from there mostly ends where some rates have run off so far that they no longer
matter. So each *round* ties the rates to a centre, and loosens the tie in stages. Rounds differ in
where they begin and in that centre. They are only roughly converged, and a last descent finishes
the best of them. This is basin hopping, with a homotopy for each hop.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._base.arrays import choose
from ..._integrate.flow import MAX_STEPS
from ..._problem import swept
from ..._problem.comparison import by_chance
from ..._problem.layout import Prior
from ..._problem.problem import Point, Problem
from ..._problem.shooting import FINE, Gaps
from ..fit import Fit, History
from .descent import CAREFUL, COARSE, TRAITS, Descent
from .stopping import leaves_only_noise

# Empirical. The stages of a round: it is only evaluated at first, and then tied to within these
# shares of each range, for at most so many steps.
_TIES = np.array([np.inf, 0.03, 0.1, 0.3, 1, np.inf])
_STEPS = np.array([1, 25, 25, 25, 25, 75])
_STAGE_TOLERANCE, _STAGE_SUBSTEPS, _STAGE_ERROR = 0.3, 1000, 1e-5
_LAST = len(_TIES)  # the stage of the last descent
_REDRAWN, _SPAN = 1 / 3, 0.7  # the share of the rates that a small hop draws; of their ranges
_UNBOUNDED = 5  # strides to either side of the start, which stand in for a missing bound
_SAME = 0.2  # in the objective, for two rounds
_EXPLAINED = 0.25  # the share of the variance, short of which a fit may be on a plateau
# A search ends after so many times `max_steps` without progress, or so many in all, or once so many
# rounds have returned to a good fit.
_PATIENCE, _LONGEST, _RETURNS = 4, 10, 2
# A step counts several times if it integrates more than so many derivatives over one step each.
# Fewer than the second number at once cost as much as those.
_USUAL_WORK, _FEW_SLOPES = 20_000, 100


class _Range(NamedTuple):
    middle: Float[Array, " x"]
    width: Float[Array, " x"]
    is_searched: Bool[Array, " x"]


class _Round(NamedTuple):
    number: Int[Array, ""]
    stage: Int[Array, ""]  # an index into `_TIES`, or `_LAST`
    point: Float[Array, " x"]
    centre: Float[Array, " x"]
    # The mean square of the standardised residuals. While that is large, the data count as if
    # their noise were that much larger too.
    misfit: Float[Array, ""]


class _Tally(NamedTuple):
    spent: Float[Array, ""]  # in steps
    idle: Float[Array, ""]  # the same, since the best fit was found
    returns: Float[Array, ""]  # rounds that have found it again

    def after(self, cost: Array, lead: Array) -> "_Tally":
        """`lead` is by how much a round has beaten the best fit."""
        idle, returns = self.idle + cost, self.returns + (abs(lead) <= _SAME)
        return _Tally(self.spent + cost, *(jnp.where(lead > _SAME, 0, x) for x in (idle, returns)))


class _State(NamedTuple):
    round: _Round
    best: Fit
    tally: _Tally
    key: PRNGKeyArray
    is_done: Bool[Array, ""]


@dataclass(frozen=True)
class Finishing:
    """The last descent alone, as a method: for a start that is known to be an optimum."""

    tolerance: float
    traits = TRAITS

    def minimise(
        self, problem: Problem, start: Point, max_steps: Int[Array, ""], history: History
    ) -> Fit:
        descent = Descent(self.tolerance, Gaps.closed(problem.scale.dtype))
        return descent.minimise(problem, start, max_steps, history)


def minimise(
    problem: Problem, start: Point, tolerance: float, max_steps: Int[Array, ""], history: History
) -> Fit:
    """The search ends once it stops making progress. The last descent may take `max_steps`.

    Its random draws are the same for the same start.
    """
    start = start._replace(unknowns=problem.layout.feasible(start.unknowns))
    x, zero = start.unknowns.shared, jnp.int32(0)
    seed = lax.bitcast_convert_type(x.sum().astype(jnp.float32), jnp.uint32)
    first = _State(
        round=_Round(zero, zero, x, x, jnp.ones((), x.dtype)),
        best=Fit.blank(problem, history),
        tally=_Tally(*jnp.zeros(3, x.dtype)),
        key=jax.random.key(seed),
        is_done=max_steps == 0,
    )

    def advance(state: _State) -> _State:
        ranges = _ranges(problem, x)
        fit = _descend(problem, start, ranges, state, tolerance, max_steps)
        return _judged(problem, ranges, state, fit, max_steps)

    return lax.while_loop(lambda state: ~state.is_done, advance, first).best


def _ranges(problem: Problem, start: Float[Array, " x"]) -> _Range:
    limits, reach = problem.layout.constraints, _UNBOUNDED * problem.layout.strides()
    lower = jnp.where(jnp.isfinite(limits.lower), limits.lower, start - reach)
    upper = jnp.where(jnp.isfinite(limits.upper), limits.upper, start + reach)
    is_searched = limits.free & swept.dynamic(problem.system) & (upper > lower)
    return _Range((lower + upper) / 2, upper - lower, is_searched)


def _descend(
    problem: Problem,
    start: Point,
    ranges: _Range,
    state: _State,
    tolerance: float,
    max_steps: Array,
) -> Fit:
    _, stage, point, centre, misfit = state.round
    is_look, is_last = stage == 0, stage == _LAST
    is_careful = is_last | (state.round.number == 0)  # the user's own start may be delicate
    spreads = jnp.append(_TIES, np.inf)[stage] * ranges.width
    tie = Prior(centre, jnp.where(ranges.is_searched, misfit / spreads**2, 0))
    tied = dataclasses.replace(problem, layout=dataclasses.replace(problem.layout, prior=tie))
    # A look counts as converged if it lies within about two standard errors in each unknown.
    rough = jnp.where(is_look, 2 * len(point) ** 0.5, _STAGE_TOLERANCE * jnp.sqrt(misfit))
    descent = Descent(
        tolerance=jnp.where(is_last, tolerance, rough),
        gaps=Gaps.closed(point.dtype),
        accuracy=jnp.where(is_last, FINE, COARSE),
        max_substeps=jnp.where(is_careful, MAX_STEPS, _STAGE_SUBSTEPS),
        first_error=jnp.where(is_careful, CAREFUL, _STAGE_ERROR),
    )
    steps = jnp.minimum(jnp.append(_STEPS, max_steps)[stage], max_steps).astype(jnp.int32)
    unknowns = problem.layout.feasible(start.unknowns._replace(shared=point))
    return descent.minimise(tied, start._replace(unknowns=unknowns), steps, state.best.history)


def _judged(problem: Problem, ranges: _Range, state: _State, fit: Fit, max_steps: Array) -> _State:
    """The state after a stage."""
    now, lead = state.round, state.best.merit(problem) - fit.merit(problem)
    is_near = (now.number == 0) & (now.stage == 0) & fit.converged & _explains(problem, fit)
    is_over = ~jnp.isfinite(fit.objective) | is_near | (now.stage == _LAST - 1)
    is_better = (now.stage == _LAST) | is_over & (lead > 0)
    best = choose(is_better, fit, state.best)._replace(history=fit.history)
    cost = jnp.maximum(fit.history.steps - state.best.history.steps, fit.work * _dearness(problem))
    tally = state.tally.after(cost, jnp.where(is_over, lead, -jnp.inf))
    is_spent = (tally.idle >= _PATIENCE * max_steps) | (tally.spent >= _LONGEST * max_steps)
    is_settled = (tally.returns >= _RETURNS) & _leaves_no_room(problem, best)
    is_enough = is_near | is_spent & (now.number > 0) | is_settled | ~ranges.is_searched.any()

    # Only the round that begins at the middle is tied tightly.
    stage = now.stage + 1 + ((now.stage == 0) & (now.number != 1))
    onward = now._replace(stage=stage, point=fit.point.unknowns.shared, misfit=_misfit(fit))
    key, own_key = jax.random.split(state.key)
    known = jnp.where(jnp.isfinite(best.objective), best.point.unknowns.shared, now.point)
    last = now._replace(stage=jnp.int32(_LAST), point=known)
    following = choose(is_enough, last, _hop(now.number + 1, known, ranges, own_key))
    return _State(choose(is_over, following, onward), best, tally, key, now.stage == _LAST)


def _hop(
    number: Int[Array, ""], best: Float[Array, " x"], ranges: _Range, key: PRNGKeyArray
) -> _Round:
    """Round 1 begins at the middle. The others draw some or all of the rates anew, and are tied
    to that point or to the middle, in turns."""
    shares, ranks = jax.random.uniform(key, (2, len(best)), best.dtype)
    ranks = jnp.where(ranges.is_searched, ranks, 1)
    is_drawn = (ranks <= jnp.maximum(_REDRAWN, ranks.min())) | (number % 4 >= 2) | (number == 1)
    drawn = ranges.middle + (number > 1) * _SPAN * (shares - 0.5) * ranges.width
    point = jnp.where(is_drawn & ranges.is_searched, drawn, best)
    centre = jnp.where(number % 2 == 0, point, ranges.middle)
    return _Round(number, jnp.int32(0), point, centre, jnp.ones((), best.dtype))


def _dearness(problem: Problem) -> float:
    """What one step of the longest integration costs, in usual steps of the optimiser."""
    rests, runs = swept.study_of(problem).settling
    slopes = len(problem.scale) * int(swept.dynamic(problem.system).sum())
    return (len(rests) + len(runs)) * max(slopes, _FEW_SLOPES) / _USUAL_WORK


def _misfit(fit: Fit) -> Float[Array, ""]:
    return jnp.fmax(fit.costs.scatter.sum() / fit.costs.expected.sum(), 1)


def _leaves_no_room(problem: Problem, fit: Fit) -> Bool[Array, ""]:
    """For a much better fit: its residuals look like noise, or are no larger than given noise."""
    is_within = _misfit(fit) < 1 + by_chance(problem.measurements.counts.sum() / 2)
    return leaves_only_noise(problem, fit) | is_within & (not any(swept.study_of(problem).spreads))


def _explains(problem: Problem, fit: Fit) -> Bool[Array, ""]:
    unexplained = jnp.minimum(problem.compare(fit.point).unexplained(), 1)
    return jnp.average(unexplained, weights=problem.measurements.counts) < 1 - _EXPLAINED
