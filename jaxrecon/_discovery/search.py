"""The search: propose subsets on quadratic models, and fit the promising ones in earnest.

Work is counted in fits and shared out in fixed batches, so the answer does not depend on the
machine's speed or on its number of cores.
"""

import time
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from .._refinement.fit import Outcome
from .._refinement.noise import Noise
from .fitter import Fitter, Start, Trial
from .fragility import fragility, surcharge
from .library import MANY_TERMS, Subset
from .proposals import Neighbourhood, Proposal

FAILED = 1e20  # any score above this belongs to a fit whose gaps did not close
_ROUNDS, _WORK = 30, 15_000  # limits of one descent


class Search:
    def __init__(self, fitter: Fitter, each: Callable[[Callable, Sequence], list], deadline: float):
        """`each(function, items)` maps, perhaps in parallel."""
        self.fitter, self.each, self.deadline = fitter, each, deadline
        self.temperature = 1.0
        self.trials: dict[Subset, Trial] = {}
        self.work = 0  # integration steps of the fits so far
        self._robust = np.inf  # the fragility beyond which a model pays
        self._severity = 1.0
        self._expanded: set[Subset] = set()
        self._tries: Counter[Subset] = Counter()
        self._everything = fitter.library.up_to(10**9)
        # Gaps that let the states forget a tenth of a run or so.
        self._gap = float(np.clip(3 / fitter.knots**0.5, 0.05, 0.5))

    def score(self, trial: Trial) -> float:
        misfit = float(np.nan_to_num(trial.fitted.misfit, nan=np.inf, posinf=np.inf))
        charge = self.fitter.library.charge(trial.subset)
        if self._robust < np.inf:
            charge += self._severity * surcharge(
                fragility(self.fitter, trial), self._robust, charge
            )
        return misfit / self.temperature + charge

    def ranked(self) -> list[Trial]:
        """Those whose gaps closed, or failing that all."""
        ranked = sorted(self.trials.values(), key=self.score)
        return [trial for trial in ranked if self.score(trial) < FAILED] or ranked

    @property
    def winner(self) -> Trial:
        return self.ranked()[0]

    def begin(self) -> None:
        """Fit no terms at all, and then all terms up to each degree."""
        start = self.fitter.smooth_start()
        self._keep(self.fitter.fit((), start, 60, (0.3, 0)))
        self.sweep(start)

    def sweep(self, start: Start) -> None:
        prior, gap = 1 / (3 * self.fitter.natural_sizes()), self._gap
        gaps = [(max(3 * gap, 0.3), gap), (gap / 3, gap / 10)]
        self._fit_all(
            self._gather([(self._ladder, d, start, prior, gaps) for d in self._degrees()])
        )

    def sweep_raw(self, round_: int) -> None:
        """Start from the samples themselves, for motion too fast for the smoother to follow."""
        fitter, random = self.fitter, np.random.default_rng(round_)
        start, sizes = fitter.raw_start(), fitter.natural_sizes(fast=True)
        library, jobs = fitter.library, []
        for degree in self._degrees()[:2] if round_ == 0 else self._degrees()[:2][-1:] * 4:
            x = start.x
            if round_:  # a rotation that the samples alias cannot be reached from rest
                spin = library.optional & (library.degrees == 1)
                x = np.where(spin, sizes, 0) * random.standard_normal(len(x)) + start.x
            jobs.append((self._ladder, degree, start._replace(x=x), 1 / sizes, [(3, 3), (1, 0.3)]))
        self._fit_all(self._gather(jobs))

    def improve(self) -> None:
        """Look around the best few, until that finds nothing better."""
        allowed = self.work + _WORK
        for _ in range(_ROUNDS):
            ranked = self.ranked()
            waiting = [trial for trial in ranked[:4] if trial.subset not in self._expanded]
            if not waiting or self.timed_out or self.work > allowed:
                return
            trial, best = waiting[0], self.score(ranked[0])
            self._expanded.add(trial.subset)
            jobs: list[tuple] = [(self._nearby, trial, best + (12 if trial is ranked[0] else 4))]
            if trial is ranked[0]:
                jobs += [(self._with_open_gaps, trial), (self._with_parameters, trial)]
            self._fit_all(self._gather(jobs))

    def refitted(self, noise: Noise, trials: Sequence[Trial]) -> "Search":
        """A search under another noise model, which begins with these models."""
        other = Search(self.fitter.with_noise(noise), self.each, self.deadline)
        best = [Proposal(trial.subset, trial.start, 0, np.inf) for trial in trials]
        for trial in self.each(other._fit, best):
            other._keep(trial)
        return other

    def rescored(self, *, temperature: float | None = None, robust: float = np.inf) -> "Search":
        """A search that begins with the same fits, and scores them differently."""
        other = Search(self.fitter, self.each, self.deadline)
        other.temperature, other._robust = temperature or self.temperature, robust
        other.trials, other._tries = dict(self.trials), self._tries.copy()
        return other

    def soften(self) -> None:
        """Charge for fragility only as much as keeps the winner first.

        Fragility decides between models, but it is no evidence, and must not hide a rival.
        """
        winner = self.winner
        while self._robust < np.inf and self._severity > 1e-3:
            self._severity *= 0.8
            if self.winner is not winner:
                self._severity /= 0.8
                return

    def complete(self, count: int) -> None:
        """Fit the winner without each of its terms, and enough neighbours to make up `count`."""
        winner = self.winner
        around = self.neighbourhood(winner)
        if around is None:
            return
        smaller = [tuple(k for k in winner.subset if k != gone) for gone in winner.subset]
        removals = [around.proposal(subset, 0) for subset in smaller if subset not in self.trials]
        # A term that the quadratic model finds overwhelming needs no second opinion.
        self._fit_all([p for p in removals if p.expected < self.score(winner) + 200])
        for _ in range(3):
            if (missing := count - len(self.ranked())) <= 0:
                return
            more = around.search(0, False) + [
                around.proposal(s, 0) for s in _simplest(self._everything)
            ]
            self._fit_all([p for p in more if p.subset not in self.trials][: missing + 2])

    def neighbourhood(self, trial: Trial) -> Neighbourhood | None:
        if trial.began and trial.columns is not None:
            trial = self.fitter.fit(trial.subset, trial.start, 1, all_columns=True)
        if not trial.began or not self._everything:
            return None
        return Neighbourhood(self.fitter, trial, self._everything, self.temperature)

    def _degrees(self) -> list[int]:
        present = sorted(
            {max(1, int(d)) for d in self.fitter.library.degrees[list(self._everything)]}
        )
        # With hundreds of terms a rung is dear, and many components need the products anyway.
        lowest = 1 if len(self._everything) > 400 else 0
        return sorted({*present[lowest:3], *present[-1:]})

    def _ladder(
        self, degree: int, start: Start, prior: np.ndarray, gaps: list[tuple]
    ) -> list[Proposal]:
        """Fit every term up to a degree while the gaps narrow, and propose from each rung."""
        offered, found = self.fitter.library.up_to(degree), []
        # On a large problem further steps take long, and only fit the noise.
        steps = 3 if len(offered) > MANY_TERMS else 12 if self.fitter.is_large else 25
        for pair in gaps:
            trial = self.fitter.fit(offered, start, steps, pair, prior, all_columns=True)
            if not trial.began or self.timed_out:
                break
            start = trial.start
            found += Neighbourhood(self.fitter, trial, offered, self.temperature).search(
                pair[1], True
            )[:3]
        return found

    def _nearby(self, trial: Trial, limit: float) -> list[Proposal]:
        around = self.neighbourhood(trial)
        found = around.search(0, False) if around else []
        return [
            p for p in found if p.expected < limit and self._is_news(p.subset, p.expected + 10, 3)
        ][:8]

    def _with_open_gaps(self, trial: Trial) -> list[Proposal]:
        """A model that misses the data misleads about its neighbours. Open gaps bring it back."""
        gap, start = self._gap / 1.5, self.fitter.smooth_start()._replace(x=trial.x)
        if self._follows(trial):
            start = start._replace(states=trial.start.states)
        opened = self.fitter.fit(trial.subset, start, 6, (gap, gap), all_columns=True)
        if not opened.began or not self._everything:
            return []
        found = Neighbourhood(self.fitter, opened, self._everything, self.temperature).search(
            gap / 2, False
        )
        return [p for p in found[:4] if self._is_news(p.subset, self.score(trial) + 30, 2)][:3]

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
                found += [] if subset in self.trials else [around.proposal(subset, self._gap)]
        return sorted(found, key=lambda proposal: proposal.expected)[:12]

    def _follows(self, trial: Trial) -> bool:
        return bool(np.all(trial.start.levels < 1.2 * self.fitter.sketch.noise))

    def _is_news(self, subset: Subset, threshold: float, tries: int) -> bool:
        """Whether it is unfitted, or did so badly that it may have been badly started."""
        old = self.trials.get(subset)
        return old is None or (self._tries[subset] < tries and self.score(old) > threshold)

    def _gather(self, jobs: list[tuple]) -> list[Proposal]:
        run = lambda job: [] if self.timed_out else job[0](*job[1:])
        return [proposal for found in self.each(run, jobs) for proposal in found]

    def _fit(self, proposal: Proposal) -> Trial:
        subset, start, gap, _ = proposal
        if self.fitter.is_large:
            # With so many values a sound model converges in a few steps. One that creeps on has
            # terms that the data cannot tell apart, and is taken further only if it leads.
            trial = self.fitter.fit(subset, start, 12 if gap else 6, (gap, 0))
            if trial.fitted.misfit < FAILED:
                return trial
        trial = self.fitter.fit(subset, start, 45 if gap else 20, (gap, 0))
        if gap or trial.fitted.outcome == Outcome.CONVERGED:
            return trial
        # On chaotic data a step between two models may be too far to take with the gaps closed.
        reopened = self.fitter.fit(subset, start, 45, (self._gap / 3, 0))
        return min(trial, reopened, key=self.score)

    def _fit_all(self, proposals: list[Proposal]) -> None:
        distinct = list({p.subset: p for p in reversed(proposals)}.values())[::-1]
        self._tries.update(p.subset for p in distinct)
        for trial in self.each(lambda p: None if self.timed_out else self._fit(p), distinct):
            if trial is not None:
                self._keep(trial)

    def _keep(self, trial: Trial) -> None:
        # A coefficient that ended on a bound of zero is no term.
        vanished = {k for k in trial.subset if trial.x[k] == 0}
        trial = trial._replace(subset=tuple(k for k in trial.subset if k not in vanished))
        self.work += int(trial.fitted.work)
        old = self.trials.get(trial.subset)
        if old is None or self.score(trial) < self.score(old):
            if old is not None and self.score(trial) < self.score(old) - 2:
                self._expanded.discard(trial.subset)
            self.trials[trial.subset] = trial

    @property
    def timed_out(self) -> bool:
        return time.monotonic() > self.deadline


def _simplest(places: Subset) -> list[Subset]:
    """Small subsets, for when the neighbours of a winner are too few."""
    head = places[:5]
    masks = sorted(range(2 ** len(head)), key=int.bit_count)
    return [tuple(k for bit, k in enumerate(head) if mask >> bit & 1) for mask in masks]
