"""Levenberg-Marquardt on the multiple-shooting residual, closing the gaps as it goes.

optimistix has a Levenberg-Marquardt, but it cannot serve here: it has no bounds and no column
scaling, needs a dense Jacobian where ours is eliminated in linear time, and reports success at the
edge of a region where the solve fails.
"""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import choose, ratio, root
from .._integrate.flow import MAX_STEPS
from .._numerics.linalg import matmul
from .fit import Fit, History, Outcome, unevaluated
from .problem import Problem
from .shooting import FINE, Linearisation, Point, Stage, Step, linearise, moved, solve_step

COLUMNS = ("rms", "step", "damping", "gap", "accepted")
_STEPS_PER_STAGE = 12
BRIEF = 200  # integration steps in an interval, for a start that may be anywhere
# A thirtieth of a standard error, squared: near enough where the cost is too rough to go on.
_NEAR = 1e-3
_COARSE = 3e-3  # the accuracy of integration while the optimum is still far


@dataclass(frozen=True)
class LevenbergMarquardt:
    """The default method of `refine`. It falls back on multiple shooting by itself.

    Args:
        tolerance: Stop when the optimum is this many standard errors away. In float32 the limit
            is about 0.01.
    """

    _: KW_ONLY
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        if not 0 < self.tolerance <= 0.1:
            raise ValueError(f"tolerance must be above 0 and at most 0.1, not {self.tolerance}.")


class Plan(NamedTuple):
    tolerance: Float[Array, ""] | float
    max_steps: Int[Array, ""] | int
    accuracy: Float[Array, ""] | float = FINE  # of an integration step, in noise levels
    last_gap: Float[Array, ""] | float = 0.0  # stop there, short of closing the gaps
    max_substeps: Int[Array, ""] | int = MAX_STEPS  # of the integrator, in one interval
    # A penalty Σ (prior · x)², in units of the noise variance.
    prior: Float[Array, " x"] | float = 0.0


class _Trust(NamedTuple):
    """How far the quadratic model is believed."""

    damping: Float[Array, ""]
    rejections: Float[Array, ""]  # in a row
    scaling: Float[Array, " x"]
    # A secant estimate of the Hessian's part beyond JᵀJ, as in NL2SOL (Dennis, Gay and Welsch
    # 1981). Without it, convergence on large residuals is only linear.
    curvature: Float[Array, "x x"]
    curved: Bool[Array, ""]


class _State(NamedTuple):
    fit: Fit
    trust: _Trust
    newton: Step  # undamped, from `fit`
    move: Float[Array, " x"]  # from `fit` to the trial
    gain: Float[Array, ""]  # that it promises
    trial: Point
    trial_stage: Stage
    restarting: Bool[Array, ""]  # the trial only re-evaluates the point in a new stage
    # Steps: in all, in this stage, failed restarts, of the integrator, and near the optimum.
    counts: Int[Array, " 5"]
    accuracy: Float[Array, ""]  # of the trial's integration
    history: History


def minimise(
    problem: Problem,
    point: Point,
    stage: Stage,
    plan: Plan,
    history: History,
    skip: Array | bool = False,
) -> tuple[Fit, History]:
    fit = unevaluated(problem, point, stage)
    fit = fit._replace(outcome=jnp.where(skip, fit.outcome, Outcome.RUNNING.value))
    blank, zero = fit.at.normal, fit.kappa
    trust = _Trust(zero + 1e-3, zero, blank.x, blank.xx, jnp.array(False))
    step = Step(blank.x, blank.s, zero, blank.xx, blank.x)
    start = _State(
        fit,
        trust,
        step,
        blank.x,
        zero,
        point,
        stage,
        jnp.array(True),
        jnp.zeros(5, jnp.int32),
        zero + jnp.where(plan.max_steps > 1, _COARSE, plan.accuracy),
        history,
    )
    running = lambda state: state.fit.outcome == Outcome.RUNNING
    end = lax.while_loop(running, lambda state: _iterate(problem, plan, state), start)
    return end.fit, end.history


