"""Levenberg-Marquardt on the multiple-shooting residual, closing the gaps as it goes.

optimistix has a Levenberg-Marquardt, but it cannot serve here: it has no bounds and no column
scaling, needs a dense Jacobian where ours is eliminated in linear time, and reports success at the
edge of a region where the solve fails.
"""

import enum
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import choose, ratio, root
from .._flow import MAX_STEPS
from .._linalg import matmul
from .problem import Problem
from .shooting import (
    Linearisation,
    Normal,
    Point,
    Stage,
    Step,
    first_effort,
    leaks,
    linearise,
    moved,
    solve_step,
)

COLUMNS = ("rms", "step", "damping", "gap", "accepted")
_STEPS_PER_STAGE = 8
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


class Outcome(enum.IntEnum):
    RUNNING = 0
    CONVERGED = enum.auto()
    OUT_OF_STEPS = enum.auto()
    STALLED = enum.auto()
    NO_START = enum.auto()  # the first point could not be integrated


class Plan(NamedTuple):
    tolerance: Float[Array, ""] | float
    max_steps: Int[Array, ""] | int
    accuracy: Float[Array, ""] | float = 2e-5  # of an integration step, in noise levels
    last_gap: Float[Array, ""] | float = 0.0  # stop there, short of closing the gaps
    max_substeps: Int[Array, ""] | int = MAX_STEPS  # of the integrator, in one interval
    # A penalty Σ (prior · x)², in units of the noise variance.
    prior: Float[Array, " x"] | float = 0.0


class History(NamedTuple):
    rows: Float[Array, "rows columns"]
    count: Int[Array, ""]

    @classmethod
    def empty(cls, rows: int, columns: int) -> "History":
        return cls(jnp.full((rows, columns), jnp.nan), jnp.int32(0))

    def append(self, *row: Array | float) -> "History":
        if not len(self.rows):
            return self._replace(count=self.count + 1)
        values = jnp.array(row, self.rows.dtype)
        return History(self.rows.at[self.count].set(values, mode="drop"), self.count + 1)


class Fit(NamedTuple):
    point: Point
    stage: Stage
    at: Linearisation
    outcome: Int[Array, ""]
    kappa: Float[Array, ""]
    work: Int[Array, ""]  # steps of the integrator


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


