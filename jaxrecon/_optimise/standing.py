"""Which fit is the best so far, and which stage comes next. It sees only a few numbers of each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import choose
from .stages import Need, Stage

# Two finished fits are the same if their merits differ by less than this. The earlier one stays.
_SAME = 0.01
# The same holds for rough fits within this.
_ROUGHLY_SAME = 0.2
# Two fits confirm each other within this much for each value, since long data have tiny optima.
_SAME_PER_VALUE = 1e-3
# A search of wide bounds ends once so many attempts have returned to a fit that leaves only noise.
_RETURNS = 2
# A search ends after so many times `max_steps` without progress (empirical).
_PATIENCE = 4
# It ends after so many times `max_steps` in all.
_LONGEST = 10
# With no more steps than this, the user asks for those steps and for no search.
_FEW_STEPS = 30
# This is what a failed audit adds to a merit, once there are careful fits to compare with.
_STRAY_PENALTY = 1e15

Flag = Bool[Array, ""] | bool


class Facts(NamedTuple):
    """What is known of a problem before any attempt."""

    max_steps: Int[Array, ""] | int
    skipped: Bool[Array, " rows"] | bool  # the stages that are left out
    count: Float[Array, ""] | float  # of the measured values
    has_single: bool  # whether it can be fitted by plain single shooting
    has_gaps: bool  # whether it can be by multiple shooting
    is_measured: Flag  # whether the data can be taken for the states
    is_wide: Flag  # whether its bounds span decades


class Result(NamedTuple):
    """What an attempt came to."""

    merit: Float[Array, ""] | float = np.inf
    steps: Float[Array, ""] | float = 0.0  # weighted by their cost
    is_solution: Flag = False
    converged: Flag = False
    is_far: Flag = False  # whether it was dropped because its start does not follow the data
    is_stiff: Flag = False  # whether it was held back by stiffness
    strays: Flag = False  # whether it failed its audit
    is_hasty: Flag = False  # whether it may be an alias
    was_start: Flag = False  # whether the given start was that optimum already
    # The grades of its `Verdict`.
    is_poor: Flag = True
    explains: Flag = False
    leaves_only_noise: Flag = False


class Standing(NamedTuple):
    """What the attempts have come to."""

    row: Int[Array, ""]  # of the next stage; beyond the table at the end
    best: Result
    is_rough: Bool[Array, ""]  # whether the best fit is
    returns: Int[Array, ""]  # later attempts that reached it too
    is_far: Bool[Array, ""]
    is_stiff: Bool[Array, ""]
    had_trouble: Bool[Array, ""]  # whether some attempt ended without a true solution
    hops: Int[Array, ""]
    spent: Float[Array, ""]  # steps of the rough attempts
    idle: Float[Array, ""]  # those since the best fit was found

    @classmethod
    def first(cls, stages: Sequence[Stage], facts: Facts, is_stiff: Flag, dtype: Any) -> "Standing":
        no, none, zero = jnp.array(False), jnp.int32(0), jnp.zeros((), dtype)
        best = Result(*(jnp.asarray(x, bool if isinstance(x, bool) else dtype) for x in Result()))
        standing = cls(none, best, no, none, no, no | is_stiff, no, none, zero, zero)
        return standing._at_next(stages, facts, none)

    def after(
        self, stages: Sequence[Stage], stage: Stage, facts: Facts, new: Result
    ) -> tuple["Standing", Bool[Array, ""]]:
        """Return the standing after the attempt of this stage, and whether that is the best now."""
        is_rough, best = jnp.asarray(stage.is_rough), self.best
        blame = jnp.asarray(best.strays, self.idle.dtype) - new.strays
        lead = best.merit - new.merit + (is_rough | stage.is_careful) * _STRAY_PENALTY * blame
        margin = jnp.where(is_rough, _ROUGHLY_SAME, _SAME)
        finishes = jnp.asarray(stage.need == Need.ROUGH) & new.is_solution
        is_better = (lead > margin) | finishes
        margin = jnp.maximum(margin, _SAME_PER_VALUE * facts.count)
        is_return = (abs(lead) <= margin) & new.is_solution & (is_rough | new.converged)
        is_return &= jnp.logical_not(stage.must_follow)  # those go the same way as the first
        is_progress, is_stiff = (lead > margin) & ~finishes, self.is_stiff | new.is_stiff
        is_lost = ~jnp.logical_or(new.is_solution, stage.must_follow)
        standing = Standing(
            row=self.row,
            best=choose(is_better, new, best),
            is_rough=jnp.where(is_better, is_rough, self.is_rough),
            returns=jnp.where(is_progress, 0, self.returns + is_return),
            is_far=self.is_far | new.is_far,
            is_stiff=is_stiff,
            had_trouble=self.had_trouble | is_lost | new.strays,
            hops=self.hops + ((stage.need == Need.WIDE) | (stage.need == Need.SEARCHING)),
            spent=self.spent + is_rough * new.steps,
            idle=jnp.where(is_progress, 0, self.idle + is_rough * new.steps),
        )
        # An attempt that has met stiffness for the first time is made again, with implicit steps.
        stays = is_stiff & ~self.is_stiff | stage.repeats
        return standing._at_next(stages, facts, self.row + ~stays), is_better

    def _at_next(self, stages: Sequence[Stage], facts: Facts, first: Array) -> "Standing":
        """Return the standing at the first row from `first` on for which there is a need."""
        needs = self._needs(facts)
        is_due = jnp.stack([jnp.asarray(needs[stage.need]) for stage in stages])
        is_due &= (np.arange(len(stages)) >= first) & jnp.logical_not(facts.skipped)
        is_due &= facts.max_steps > 0
        return self._replace(row=jnp.argmax(jnp.append(is_due, True)).astype(jnp.int32))

    def _needs(self, facts: Facts) -> dict[Need, Flag]:
        best: Any = self.best
        is_measured, may_search = jnp.asarray(facts.is_measured), facts.max_steps > _FEW_STEPS
        is_wide = jnp.asarray(facts.is_wide) & may_search
        is_close = ~best.converged & ~self.is_far & (may_search | ~best.is_solution)
        is_sound = best.converged & ~best.is_poor
        is_good = (
            best.converged & best.leaves_only_noise | is_sound & best.explains & best.was_start
        )
        # Attempts can agree on a local optimum too. With hidden states, that seldom explains much.
        is_confirmed = best.converged & (self.returns > 0) & (is_measured | best.explains)
        is_unsettled = ~is_good & ~is_confirmed
        # Within wide bounds the given start says little, and so do the failures from there.
        is_searched = is_wide & ~best.is_poor
        had_trouble = self.had_trouble & ~(is_wide & best.is_solution)
        is_hidden = is_unsettled & ~is_measured & ~is_searched
        has_patience = self.idle < _PATIENCE * facts.max_steps
        has_patience &= self.spent < _LONGEST * facts.max_steps
        is_found = (self.returns >= _RETURNS) & best.leaves_only_noise
        # Data that are mostly scatter have no course which a finer integration could find.
        is_scatter = ~best.is_poor & ~best.explains
        is_suspect = best.strays | had_trouble & ~is_sound & ~is_scatter
        is_doubtful = best.is_solution & (best.is_poor | best.is_hasty)
        return {
            Need.ALWAYS: True,
            Need.UNLESS_STIFF: ~self.is_stiff & facts.has_single,
            Need.UNCONVERGED: is_close,
            Need.SENSITIVE: is_close & (facts.has_single and facts.has_gaps),
            Need.MEASURED: is_unsettled & is_measured & facts.has_gaps,
            Need.WIDE: is_wide & ~is_sound & ~(best.converged & best.was_start),
            Need.SEARCHING: (self.hops > 0) & has_patience & ~is_found,
            Need.ROUGH: self.is_rough,
            Need.HIDDEN: is_hidden,
            Need.HIDDEN_WITH_GAPS: is_hidden & facts.has_gaps,
            Need.UNTRIED: self.is_far & ~(is_good | is_confirmed & is_measured | is_searched),
            Need.SUSPECT: is_suspect,
            Need.SUSPECT_WITH_GAPS: is_suspect & facts.has_gaps,
            Need.UNSOLVED: ~best.is_solution,
            Need.UNFINISHED: ~best.converged | best.strays,
            Need.DOUBTFUL: is_doubtful & may_search & has_patience,
        }
