"""What every search does: keep the fitted candidates, rank them, and look around the best.

Work is counted in fits and shared out in fixed batches, so the answer does not depend on the
machine's speed or on its number of cores.
"""

import abc
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Bool

from .fitter import Fitter, Start, Trial
from .library import Subset

# All of these are empirical. Widths of gaps are in noise levels.
_ROUNDS, _WORK = 30, 15_000  # limits of one call of `improve`
# The usual width lets the states forget a tenth of a run or so: this over the root of the number
# of intervals, within these limits.
_WIDTH, _LEAST_WIDTH, _MOST_WIDTH = 3, 0.05, 0.5
_FOLLOWS = 1.2  # times the smoother's noise
_AT_FLOOR = 3  # times the floor of the noise levels


class _Steps:
    """How many steps each kind of fit may take."""

    OPEN, CLOSED = 45, 20
    LARGE_OPEN, LARGE_CLOSED = 12, 6


class Margin:
    """Differences in score."""

    AROUND_WINNER, AROUND_OTHERS = 12, 4  # by which a proposal may be expected to trail the best
    OVERWHELMING = 200  # a term with so much support needs no fit without it
    IMPROVED = 2  # a subset that gains so much has its neighbours searched anew


class Retry(NamedTuple):
    """A subset that scored this much worse than hoped may have been badly started."""

    shortfall: float
    tries: int


RETRY_NEARBY, RETRY_OPEN = Retry(10, 3), Retry(30, 2)


class Proposal(NamedTuple):
    """A candidate that is worth a fit."""

    subset: Subset
    start: Start
    width: float  # of the gaps, at first
    expected: float  # its score, if the fit that it comes from had closed gaps


class Workers(NamedTuple):
    each: Callable[[Callable, Sequence], list]  # maps, perhaps in parallel
    deadline: float

    @property
    def timed_out(self) -> bool:
        return time.monotonic() > self.deadline


Job = Callable[[], list[Proposal]]
AnyFitter = TypeVar("AnyFitter", bound=Fitter)


