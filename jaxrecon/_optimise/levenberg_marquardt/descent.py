"""One descent from one point: evaluate a trial, judge it, and prepare the next."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._base.arrays import choose, safe_sqrt
from ..._integrate.flow import MAX_STEPS
from ..._problem import swept
from ..._problem.problem import Point, Problem
from ..._problem.shooting import FINE, Gaps, linearise, shoot
from ..fit import Fit, History, Iterate, Outcome
from ..method import Traits
from ..rollouts import NEAR
from ..step import Step, moved, solve_step
from . import gap_schedule
from .acceptance import Verdict, judge, own_share
from .corners import Bundle
from .damping import Damping
from .outputs import fitted_outputs
from .stopping import Progress, Stopping
from .trial import Counts, Trial

TRAITS = Traits(300, ("rms", "step", "damping", "gap", "accepted"))

# Empirical.
BRIEF = 200  # integration steps in an interval, for a start that may be anywhere
CAREFUL = 1e-8  # a relative error that even a very sensitive solution bears
COARSE = 3e-3  # the accuracy of integration while the optimum is still far
# A trial may take this multiple of the current point's integration steps, and so many more.
_TRIAL_FACTOR, _TRIAL_EXTRA, _RESTART_FACTOR = 4, 32, 16
_REJECTIONS_BEFORE_FINE = 2
_FIRST_OUTPUT_STEPS, _OUTPUT_STEPS = 60, 5  # for `fitted_outputs`: at a start, and in each trial
_FAR_COARSER = 10  # a ratio of accuracies at which two costs cannot be compared


class _State(NamedTuple):
    current: Iterate  # the last accepted trial
    newton: Step  # undamped, from there
    damping: Damping
    bundle: Bundle | None  # if the cost may have corners
    trial: Trial
    counts: Counts
    outcome: Int[Array, ""]
    history: History


class Descent(eqx.Module):
    """Levenberg-Marquardt from the given states, while the gaps narrow. Its fields may be traced.

    Attributes:
        tolerance: Stop when the optimum is this many standard errors away.
        gaps: Those to begin with.
        last_width: The width at which they stop narrowing.
        accuracy: The error of an integration step at the end, in state units.
        max_substeps: The most integration steps in one interval.
        first_error: The relative error of a step in a study's first sweep, before it is known how
            much that matters.
        level_weight: What the square of a relative error in the noise levels counts for.
        work_if_astray: The integration steps, for each allowed step, that a fit gets while it
            follows no column.
    """

    tolerance: Float[Array, ""] | float
    gaps: Gaps
    last_width: Float[Array, ""] | float = 0.0
    accuracy: Float[Array, ""] | float = FINE
    max_substeps: Int[Array, ""] | int = MAX_STEPS
    first_error: Float[Array, ""] | float = CAREFUL
    level_weight: Float[Array, ""] | float = 1.0
    work_if_astray: float = eqx.field(static=True, default=5.0)

    @property
    def traits(self) -> Traits:
        return TRAITS

    def minimise(
        self, problem: Problem, start: Point, max_steps: Int[Array, ""], history: History
    ) -> Fit:
        stopping = Stopping(
            self.tolerance, self.accuracy, max_steps, self.max_substeps, self.work_if_astray
        )
        blank = Iterate.blank(problem)._replace(point=start, gaps=self.gaps)
        normal, zero = blank.linear.normal, blank.linear.defect
        accuracy = zero + jnp.where(max_steps > 1, COARSE, self.accuracy)
        first = _State(
            current=blank,
            newton=Step.blank(normal),
            damping=Damping.first(start.unknowns.shared),
            bundle=Bundle.empty(start.unknowns) if problem.system.has_corners else None,
            trial=Trial(start, self.gaps, normal.gradient.shared, zero, jnp.array(True), accuracy),
            counts=Counts(*[jnp.int32(0)] * len(Counts._fields)),
            outcome=jnp.where(
                max_steps > 0, jnp.int32(Outcome.RUNNING), jnp.int32(Outcome.NO_START)
            ),
            history=history,
        )
        running = lambda state: state.outcome == Outcome.RUNNING
        end = lax.while_loop(running, lambda state: self._iterate(problem, stopping, state), first)
        kappa, work = end.damping.kappa, end.counts.work
        return Fit.at(problem, end.current, end.outcome, end.history, kappa=kappa, work=work)

    def _iterate(self, problem: Problem, stopping: Stopping, state: _State) -> _State:
        old, trial = state.current, state.trial
        if problem.study is None:
            new = self._evaluate(problem, state)
        else:
            new = self._sweep(problem, state)
            trial = trial._replace(change=new.point.unknowns.shared - old.point.unknowns.shared)
        newton = solve_step(problem, new.point.unknowns, new.linear)
        verdict = judge(problem, trial, old, new, (state.newton, newton), state.damping.rejections)
        current, newton = choose(verdict.accepted, (new, newton), (old, state.newton))
        damping = state.damping.updated(
            problem, trial, verdict, old, current, (state.newton, newton)
        )

        bundle, gain = state.bundle, newton.real_gain
        if bundle is not None:
            bundle = bundle.updated(old, new, *verdict, trial.is_restart)
            gain = jnp.fmin(bundle.step(problem, current).gain, gain)
            # In a corner, being near is as much as can be asked.
            gain = jnp.where((gain < NEAR) & (newton.real_gain > NEAR), 0, gain)
        is_open, levels = current.gaps.width > 0, current.point.levels
        updated = problem.updated_levels(levels, current.linear.costs, pooled=is_open)
        progress = Progress(
            gain=gain,
            distance=abs(gain) + current.linear.defect,
            drift=self.level_weight
            * problem.noise.drift(problem.measurements, levels, updated) ** 2,
            at_last_gaps=gap_schedule.is_last(current.gaps, self.last_width),
            restart_failed=trial.is_restart & ~verdict.accepted,
        )
        is_near = (gain < NEAR) & (current.gaps.width <= self.last_width)
        counts = Counts(
            steps=state.counts.steps + 1,
            at_these_gaps=jnp.where(trial.is_restart & is_open, 0, state.counts.at_these_gaps + 1),
            failed_restarts=state.counts.failed_restarts + progress.restart_failed,
            work=state.counts.work + new.linear.effort.steps,
            near_optimum=state.counts.near_optimum + is_near,
        )
        judged = _State(
            current=current,
            newton=newton,
            damping=damping,
            bundle=bundle,
            trial=trial,
            counts=counts,
            outcome=stopping.outcome(problem, current, progress, damping, counts),
            history=_recorded(problem, state, new, verdict),
        )
        threshold = stopping.threshold(problem, current, counts)
        following = self._next_trial(problem, judged, verdict, progress, updated, threshold)
        return judged._replace(trial=following)

    def _evaluate(self, problem: Problem, state: _State) -> Iterate:
        trial, last = state.trial, state.current.linear
        # An open start that is very stiff is better shortened than integrated.
        first = jnp.where(trial.gaps.width > 0, BRIEF, MAX_STEPS)
        restart = jnp.where(last.failed, first, BRIEF + _RESTART_FACTOR * last.effort.steps)
        # A trial far stiffer than the current point is not worth integrating to the end.
        steps = jnp.where(
            trial.is_restart, restart, _TRIAL_FACTOR * last.effort.steps + _TRIAL_EXTRA
        )
        allowed = last.effort._replace(
            steps=jnp.minimum(steps, self.max_substeps), accuracy=trial.accuracy
        )
        point, lost = trial.point, False
        if problem.shoots is not None:
            tolerance = problem.tolerance(problem.state_units(point.levels), trial.accuracy)
            states, lost = shoot(problem, point.unknowns, tolerance, allowed.steps * problem.shoots)
            point = point._replace(states=jnp.where(problem.shoots, states, point.states))
            lost &= problem.shoots
            allowed = allowed._replace(steps=allowed.steps * ~lost)
        linear = linearise(problem, point, trial.gaps, allowed)
        # Near the end, steps may only shrink. Else two choices of them can alternate for ever.
        longest = jnp.where(state.counts.near_optimum > 0, allowed.first_step, jnp.inf)
        effort = linear.effort._replace(first_step=jnp.minimum(linear.effort.first_step, longest))
        overflows = ~jnp.isfinite(linear.normal.shared.sum() + linear.normal.per_run.sum())
        linear = linear._replace(effort=effort, failed=linear.failed | overflows | lost)
        return Iterate(point, trial.gaps, linear)

    def _sweep(self, problem: Problem, state: _State) -> Iterate:
        """In place of `_evaluate`, for a study."""
        trial, last = state.trial, state.current.linear
        steps = jnp.where(last.failed, MAX_STEPS, BRIEF + _RESTART_FACTOR * last.effort.steps)
        tolerance = swept.tolerance_after(problem, last, trial.accuracy)
        tolerance = jnp.where(last.failed, self.first_error, tolerance)
        path = swept.swept(
            problem, trial.point.unknowns, tolerance, jnp.minimum(steps, self.max_substeps)
        )
        effort = last.effort._replace(accuracy=trial.accuracy)
        output_steps = jnp.where(last.failed, _FIRST_OUTPUT_STEPS, _OUTPUT_STEPS)
        unknowns, linear = fitted_outputs(problem, trial.point.unknowns, path, effort, output_steps)
        return Iterate(Point(unknowns, path.states, trial.point.levels), trial.gaps, linear)

    def _next_trial(
        self,
        problem: Problem,
        state: _State,
        verdict: Verdict,
        progress: Progress,
        updated: Float[Array, " c"],
        threshold: Float[Array, ""],
    ) -> Trial:
        """A damped step, or else a restart. `updated` are the noise levels that are due."""
        current, damping, last = state.current, state.damping, state.trial
        is_closed, rejected = current.gaps.width == 0, ~verdict.accepted
        done = gap_schedule.is_done(current, progress.distance, state.counts, damping.rejections)
        onward = done & ~progress.at_last_gaps
        narrower = gap_schedule.narrower(problem, current.gaps, self.last_width)
        gaps = choose(onward, narrower, current.gaps)
        # Open gaps are measured in noise levels, so those change only with the width.
        takes_levels = is_closed | onward & (current.gaps.horizon == 1)
        levels = jnp.where(takes_levels, updated, current.point.levels)
        again = gap_schedule.after_failure(current, last.gaps), last.point.levels
        gaps, levels = choose(progress.restart_failed, again, (gaps, levels))
        # A step for the old levels need not descend at the new ones.
        stale = (
            is_closed & (progress.drift > threshold) & (rejected | (progress.distance < threshold))
        )
        # Nor can a trial be held against a cost that came from a far coarser integration.
        stale |= rejected & (current.linear.effort.accuracy > _FAR_COARSER * last.accuracy)
        is_restart = onward | progress.restart_failed | stale

        unknowns, linear = current.point.unknowns, current.linear
        if state.bundle is None:
            step = solve_step(problem, unknowns, linear, damping.factor, damping.added())
        else:
            step = state.bundle.step(problem, current, damping.factor, damping.added())
        change = jax.tree.map(lambda x: jnp.where(is_restart, 0, x), step.change)
        own = jnp.where(is_restart, 0, own_share(damping.rejections))
        point = moved(problem, current.point._replace(levels=levels), linear, change, own)
        # Integration need only be as accurate as the optimum is near.
        is_delicate = (progress.gain < NEAR) | (damping.rejections > _REJECTIONS_BEFORE_FINE)
        # In the long valleys of a study, a step gains far less than there is to gain.
        gain = progress.gain if problem.study is None else jnp.fmin(progress.gain, step.gain)
        needed = jnp.where(is_delicate, 0, COARSE * gain)
        needed = jnp.where(gaps.width <= self.last_width, needed, COARSE)
        accuracy = jnp.maximum(jnp.fmin(last.accuracy, needed), self.accuracy)
        shift = point.unknowns.shared - unknowns.shared
        return Trial(point, gaps, shift, step.gain, is_restart, accuracy)


def _recorded(problem: Problem, state: _State, new: Iterate, verdict: Verdict) -> History:
    if not len(state.history.rows):
        return state.history.append()
    rms = jnp.where(new.linear.failed, jnp.inf, problem.compare(new.moved).rms())
    length = safe_sqrt(jnp.where(state.trial.is_restart, 0, state.trial.gain))
    return state.history.append(rms, length, state.damping.factor, new.gaps.width, verdict.accepted)
