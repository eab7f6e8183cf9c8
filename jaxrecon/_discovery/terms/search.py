"""Choosing among an ansatz: propose subsets on quadratic models, and fit the promising ones."""

import functools
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice

import numpy as np
from jaxtyping import Bool

from ..fitter import Start, Trial, Widths
from ..library import MANY_TERMS, Subset
from ..search import RETRY_NEARBY, RETRY_OPEN, Job, Margin, Proposal, Search
from .fitter import TermFitter
from .proposals import Neighbourhood

# All of these are empirical. Widths of gaps are in noise levels.
_WIDE_GAPS = 0.3
_RAW_WIDTHS = [(3.0, 3.0), (1.0, _WIDE_GAPS)]
_SWEEP_PRIOR = 3  # natural sizes
_RANDOM_STARTS = 4
_DEAR_RUNG = 400  # terms; many components need the products anyway
_COMPLETIONS, _SIMPLEST_TERMS = 3, 5


class _Steps:
    """How many steps each kind of fit may take."""

    NO_TERMS = 60
    RUNG, LARGE_RUNG, DENSE_RUNG = 25, 12, 3  # further steps on large problems only fit the noise
    REOPENED = 6


class _Taken:
    """How many proposals are taken from each source."""

    RUNG, NEARBY, WITH_PARAMETERS = 3, 8, 12
    OPEN_CONSIDERED, OPEN = 4, 3
    SPARE = 2  # when completing the candidates, since some will fail