def unevaluated(problem: Problem, point: Point, stage: Stage) -> Fit:
    """A fit that has not begun."""
    zeros = lambda *shape: jnp.zeros(shape, point.x.dtype)
    count, (runs, size) = len(point.x), point.starts.shape
    blocks = (count, count), (runs, size, count), (runs, size, size), (count,), (runs, size)
    at = Linearisation(
        normal=Normal(*(zeros(*shape) for shape in blocks)),
        response=zeros(*point.states.shape, 1 + size + count),
        units=stage.levels,
        costs=jnp.full_like(stage.levels, jnp.inf),
        defect=zeros(),
        gap_cost=zeros(),
        failed=jnp.array(True),
        effort=first_effort(problem),
    )
    return Fit(point, stage, at, jnp.int32(Outcome.NO_START), zeros(), jnp.int32(0))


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
    old, trial, restarting = state.fit, state.trial, state.restarting
    # A trial far stiffer than the present point is not worth integrating to the end.
    allowed = jnp.minimum(
        jnp.where(restarting, MAX_STEPS, 4 * old.at.effort.steps + 32), plan.max_substeps
    )
    effort = old.at.effort._replace(steps=allowed)
    at = linearise(problem, trial, state.trial_stage, effort, state.accuracy)
    at = _with_prior(at, trial, plan)
    # Near the end, steps may only shrink. Else two choices of them can alternate for ever.
    shorter = jnp.minimum(at.effort.first_step, effort.first_step)
    first_step = jnp.where(state.counts[4] > 0, shorter, at.effort.first_step)
    at = at._replace(effort=at.effort._replace(first_step=first_step))
    at = at._replace(failed=at.failed | ~jnp.isfinite(at.normal.xx.sum() + at.normal.ss.sum()))

    reweighted = (old.stage.levels / state.trial_stage.levels) ** 2
    before = jnp.sum(old.at.costs * reweighted) + _penalty(old.point, plan)
    fall = before - at.costs.sum() - _penalty(trial, plan)
    old_defect = old.at.defect * jnp.mean((old.at.units / at.units) ** 2)
    blur = _rounding(problem, at)
    # The cost supposes that the states have made their own move, so that move counts against it.
    # Where it outweighs the step's promise, shrinking it is progress enough.
    accept = fall + old_defect - at.defect > -blur
    accept |= (state.gain < old.at.defect) & (
        at.defect < old_defect * (1 - 0.5 ** (1 + state.trust.rejections))
    )
    # Near the end, differences in cost drown in the integration error, but the gradient does not.
    newton = solve_step(problem, trial, at.normal, 0.0, 0.0)
    roughness = blur + 10 * state.accuracy * jnp.sqrt(problem.line.counts.sum())
    by_gradient = ~accept & (abs(fall) < roughness) & (state.newton.gain < roughness)
    by_gradient &= newton.gain + at.defect < state.newton.gain + old.at.defect
    accept |= by_gradient
    fall = jnp.where(by_gradient, jnp.nan, fall)
    accept = ~at.failed & (accept | restarting)
    fit = choose(accept, old._replace(point=trial, stage=state.trial_stage, at=at), old)

    rescale = jnp.where(accept, jnp.average(reweighted, weights=problem.line.counts), 1)
    newton = choose(accept, newton, state.newton)
    trust, kappa = _adjust(state, fit, newton, accept, fall, blur, rescale)
    extra = jnp.diag(trust.damping * trust.scaling) + jnp.where(trust.curved, trust.curvature, 0)
    step = solve_step(problem, fit.point, fit.at.normal, trust.damping, extra)

    steps, in_stage, failures, work, lingering = state.counts
    in_stage = jnp.where(restarting, 0, in_stage + 1)
    failures += restarting & ~accept
    lingering += (newton.gain < _NEAR) & (fit.stage.gap <= plan.last_gap)
    counts = jnp.stack([steps + 1, in_stage, failures, work + at.effort.steps, lingering])
    stage, restart, outcome = _next_stage(problem, plan, state, fit, newton, trust, accept, counts)
    dx, ds = (jnp.where(restart, 0, part) for part in (step.x, step.starts))
    share = jnp.where(restart, 0, 0.5**trust.rejections)
    following = moved(problem, fit.point, fit.at, dx, ds, share)

    near = (newton.gain < 0.3) | (trust.rejections > 2)
    near &= stage.gap <= plan.last_gap
    accuracy = jnp.where(near, plan.accuracy, state.accuracy)
    rms = problem.line.scores(at.states(trial))[0] if len(state.history.rows) else 0.0
    length = root(jnp.where(restarting, 0, state.gain))
    history = state.history.append(
        jnp.where(at.failed, jnp.inf, rms),
        length,
        state.trust.damping,
        state.trial_stage.gap,
        accept,
    )
    fit = fit._replace(outcome=outcome, kappa=kappa, work=counts[3])
    return _State(
        fit,
        trust,
        newton,
        following.x - fit.point.x,
        step.gain,
        following,
        stage,
        restart,
        counts,
        accuracy,
        history,
    )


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
    damping = jnp.where(state.restarting, jnp.minimum(trust.damping, 1.0), trust.damping * factor)
    damping = jnp.maximum(damping, jnp.where(accept, 1e-15, 1e-7))

    change = newton.gradient - rescale * last.gradient
    explained = matmul(newton.hessian + rescale * last.hessian, s) / 2
    beyond, along = change - explained, matmul(change, s)
    sized = curvature * jnp.minimum(1, ratio(abs(matmul(beyond, s)), abs(bend), 1.0))
    miss, direction = beyond - matmul(sized, s), ratio(change, along)
    update = jnp.outer(miss, direction)
    updated = sized + update + update.T - matmul(miss, s) * jnp.outer(direction, direction)
    learned = accept & ~state.restarting & (along > 0) & informative
    curvature = jnp.where(
        learned,
        updated,
        jnp.where(state.restarting & (fit.stage.gap != state.fit.stage.gap), 0, curvature),
    )
    use_curvature = jnp.where(
        informative & ~jnp.isnan(fall), abs(fall - curved) < abs(fall - plain), trust.curved
    )
    use_curvature = jnp.where(state.restarting, trust.curved, use_curvature) & jnp.isfinite(
        state.gain
    )

    scaling = jnp.maximum(
        jnp.diagonal(newton.hessian), jnp.where(accept, 0.5, 1) * rescale * trust.scaling
    )
    rejections = jnp.where(accept, 0, trust.rejections + ~state.restarting)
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
    converged = last & (distance < limit) & (stale < limit) & (state.accuracy <= plan.accuracy)

    done = (
        (distance < 0.02 * at.costs.sum()) | (in_stage >= _STEPS_PER_STAGE) | (trust.rejections > 3)
    )
    onward = ~last & done
    knots = jnp.sum(problem.line.intervals.length > 0, 0).max()
    narrower = gap * jnp.where(gap**2 * knots < 1, 0.1, 0.3)
    narrower = jnp.maximum(jnp.where(narrower**2 * knots < 1e-5, 0, narrower), plan.last_gap)
    stage = Stage(
        new_levels,
        jnp.where(onward & (reach == 1), narrower, gap),
        jnp.where(onward, jnp.minimum(4 * reach, 1), reach),
    )
    failed = state.restarting & ~accept
    stage = choose(failed, state.trial_stage._replace(reach=state.trial_stage.reach / 8), stage)
    # A step for the old levels need not descend at the new ones.
    refresh = (stale > limit) & (~accept | (distance < limit))
    restart = onward | failed | refresh

    stuck = (trust.rejections > 8) | (trust.damping > 1e12)
    converged |= stuck & last & (distance < _NEAR)
    leaky = leaks(problem, fit.stage, at)
    stuck, converged = stuck | converged & leaky, converged & ~leaky
    hopeless = failed & ((failures > 6) | (gap == 0))
    spent = (steps >= plan.max_steps) | (work > plan.max_steps * (plan.max_substeps // 10))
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


def _penalty(point: Point, plan: Plan) -> Float[Array, ""]:
    return jnp.sum((plan.prior * point.x) ** 2)


def _with_prior(at: Linearisation, point: Point, plan: Plan) -> Linearisation:
    if isinstance(plan.prior, float):
        return at
    normal, precision = at.normal, plan.prior**2
    return at._replace(
        normal=normal._replace(xx=normal.xx + jnp.diag(precision), x=normal.x + precision * point.x)
    )
