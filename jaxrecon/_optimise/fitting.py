"""A formulation of a problem as the objective of the damped loop.

Between the steps it updates the noise levels, and narrows the gaps.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import choose, ratio, safe_sqrt
from .._formulations.interface import Formulation
from .._formulations.linearisation import Effort, Gaps, Linearisation
from .._integrate.flow import MAX_STEPS
from .._numerics.objective import Evaluation, Objective, Progress, Trial
from .._problem.problem import FINE, Point, Problem
from .._problem.verdict import Verdict
from . import gap_schedule
from .corners import Bundle
from .descent import NEAR, Limits, descend, share_of_correction
from .fit import Fit
from .history import History

COLUMNS = "rms", "step", "damping", "gap", "accepted"
# A start that may be anywhere gets so many integration steps in an interval (empirical).
BRIEF = 200
# A trial may take this multiple of the current point's integration steps.
_TRIAL_FACTOR = 4
# It may take so many more.
_TRIAL_EXTRA = 32
# The current point may take this multiple of them when it is evaluated anew.
_RESTART_FACTOR = 16
# In the mean over a descent, a trial may take this share of the most that one is allowed.
_MEAN_SUBSTEPS = 0.1
# A descent gives up after more failed restarts than this.
_MOST_FAILED_RESTARTS = 4
# A fit is astray if every noise level exceeds this share of its column's scale.
_ASTRAY = 0.5
# It then gets so many integration steps for each step of the optimiser that it was allowed.
_WORK_IF_ASTRAY = 5
# Each step of the optimiser counts as so many of those.
_WORK_OF_A_STEP = 4
# The error of a state is about so many times that of one integration step.
_ERROR_GROWTH = 10


class Descent(eqx.Module):
    """One descent from given states, while the gaps narrow. Its fields may be traced.

    Attributes:
        tolerance: It stops when the optimum is this many standard errors away.
        gaps: Those to begin with.
        last_width: The width at which they stop narrowing.
        accuracy: The error of an integration step at the end, in state units.
        max_substeps: The most integration steps in one interval.
        level_weight: What the square of a relative error in the noise levels counts for.
        must_follow: Whether it gives up at once on a start that does not follow the data.
    """

    tolerance: Float[Array, ""] | float
    gaps: Gaps
    last_width: Float[Array, ""] | float = 0.0
    accuracy: Float[Array, ""] | float = FINE
    max_substeps: Int[Array, ""] | int = MAX_STEPS
    level_weight: Float[Array, ""] | float = 1.0
    must_follow: Bool[Array, ""] | bool = False

    def minimise(
        self,
        problem: Problem,
        formulation: Formulation,
        start: Point,
        max_steps: Int[Array, ""],
        history: History,
    ) -> Fit:
        """Return the fit from `start`, with its steps appended to `history`."""
        linear = formulation.blank(problem)._replace(point=start, gaps=self.gaps)
        bundle = Bundle.empty(start.unknowns) if problem.system.has_corners else None
        record = _Record(
            linear, None if formulation.fits_levels else bundle, start.levels, linear.load
        )
        blank = Evaluation.blank(record, formulation.coordinates(start))
        objective = _Fitting(problem, formulation, self, max_steps)
        limits = Limits(self.tolerance, max_steps, self.accuracy)
        end = descend(objective, (start, self.gaps), blank, limits, history)
        last = end.current.record
        fit = Fit.at(problem, formulation, last.linear, end.outcome, end.history)
        kappa = fit.kappa if formulation.fits_levels else end.damping.kappa
        return fit._replace(kappa=kappa, work=end.progress.work, load=last.load)


class _Record(NamedTuple):
    linear: Linearisation
    bundle: Bundle | None  # if the cost may have corners
    levels: Float[Array, " c"]  # that are due
    load: Float[Array, ""]  # of all trials so far


@dataclasses.dataclass
class _Fitting(Objective):
    """Its points are pairs of a `Point` and its `Gaps`."""

    problem: Problem
    formulation: Formulation
    descent: Descent
    max_steps: Int[Array, ""]

    def evaluate(self, trial: Trial, last: Evaluation, progress: Progress) -> Evaluation:
        formulation, old, (point, gaps) = self.formulation, last.record.linear, trial.point
        effort, before = self._effort(trial, old, progress), self._at(old)
        new = formulation.linearise(before, point, gaps, effort, old)
        # Near the end, steps may only shrink. Else two choices of them can alternate for ever.
        longest = jnp.where(progress.near_optimum > 0, effort.first_step, jnp.inf)
        first_step = jnp.minimum(new.effort.first_step, longest)
        new = new._replace(effort=new.effort._replace(first_step=first_step))

        problem, layout, here = self._at(new), self.problem.layout, new.point
        newton, due, rescale = formulation.step(problem, new), here.levels, lambda _: 1.0
        if not formulation.fits_levels:
            due = problem.updated_levels(here.levels, new.costs, pooled=gaps.width > 0)
            rescale = lambda levels: _cost_factor(problem, levels, here.levels)
        drift = problem.noise.drift(problem.measurements, here.levels, due) ** 2
        eased = layout.penalty(old.point.unknowns) - layout.penalty(here.unknowns)
        fall = formulation.cost(before, old, point.levels) - new.cost + eased
        scaling, first_damping = _scaling(problem, new)
        scaling = jnp.append(scaling, jnp.diagonal(newton.hessian)[len(scaling) :])
        rounding, count = _rounding_error(problem, new.units), problem.measurements.counts.sum()
        # Residuals may be far larger than levels that are held.
        size = jnp.maximum(count, new.costs.deviance.sum()) if any(problem.noise.held) else count
        return Evaluation(
            record=_Record(new, last.record.bundle, due, last.record.load + new.load),
            fall=rescale(point.levels) * fall,
            gain=newton.gain,
            distance=newton.real_gain,
            scaling=scaling,
            failed=new.failed
            | ~jnp.isfinite(new.normal.shared.sum() + new.normal.per_run.sum() + drift),
            hessian=newton.hessian,
            gradient=newton.gradient,
            first_damping=first_damping,
            rescale=jnp.asarray(rescale(old.point.levels), fall.dtype),
            correction=new.correction,
            is_plainly_lower=new.uncorrected_cost - eased < old.uncorrected_cost,
            rounding=rounding,
            roughness=_ERROR_GROWTH * trial.accuracy * jnp.sqrt(size),
            accuracy=trial.accuracy,
            leeway=formulation.leeway(problem, abs(newton.gain) + new.correction),
            least_distance=rounding**2 / count,
            drift=jnp.where(gaps.width > 0, 0, self.descent.level_weight * drift),
            is_final=gap_schedule.is_last(gaps, self.descent.last_width),
            is_spurious=new.leaks,
            work=new.effort.steps,
        )

    def kept(self, trial: Trial, old: Evaluation, new: Evaluation, accepted: Array) -> Evaluation:
        current, before, tried = choose(accepted, new, old), old.record.linear, new.record.linear
        record = current.record._replace(load=new.record.load)
        # Where a first integration came to a halt, its states show why.
        has_halted = current.failed & (tried.gaps.width == 0)
        states = jnp.where(has_halted, tried.point.states, record.linear.point.states)
        linear = record.linear._replace(point=record.linear.point._replace(states=states))
        current = current._replace(record=record._replace(linear=linear))
        if record.bundle is None:
            return current
        tried = tried._replace(failed=new.failed)
        bundle = record.bundle.updated(before, tried, accepted, new.fall, trial.is_restart)
        mixed = bundle.step(self.formulation, self._at(linear), linear).gain
        distance = jnp.fmin(mixed, current.gain)
        # In a corner, to be near is as much as can be asked.
        distance = jnp.where(accepted, jnp.fmin(distance, new.distance), distance)
        distance = jnp.where((mixed < NEAR) & (current.gain > NEAR), 0, distance)
        return current._replace(record=current.record._replace(bundle=bundle), distance=distance)

    def propose(
        self, current: Evaluation, damping: Array, added: Float[Array, "x x"], progress: Progress
    ) -> Trial:
        (linear, bundle, due, _), (tried, tried_gaps) = current.record, progress.trial.point
        problem, formulation = self._at(linear), self.formulation
        narrows = ~current.is_final & gap_schedule.is_done(linear, current.distance, progress)
        narrower = gap_schedule.narrower(problem, linear.gaps, self.descent.last_width)
        gaps = choose(narrows, narrower, linear.gaps)
        # Open gaps are measured in noise levels, so those change only with the width.
        takes_levels = (linear.gaps.width == 0) | narrows & (linear.gaps.horizon == 1)
        levels = jnp.where(takes_levels, due, linear.point.levels)
        again = gap_schedule.after_failure(linear, tried_gaps), tried.levels
        gaps, levels = choose(progress.restart_failed, again, (gaps, levels))

        if bundle is None:
            step = formulation.step(problem, linear, damping, added)
        else:
            step = bundle.step(formulation, problem, linear, damping, added)
        here, is_restart = linear.point._replace(levels=levels), narrows | progress.is_stale
        share = share_of_correction(progress.rejections).astype(levels.dtype)
        onward = formulation.moved(problem, linear._replace(point=here), step, share)
        point = choose(is_restart, here, onward)
        is_reformed = (gaps.width != linear.gaps.width) | (gaps.horizon != linear.gaps.horizon)
        change = formulation.coordinates(point) - formulation.coordinates(here)
        trial = Trial.step((point, gaps), change, step.gain)
        return trial._replace(is_restart=is_restart, is_reformed=is_reformed)

    def gives_up(self, current: Evaluation, progress: Progress) -> Bool[Array, ""]:
        linear, problem, descent = current.record.linear, self.problem, self.descent
        is_lost = (progress.failed_restarts > _MOST_FAILED_RESTARTS) | (linear.gaps.horizon == 1)
        is_spent = progress.work > self.max_steps * _MEAN_SUBSTEPS * descent.max_substeps
        # A fit that follows no column, or cannot even integrate whole intervals, seldom recovers.
        # It gives way early: to the next attempt, and in a batch to the next dataset.
        follows = linear.point.levels <= _ASTRAY * problem.noise.scale
        follows = jnp.any(
            (follows | jnp.array(problem.noise.held)) & (problem.measurements.counts > 0)
        )
        is_astray = (~follows | (linear.gaps.horizon < 1)) & (current.distance > NEAR)
        work = progress.work + _WORK_OF_A_STEP * progress.steps
        is_astray &= (work > _WORK_IF_ASTRAY * self.max_steps) & (not self.formulation.fits_levels)
        is_far = False
        if descent.must_follow is not False:
            is_far = descent.must_follow & (progress.steps == 1)
            is_far &= ~Verdict.at(problem, linear.point).follows()
        return jnp.where(progress.restart_failed, is_lost, is_spent | is_astray | is_far)

    def row(self, trial: Trial, new: Evaluation, damping: Array, accepted: Array) -> tuple:
        linear = new.record.linear
        rms = jnp.where(new.failed, jnp.inf, self.problem.compare(linear.corrected).rms())
        length = safe_sqrt(jnp.where(trial.is_restart, 0, trial.promise))
        return rms, length, damping, linear.gaps.width, accepted

    def _at(self, linear: Linearisation) -> Problem:
        return dataclasses.replace(self.problem, scale=linear.scale)

    def _effort(self, trial: Trial, last: Linearisation, progress: Progress) -> Effort:
        # An open start that is very stiff is better shortened than integrated.
        first = jnp.where(trial.point[1].width > 0, BRIEF, MAX_STEPS)
        again = jnp.where(last.failed, first, BRIEF + _RESTART_FACTOR * last.effort.steps)
        # A trial far stiffer than the current point is not worth integrating to the end.
        steps = jnp.where(trial.is_restart, again, _TRIAL_FACTOR * last.effort.steps + _TRIAL_EXTRA)
        steps = jnp.minimum(steps, self.descent.max_substeps) * progress.is_running
        return Effort(last.effort.first_step, steps.astype(jnp.int32), trial.accuracy)


def _scaling(
    problem: Problem, linear: Linearisation
) -> tuple[Float[Array, " x"], Float[Array, ""]]:
    """Return the scaling of the damping, and the damping for a first step of about a factor e.

    It is Marquardt's, but all logarithms share one. Else the rates that matter least would move
    farthest, to where they never matter again.
    """
    layout = problem.layout
    normal = linear.normal.with_prior(layout, linear.point.unknowns, linear.units)
    diagonal = jnp.diagonal(normal.shared)
    if layout.logs is None:
        return diagonal, jnp.zeros((), diagonal.dtype)
    is_log = layout.logs & layout.constraints.free
    common = jnp.where(is_log, diagonal, 0).max(initial=0)
    slope = jnp.linalg.norm(jnp.where(is_log, normal.gradient.shared, 0))
    return jnp.where(is_log, common, diagonal), ratio(slope, common)


def _cost_factor(problem: Problem, old: Float[Array, " c"], new: Float[Array, " c"]) -> Array:
    """Return how costs change with the noise levels, in whose squares they are measured."""
    return jnp.average((old / new) ** 2, weights=problem.measurements.counts)


def _rounding_error(problem: Problem, units: Float[Array, " n"]) -> Float[Array, ""]:
    """Return how uncertain rounding leaves the cost, through the residuals and their sum."""
    data, noise, sizes = problem.measurements, problem.noise, problem.size / units
    if problem.system.observed is not None:
        sizes = (problem.scale / units).max() * jnp.maximum(noise.typical / noise.scale, 1)
    eps = jnp.finfo(sizes.dtype).eps
    return 8 * eps * jnp.sqrt(jnp.sum(sizes**2 * data.counts)) + 4 * eps * data.counts.sum()
