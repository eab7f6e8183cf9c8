"""The fast route: plain single shooting, for a start that already follows the data.

It has no gaps, no filter and no second attempt, so many datasets can take its steps together. It
ends by the same tests as a `Descent`, at the same accuracy. Whatever it cannot finish it gives up
early, and the full method then starts afresh.
"""

import dataclasses
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import choose
from ..._compile.tracing import in_lockstep
from ..._integrate.automatic import Automatic
from ..._integrate.solvers import steps_by_tableau
from ..._problem.layout import Unknowns
from ..._problem.noise import Costs
from ..._problem.normal_equations import NormalEquations
from ..._problem.problem import Point, Problem
from ..._problem.shooting import FINE, initial_slack
from ..._problem.shot import Shot, normal_of, shot_at
from ..fit import Fit, History, Outcome, first_outcome
from ..rollouts import NEAR
from ..step import Step, solve_normal, stepped
from .acceptance import Verdict, integration_error
from .damping import Damping, Lesson, cost_factor, resolution
from .descent import COARSE
from .stopping import leaves_only_noise, negligible

# Empirical: the most knots in a run, unknowns, steps of the optimiser, rejections in a row and
# steps of the integrator in one interval.
_KNOTS, _UNKNOWNS, _STEPS, _REJECTIONS, _SUBSTEPS = 256, 64, 40, 4, 48
# Beyond this magnification of an initial state, JᵀJ loses digits that the filter would keep.
_SENSITIVE, _FLOAT32_SENSITIVE = 1e4, 30


class _State(NamedTuple):
    point: Point  # the last accepted trial, with the noise levels that it gives
    slopes: Float[Array, "m r n d"]
    costs: Costs
    normal: NormalEquations
    newton: Step
    damping: Damping
    trial: Unknowns
    promise: Float[Array, ""]
    accuracy: Float[Array, ""]  # for the trial
    leeway: Float[Array, ""]  # by how much its cost may seem to rise
    first_step: Float[Array, "m r"]
    near_optimum: Int[Array, ""]
    outcome: Int[Array, ""]
    history: History


def can_sprint(problem: Problem) -> bool:
    """Whether it is of a kind that the fast route takes."""
    system, solver = problem.system, problem.solver
    is_smooth = not (system.field.switches or system.has_corners)
    is_explicit = steps_by_tableau(solver) and isinstance(solver, diffrax.AbstractERK)
    unknowns = len(problem.layout.unit) + len(problem.scale)
    is_small = len(problem.schedule.knots) <= _KNOTS and unknowns <= _UNKNOWNS
    return (
        is_smooth and is_explicit and is_small and problem.study is None and not problem.diffusing
    )


def sprint(problem: Problem, tolerance: float, max_steps: Int[Array, ""], history: History) -> Fit:
    """It counts as converged only at an optimum that leaves nothing but noise."""
    if type(problem.solver) is Automatic:
        problem = dataclasses.replace(problem, solver=diffrax.Tsit5())
    problem = dataclasses.replace(problem, shoots=None if problem.is_direct else jnp.array(True))
    max_steps = jnp.minimum(max_steps, _STEPS)
    going = lambda state: state.outcome == Outcome.RUNNING
    iterate = lambda state: _iterate(problem, tolerance, max_steps, state)
    end = in_lockstep(lambda: lax.while_loop(going, iterate, _first(problem, max_steps, history)))

    problem = _at(problem, end.point)
    fit = Fit.blank(problem, end.history)._replace(
        point=end.point,
        normal=end.normal.with_slack(initial_slack(problem)),
        costs=end.costs,
        objective=problem.objective(end.costs, end.point.levels),
        kappa=end.damping.kappa,
    )
    is_good = leaves_only_noise(problem, fit) & ~_is_sensitive(problem, end.slopes)
    return fit._replace(outcome=jnp.where(is_good, end.outcome, jnp.int32(Outcome.STALLED)))


def _first(problem: Problem, max_steps: Int[Array, ""], history: History) -> _State:
    blank = Fit.blank(problem, history)
    start, normal, zero = problem.start(), blank.normal, jnp.zeros((), problem.scale.dtype)
    unknowns = problem.layout.feasible(start.unknowns)
    directions = len(problem.scale) + len(unknowns.shared)
    return _State(
        point=start._replace(unknowns=unknowns),
        slopes=jnp.zeros((*start.states.shape, directions), zero.dtype),
        costs=blank.costs,
        normal=normal,
        newton=Step.blank(normal),
        damping=Damping.first(unknowns.shared),
        trial=unknowns,
        promise=zero,
        accuracy=zero + jnp.where(max_steps > 1, COARSE, FINE),
        leeway=zero,
        first_step=jnp.ones_like(problem.schedule.knots),
        near_optimum=jnp.int32(0),
        outcome=first_outcome((max_steps <= 0, Outcome.NO_START)),
        history=history,
    )


def _at(problem: Problem, point: Point) -> Problem:
    """With the scales and the weights that it has at this point."""
    return problem.scaled_by(point.states).following(point)


