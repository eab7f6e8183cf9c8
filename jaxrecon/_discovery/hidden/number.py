"""Deciding from the data how many components are hidden: none, unless the model clearly fails."""

import functools

import numpy as np

from ..._problem.comparison import MOSTLY
from ..kicks import Freedom, Searches, is_random
from ..laws.grammar import TIME
from ..laws.law import factors_of
from ..laws.search import LawSearch
from ..offer import Question
from ..search import Search
from .search import Screening, screened, whole_score, with_hidden
from .seeds import seeds

# Empirical.
_MOST_HIDDEN = 2  # unless each measured component has its derivative
# With more coefficients on offer, or more of those times values, the search is too long to begin
# unasked.
_MOST_COEFFICIENTS, _MOST_DERIVATIVES = 700, 5e6
# A model clearly fails if its residuals are so many times the smoother's noise, so correlated, and
# such a share of the variance.
_FAR_ABOVE_NOISE, _PATTERN, _VISIBLE = 3.0, 0.5, 2e-3
# A further component must lower the score by the first, and the variance of the residuals to the
# second share.
_CLEARLY, _LEFT = 12.0, 0.5
# A number is not worth a search if all terms together leave this share of the variance, and so
# many times what they leave with the next number.
_HOPELESS, _OUTDONE = 0.01, 20
_MANY_VALUES = 150  # among which a hidden component could not pass for random kicks


def with_enough_hidden(found: Searches, question: Question, freedom: Freedom) -> Searches:
    """With more hidden components, for as long as the model without kicks clearly fails."""
    search = _unaided(found)
    if is_random(found.best) and search.fitter.counts.sum() > _MANY_VALUES:
        return found
    suspects = np.argsort(-search.winner.unexplained, kind="stable").tolist()
    counts, workers = sorted({*range(1, _MOST_HIDDEN + 1), len(suspects)}), search.workers
    values = search.fitter.counts.sum()

    @functools.cache
    def screening(count: int, only_derivatives: bool = False) -> Screening | None:
        size = question.default_size(count)
        if size > _MOST_COEFFICIENTS or size * values > _MOST_DERIVATIVES:
            return None
        offer = question.offer(count)
        found = [x for x in seeds(offer, suspects) if x.is_derivative or not only_derivatives]
        return screened(offer, found, workers) if found and not workers.timed_out else None

    def better(own: Screening, with_laws: bool) -> Searches:
        other = with_hidden(own, freedom._replace(laws=with_laws))
        # Kicks with a pattern are no match for a component that explains the pattern.
        are_equals = is_random(found.best) or other.best.fitter.exact.diffusing
        return other if _is_better(other.best, found.best if are_equals else search) else found

    if not _fails(search):
        own = screening(1, only_derivatives=True) if _is_forced(found.best) else None
        keeps_up = own is not None and _LEFT * own.unexplained < search.winner.unexplained.max()
        return better(own, with_laws=False) if own and keeps_up else found
    for count, following in zip(counts, [*counts[1:], None]):
        if not _fails(search := _unaided(found)) or (own := screening(count)) is None:
            break
        if count > 1 and own.unexplained > _LEFT * search.winner.unexplained.max():
            continue
        if is_random(found.best) and own.objective > found.best.winner.fit.objective:
            continue
        larger = screening(following) if following and own.unexplained > _HOPELESS else None
        if larger is None or own.unexplained < _OUTDONE * larger.unexplained:
            found, before = better(own, with_laws=True), found
            if found is before and not found.best.fitter.exact.diffusing:
                break
    return found


def _unaided(found: Searches) -> Search:
    """The search without kicks, if there is one."""
    return found.plain or found.best


def _fails(search: Search) -> bool:
    """Whether the winner clearly misses a pattern in some measured component."""
    fitter, winner = search.fitter, search.winner
    if fitter.exact.diffusing:
        return not is_random(search)
    misses = (winner.errors > _FAR_ABOVE_NOISE * fitter.sketch.noise) & fitter.seen
    unexplained = winner.diagnosis.unexplained
    # Weights from a solution that is far from the data can hide the pattern in its residuals.
    misses &= (winner.diagnosis.autocorrelation > _PATTERN) | (unexplained > MOSTLY)
    misses &= unexplained > _VISIBLE
    return bool(misses.any()) or not winner.is_solution


def _is_forced(search: Search) -> bool:
    """A wave in time can stand in for an oscillation of the system's own."""
    law = search.winner.subset if isinstance(search, LawSearch) else ()
    return any(factor.argument == (TIME,) for factor in factors_of(law))


def _is_better(new: Search, old: Search) -> bool:
    if not (new.winner.is_solution and old.winner.is_solution):
        return new.winner.is_solution and not _fails(new)
    if new.fitter.exact.diffusing or old.fitter.exact.diffusing:
        return whole_score(old, 1) - whole_score(new, 1) > _CLEARLY
    heat = min(new.temperature, old.temperature)
    gain = whole_score(old, heat) - whole_score(new, heat)
    if not _fails(old):
        return gain > 0 and not _is_forced(new)
    return gain > _CLEARLY and new.winner.unexplained.max() < _LEFT * old.winner.unexplained.max()
