"""Whether the system takes kicks: the same search with them, and the better of the two."""

from typing import NamedTuple

import numpy as np

from .charges import CONVINCING, kicks_charge
from .fitter import Trial
from .laws.entry import beyond_polynomials
from .noise import column_pattern, pattern
from .search import Search
from .strategy import REFITTED, AnySearch, settled
from .terms.search import TermSearch
from .walk import walk_objective

# Empirical. With a `pattern` above the first, kicks may stand in for a law or a hidden component.
# Above the second in any column they do: they are then the error of the model. Above the third they
# are not worth a search.
_DOUBTFUL, _SMOOTH, _HOPELESS = 0.1, 0.2, 0.5
_CARRIED = 2  # candidates that go on with kicks, beside what a sweep finds
_LAGS, _BEYOND_CHANCE = 6, 2.5  # over which a drift is sought, and in standard errors


class Freedom(NamedTuple):
    """What the user has left to the search."""

    noise: bool
    laws: bool
    kicks: bool | None  # whether there are any, if that was said


class Searches(NamedTuple):
    """Over the same components. One of them may be missing."""

    plain: Search | None
    diffusing: Search | None

    def ranked(self) -> list[Search]:
        both = [search for search in self if search is not None]
        return sorted(both, key=lambda search: search.rescored(1.0).best)

    @property
    def best(self) -> Search:
        return self.ranked()[0]


def completed(polynomials: TermSearch, freedom: Freedom) -> Searches:
    """From a search that has explored, with kicks and with other laws as far as they are due."""

    def beyond(search: TermSearch, diffusing: TermSearch | None = None) -> Search:
        return beyond_polynomials(search, freedom.noise, diffusing) if freedom.laws else search

    if freedom.kicks:
        return Searches(None, beyond(_kicked(polynomials, freedom)))
    is_open = freedom.kicks is None and _may_be_kicked(polynomials)
    diffusing = _kicked(polynomials, freedom) if is_open else None
    if diffusing and is_random(Searches(polynomials, diffusing).best):
        diffusing = beyond(diffusing)
        return Searches(_unkicked(diffusing, polynomials, freedom), diffusing)
    plain = settled(polynomials, freedom.noise)
    lawful = beyond(plain, diffusing)
    if diffusing and lawful is not plain and pattern(lawful.winner):
        diffusing = Searches(diffusing, _kicked(lawful, freedom)).best
    return Searches(lawful, diffusing if diffusing and not _are_smooth(diffusing.winner) else None)


def is_random(search: Search) -> bool:
    """Whether it has kicks, and those of its winner show no pattern."""
    if (filtered := search.winner.fit.filtered) is None:
        return False
    # The size of the kicks adapts to a slow force so that neighbours are uncorrelated.
    measured = np.asarray(search.fitter.exact.measurements.measured)
    innovations = np.asarray(filtered.innovations).T[measured.T]
    products = sum(innovations[lag:] @ innovations[:-lag] for lag in range(1, _LAGS + 1))
    drifts = products > _BEYOND_CHANCE * np.sqrt(_LAGS * len(innovations))
    return pattern(search.winner) < _DOUBTFUL and not drifts and not _are_smooth(search.winner)


def _are_smooth(trial: Trial) -> bool:
    """Of its kicks."""
    return max(pattern(trial), column_pattern(trial)) > _SMOOTH


def _may_be_kicked(search: Search) -> bool:
    """If the winner leaves a pattern or is no solution, or if a random walk does as well."""
    fitter, winner = search.fitter, search.winner
    if search.timed_out or search.at_floor.all():
        return False
    if pattern(winner) or column_pattern(winner) > _DOUBTFUL or not winner.is_solution:
        return True
    walk = walk_objective(fitter.exact) + kicks_charge(fitter.seen.sum(), fitter.counts.sum())
    return walk < search.rescored(1.0).best + CONVINCING


def _kicked(search: AnySearch, freedom: Freedom) -> AnySearch:
    fitter, leaders = search.fitter.with_kicks(True), search.ranked()[:_CARRIED]
    other = search.rescored(1.0).refitted(fitter, leaders, afresh=True)
    other.adopt_lawless()
    other.sweep(other.winner.start)
    if not freedom.kicks and pattern(other.closest) > _HOPELESS:
        return other
    other.improve()
    return settled(other, freedom.noise)


def _unkicked(search: Search, polynomials: Search, freedom: Freedom) -> Search:
    """A law may leave nothing for the kicks to do."""
    other = search.refitted(search.fitter.with_kicks(False), search.ranked()[:1])
    if other.best > search.best + CONVINCING:
        return polynomials
    other = search.refitted(other.fitter, search.ranked()[:REFITTED])
    other.improve()
    return Searches(polynomials, settled(other, freedom.noise)).best
