"""The one damped loop: evaluate a trial, accept or reject it, adapt the damping, and propose anew.

It is Levenberg and Marquardt's, for any `Objective`. optimistix has one too, but that has no bounds
and no column scaling, needs a dense Jacobian where ours is eliminated in linear time, and reports
success at the edge of a region where the solve fails.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._numerics.objective import Evaluation, Objective, Outcome, Progress, Trial, first_outcome
from .damping import Damping
from .history import History

# A thirtieth of a standard error, squared. It is near enough if the cost is too rough to go on.
NEAR = 1e-3
# The accuracy of an evaluation while the optimum is still far (empirical).
COARSE = 3e-3
# After so many steps near the optimum, each further one doubles the squared tolerance.
_PATIENCE = 12
# A descent is stuck after more rejections in a row than this.
_MOST_REJECTIONS = 8
# It is also stuck beyond this damping.
_MOST_DAMPING = 1e12
# After more rejections in a row than this, errors of evaluation are suspected.
_REJECTIONS_BEFORE_FINE = 2
# Two costs cannot be compared if their accuracies differ by more than this factor.
_FAR_COARSER = 10


class Limits(NamedTuple):
    """When a descent ends."""

    tolerance: Float[Array, ""] | float  # the distance to the optimum, in standard errors
    max_steps: Int[Array, ""] | int
    accuracy: Float[Array, ""] | float = COARSE  # that the last evaluation must have


class End(NamedTuple):
    """The state of a descent."""

    current: Evaluation  # the last accepted trial
    damping: Damping
    progress: Progress
    following: Trial
    outcome: Int[Array, ""]
    history: History


def descend(
    objective: Objective, start: Any, blank: Evaluation, limits: Limits, history: History
) -> End:
    """Minimise the objective from `start`, and append each step to `history`."""
    zeros, none, no = blank.gradient, jnp.int32(0), jnp.array(False)
    accuracy = jnp.where(limits.max_steps > 1, COARSE, limits.accuracy).astype(zeros.dtype)
    trial = Trial(start, zeros, blank.gain, ~no, no, accuracy)
    outcome = first_outcome((jnp.asarray(limits.max_steps <= 0), Outcome.NO_START))
    progress = Progress(
        trial, none, none, none, none, none, none, no, no, outcome == Outcome.RUNNING
    )
    first = End(blank, Damping.first(zeros), progress, trial, outcome, history)
    iterate = lambda state: _iterate(objective, limits, state)
    return lax.while_loop(lambda state: state.progress.is_running, iterate, first)


def share_of_correction(rejections: Int[Array, ""]) -> Float[Array, ""]:
    """Return how much of their correction the eliminated variables make in a trial."""
    return 0.5**rejections


def _iterate(objective: Objective, limits: Limits, state: End) -> End:
    old, trial, before = state.current, state.following, state.progress
    new = objective.evaluate(trial, old, before)
    accepted, fall = _acceptance(trial, old, new, before.rejections)
    current = objective.kept(trial, old, new, accepted)
    damping = state.damping.after(trial, old, current, accepted, fall, before.rejections)
    row = (
        objective.row(trial, new, state.damping.factor, accepted) if len(state.history.rows) else ()
    )

    distance, restart_failed = (
        abs(current.distance) + current.correction,
        trial.is_restart & ~accepted,
    )
    near_optimum = before.near_optimum + ((current.distance < NEAR) & current.is_final)
    # To linger near the optimum means that the error of evaluation is in the way.
    relaxed = jnp.minimum(limits.tolerance**2 * 2.0 ** (near_optimum - _PATIENCE), NEAR)
    negligible = jnp.maximum(limits.tolerance**2, relaxed) + current.least_distance
    # A step for the old weights need not descend under the new ones. Nor can a trial be held
    # against a cost that came from a far coarser evaluation.
    is_stale = (current.drift > negligible) & (~accepted | (distance < negligible))
    is_stale |= ~accepted & (current.accuracy > _FAR_COARSER * trial.accuracy)
    rejections = jnp.where(accepted, 0, before.rejections + 1)
    progress = Progress(
        trial=trial,
        steps=before.steps + 1,
        since_reform=jnp.where(trial.is_restart, 0, before.since_reform + 1),
        near_optimum=near_optimum,
        rejections=jnp.where(trial.is_restart & ~trial.is_reformed, before.rejections, rejections),
        failed_restarts=before.failed_restarts + restart_failed,
        work=before.work + new.work,
        restart_failed=restart_failed,
        is_stale=is_stale | restart_failed,
        is_running=before.is_running,
    )

    is_stuck = (progress.rejections > _MOST_REJECTIONS) | (damping.factor > _MOST_DAMPING)
    is_stationary = (distance < negligible) & (current.drift < negligible)
    is_stationary &= current.accuracy <= limits.accuracy
    is_stationary = (is_stationary | is_stuck & (distance < NEAR)) & current.is_final
    gives_up = objective.gives_up(current, progress)
    outcome = first_outcome(
        (gives_up & current.failed, Outcome.NO_START),
        (is_stationary & ~current.is_spurious & ~restart_failed, Outcome.CONVERGED),
        (
            gives_up & restart_failed | is_stuck | is_stationary & current.is_spurious,
            Outcome.STALLED,
        ),
        (gives_up | (progress.steps >= limits.max_steps), Outcome.OUT_OF_STEPS),
    )
    following = objective.propose(current, damping.factor, damping.added(current.scaling), progress)
    return End(
        current=current,
        damping=damping,
        progress=progress._replace(is_running=outcome == Outcome.RUNNING),
        following=following._replace(accuracy=_accuracy(current, following, progress, limits)),
        outcome=outcome,
        history=state.history.append(*row),
    )


def _acceptance(
    trial: Trial, old: Evaluation, new: Evaluation, rejections: Int[Array, ""]
) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Return whether a trial is progress, and its fall if that says anything of the model."""
    # The cost presupposes the correction, so that counts against it.
    correction = new.rescale * old.correction
    by_cost = new.fall + correction - new.correction > -(new.rounding + old.leeway)
    # Where the correction outweighs the step's promise, to shrink it is progress enough.
    has_shrunk = new.correction < correction * (1 - share_of_correction(rejections) / 2)
    by_correction = (trial.promise < old.correction) & has_shrunk
    # Near the end, differences in cost drown in the error of evaluation, but the gradient does not.
    roughness = new.rounding + old.roughness
    by_gradient = (abs(new.fall) < roughness) & (old.gain < roughness)
    by_gradient &= new.gain + new.correction < old.gain + old.correction
    is_progress = by_cost | by_correction | new.is_plainly_lower | by_gradient
    accepted = ~new.failed & (trial.is_restart | is_progress)
    return accepted, jnp.where(accepted & ~by_cost & ~by_correction, jnp.nan, new.fall)


def _accuracy(
    current: Evaluation, following: Trial, progress: Progress, limits: Limits
) -> Float[Array, ""]:
    """Return that of the next evaluation, which need only be as accurate as the optimum is near."""
    is_delicate = (current.distance < NEAR) | (progress.rejections > _REJECTIONS_BEFORE_FINE)
    # In a long valley a step gains far less than there is to gain.
    to_gain = jnp.fmin(current.distance, abs(following.promise))
    needed = jnp.where(is_delicate, 0, COARSE * to_gain)
    needed = jnp.where(current.is_final, needed, COARSE)
    accuracy = jnp.maximum(jnp.fmin(progress.trial.accuracy, needed), limits.accuracy)
    return accuracy.astype(current.gain.dtype)
