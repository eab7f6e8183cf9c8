"""Deciding from the data how many components are hidden: none, unless the model clearly fails."""

import functools

import numpy as np

from ..laws.grammar import TIME
from ..laws.law import factors_of
from ..laws.search import LawSearch
from ..offer import Question, TooLarge
from ..search import Search
from .search import Screening, screened, whole_score, with_hidden

# Empirical.
_MOST_HIDDEN = 2  # unless each measured component has its derivative
# A model clearly fails if its residuals are so many times the smoother's noise, so correlated, and
# such a share of the variance.
_FAR_ABOVE_NOISE, _PATTERN, _VISIBLE = 3.0, 0.5, 2e-3
# A further component must lower the score by the first, and the variance of the residuals to the
# second share.
_CLEARLY, _LEFT = 12.0, 0.5
# A number is not worth a search if all terms together leave this share of the variance, and so
# many times what they leave with the next number.
_HOPELESS, _OUTDONE = 0.01, 20


def with_enough_hidden(search: Search, question: Question, adapt_noise: bool) -> Search:
    """With more hidden components, for as long as the model clearly fails without them."""
    suspects = np.argsort(-search.winner.unexplained, kind="stable").tolist()
    counts, workers = sorted({*range(1, _MOST_HIDDEN + 1), len(suspects)}), search.workers

    @functools.cache
    def screening(count: int) -> Screening | None:
        try:
            return None if workers.timed_out else screened(question.offer(count), suspects, workers)
        except TooLarge:
            return None

    for count, following in zip(counts, [*counts[1:], None]):
        is_due = _fails(search) or count == 1 and _is_forced(search)
        if not is_due or (own := screening(count)) is None:
            break
        larger = screening(following) if following and own.unexplained > _HOPELESS else None
        if larger is None or own.unexplained < _OUTDONE * larger.unexplained:
            other = with_hidden(own, adapt_noise, with_laws=True)
            search = other if _is_better(other, search) else search
    return search


def _fails(search: Search) -> bool:
    """Whether the winner clearly misses a pattern in some measured component."""
    fitter, winner = search.fitter, search.winner
    errors = np.sqrt(np.sum(winner.diagnosis.residuals**2, (0, 1)) / np.maximum(fitter.counts, 1))
    misses = (errors > _FAR_ABOVE_NOISE * fitter.sketch.noise) & fitter.seen
    misses &= (winner.diagnosis.autocorrelation > _PATTERN) & (
        winner.diagnosis.unexplained > _VISIBLE
    )
    return bool(misses.any()) or not winner.is_solution


def _is_forced(search: Search) -> bool:
    """A wave in time can stand in for an oscillation of the system's own."""
    law = search.winner.subset if isinstance(search, LawSearch) else ()
    return any(factor.argument == (TIME,) for factor in factors_of(law))


def _is_better(new: Search, old: Search) -> bool:
    if not (new.winner.is_solution and old.winner.is_solution):
        return new.winner.is_solution and not _fails(new)
    heat = min(new.temperature, old.temperature)
    gain = whole_score(old, heat) - whole_score(new, heat)
    if not _fails(old):
        return gain > 0 and not _is_forced(new)
    return gain > _CLEARLY and new.winner.unexplained.max() < _LEFT * old.winner.unexplained.max()