def _iterate(problem: Problem, plan: Plan, state: _State) -> _State:
    """Evaluate the trial, judge it, and prepare the next."""
    old, trial, restarting = state.fit, state.trial, state.restarting
    at = _evaluate(problem, plan, state)
    newton = solve_step(problem, trial, at.normal, 0.0, 0.0)
    accept, fall = _judge(problem, plan, state, at, newton)
    fit = choose(accept, old._replace(point=trial, stage=state.trial_stage, at=at), old)
    newton = choose(accept, newton, state.newton)

    rescale = jnp.average((old.stage.levels / fit.stage.levels) ** 2, weights=problem.line.counts)
    trust, kappa = _adjust(state, fit, newton, accept, fall, _rounding(problem, at), rescale)
    extra = jnp.diag(trust.damping * trust.scaling) + jnp.where(trust.curved, trust.curvature, 0)
    step = solve_step(problem, fit.point, fit.at.normal, trust.damping, extra)

    steps, in_stage, failures, work, lingering = state.counts
    in_stage = jnp.where(restarting & (fit.stage.gap > 0), 0, in_stage + 1)
    failures += restarting & ~accept
    lingering += (newton.gain < _NEAR) & (fit.stage.gap <= plan.last_gap)
    counts = jnp.stack([steps + 1, in_stage, failures, work + at.effort.steps, lingering])
    stage, restart, outcome = _next_stage(problem, plan, state, fit, newton, trust, accept, counts)
    dx, ds = (jnp.where(restart, 0, part) for part in (step.x, step.starts))
    share = jnp.where(restart, 0, 0.5**trust.rejections)
    following = moved(problem, fit.point, fit.at, dx, ds, share)

    # Integration need only be as accurate as the optimum is near.
    needed = jnp.where((newton.gain < _NEAR) | (trust.rejections > 2), 0, _COARSE * newton.gain)
    needed = jnp.where(stage.gap <= plan.last_gap, needed, _COARSE)
    accuracy = jnp.maximum(jnp.fmin(state.accuracy, needed), plan.accuracy)
    rms = problem.line.scores(at.states(trial))[0] if len(state.history.rows) else 0.0
    length = root(jnp.where(restarting, 0, state.gain))
    row = (
        jnp.where(at.failed, jnp.inf, rms),
        length,
        state.trust.damping,
        state.trial_stage.gap,
        accept,
    )
    fit = fit._replace(outcome=outcome, kappa=kappa, work=counts[3])
    ahead = following.x - fit.point.x, step.gain, following, stage, restart
    return _State(fit, trust, newton, *ahead, counts, accuracy, state.history.append(*row))


def _evaluate(problem: Problem, plan: Plan, state: _State) -> Linearisation:
    last = state.fit.at.effort
    # An open start that is very stiff is better shortened than integrated.
    first = jnp.where(state.trial_stage.gap > 0, BRIEF, MAX_STEPS)
    opening = jnp.where(state.fit.at.failed, first, BRIEF + 16 * last.steps)
    # A trial far stiffer than the present point is not worth integrating to the end.
    allowed = jnp.minimum(
        jnp.where(state.restarting, opening, 4 * last.steps + 32), plan.max_substeps
    )
    at = linearise(
        problem, state.trial, state.trial_stage, last._replace(steps=allowed), state.accuracy
    )
    # Near the end, steps may only shrink. Else two choices of them can alternate for ever.
    shorter = jnp.minimum(at.effort.first_step, last.first_step)
    effort = at.effort._replace(
        first_step=jnp.where(state.counts[4] > 0, shorter, at.effort.first_step)
    )
    normal = at.normal
    if not isinstance(plan.prior, float):
        precision = plan.prior**2
        normal = normal._replace(
            xx=normal.xx + jnp.diag(precision), x=normal.x + precision * state.trial.x
        )
    failed = at.failed | ~jnp.isfinite(normal.xx.sum() + normal.ss.sum())
    return at._replace(normal=normal, effort=effort, failed=failed)


