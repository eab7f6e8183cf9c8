"""The phases of a search, and when each is worth its cost."""

from typing import TypeVar

import numpy as np
from jaxtyping import Bool

from .._problem.noise import Noise
from .charges import CONVINCING
from .fitter import Trial
from .noise import (
    APPROXIMATE,
    column_pattern,
    is_robust,
    likeliest_noise,
    pattern,
    proportional_noise,
    temperature,
    with_tails,
)
from .outcome import CANDIDATES
from .search import Search, Workers
from .terms.fitter import TermFitter
from .terms.search import TermSearch
from .terms.shortlist import shortlisted
from .weights import following

AnySearch = TypeVar("AnySearch", bound=Search)

# Empirical.
_FINAL_ROUNDS = 3
# Sweeps from the raw samples: how many, and up to which work, intervals in a run and unknowns.
_RAW_ROUNDS, _RAW_WORK, _RAW_INTERVALS, _RAW_UNKNOWNS = 4, 25_000, 150, 200
# Shares of the variance that stay unexplained: when no more is sought, and when the residuals are
# near enough to the noise to show its law.
_EXPLAINED, _NEAR_TRUTH = 0.05, 0.3
REFITTED, _SIMPLER_REFITTED = 8, 5  # candidates that are carried over to another noise model
# The additive part of growing noise: how often it may shrink, by what factor, and for what gain.
_SHRINKINGS, _SHRINK, _GAIN = 4, 0.25, 0.3
_IF_WHITE = 2  # the factor by which the smoother may underrate noise that has no pattern
_TEPID = 1.05  # a temperature that is not worth a search


def settled(search: AnySearch, adapt_noise: bool) -> AnySearch:
    """Once it has explored: under the noise and the score that suit the data, and complete."""
    if adapt_noise:
        search = _with_likeliest_noise(_with_proportional_noise(search))
        search = _with_least_additive_part(search)
    search = _with_temperature(search)
    for _ in range(_FINAL_ROUNDS):
        search.improve()
        winner = search.winner
        search.complete(CANDIDATES)
        if search.winner is winner:
            break
    return search


def explore(fitter: TermFitter, workers: Workers, adapt_noise: bool) -> TermSearch:
    """Among a shortlist of the terms, if that is enough to follow the data, and else among all."""
    if (fewer := shortlisted(fitter)) is not fitter:
        search = _explored(TermSearch(fewer, workers), adapt_noise)
        if search.timed_out or search.follows(search.winner):
            return search
    return _explored(TermSearch(fitter, workers), adapt_noise)


def _explored(search: TermSearch, adapt_noise: bool) -> TermSearch:
    search.begin()
    search.improve()
    if adapt_noise and not search.timed_out:
        search = _with_outliers(search)
    fitter = search.fitter
    if not search.follows(search.winner):
        search.sweep(fitter.smooth_start(search.winner.x))
        search.improve()
    is_small = fitter.interval_count < _RAW_INTERVALS and len(fitter.given) < _RAW_UNKNOWNS
    for round_ in range(_RAW_ROUNDS if is_small else 0):
        if search.winner.unexplained.max() < _EXPLAINED or search.work > _RAW_WORK:
            break
        search.sweep_raw(round_)
        search.improve()
    return search


def _with_outliers(search: AnySearch) -> AnySearch:
    """They leave much unexplained by any model, so this cannot wait for one near the truth."""
    problem = search.fitter.exact
    noise = likeliest_noise(problem.noise, problem.measurements, search.winner)
    if not is_robust(noise) or _noiseless(search).any():
        return search
    return _under(with_tails(problem.noise, problem.measurements, True), search)


def _with_likeliest_noise(search: AnySearch) -> AnySearch:
    problem = search.fitter.exact
    if not _is_near(search) or _noiseless(search).any():
        return search
    noise = likeliest_noise(problem.noise, problem.measurements, search.winner)
    return search if noise is problem.noise else _under(noise, search)


def _with_proportional_noise(search: AnySearch) -> AnySearch:
    """Over decades, further terms can take up the noise of the few large values, and hide it.

    That column may then even seem to have none.
    """
    problem, ranked = search.fitter.exact, search.ranked()
    noise = proportional_noise(problem.noise, problem.measurements)
    if noise is None or problem.noise.grows or not _is_near(search) or _noiseless(search).all():
        return search
    by_size = {len(trial.subset): trial for trial in reversed(ranked)}
    simpler = [by_size[size] for size in sorted(by_size) if 0 < size < len(ranked[0].subset)]
    other = search.refitted(
        search.fitter.with_noise(noise), [ranked[0], *simpler[-_SIMPLER_REFITTED:]]
    )
    return _resumed(other, search) if other.best < search.best + 3 * CONVINCING else search


def _with_least_additive_part(search: AnySearch) -> AnySearch:
    """Of noise that grows. Residuals overrate that part, since they hold the error of the fit too.

    So smaller ones are fitted, for as long as they are likelier. A level at its floor cannot
    follow, and there a smaller part would only take the weight from the large values.
    """
    best = search
    for _ in range(_SHRINKINGS):
        problem, winner = best.fitter.exact, best.winner
        if not problem.noise.grows or not _is_near(best):
            break
        factors = np.where(best.at_floor, 1, _SHRINK)
        noise = following(problem.noise, problem.measurements, winner.start.states, factors)
        other = best.refitted(best.fitter.with_noise(noise), [winner])
        if not other.winner.fit.objective < winner.fit.objective - _GAIN:
            break
        best = other
    if best is search:
        return search
    return search.refitted(best.fitter, [best.winner, *search.ranked()[1:REFITTED]])


def _under(noise: Noise, search: AnySearch) -> AnySearch:
    fitter = search.fitter.with_noise(noise)
    if is_robust(noise) and not is_robust(search.fitter.exact.noise):
        fitter = fitter.without_outliers(search.winner)
    return _resumed(search.refitted(fitter, search.ranked()[:REFITTED]), search)


def _noiseless(search: Search) -> Bool[np.ndarray, " c"]:
    return search.at_floor[search.fitter.seen]


def _is_near(search: Search) -> bool:
    """To the truth, or the residuals would not show the law of the noise."""
    is_near = search.winner.unexplained.min() <= _NEAR_TRUTH and search.temperature <= APPROXIMATE
    return is_near and not search.timed_out


def _resumed(other: AnySearch, search: AnySearch) -> AnySearch:
    """Whichever is better, once the other has been searched too."""
    noise, winner = other.fitter.exact.noise, search.winner
    is_confirmed = other.winner.subset == winner.subset and leaves_noise(search, winner)
    if noise.grows or is_robust(noise) or not is_confirmed:
        other.sweep(other.winner.start)
    else:  # mere levels for the runs seldom show what the first search could not see
        other.pass_over(other.ranked()[1:])
    other.improve()
    return other if other.best < search.best else search


def leaves_noise(search: Search, trial: Trial) -> bool:
    """Whether its residuals are white and have normal tails, or else are about the smoother's.

    The smoother alone cannot tell: it underrates the noise beside a fast transient.
    """
    is_white = trial.is_solution and not pattern(trial)
    if is_white and column_pattern(trial) < 0 and not is_robust(trial.noise):
        return True
    return search.follows(trial, _IF_WHITE if is_white else 1)


def _with_temperature(search: AnySearch) -> AnySearch:
    heat = temperature(search.closest)
    if heat > _TEPID:
        return search.rescored(heat)
    return search.rescored(1.0) if search.temperature > _TEPID else search
