"""The search: propose subsets on quadratic models, and fit the promising ones in earnest.

Work is counted in fits and shared out in fixed batches, so the answer does not depend on the
machine's speed or on its number of cores.
"""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._problem.noise import Noise
from .fitter import Fitter, Start, Trial
from .fragility import fragility, surcharge
from .library import MANY_TERMS, Subset
from .proposals import Neighbourhood, Proposal

# All of these are empirical. Widths of gaps are in noise levels.
_ROUNDS, _WORK = 30, 15_000  # limits of one call of `improve`
_LEADERS = 4  # the candidates whose neighbours are searched
# The usual width lets the states forget a tenth of a run or so: this over the root of the number
# of intervals, within these limits.
_WIDTH, _LEAST_WIDTH, _MOST_WIDTH = 3, 0.05, 0.5
_WIDE_GAPS = 0.3
_RAW_WIDTHS = [(3.0, 3.0), (1.0, _WIDE_GAPS)]
_SWEEP_PRIOR = 3  # natural sizes
_RANDOM_STARTS = 4
_DEAR_RUNG = 400  # terms; many components need the products anyway
_FOLLOWS = 1.2  # times the smoother's noise
_SOFTENING, _LEAST_SEVERITY = 0.8, 1e-3
_COMPLETIONS, _SIMPLEST_TERMS = 3, 5


class _Steps:
    """How many steps each kind of fit may take."""

    NO_TERMS = 60
    RUNG, LARGE_RUNG, DENSE_RUNG = 25, 12, 3  # further steps on large problems only fit the noise
    OPEN, CLOSED = 45, 20
    LARGE_OPEN, LARGE_CLOSED = 12, 6
    REOPENED = 6


class _Taken:
    """How many proposals are taken from each source."""

    RUNG, NEARBY, WITH_PARAMETERS = 3, 8, 12
    OPEN_CONSIDERED, OPEN = 4, 3
    SPARE = 2  # when completing the candidates, since some will fail


class _Margin:
    """Differences in score."""

    AROUND_WINNER, AROUND_OTHERS = 12, 4  # by which a proposal may be expected to trail the best
    OVERWHELMING = 200  # a term with so much support needs no fit without it
    IMPROVED = 2  # a subset that gains so much has its neighbours searched anew


class _Retry(NamedTuple):
    """A subset that scored this much worse than hoped may have been badly started."""

    shortfall: float
    tries: int


_RETRY_NEARBY, _RETRY_OPEN = _Retry(10, 3), _Retry(30, 2)

_Job = Callable[[], list[Proposal]]


