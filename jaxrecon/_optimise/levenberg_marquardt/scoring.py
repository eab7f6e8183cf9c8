"""Fisher scoring on the marginal likelihood: the unknowns, the noise and the kicks together.

The variances move as they are, not as logarithms, so that a step can take the kicks to zero.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import choose, ratio, safe_sqrt
from ..._integrate.flow import MAX_STEPS
from ..._numerics.linalg import matmul, solve_positive
from ..._numerics.quadratic import Constraints, constrained_step
from ..._problem.layout import Unknowns
from ..._problem.marginal import (
    Marginal,
    diffusion_variances,
    marginal,
    usual_length,
    varied_levels,
)
from ..._problem.normal_equations import NormalEquations
from ..._problem.problem import Point, Problem
from ..._problem.shooting import FINE, Effort
from ..fit import Fit, History, Outcome, first_outcome
from ..method import Traits
from ..rollouts import NEAR
from ..step import moved, reduce, ridge_for, solve_step
from .descent import BRIEF, TRAITS
from .stopping import negligible
from .trial import rounding_error

# Empirical.
_STRIDE = 10  # the greatest factor on a variance in one step
_NEGLIGIBLE = 0.1  # of the noise: the variance of a run's kicks, from which they may go to zero
_LEAST_NOISE = 1e-4  # as a share of the innovations' variance: the data cannot tell it from less
_VANISHED = 1e-4  # the share of a variance that rounding may leave of it
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_REJECTIONS = 1e-3, 1e-6, 8
_OVERSHOOT, _RECOVERY, _LEAST_PACE = -0.4, 1.2, 0.2  # a ratio of two steps; factors on one
_LEAST_DOF = 8  # kicks so slight that their size is less well known hardly matter to the errors
_TRIAL_FACTOR = 4  # on the integration steps of the current point, that a trial may take


class Move(NamedTuple):
    unknowns: Unknowns  # their change
    levels: Float[Array, " c"]  # their new values
    diffusion: Float[Array, " n"]
    by_variances: Float[Array, "m r n"]  # the change of the states that those two bring
    gain: Float[Array, ""]  # that it promises
    normal: NormalEquations  # of the unknowns, with the variances at their best for each
    dof: Float[Array, ""]  # as in `Filtered`


class _Pace(NamedTuple):
    """The share of a move that is taken. Fisher's information may be far below the curvature, and
    whole steps then overshoot back and forth."""

    share: Float[Array, ""]
    change: Float[Array, "m r c"]  # of the innovations, in the last step

    def after(self, change: Float[Array, "m r c"]) -> "_Pace":
        rate = ratio(jnp.sum(change * self.change), jnp.sum(self.change**2))
        share = jnp.where(rate < _OVERSHOOT, self.share / (1 - rate), _RECOVERY * self.share)
        return _Pace(jnp.clip(share, _LEAST_PACE, 1), change)

    def trial(
        self, problem: Problem, point: Point, here: Marginal, move: Move, own: Array
    ) -> Point:
        """`own` is the share of their own move that the states make."""
        change = jax.tree.map(lambda x: self.share * x, move.unknowns)
        onward = moved(problem, point, here.linear, change, own)
        between = lambda old, new: old + self.share * (new - old)
        diffusion = jnp.where(move.diffusion > 0, between(point.diffusion, move.diffusion), 0)
        states = onward.states + self.share * move.by_variances
        return Point(onward.unknowns, states, between(point.levels, move.levels), diffusion)


class _State(NamedTuple):
    point: Point  # the last accepted trial
    here: Marginal
    move: Move
    damping: Float[Array, ""]
    rejections: Float[Array, ""]
    near_optimum: Int[Array, ""]  # steps
    work: Int[Array, ""]
    outcome: Int[Array, ""]
    history: History
    trial: Point
    pace: _Pace


class Scoring(eqx.Module):
    """From states that follow the data. Its fields are as those of `Descent`."""

    tolerance: Float[Array, ""] | float
    accuracy: Float[Array, ""] | float = FINE
    max_substeps: Int[Array, ""] | int = MAX_STEPS

    @property
    def traits(self) -> Traits:
        return TRAITS

    def minimise(
        self, problem: Problem, start: Point, max_steps: Int[Array, ""], history: History
    ) -> Fit:
        zero, none, blank = jnp.zeros_like(start.levels[0]), jnp.int32(0), Marginal.blank(problem)
        move = Move(
            start.unknowns,
            start.levels,
            start.diffusion,
            start.states,
            zero,
            blank.linear.normal,
            zero,
        )
        outcome = jnp.where(max_steps > 0, jnp.int32(Outcome.RUNNING), jnp.int32(Outcome.NO_START))
        first = _State(
            start,
            blank,
            move,
            zero,
            zero,
            none,
            none,
            outcome,
            history,
            start,
            _Pace(1 + zero, blank.filtered.innovations),
        )
        last_step = history.steps + max_steps
        running = lambda state: state.outcome == Outcome.RUNNING
        end = lax.while_loop(running, lambda state: self._iterate(problem, state, last_step), first)
        linear, is_lost = end.here.linear, end.here.linear.failed
        return Fit.blank(problem, end.history)._replace(
            point=end.point._replace(states=end.point.states + linear.state_change()),
            normal=end.move.normal,
            costs=linear.costs,
            objective=jnp.where(is_lost, jnp.inf, end.here.objective + linear.defect),
            outcome=end.outcome,
            work=end.work,
            filtered=end.here.filtered._replace(dof=end.move.dof),
        )

    def _iterate(self, problem: Problem, state: _State, last_step: Int[Array, ""]) -> _State:
        old, trial = state.here.linear, state.trial
        allowed = jnp.where(old.failed, self.max_substeps, BRIEF + _TRIAL_FACTOR * old.effort.steps)
        accuracy = jnp.asarray(self.accuracy, old.defect.dtype)
        effort = Effort(old.effort.first_step, jnp.minimum(allowed, self.max_substeps), accuracy)
        new = marginal(problem, trial, effort)
        # Near the end, steps may only shrink. Else two choices of them can alternate for ever.
        longest = jnp.where(state.near_optimum > 0, effort.first_step, jnp.inf)
        new = eqx.tree_at(
            lambda x: x.linear.effort.first_step, new, replace_fn=lambda x: jnp.minimum(x, longest)
        )
        # The gradient holds the states still, so near its zero the objective may rise a little.
        # Unless the noise is normal, the weight of each value follows them too.
        rise = _merit(problem, trial, new) - _merit(problem, state.point, state.here)
        reach = 1 if problem.noise.is_least_squares else problem.measurements.counts.sum()
        before = abs(state.move.gain) + old.defect
        slack = safe_sqrt(reach * jnp.minimum(before, 1)) + rounding_error(
            problem, new.linear.units
        )
        accepted = ~new.linear.failed & (old.failed | (rise < slack))
        point, here = choose(accepted, (trial, new), (state.point, state.here))
        eased = jnp.where(state.damping > _LEAST_DAMPING, state.damping / _STRIDE, 0)
        damping = jnp.where(accepted, eased, jnp.maximum(_STRIDE * state.damping, _FIRST_DAMPING))
        rejections = jnp.where(accepted, 0, state.rejections + 1)
        move = scoring_step(problem, point, here, damping)
        distance = abs(move.gain) + here.linear.defect
        damping = jnp.where(accepted & (distance < NEAR), 0, damping)
        is_close = distance < negligible(
            problem, here.linear.units, self.tolerance, state.near_optimum
        )
        history = _recorded(problem, state, new, accepted)
        outcome = first_outcome(
            (here.linear.failed, Outcome.NO_START),
            (is_close & (state.damping == 0) & accepted, Outcome.CONVERGED),
            ((rejections > _MOST_REJECTIONS) & (distance < NEAR), Outcome.CONVERGED),
            (rejections > _MOST_REJECTIONS, Outcome.STALLED),
            (history.steps >= last_step, Outcome.OUT_OF_STEPS),
        )
        change = new.filtered.innovations - state.here.filtered.innovations
        pace = choose(accepted & ~old.failed, state.pace.after(change), state.pace)
        return _State(
            point=point,
            here=here,
            move=move,
            damping=damping,
            rejections=rejections,
            near_optimum=state.near_optimum + (distance < NEAR),
            work=state.work + new.linear.effort.steps,
            outcome=outcome,
            history=history,
            trial=pace.trial(problem, point, here, move, 0.5**rejections),
            pace=pace,
        )


def scoring_step(
    problem: Problem, point: Point, here: Marginal, damping: Array | float = 0.0
) -> Move:
    """The unknowns by themselves, the variances, and the unknowns again for those. So each keeps
    to its own limits, and without any it is the joint step."""
    linear, whole, count = here.linear, here.normal, len(point.unknowns.shared)
    units, added = linear.units[None], jnp.diag(damping * jnp.diagonal(linear.normal.shared))
    first = solve_step(problem, point.unknowns, linear, damping, added)
    still = jnp.zeros_like(whole.gradient.shared)
    step = Unknowns(still.at[:count].set(first.change.shared), first.change.per_run / units)
    slope = whole.gradient_at(step).shared[count:]
    reduced = reduce(whole, problem.layout.per_run.free, damping).hessian
    coupling, own = reduced[:count, count:], reduced[count:, count:]
    own += jnp.diag((damping + 10 * ridge_for(own.dtype)) * jnp.diagonal(whole.shared)[count:])
    curvature = own - _explained(first.hessian + added, coupling, problem.layout.constraints.free)
    variances = diffusion_variances(problem, point)
    limits, is_interior = _limits(problem, point, here, slope)
    change = constrained_step(curvature, slope, 0 * slope, limits)

    gradient = whole.gradient_at(Unknowns(still.at[count:].set(change), 0 * step.per_run))
    given = linear.normal._replace(gradient=gradient._replace(shared=gradient.shared[:count]))
    second = solve_step(problem, point.unknowns, linear._replace(normal=given), damping, added)
    by_noise, by_diffusion = jnp.split(change, [len(point.levels)])
    diffusion = jnp.where(
        variances + by_diffusion > _VANISHED * variances, variances + by_diffusion, 0
    )
    shared = linear.normal.shared - _explained(own, coupling.T, is_interior)
    return Move(
        unknowns=second.change,
        levels=varied_levels(problem, point.levels, by_noise),
        diffusion=linear.units * safe_sqrt(diffusion / usual_length(problem)),
        by_variances=linear.units[None, None] * matmul(here.by_variances, change),
        gain=first.gain - matmul(2 * slope + matmul(curvature, change), change),
        normal=linear.normal._replace(shared=shared),
        dof=lax.stop_gradient(_degrees_of_freedom(curvature, is_interior, variances)),
    )


def _degrees_of_freedom(
    curvature: Float[Array, "v v"], is_interior: Bool[Array, " v"], diffusion: Float[Array, " n"]
) -> Float[Array, ""]:
    """The harmonic mean of Satterthwaite's, over the variances of the kicks that are not zero."""
    identity, size = jnp.eye(len(curvature), dtype=diffusion.dtype), len(diffusion)
    errors = jnp.diagonal(_explained(curvature, identity, is_interior))[-size:]
    shares = jnp.where(is_interior[-size:], 1 / (_LEAST_DOF + 2 * ratio(diffusion**2, errors)), 0)
    return ratio(
        is_interior[-size:].sum(dtype=diffusion.dtype), jnp.nan_to_num(shares).sum(), jnp.inf
    )