def _judge(
    problem: Problem, plan: Plan, state: _State, at: Linearisation, newton: Step
) -> tuple[Array, Array]:
    """Whether to accept the trial, and the fall in cost; NaN if that says nothing."""
    old, blur = state.fit, _rounding(problem, at)
    eased = jnp.sum((plan.prior * old.point.x) ** 2 - (plan.prior * state.trial.x) ** 2)
    reweighted = (old.stage.levels / state.trial_stage.levels) ** 2
    fall = jnp.sum(old.at.costs * reweighted) - at.costs.sum() + eased
    # The cost supposes that the states have made their own move, so that move counts against it.
    defect = old.at.defect * jnp.mean((old.at.units / at.units) ** 2)
    by_cost = fall + defect - at.defect > -blur
    # Where the move outweighs the step's promise, shrinking it is progress enough.
    shrunk = at.defect < defect * (1 - 0.5 ** (1 + state.trust.rejections))
    by_defect = (state.gain < old.at.defect) & shrunk
    # With open gaps the cost as it stands is meaningful too, and it trusts no linearisation.
    by_present = (old.stage.gap > 0) & (at.present - eased < old.at.present)
    # Near the end, differences in cost drown in the integration error, but the gradient does not.
    roughness = blur + 10 * old.at.effort.accuracy * jnp.sqrt(problem.line.counts.sum())
    by_gradient = (abs(fall) < roughness) & (state.newton.gain < roughness)
    by_gradient &= newton.gain + at.defect < state.newton.gain + old.at.defect
    accept = ~at.failed & (state.restarting | by_cost | by_defect | by_present | by_gradient)
    return accept, jnp.where(accept & ~by_cost & ~by_defect, jnp.nan, fall)


def _adjust(
    state: _State, fit: Fit, newton: Step, accept: Array, fall: Array, blur: Array, rescale: Array
) -> tuple[_Trust, Array]:
    """The trust after a trial, and the incompatibility factor along the step."""
    trust, last, s = state.trust, state.newton, state.move
    curvature = rescale * trust.curvature
    bend = matmul(matmul(curvature, s), s)
    plain, curved = rescale * state.gain, rescale * state.gain - bend
    promised = jnp.where(trust.curved, curved, plain)
    informative = (promised > 10 * blur) & (promised > state.fit.at.defect)
    quality = jnp.where(informative & ~jnp.isnan(fall), jnp.clip(fall / promised, 0, 1), 0.8)
    factor = jnp.where(
        accept, jnp.maximum(0.1, 1 - (2 * quality - 1) ** 3), 2 ** (2 + trust.rejections)
    )
    new_stage = (fit.stage.gap != state.fit.stage.gap) | (fit.stage.reach != state.fit.stage.reach)
    damping = jnp.where(state.restarting, trust.damping, trust.damping * factor)
    damping = jnp.where(new_stage, jnp.minimum(damping, 0.1), damping)
    damping = jnp.maximum(damping, jnp.where(accept, 1e-15, 1e-7))

    change = newton.gradient - rescale * last.gradient
    explained = matmul(newton.hessian + rescale * last.hessian, s) / 2
    beyond, along = change - explained, matmul(change, s)
    sized = curvature * jnp.minimum(1, ratio(abs(matmul(beyond, s)), abs(bend), 1.0))
    miss, direction = beyond - matmul(sized, s), ratio(change, along)
    update = jnp.outer(miss, direction)
    updated = sized + update + update.T - matmul(miss, s) * jnp.outer(direction, direction)
    learned = accept & ~state.restarting & (along > 0) & informative
    curvature = jnp.where(learned, updated, jnp.where(new_stage, 0, curvature))
    use_curvature = jnp.where(
        informative & ~jnp.isnan(fall), abs(fall - curved) < abs(fall - plain), trust.curved
    )
    use_curvature = jnp.where(state.restarting, trust.curved, use_curvature) & jnp.isfinite(
        state.gain
    )

    scaling = jnp.maximum(
        jnp.diagonal(fit.at.normal.xx), jnp.where(accept, 0.5, 1) * rescale * trust.scaling
    )
    rejections = jnp.where(
        state.restarting & ~new_stage,
        trust.rejections,
        jnp.where(accept, 0, trust.rejections + ~state.restarting),
    )
    kappa = jnp.where(learned, ratio(abs(matmul(beyond, s)), matmul(explained, s)), fit.kappa)
    return _Trust(damping, rejections, scaling, curvature, use_curvature), kappa


