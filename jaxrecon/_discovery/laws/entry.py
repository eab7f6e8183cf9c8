"""Whether the data ask for more than polynomials, and the way from their search to that of laws."""

import numpy as np

from ..fitter import Trial
from ..noise import temperature
from ..result import TIE
from ..search import Margin, Proposal
from ..strategy import settled
from ..terms.search import TermSearch
from .course import Course, course_of
from .fitter import LawFitter
from .law import factors_of
from .search import LawSearch, misses, reopened

# Empirical.
_ADOPTED = 6  # polynomials that go on as candidates
_CLEARLY = 10  # by which a law must lead where the surrogate has open gaps


def beyond_polynomials(
    polynomials: TermSearch, adapt_noise: bool, diffusing: TermSearch | None = None
) -> TermSearch | LawSearch:
    """Nothing is compiled for other laws unless a surrogate expects one of them to compete.

    The same search with kicks proposes too: its states follow the data even if no solution does.
    """
    fitter = LawFitter.beyond(polynomials.fitter)
    if polynomials.timed_out or not fitter.frame.sought:
        return polynomials
    proposals = (
        _nearby(polynomials) + _afresh(polynomials) + (_afresh(diffusing) if diffusing else [])
    )
    if not any(factors_of(proposal.subset) for proposal in proposals) or polynomials.timed_out:
        return polynomials
    search = LawSearch(fitter, polynomials.workers)
    ranked = [fitter.translated(trial) for trial in polynomials.ranked()]
    old = [Proposal(x.subset, x.start, 0, np.inf) for x in ranked if fitter.takes(x.subset)]
    search.adopt(old[:_ADOPTED] + proposals[:1])
    search.fit_all(proposals[1:])
    # What even the closest of these fits leaves in a pattern is not worth a pile of functions.
    search.temperature = min(map(temperature, search.ranked()))
    search.improve()
    search = settled(search, adapt_noise)
    if fitter.takes(ranked[0].subset) and search.winner.is_solution:
        return search
    return search if search.best < polynomials.rescored(search.temperature).best else polynomials


def _nearby(polynomials: TermSearch) -> list[Proposal]:
    if not polynomials.winner.is_solution:
        return []
    search, trial, course = _seen(polynomials, polynomials.winner)
    score = search.score(trial)
    nearby = [x for x in search.nearby(trial, course) if x.expected < score + TIE]
    # A flux is a long way from a polynomial, and so the surrogate underrates it.
    fluxes = [x for x in search.fluxes(trial, course) if x.expected < score + Margin.AROUND_WINNER]
    return nearby[:_ADOPTED] + fluxes


def _afresh(polynomials: TermSearch) -> list[Proposal]:
    if not misses(polynomials, polynomials.winner):
        return []
    search, trial, course = _seen(polynomials, reopened(polynomials.fitter, polynomials.winner))
    return [x for x in search.afresh(trial, course) if x.expected < -_CLEARLY]


def _seen(polynomials: TermSearch, trial: Trial) -> tuple[LawSearch, Trial, Course]:
    """From a search among laws, with no kernel of its own."""
    fitter = polynomials.fitter
    search = LawSearch(LawFitter.beyond(fitter), polynomials.workers)
    field = fitter.exact.system.field.with_unknowns(fitter.real(trial.x * fitter.exact.layout.unit))
    course = course_of(fitter.problem_of(trial), field, trial.fit.point, len(field.parameters))
    return search.rescored(polynomials.temperature), search.fitter.translated(trial), course