def _explained(
    hessian: Float[Array, "a a"], coupling: Float[Array, "a b"], free: Bool[Array, " a"]
) -> Float[Array, "b b"]:
    """What the Schur complement takes from the other block, if the `free` ones follow."""
    unit = lax.stop_gradient(jnp.where(free, ratio(1, safe_sqrt(jnp.diagonal(hessian))), 0))
    added = jnp.diag(jnp.where(unit > 0, ridge_for(unit.dtype), 1).astype(unit.dtype))
    scaled = coupling * unit[:, None]
    return matmul(scaled.T, solve_positive(hessian * unit[None] * unit[:, None] + added, scaled))


def _limits(
    problem: Problem, point: Point, here: Marginal, slope: Float[Array, " v"]
) -> tuple[Constraints, Bool[Array, " v"]]:
    """On the change of the variances, and which of those are free and off their least value."""
    noise, counts, variances = (
        problem.noise,
        problem.measurements.counts,
        diffusion_variances(problem, point),
    )
    floors = jnp.maximum(
        noise.floor,
        lax.stop_gradient(point.levels * safe_sqrt(ratio(_LEAST_NOISE, here.noise_shares))),
    )
    least = jnp.where(counts > 0, (floors / point.levels) ** 2, 0)
    least = jnp.where(noise.pooled, least.max(), least)
    is_fitted = jnp.where(noise.pooled, np.arange(len(counts)) == 0, counts > 0)
    is_slight = variances * problem.schedule.interval_count() < _NEGLIGIBLE
    kept = jnp.append(jnp.clip(least, 1 / _STRIDE, 2), jnp.where(is_slight, 0, variances / _STRIDE))
    now = jnp.append(jnp.ones_like(least), variances)
    lower, upper = kept - now, _STRIDE * now + 1
    free = jnp.append(is_fitted & ~np.array(noise.held), np.array(problem.diffusing))
    free &= (now > 0) | (slope < 0)
    identity = jnp.eye(len(now), dtype=now.dtype)
    bounds = (
        jnp.concatenate([-identity, identity]),
        jnp.where(jnp.tile(free, 2), jnp.append(-lower, upper), 0),
    )
    limits = Constraints(free, lower, upper, identity[:0], now[:0], *bounds)
    return limits, free & (kept < now / 2)


def _merit(problem: Problem, point: Point, at: Marginal) -> Float[Array, ""]:
    return at.objective + at.linear.defect + problem.layout.penalty(point.unknowns)


def _recorded(problem: Problem, state: _State, new: Marginal, accepted: Array) -> History:
    if not len(state.history.rows):
        return state.history.append()
    rms = jnp.where(new.linear.failed, jnp.inf, problem.compare(state.trial).rms())
    width = safe_sqrt(diffusion_variances(problem, state.trial).max())
    return state.history.append(rms, safe_sqrt(state.move.gain), state.damping, width, accepted)
