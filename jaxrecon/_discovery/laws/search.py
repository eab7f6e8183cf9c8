"""Choosing among the laws of the grammar: a surrogate proposes, and the kernel fits in earnest."""

from collections.abc import Iterable
from functools import partial
from typing import Self

import numpy as np

from ..fitter import Fitter, Start, Trial
from ..search import RETRY_NEARBY, Margin, Proposal, Search, Workers
from ..strategy import leaves_noise
from .course import Course
from .fitter import LawFitter
from .fluxes import may_hide_flux, with_flux
from .law import Law, constant_count
from .proposals import Guess, Neighbourhood, best_first
from .surrogate import MOST_INTERVALS, Surrogate, is_usable

# All of these are empirical. Widths of gaps are in noise levels.
_NEARBY, _AFRESH = 6, 2  # proposals that are taken: with closed gaps, and for each equation
_MIRRORED = 3  # of an equation's best guesses are tried in the other equations too
_REOPENED_STEPS, _REOPENED_WIDTH = 4, 1.5
_CLOSED_WIDTH, _LEAST_WIDTH = 1e-3, 0.15
_FELT = 1.0  # the width that the kicks of a whole run add up to
# Of the gaps that a law leaves: the share that its own equation keeps when it is sought afresh,
# since the Jacobian is off too, and the multiple that hides the faults of the other equations.
_OWN_GAPS, _OTHER_GAPS = 0.1, 3.0
# A look around a law costs about as much as that has numbers, and more on long data. So many are
# allowed in all, and so many while no law follows the data: functions can be piled up forever.
_ALLOWED, _ALLOWED_ASTRAY, _USUAL_INTERVALS = 200, 60, 300


def misses(search: Search, trial: Trial) -> bool:
    """Whether a quite different law might do better: with less noise, or without kicks."""
    if trial.start.kicks is None:
        return not leaves_noise(search, trial)
    duration = search.fitter.exact.schedule.duration()
    return bool(np.any(trial.start.kicks * np.sqrt(duration) > _FELT * trial.diagnosis.units))


def reopened(fitter: Fitter, trial: Trial) -> Trial:
    """With gaps so wide that its states follow the data."""
    if fitter.exact.diffusing:
        return trial
    start, widths = fitter.smooth_start(trial.x), (_REOPENED_WIDTH, _REOPENED_WIDTH)
    opened = fitter.fit(trial.subset, start, _REOPENED_STEPS, widths)
    return opened if opened.began else trial


