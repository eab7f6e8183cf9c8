"""The score that any law near a fitted one is expected to have, without a fit of its own."""

import math
from collections.abc import Iterable

import numpy as np

from .balance import balanced
from .candidate import Constants, Summand, in_order, tunable
from .fit import Trial, regression_at
from .frame import Frame
from .pattern import pattern_of
from .prior import PRIOR

# A regression may overrate or underrate a change in the misfit, so laws are ranked with each of
# these weights on it.
TRUST = (1.0, 2.5, 0.3)
# The constants of a law are tuned for so many steps.
_TUNING = 8
# A guess is hardly damped, since terms all but cancel where a variable is far from zero.
_DAMPING = 1e-6


class Proposer:
    """The regression along one trial's course."""

    def __init__(self, frame: Frame, trial: Trial):
        self.frame, self.trial, self.law = frame, trial, trial.candidate.law
        self.constants = trial.numbers.constants
        self.regression = regression = regression_at(frame, trial, _DAMPING)
        self.here = balanced(regression, regression.solved(self.law, self.constants))

    def misfit(self, cost: float) -> float:
        """Return the misfit for this cost, if all noise may change by one factor."""

        def profiled(cost: float) -> float:
            level = self.regression.level(cost)
            return cost / level + self.frame.count * math.log(level)

        return self.trial.misfit + profiled(cost) - profiled(self.here.cost)

    def guess(
        self, summands: Iterable[Summand], constants: Constants, only: int | None = None
    ) -> Trial:
        """Return the law with its constants tuned: all of them, or `only` one equation's."""
        summands = filter(self.allows, self.frame.scope.completed(summands, self.law))
        regression, (law, constants) = self.regression, in_order(summands, constants)
        factors = tunable([x for x in law if only in (None, x.equation)])
        solution = balanced(regression, regression.tuned(law, constants, factors, _TUNING))
        candidate, numbers = self.trial.candidate._replace(law=law), solution.numbers
        strengths = regression.strengths(numbers)
        return self.trial._replace(
            candidate=candidate,
            numbers=numbers,
            misfit=np.nan_to_num(self.misfit(solution.cost), nan=np.inf),
            pattern=pattern_of(regression, regression.errors(solution)),
            charge=PRIOR.of(self.frame, candidate, strengths, numbers.balances),
            strengths=strengths,
        )

    def allows(self, summand: Summand) -> bool:
        """Return false for what is not on offer, or for a hidden component beside its anchor.

        A further term there could take over from the anchor, and so undo the component's scale.
        """
        scope = self.frame.scope
        anchors = enumerate(self.trial.candidate.anchors, self.frame.size - self.frame.hidden)
        own = {component for component, anchor in anchors if anchor.equation == summand.equation}
        is_apart = not own or not own & summand.term.variables or summand in scope.required
        return is_apart and scope.offers(summand)


def ranked(trials: Iterable[Trial], trust: float = 1.0) -> list[Trial]:
    return sorted(trials, key=lambda x: trust * x.misfit + x.pattern.cost + x.charge)
