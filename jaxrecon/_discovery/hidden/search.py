"""The search with a given number of hidden components, from the most promising seeds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._problem.comparison import TOLERANCE
from ..charges import number_charge
from ..fitter import Start
from ..kicks import Freedom, Searches, completed
from ..noise import APPROXIMATE, pattern, temperature
from ..offer import Offer
from ..search import Search, Workers
from ..terms.search import TermSearch
from .scaling import reanchored
from .seeds import Seed, seeded

# Empirical.
_FINALISTS = 3  # seeds that are searched, beside the best in which all are derivatives
_TINY = 1e-12
_ADOPTED = 6  # candidates that are carried over to other anchors


class SeededSearch(TermSearch):
    def sweep(self, start: Start) -> None:
        """First with nothing beside the anchors, which leaves the hidden components no freedom."""
        library = self.fitter.library
        anchored = np.isin(library.equations, library.equations[list(library.anchors)])
        if np.any(anchored & library.optional):
            self.sweep_among(start, ~anchored)
        super().sweep(start)


class Screening(NamedTuple):
    """The seeds of an offer, ranked by how well all its terms together can follow the data."""

    offer: Offer
    searches: dict[Seed, SeededSearch]  # the best first; none has begun
    unexplained: float  # the least share of the variance that one of those fits leaves
    objective: float  # the least of theirs


def screened(offer: Offer, found: Sequence[Seed], workers: Workers) -> Screening:
    searches = {seed: SeededSearch(seeded(offer, seed), workers) for seed in found}

    densest = lambda seed: None if workers.timed_out else searches[seed].densest()
    fits = {seed: x for seed, x in zip(found, workers.each(densest, found)) if x is not None}
    # What no fit can rid of its pattern is no evidence for further terms.
    heat = min(map(temperature, fits.values()), default=1.0)

    def score(seed: Seed) -> float:
        fitter = searches[seed].fitter
        left = fits[seed].unexplained if seed in fits else np.ones(fitter.seen.sum())
        fit = np.log(np.maximum(left, _TINY)) @ fitter.counts[fitter.seen]
        return float(fit) / heat + fitter.library.anchor_charge

    ranked = {seed: searches[seed].rescored(heat) for seed in sorted(found, key=score)}
    if heat > APPROXIMATE:
        # With components that may be mixed freely, cubic terms would fit every quirk of the run.
        offer = offer.up_to(2)
        for seed in (seed for seed in found if not seed.is_derivative):
            ranked[seed] = SeededSearch(seeded(offer, seed), workers).rescored(heat)
    unexplained = min((x.unexplained.max() for x in fits.values()), default=1.0)
    objective = min((float(x.fit.objective) for x in fits.values()), default=np.inf)
    return Screening(offer, ranked, unexplained, objective)


def with_hidden(screening: Screening, freedom: Freedom) -> Searches:
    """The completed searches from the best seed.

    Only a derivative stays put while polynomials stand in for a function. So that seed is taken
    beyond polynomials even if it trails.
    """
    offer, searches = screening.offer, screening.searches
    derivative = [seed for seed in searches if seed.is_derivative][:1]
    general, done = [seed for seed in searches if not seed.is_derivative], {}
    simplest = sorted(general, key=lambda seed: searches[seed].fitter.library.anchor_charge)
    for seed in derivative + list(dict.fromkeys(simplest[:1] + general))[:_FINALISTS]:
        done[seed] = search = _explored(offer, seed, searches[seed])
        # Several components can be mixed in too many ways to be worth a search for a sparser one.
        is_done = (
            search.follows(search.winner)
            or search.winner.is_solution
            and not pattern(search.winner)
        )
        suffices = offer.hidden > 1 and seed.is_derivative and is_done
        if suffices or search.timed_out:
            break
    finalists = dict.fromkeys([min(done, key=lambda x: done[x].best), *derivative * freedom.laws])
    found = [completed(done[x], _freedom_for(x, done[x], freedom)) for x in finalists]
    heat = min(searches.best.temperature for searches in found)
    return min(found, key=lambda searches: whole_score(searches.best, heat))


def _freedom_for(seed: Seed, search: Search, freedom: Freedom) -> Freedom:
    """A hidden component with kicks can imitate any error of the model. The likelihood then
    rewards predicting the next sample rather than the response to an input. So unless kicks are
    asked for, they are only for a derivative, and beside inputs only if the model is poor."""
    is_driven = bool(search.fitter.template.inputs) and search.winner.unexplained.max() < TOLERANCE
    is_open = freedom.kicks or seed.is_derivative and not is_driven
    return freedom if is_open else freedom._replace(kicks=False)


def whole_score(search: Search, heat: float) -> float:
    """Of the winner, with a charge for each initial state of a hidden component."""
    fitter, winner = search.fitter, search.winner
    starts = winner.start.states[0][:, ~fitter.seen].size * number_charge(fitter.counts.sum())
    return search.rescored(heat).score(winner) + starts


def _explored(offer: Offer, seed: Seed, search: SeededSearch) -> SeededSearch:
    search.begin()
    search.improve()
    if seed.is_derivative or search.timed_out or not search.winner.is_solution:
        return search
    fitter, proposals = reanchored(offer, seed, search.fitter, search.ranked()[:_ADOPTED])
    other = SeededSearch(fitter, search.workers).rescored(search.temperature)
    other.adopt(proposals)
    if fitter.library.anchors != search.fitter.library.anchors:
        other.improve()
    return other if other.best < search.best + 1 else search