class TermSearch(Search[TermFitter]):
    leaders = 4

    @functools.cached_property
    def _everything(self) -> Subset:
        return self.fitter.library.everything()

    def begin(self) -> None:
        """Fit no terms at all, and then all terms up to each degree."""
        start = self.fitter.smooth_start(self.fitter.given)
        self.keep(self.fitter.fit((), start, _Steps.NO_TERMS, (_WIDE_GAPS, 0)))
        self.sweep(start)

    def sweep(self, start: Start) -> None:
        self.sweep_among(start, self.fitter.library.optional)

    def sweep_among(self, start: Start, allowed: Bool[np.ndarray, " x"]) -> None:
        """Fit all terms up to each degree with narrowing gaps, and then what those fits propose."""
        each = (self.fitter.library.up_to(degree, allowed) for degree in self._degrees())
        jobs = [partial(self._ladder, offered, start, *self._usual_rungs) for offered in each]
        self.fit_all(self.gather(jobs))

    def densest(self) -> Trial | None:
        """The fit of all terms, which no subset should beat. None if it is no solution."""
        start, (prior, widths) = self.fitter.smooth_start(self.fitter.given), self._usual_rungs
        rungs = self._rungs(self._everything, start, prior, [*widths, (widths[-1][-1], 0)])
        return next((trial for trial, width in rungs if not width and trial.is_solution), None)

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
            offered = library.up_to(degree)
            jobs.append(partial(self._ladder, offered, start._replace(x=x), sizes**-2, _RAW_WIDTHS))
        self.fit_all(self.gather(jobs))

    def around(self, trial: Trial, limit: float, is_winner: bool) -> list[Proposal]:
        jobs: list[Job] = [partial(self._nearby, trial, limit)]
        if is_winner:
            jobs += [partial(self._with_open_gaps, trial)] * (not self.fitter.exact.diffusing)
            jobs += [partial(self._with_parameters, trial)]
        return self.gather(jobs)

    def keep(self, trial: Trial) -> None:
        # A coefficient that ended on a bound of zero is no term.
        super().keep(trial._replace(subset=tuple(k for k in trial.subset if trial.x[k] != 0)))

    def complete(self, count: int) -> None:
        winner = self.winner
        around = self.neighbourhood(winner)
        if around is None:
            return
        smaller = [tuple(k for k in winner.subset if k != gone) for gone in winner.subset]
        removals = [around.proposal(subset, 0) for subset in smaller if subset not in self.trials]
        self.fit_all([p for p in removals if p.expected < self.score(winner) + Margin.OVERWHELMING])
        for _ in range(_COMPLETIONS):
            if (missing := count - len(self.ranked())) <= 0:
                return
            simplest = (around.proposal(subset, 0) for subset in _simplest(self._everything))
            more = (
                p for p in chain(around.search(0, False), simplest) if p.subset not in self.trials
            )
            self.fit_all(list(islice(more, missing + _Taken.SPARE)))

    def neighbourhood(self, trial: Trial) -> Neighbourhood | None:
        chosen, is_shortlist = trial.layout.chosen, self.fitter.library.is_shortlist
        is_covered = chosen is None or is_shortlist and np.isin(self._everything, chosen).all()
        if trial.began and not is_covered:
            trial = self.fitter.fit(trial.subset, trial.start, 1, all_terms=True)
        if not trial.began or not self._everything:
            return None
        return Neighbourhood(self, trial, self._everything)

    @property
    def _usual_rungs(self) -> tuple[np.ndarray, list[Widths]]:
        """The prior and the widths of a ladder."""
        prior, width = (_SWEEP_PRIOR * self.fitter.natural_sizes()) ** -2, self.width
        rungs = [(max(3 * width, _WIDE_GAPS), width), (width / 3, width / 10)]
        return prior, rungs[
            :1
        ] if self.fitter.exact.diffusing else rungs  # kicks set their own width

    def _degrees(self) -> list[int]:
        present = sorted(
            {max(1, int(d)) for d in self.fitter.library.degrees[list(self._everything)]}
        )
        lowest = 1 if len(self._everything) > _DEAR_RUNG else 0
        return sorted({*present[lowest:3], *present[-1:]})

    def _ladder(
        self, offered: Subset, start: Start, prior: np.ndarray, widths: list[Widths]
    ) -> list[Proposal]:
        """What the fit on each rung proposes."""
        found = []
        for trial, width in self._rungs(offered, start, prior, widths):
            around = Neighbourhood(self, trial, offered)
            found += islice(around.search(width, True), _Taken.RUNG)
        return found

    def _rungs(
        self, offered: Subset, start: Start, prior: np.ndarray, widths: list[Widths]
    ) -> Iterator[tuple[Trial, float]]:
        """Fits of all these terms while the gaps narrow, each with the width that it ends at."""
        steps = _Steps.LARGE_RUNG if self.fitter.is_large else _Steps.RUNG
        steps = _Steps.DENSE_RUNG if len(offered) > MANY_TERMS else steps
        for own in widths:
            trial = self.fitter.fit(offered, start, steps, own, prior=prior, all_terms=True)
            if not trial.began or self.timed_out:
                return
            start = trial.start
            yield trial, own[1]

    def _nearby(self, trial: Trial, limit: float) -> list[Proposal]:
        around = self.neighbourhood(trial)
        found = around.search(0, False) if around else []
        found = [p for p in found if p.expected < limit]
        return [p for p in found if self.is_news(p.subset, p.expected, RETRY_NEARBY)][
            : _Taken.NEARBY
        ]

    def _with_open_gaps(self, trial: Trial) -> list[Proposal]:
        """A model that misses the data misleads about its neighbours. Open gaps bring it back."""
        width, start = self.width / 1.5, self.fitter.smooth_start(trial.x)
        if self.follows(trial):
            start = start._replace(states=trial.start.states)
        opened = self.fitter.fit(
            trial.subset, start, _Steps.REOPENED, (width, width), all_terms=True
        )
        if not opened.began or not self._everything:
            return []
        around = Neighbourhood(self, opened, self._everything)
        found = islice(around.search(width / 2, False), _Taken.OPEN_CONSIDERED)
        hoped = self.score(trial)
        return [p for p in found if self.is_news(p.subset, hoped, RETRY_OPEN)][: _Taken.OPEN]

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
                found += [] if subset in self.trials else [around.proposal(subset, self.width)]
        return sorted(found, key=lambda proposal: proposal.expected)[: _Taken.WITH_PARAMETERS]


def _simplest(places: Subset) -> list[Subset]:
    """Small subsets, for when the neighbours of a winner are too few."""
    head = places[:_SIMPLEST_TERMS]
    masks = sorted(range(2 ** len(head)), key=int.bit_count)
    return [tuple(k for bit, k in enumerate(head) if mask >> bit & 1) for mask in masks]