class Search:
    """The subsets that have been fitted under one noise model, and the moves that find more."""

    def __init__(self, fitter: Fitter, each: Callable[[Callable, Sequence], list], deadline: float):
        """`each(function, items)` maps, perhaps in parallel."""
        self.fitter, self.each, self.deadline = fitter, each, deadline
        self.temperature = 1.0
        self.trials: dict[Subset, Trial] = {}
        self.work = 0  # integration steps of the fits so far
        self.robust = np.inf  # the fragility beyond which a model pays
        self._severity = 1.0
        self._expanded: set[Subset] = set()
        self.tries: Counter[Subset] = Counter()
        self._everything = fitter.library.everything()
        self._width = float(np.clip(_WIDTH / fitter.interval_count**0.5, _LEAST_WIDTH, _MOST_WIDTH))

    def score(self, trial: Trial) -> float:
        objective = float(np.nan_to_num(trial.fit.objective, nan=np.inf, posinf=np.inf))
        charge = self.fitter.library.charge(trial.subset)
        if self.robust < np.inf:
            charge += self._severity * surcharge(fragility(self.fitter, trial), self.robust, charge)
        return objective / self.temperature + charge

    def ranked(self) -> list[Trial]:
        """Those whose gaps closed, or failing that all."""
        ranked = sorted(self.trials.values(), key=self.score)
        return [trial for trial in ranked if trial.is_solution] or ranked

    @property
    def winner(self) -> Trial:
        return self.ranked()[0]

    def begin(self) -> None:
        """Fit no terms at all, and then all terms up to each degree."""
        start = self.fitter.smooth_start()
        self._keep(self.fitter.fit((), start, _Steps.NO_TERMS, (_WIDE_GAPS, 0)))
        self.sweep(start)

    def sweep(self, start: Start) -> None:
        """Fit all terms up to each degree with narrowing gaps, and then what those fits propose."""
        prior, width = (_SWEEP_PRIOR * self.fitter.natural_sizes()) ** -2, self._width
        widths = [(max(3 * width, _WIDE_GAPS), width), (width / 3, width / 10)]
        jobs = [partial(self._ladder, degree, start, prior, widths) for degree in self._degrees()]
        self._fit_all(self._gather(jobs))

    def sweep_raw(self, round_: int) -> None:
        """Start from the samples themselves, for motion too fast for the smoother to follow."""
        fitter, random = self.fitter, np.random.default_rng(round_)
        start, sizes = fitter.raw_start(), fitter.natural_sizes(fast=True)
        library, jobs = fitter.library, []
        for degree in (
            self._degrees()[:2] if round_ == 0 else self._degrees()[:2][-1:] * _RANDOM_STARTS
        ):
            x = start.x
            if round_:  # a rotation that the samples alias cannot be reached from rest
                spin = library.optional & (library.degrees == 1)
                x = np.where(spin, sizes, 0) * random.standard_normal(len(x)) + start.x
            jobs.append(partial(self._ladder, degree, start._replace(x=x), sizes**-2, _RAW_WIDTHS))
        self._fit_all(self._gather(jobs))

    def improve(self) -> None:
        """Look around the best few, until that finds nothing better."""
        allowed = self.work + _WORK
        for _ in range(_ROUNDS):
            ranked = self.ranked()
            waiting = [trial for trial in ranked[:_LEADERS] if trial.subset not in self._expanded]
            if not waiting or self.timed_out or self.work > allowed:
                return
            trial, best = waiting[0], self.score(ranked[0])
            self._expanded.add(trial.subset)
            margin = _Margin.AROUND_WINNER if trial is ranked[0] else _Margin.AROUND_OTHERS
            jobs: list[_Job] = [partial(self._nearby, trial, best + margin)]
            if trial is ranked[0]:
                jobs += [
                    partial(self._with_open_gaps, trial),
                    partial(self._with_parameters, trial),
                ]
            self._fit_all(self._gather(jobs))

    def refitted(self, noise: Noise, trials: Sequence[Trial]) -> "Search":
        """A search under another noise model, which begins with these models."""
        other = Search(self.fitter.with_noise(noise), self.each, self.deadline)
        other.adopt(trials)
        return other

    def adopt(self, trials: Sequence[Trial]) -> None:
        """Fit these models anew, even if the time has run out."""
        proposals = [Proposal(trial.subset, trial.start, 0, np.inf) for trial in trials]
        for trial in self.each(self._fit, proposals):
            self._keep(trial)

    def rescored(self, *, temperature: float | None = None, robust: float = np.inf) -> "Search":
        """A search that begins with the same fits, and scores them differently."""
        other = Search(self.fitter, self.each, self.deadline)
        other.temperature, other.robust = temperature or self.temperature, robust
        other.trials, other.tries = dict(self.trials), self.tries.copy()
        return other

    def soften(self) -> None:
        """Charge for fragility only as much as keeps the winner first.

        Fragility decides between models, but it is no evidence, and must not hide a rival.
        """
        winner = self.winner
        while self.robust < np.inf and self._severity > _LEAST_SEVERITY:
            self._severity *= _SOFTENING
            if self.winner is not winner:
                self._severity /= _SOFTENING
                return

    def complete(self, count: int) -> None:
        """Fit the winner without each of its terms, and enough neighbours to make up `count`."""
        winner = self.winner
        around = self.neighbourhood(winner)
        if around is None:
            return
        smaller = [tuple(k for k in winner.subset if k != gone) for gone in winner.subset]
        removals = [around.proposal(subset, 0) for subset in smaller if subset not in self.trials]
        self._fit_all(
            [p for p in removals if p.expected < self.score(winner) + _Margin.OVERWHELMING]
        )
        for _ in range(_COMPLETIONS):
            if (missing := count - len(self.ranked())) <= 0:
                return
            more = around.search(0, False) + [
                around.proposal(s, 0) for s in _simplest(self._everything)
            ]
            self._fit_all(
                [p for p in more if p.subset not in self.trials][: missing + _Taken.SPARE]
            )

    def neighbourhood(self, trial: Trial) -> Neighbourhood | None:
        if trial.began and trial.places is not None:
            trial = self.fitter.fit(trial.subset, trial.start, 1, all_terms=True)
        if not trial.began or not self._everything:
            return None
        return Neighbourhood(self.fitter, trial, self._everything, self.temperature)

    def _degrees(self) -> list[int]:
        present = sorted(
            {max(1, int(d)) for d in self.fitter.library.degrees[list(self._everything)]}
        )
        lowest = 1 if len(self._everything) > _DEAR_RUNG else 0
        return sorted({*present[lowest:3], *present[-1:]})

    def _ladder(
        self, degree: int, start: Start, prior: np.ndarray, widths: list[tuple[float, float]]
    ) -> list[Proposal]:
        """Fit every term up to a degree while the gaps narrow, and propose from each rung."""
        offered, found = self.fitter.library.up_to(degree), []
        steps = _Steps.LARGE_RUNG if self.fitter.is_large else _Steps.RUNG
        steps = _Steps.DENSE_RUNG if len(offered) > MANY_TERMS else steps
        for first, last in widths:
            trial = self.fitter.fit(offered, start, steps, (first, last), prior, all_terms=True)
            if not trial.began or self.timed_out:
                break
            start = trial.start
            around = Neighbourhood(self.fitter, trial, offered, self.temperature)
            found += around.search(last, True)[: _Taken.RUNG]
        return found

    def _nearby(self, trial: Trial, limit: float) -> list[Proposal]:
        around = self.neighbourhood(trial)
        found = around.search(0, False) if around else []
        found = [p for p in found if p.expected < limit]
        return [p for p in found if self._is_news(p.subset, p.expected, _RETRY_NEARBY)][
            : _Taken.NEARBY
        ]

    def _with_open_gaps(self, trial: Trial) -> list[Proposal]:
        """A model that misses the data misleads about its neighbours. Open gaps bring it back."""
        width, start = self._width / 1.5, self.fitter.smooth_start()._replace(x=trial.x)
        if self.follows(trial):
            start = start._replace(states=trial.start.states)
        opened = self.fitter.fit(
            trial.subset, start, _Steps.REOPENED, (width, width), all_terms=True
        )
        if not opened.began or not self._everything:
            return []
        around = Neighbourhood(self.fitter, opened, self._everything, self.temperature)
        found, hoped = around.search(width / 2, False)[: _Taken.OPEN_CONSIDERED], self.score(trial)
        return [p for p in found if self._is_news(p.subset, hoped, _RETRY_OPEN)][: _Taken.OPEN]

    def _with_parameters(self, trial: Trial) -> list[Proposal]:
        """An absent term's parameters are untuned, so the quadratic model undersells the term."""
        library = self.fitter.library
        absent = [k for k in self._everything if library.uses[k].any() and k not in trial.subset]
        if not absent or (around := self.neighbourhood(trial)) is None:
            return []
        found = []
        for k in absent:
            rivals = [j for j in trial.subset if library.equations[j] == library.equations[k]]
            for gone in ([], *([j] for j in rivals), rivals):
                subset = tuple(sorted({*trial.subset, k} - set(gone)))
                found += [] if subset in self.trials else [around.proposal(subset, self._width)]
        return sorted(found, key=lambda proposal: proposal.expected)[: _Taken.WITH_PARAMETERS]

    def follows(self, trial: Trial) -> bool:
        """Whether it comes about as near to the data as the smoother does."""
        return bool(np.all(trial.start.levels < _FOLLOWS * self.fitter.sketch.noise))

    def _is_news(self, subset: Subset, hoped: float, retry: _Retry) -> bool:
        """Whether it is unfitted, or did so badly that it may have been badly started."""
        old = self.trials.get(subset)
        return old is None or (
            self.tries[subset] < retry.tries and self.score(old) > hoped + retry.shortfall
        )

    def _gather(self, jobs: Sequence[_Job]) -> list[Proposal]:
        run = lambda job: [] if self.timed_out else job()
        return [proposal for found in self.each(run, jobs) for proposal in found]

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
        if width or trial.fit.converged:
            return trial
        # On chaotic data a step between two models may be too far to take with the gaps closed.
        reopened = self.fitter.fit(subset, start, _Steps.OPEN, (self._width / 3, 0))
        return min(trial, reopened, key=self.score)

    def _fit_all(self, proposals: list[Proposal]) -> None:
        distinct = list({p.subset: p for p in reversed(proposals)}.values())[::-1]
        self.tries.update(p.subset for p in distinct)
        for trial in self.each(lambda p: None if self.timed_out else self._fit(p), distinct):
            if trial is not None:
                self._keep(trial)

    def _keep(self, trial: Trial) -> None:
        # A coefficient that ended on a bound of zero is no term.
        vanished = {k for k in trial.subset if trial.x[k] == 0}
        trial = trial._replace(subset=tuple(k for k in trial.subset if k not in vanished))
        self.work += int(trial.fit.work)
        old = self.trials.get(trial.subset)
        if old is None or self.score(trial) < self.score(old):
            if old is not None and self.score(trial) < self.score(old) - _Margin.IMPROVED:
                self._expanded.discard(trial.subset)
            self.trials[trial.subset] = trial

    @property
    def timed_out(self) -> bool:
        return time.monotonic() > self.deadline


def _simplest(places: Subset) -> list[Subset]:
    """Small subsets, for when the neighbours of a winner are too few."""
    head = places[:_SIMPLEST_TERMS]
    masks = sorted(range(2 ** len(head)), key=int.bit_count)
    return [tuple(k for bit, k in enumerate(head) if mask >> bit & 1) for mask in masks]