class _Tried(NamedTuple):
    shot: Shot
    point: Point
    costs: Costs
    verdict: Verdict
    rms: Float[Array, ""]


def _try(posed: Problem, state: _State, is_first: Bool[Array, ""]) -> _Tried:
    """Shoot the trial, and judge it by the weights of the last point."""
    old, problem = state.point, _at(posed, state.point)
    if any(posed.noise.relative):  # at first there is no solution for the weights to follow
        problem = dataclasses.replace(problem, noise=choose(is_first, posed.noise, problem.noise))
    tolerance = problem.tolerance(problem.state_units(old.levels), state.accuracy)
    # In lockstep, a fit that has ended must not hold up the others.
    steps = jnp.where(state.outcome == Outcome.RUNNING, jnp.int32(_SUBSTEPS), jnp.int32(0))
    shot = shot_at(problem, state.trial, tolerance, steps, state.first_step)
    new = Point(state.trial, shot.states, old.levels)
    costs, comparison = problem.costs(new), problem.compare(new)
    fall = state.costs.deviance.sum() - costs.deviance.sum()
    fall += posed.layout.penalty(old.unknowns) - posed.layout.penalty(new.unknowns)
    follows = jnp.all(problem.noise.tamed(comparison, new.levels).errors() < problem.noise.scale)
    accepted = ~shot.failed & jnp.where(is_first, follows, fall > -state.leeway)
    verdict = Verdict(accepted, jnp.where(accepted & (fall < 0), jnp.nan, fall))
    return _Tried(shot, new, costs, verdict, jnp.where(shot.failed, jnp.inf, comparison.rms()))


def _iterate(posed: Problem, tolerance: float, max_steps: Int[Array, ""], state: _State) -> _State:
    old, layout, is_first = state.point, posed.layout, state.history.steps == 0
    shot, new, tried, verdict, rms = _try(posed, state, is_first)
    accepted = verdict.accepted
    point, slopes, costs = choose(
        accepted, (new, shot.slopes, tried), (old, state.slopes, state.costs)
    )
    point = point._replace(levels=posed.updated_levels(point.levels, costs, pooled=is_first))
    problem = _at(posed, point)
    costs, normal = problem.costs(point), normal_of(problem, point, slopes)
    units = problem.state_units(point.levels)
    solve = lambda *damping: solve_normal(problem, point.unknowns, normal, units, *damping)
    newton = solve()
    damping = state.damping.after(
        Lesson(
            change=state.trial.shared - old.unknowns.shared,
            gain=state.promise,
            verdict=verdict,
            resolution=resolution(problem, units),
            rescale=cost_factor(problem, old.levels, point.levels),
            diagonal=jnp.diagonal(normal.with_prior(layout, point.unknowns, units).shared),
            newton_steps=(state.newton, newton),
            is_restart=is_first,
        )
    )
    step = solve(damping.factor, damping.added())

    updated = problem.updated_levels(point.levels, costs)
    drift = problem.noise.drift(problem.measurements, point.levels, updated) ** 2
    distance, near_optimum = abs(newton.real_gain), state.near_optimum + (newton.real_gain < NEAR)
    threshold = negligible(problem, units, tolerance, near_optimum)
    is_stationary = accepted & (distance < threshold) & (drift < threshold)
    history = state.history.append(
        rms, abs(state.promise) ** 0.5, state.damping.factor, 0, accepted
    )
    needed = jnp.where(distance < NEAR, 0, COARSE * distance)
    leeway = resolution(problem, units) + integration_error(problem, costs, state.accuracy)
    longest = jnp.where(state.near_optimum > 0, state.first_step, jnp.inf)
    return _State(
        point=point,
        slopes=slopes,
        costs=costs,
        normal=normal,
        newton=newton,
        damping=damping,
        trial=stepped(layout, point.unknowns, step.change),
        promise=step.gain,
        accuracy=jnp.maximum(jnp.fmin(state.accuracy, needed), FINE),
        leeway=jnp.where(accepted, leeway, state.leeway),
        first_step=jnp.where(accepted, jnp.minimum(shot.first_step, longest), state.first_step),
        near_optimum=near_optimum,
        outcome=first_outcome(
            (is_first & ~accepted, Outcome.NO_START),
            (is_stationary & (state.accuracy <= FINE), Outcome.CONVERGED),
            ((damping.rejections > _REJECTIONS) | ~jnp.isfinite(distance), Outcome.STALLED),
            (history.steps >= max_steps, Outcome.OUT_OF_STEPS),
        ),
        history=history,
    )


def _is_sensitive(problem: Problem, slopes: Float[Array, "m r n d"]) -> Bool[Array, ""]:
    scale, size = problem.scale, problem.moving
    growth = slopes[..., :size, :size] * (scale[None, :size] / scale[:size, None])[None, None]
    return ~(abs(growth).max() < (_SENSITIVE if scale.dtype == jnp.float64 else _FLOAT32_SENSITIVE))