def _next_stage(
    problem: Problem,
    plan: Plan,
    state: _State,
    fit: Fit,
    newton: Step,
    trust: _Trust,
    accept: Array,
    counts: Array,
) -> tuple[Stage, Array, Array]:
    """The stage of the next trial, whether that is a restart, and whether to stop instead."""
    steps, in_stage, failures, work, lingering = counts
    (levels, gap, reach), at = fit.stage, fit.at
    total, blur = problem.line.counts.sum(), _rounding(problem, at)
    last = (gap <= plan.last_gap) & (reach == 1)
    distance = abs(newton.gain) + at.defect

    new_levels = problem.new_levels(levels, at.costs, gap > 0)
    drift = jnp.where(problem.line.counts > 0, jnp.log(new_levels / levels), 0)
    common = jnp.sum(drift * problem.line.counts) / total
    stale = jnp.max(jnp.where(problem.line.counts > 0, abs(drift - common), 0)) ** 2 + (
        abs(common) > 0.5
    )
    # Lingering near the optimum means that the integration error is in the way.
    relaxed = jnp.minimum(plan.tolerance**2 * 2.0 ** (lingering - 12), _NEAR)
    limit = jnp.maximum(plan.tolerance**2, relaxed) + blur**2 / total
    converged = (
        last
        & (distance < limit)
        & ((stale < limit) | (gap > 0))
        & (at.effort.accuracy <= plan.accuracy)
    )

    done = (
        (distance < 0.02 * at.costs.sum()) | (in_stage >= _STEPS_PER_STAGE) | (trust.rejections > 5)
    )
    onward = ~last & done
    knots = jnp.sum(problem.line.intervals.length > 0, 0).max()
    narrower = gap * jnp.where(gap**2 * knots < 1, 0.1, 0.3)
    narrower = jnp.maximum(jnp.where(narrower**2 * knots < 1e-5, 0, narrower), plan.last_gap)
    stage = Stage(
        jnp.where((gap == 0) | onward & (reach == 1), new_levels, levels),
        jnp.where(onward & (reach == 1), narrower, gap),
        jnp.where(onward, jnp.minimum(4096 * reach, 1), reach),
    )
    failed = state.restarting & ~accept
    tried = state.trial_stage.reach
    shorter = jnp.where(at.failed, tried / 64, jnp.sqrt(reach * tried))
    stage = choose(failed, state.trial_stage._replace(reach=shorter), stage)
    # A step for the old levels need not descend at the new ones.
    refresh = (gap == 0) & (stale > limit) & (~accept | (distance < limit))
    # Nor can a trial be held against a cost that came from a far coarser integration.
    refresh |= ~accept & (at.effort.accuracy > 10 * state.accuracy)
    restart = onward | failed | refresh

    stuck = (trust.rejections > 8) | (trust.damping > 1e12)
    converged |= stuck & last & (distance < _NEAR)
    stuck, converged = stuck | converged & at.leaks, converged & ~at.leaks
    hopeless = failed & ((failures > 4) | (reach == 1))
    spent = (steps >= plan.max_steps) | (work > plan.max_steps * (plan.max_substeps // 10))
    # A fit that follows no component gets less, lest it hold up a batch. So does one that cannot
    # even integrate over whole intervals.
    astray = jnp.all((levels > 0.5 * problem.scale) | (problem.line.counts == 0))
    spent |= (
        (astray | (reach < 1)) & (work + 4 * steps > 5 * plan.max_steps) & (newton.gain > _NEAR)
    )
    outcome = jnp.select(
        [hopeless & at.failed, converged & ~failed, hopeless | stuck, spent],
        [
            Outcome.NO_START.value,
            Outcome.CONVERGED.value,
            Outcome.STALLED.value,
            Outcome.OUT_OF_STEPS.value,
        ],
        Outcome.RUNNING.value,
    )
    return stage, restart, outcome.astype(jnp.int32)


def _rounding(problem: Problem, at: Linearisation) -> Float[Array, ""]:
    """How far rounding blurs the cost."""
    sizes = jnp.maximum(problem.line.size(), problem.scale) / at.units
    eps = jnp.finfo(sizes.dtype).eps
    return (
        8 * eps * jnp.sqrt(jnp.sum(sizes**2 * problem.line.counts))
        + 4 * eps * problem.line.counts.sum()
    )