class LawSearch(Search[LawFitter]):
    leaders = 2

    def __init__(self, fitter: LawFitter, workers: Workers):
        super().__init__(fitter, workers)
        self._nearby: dict[Law, list[Proposal]] = {}
        self.spent = 0.0

    def sweep(self, start: Start) -> None:
        """Looking around a winner already finds each of its equations anew."""

    def around(self, trial: Trial, limit: float, is_winner: bool) -> list[Proposal]:
        fitter, found = self.fitter, []
        if self.spent > (_ALLOWED_ASTRAY if misses(self, self.winner) else _ALLOWED):
            return []
        size = max(1, min(fitter.interval_count, MOST_INTERVALS) / _USUAL_INTERVALS)
        self.spent += size * (len(trial.subset) + constant_count(trial.subset))
        if is_winner and misses(self, trial):
            opened = reopened(fitter, trial)
            found = self.afresh(opened, fitter.course(opened))
            found = [x for x in found if x.subset not in self.trials]
        if trial.is_solution:
            nearby = [x for x in self.nearby(trial, fitter.course(trial)) if x.expected < limit]
            due = [x for x in nearby if self.is_news(x.subset, x.expected, RETRY_NEARBY)]
            found += due[:_NEARBY]
        return found

    def complete(self, count: int) -> None:
        winner = self.winner
        if winner.subset not in self._nearby and winner.is_solution and not self.timed_out:
            self.nearby(winner, self.fitter.course(winner))
        unfitted = [x for x in self._nearby.get(winner.subset, []) if x.subset not in self.trials]
        is_part = lambda x: set(x.subset) < set(winner.subset)
        margin = lambda x: Margin.OVERWHELMING if is_part(x) else Margin.AROUND_WINNER
        due = [x for x in unfitted if x.expected < self.score(winner) + margin(x)]
        missing = max(count - len(self.ranked()), 0)
        self.fit_all([*unfitted[:missing], *due[:count]])

    def nearby(self, trial: Trial, course: Course) -> list[Proposal]:
        """From a solution, the best first."""
        widths = np.full(len(course.gaps), _CLOSED_WIDTH)
        if trial.start.kicks is not None:
            lengths = course.length[course.length > 0]
            widths += trial.start.kicks * np.sqrt(lengths.mean()) / trial.diagnosis.units
        around = self._neighbourhood(trial, course, widths)
        if around is None:
            return []
        sought = self.fitter.frame.sought
        *regrown, varied = self._each(
            [*(partial(around.regrown, k) for k in sought), around.varied]
        )
        better = [
            (k, x[0]) for k, x in zip(sought, regrown) if x and x[0].score < around.here.score - 1
        ]
        guesses = [*varied, *(guess for own in regrown for guess in own)]
        for equation, own in zip(sought, regrown):
            guesses += [x for guess in own[:_MIRRORED] for x in around.mirrored(equation, guess)]
        guesses += around.combined(better) if len(better) > 1 else []
        self._nearby[trial.subset] = self._proposals(trial, around, guesses)
        return self._nearby[trial.subset]

    def fluxes(self, trial: Trial, course: Course) -> list[Proposal]:
        """From a solution, with closed gaps: a flux may be what its kicks stand in for."""
        if self.timed_out or not may_hide_flux(trial.subset, self.fitter.frame):
            return []
        around = self._neighbourhood(trial, course, np.full(len(course.gaps), _CLOSED_WIDTH))
        return self._proposals(trial, around, with_flux(around)) if around else []

    def afresh(self, trial: Trial, course: Course) -> list[Proposal]:
        """Each equation by itself, along states that follow the data whatever the law."""
        real, sought = course.is_sound & (course.length > 0), self.fitter.frame.sought
        gaps = np.sqrt(np.mean(course.gaps[:, real].astype(float) ** 2, 1)) if real.any() else 0
        own, others = (np.hypot(_LEAST_WIDTH, share * gaps) for share in (_OWN_GAPS, _OTHER_GAPS))
        whole = self._neighbourhood(trial, course, own)
        if whole is None:
            return []

        def regrown(equation: int) -> list[Guess]:
            widths = np.where(np.arange(len(own)) == equation, own, others)
            around = self._neighbourhood(trial, course, widths)
            return around.regrown(equation)[:_AFRESH] if around else []

        each = dict(zip(sought, self._each([partial(regrown, k) for k in sought])))
        best = {k: guesses[0] for k, guesses in each.items() if guesses}
        choices = [best, *(best | {k: x} for k, guesses in each.items() for x in guesses[1:])]
        guesses = [whole.combined(list(choice.items()))[0] for choice in choices]
        return [
            Proposal(
                x.law, trial.start._replace(x=x.numbers), self.width, x.score - whole.here.score
            )
            for x in guesses
            if self.fitter.takes(x.law)
        ]

    def _proposals(
        self, trial: Trial, around: Neighbourhood, guesses: Iterable[Guess]
    ) -> list[Proposal]:
        """With closed gaps, the best first."""
        offset = self.misfit(trial) + self.fitter.charge(trial.subset) - around.here.score
        return [
            Proposal(x.law, trial.start._replace(x=x.numbers), 0, x.score + offset)
            for x in best_first(guesses)
            if self.fitter.takes(x.law)
        ]

    def _successor(self, fitter: LawFitter) -> Self:
        other = super()._successor(fitter)
        other.spent = self.spent
        return other

    def _each(self, jobs: list) -> list[list[Guess]]:
        return self.workers.each(lambda job: [] if self.timed_out else job(), jobs)

    def _neighbourhood(
        self, trial: Trial, course: Course, widths: np.ndarray
    ) -> Neighbourhood | None:
        if not is_usable(course):
            return None
        try:
            surrogate = Surrogate(course, self.fitter.frame, widths)
        except np.linalg.LinAlgError:  # a fit that went astray has nothing to propose
            return None
        least = self.fitter.least_variance(trial)
        return Neighbourhood(surrogate, trial.subset, trial.x.constants, self.temperature, least)