class Search(abc.ABC, Generic[AnyFitter]):
    """The candidates that have been fitted under one noise model, and the moves that find more."""

    leaders: int  # how many of the best candidates have their neighbours searched

    def __init__(self, fitter: AnyFitter, workers: Workers):
        self.fitter, self.workers = fitter, workers
        self.temperature = 1.0
        self.trials: dict[Subset, Trial] = {}
        self.work = 0  # integration steps of the fits so far
        self.tries: Counter[Subset] = Counter()
        self.width = float(np.clip(_WIDTH / fitter.interval_count**0.5, _LEAST_WIDTH, _MOST_WIDTH))
        self._expanded: set[Subset] = set()

    @abc.abstractmethod
    def sweep(self, start: Start) -> None:
        """Look for candidates afresh, from these states."""

    @abc.abstractmethod
    def around(self, trial: Trial, limit: float, is_winner: bool) -> list[Proposal]:
        """Neighbours that are worth a fit. Those expected to score above `limit` are not."""

    @abc.abstractmethod
    def complete(self, count: int) -> None:
        """Fit the winner without each of its terms, and enough neighbours to make up `count`."""

    def score(self, trial: Trial) -> float:
        return self.misfit(trial) + self.fitter.charge(trial.subset) + trial.runaway

    def misfit(self, trial: Trial) -> float:
        """The part of its score that a neighbour can be expected to start from."""
        objective = float(trial.fit.objective) / self.temperature + trial.fragility
        return (np.inf if np.isnan(objective) else objective) + self.fitter.noise_charge

    @property
    def best(self) -> float:
        """The winner's score."""
        return self.score(self.winner)

    def ranked(self) -> list[Trial]:
        """Those whose gaps closed, or failing that all."""
        ranked = sorted(self.trials.values(), key=self.score)
        return [trial for trial in ranked if trial.is_solution] or ranked

    @property
    def winner(self) -> Trial:
        return self.ranked()[0]

    @property
    def closest(self) -> Trial:
        """To the data, whatever it is charged."""
        return min(self.ranked(), key=lambda trial: np.nan_to_num(trial.fit.objective, nan=np.inf))

    @property
    def at_floor(self) -> Bool[np.ndarray, " n"]:
        """Where the winner's noise is about the least that the search resolves."""
        return self.winner.start.levels < _AT_FLOOR * np.asarray(self.fitter.problem.noise.floor)

    @property
    def timed_out(self) -> bool:
        return self.workers.timed_out

    def improve(self) -> None:
        """Look around the best few, until that finds nothing better."""
        allowed = self.work + _WORK
        for _ in range(_ROUNDS):
            ranked = self.ranked()
            waiting = [x for x in ranked[: self.leaders] if x.subset not in self._expanded]
            if not waiting or self.timed_out or self.work > allowed:
                return
            trial, is_winner = waiting[0], waiting[0] is ranked[0]
            self._expanded.add(trial.subset)
            margin = Margin.AROUND_WINNER if is_winner else Margin.AROUND_OTHERS
            self.fit_all(self.around(trial, self.score(ranked[0]) + margin, is_winner))

    def pass_over(self, trials: Sequence[Trial]) -> None:
        """Do not look around these, unless their fits improve."""
        self._expanded.update(trial.subset for trial in trials)

    def refitted(self, fitter: AnyFitter, trials: Sequence[Trial], afresh: bool = False) -> Self:
        """A search under another noise model, which begins with these models.

        With `afresh` their states are those of the smoother.
        """
        other, width = self._successor(fitter), self.width * bool(self.fitter.exact.diffusing)
        starts = [fitter.smooth_start(x.x) if afresh else x.start for x in trials]
        other.adopt([Proposal(x.subset, y, width, np.inf) for x, y in zip(trials, starts)])
        return other

    def adopt_lawless(self) -> None:
        """Fit the candidate with no terms."""
        self.adopt([Proposal((), self.fitter.smooth_start(self.winner.x), self.width, np.inf)])

    def adopt(self, proposals: Sequence[Proposal]) -> None:
        """Fit these, even if the time has run out."""
        for trial in self.workers.each(self._fit, proposals):
            self.keep(trial)

    def rescored(self, temperature: float) -> Self:
        """A search that begins with the same fits, and scores them at this temperature."""
        other = self._successor(self.fitter)
        other.temperature, other.trials, other.tries = (
            temperature,
            dict(self.trials),
            self.tries.copy(),
        )
        return other

    def follows(self, trial: Trial, factor: float = 1) -> bool:
        """Whether it comes about as near to the data as the smoother does, times `factor`."""
        fitter = self.fitter
        sizes = trial.start.levels if fitter.exact.noise.is_least_squares else trial.errors
        return bool(np.all((sizes < factor * _FOLLOWS * fitter.sketch.noise)[fitter.seen]))

    def is_news(self, subset: Subset, hoped: float, retry: Retry) -> bool:
        """Whether it is unfitted, or did so badly that it may have been badly started."""
        old = self.trials.get(subset)
        return old is None or (
            self.tries[subset] < retry.tries and self.score(old) > hoped + retry.shortfall
        )

    def gather(self, jobs: Sequence[Job]) -> list[Proposal]:
        run = lambda job: [] if self.timed_out else job()
        return [proposal for found in self.workers.each(run, jobs) for proposal in found]

    def fit_all(self, proposals: list[Proposal]) -> None:
        distinct = list({p.subset: p for p in reversed(proposals)}.values())[::-1]
        self.tries.update(p.subset for p in distinct)
        for trial in self.workers.each(
            lambda p: None if self.timed_out else self._fit(p), distinct
        ):
            if trial is not None:
                self.keep(trial)

    def keep(self, trial: Trial) -> None:
        self.work += int(trial.fit.work)
        old = self.trials.get(trial.subset)
        if old is None or self.score(trial) < self.score(old):
            if old is not None and self.score(trial) < self.score(old) - Margin.IMPROVED:
                self._expanded.discard(trial.subset)
            self.trials[trial.subset] = trial

    def _successor(self, fitter: AnyFitter) -> Self:
        other = type(self)(fitter, self.workers)
        other.temperature = self.temperature
        return other

    def _fit(self, proposal: Proposal) -> Trial:
        subset, start, width, _ = proposal
        if self.fitter.is_large:
            # With so many values a sound model converges in a few steps. One that creeps on has
            # terms that the data cannot tell apart, and is taken further only if it leads.
            trial = self.fitter.fit(
                subset, start, _Steps.LARGE_OPEN if width else _Steps.LARGE_CLOSED, (width, 0)
            )
            if trial.is_solution:
                return trial
        trial = self.fitter.fit(subset, start, _Steps.OPEN if width else _Steps.CLOSED, (width, 0))
        if width or trial.fit.converged or self.fitter.exact.diffusing:
            return trial
        # On chaotic data a step between two models may be too far to take with the gaps closed.
        reopened = self.fitter.fit(subset, start, _Steps.OPEN, (self.width / 3, 0))
        return min(trial, reopened, key=self.score)
