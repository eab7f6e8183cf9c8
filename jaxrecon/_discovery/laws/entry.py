"""Whether the data ask for more than polynomials, and the way from their search to that of laws."""

import numpy as np

from ..fitter import Trial
from ..noise import temperature
from ..result import TIE
from ..search import Proposal
from ..strategy import settled
from ..terms.search import TermSearch
from .course import Course, course_of
from .fitter import LawFitter
from .law import factors_of
from .search import LawSearch, reopened

# Empirical.
_ADOPTED = 6  # polynomials that go on as candidates
_CLEARLY = 10  # by which a law must lead where the surrogate has open gaps


def beyond_polynomials(polynomials: TermSearch, adapt_noise: bool) -> TermSearch | LawSearch:
    """Nothing is compiled for other laws unless a surrogate expects one of them to compete."""
    fitter = LawFitter.beyond(polynomials.fitter)
    if polynomials.timed_out or not fitter.frame.sought:
        return polynomials
    search = LawSearch(fitter, polynomials.workers).rescored(polynomials.temperature)
    proposals = _promising(polynomials, search)
    if not any(factors_of(proposal.subset) for proposal in proposals) or search.timed_out:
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


def _promising(polynomials: TermSearch, search: LawSearch) -> list[Proposal]:
    fitter, best, found = polynomials.fitter, polynomials.winner, []

    def seen(trial: Trial) -> tuple[Trial, Course]:
        field = fitter.exact.system.field
        values, count = fitter.real(trial.x * fitter.exact.layout.unit), len(field.parameters)
        course = course_of(
            fitter.problem_of(trial), field.with_unknowns(values), trial.fit.point, count
        )
        return search.fitter.translated(trial), course

    if best.is_solution:
        trial, course = seen(best)
        limit = search.score(trial) + TIE
        found += [x for x in search.nearby(trial, course) if x.expected < limit][:_ADOPTED]
    if not polynomials.follows(best) and not fitter.exact.kicked:
        found += [x for x in search.afresh(*seen(reopened(fitter, best))) if x.expected < -_CLEARLY]
    return found
