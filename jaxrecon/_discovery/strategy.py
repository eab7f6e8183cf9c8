"""The phases of a search, and when each is worth its cost."""

from typing import TypeVar

import numpy as np

from .fitter import Trial
from .fragility import fragility, matters, nearly_as_well, surcharge
from .noise import (
    APPROXIMATE,
    CONVINCING,
    likeliest_noise,
    proportional_noise,
    refreshed_noise,
    temperature,
)
from .outcome import CANDIDATES
from .search import Search
from .terms.search import TermSearch

AnySearch = TypeVar("AnySearch", bound=Search)

# Empirical.
_FINAL_ROUNDS = 3
# Sweeps from the raw samples: how many, and up to which work, intervals in a run and unknowns.
_RAW_ROUNDS, _RAW_WORK, _RAW_INTERVALS, _RAW_UNKNOWNS = 4, 25_000, 150, 200
# Shares of the variance that stay unexplained: when no more is sought; when the residuals are near
# enough to the noise to show its law; and how much more a changed score may leave.
_EXPLAINED, _NEAR_TRUTH, _SACRIFICE = 0.05, 0.3, 0.06
_NOISELESS = 3  # times the floor of the noise levels
_REFITTED, _SIMPLER_REFITTED = 8, 5  # candidates that are carried over to another noise model
_REWEIGHTINGS = 2
_TEPID = 1.05  # a temperature that is not worth a search
_CURED = 2  # the fall in fragility, or the factor on it, that shows it was not the system's own


def settled(search: AnySearch, adapt_noise: bool) -> AnySearch:
    """Once it has explored: under the noise and the score that suit the data, and complete."""
    phases = [_with_likeliest_noise, _with_proportional_noise, _with_likeliest_noise] * adapt_noise
    for phase in (*phases, _with_refreshed_noise):
        search = search if search.timed_out else phase(search)
    search = _with_robust_winner(_with_temperature(search))
    for _ in range(_FINAL_ROUNDS):
        search.improve()
        winner = search.winner
        search.complete(CANDIDATES)
        if search.winner is winner:
            break
    search.soften()
    return search


def explore(search: TermSearch) -> None:
    fitter = search.fitter
    search.begin()
    search.improve()
    if not search.follows(search.winner):
        search.sweep(fitter.smooth_start(search.winner.x))
        search.improve()
    is_small = fitter.interval_count < _RAW_INTERVALS and len(fitter.given) < _RAW_UNKNOWNS
    for round_ in range(_RAW_ROUNDS if is_small else 0):
        if search.winner.unexplained.max() < _EXPLAINED or search.work > _RAW_WORK:
            break
        search.sweep_raw(round_)
        search.improve()


def _with_likeliest_noise(search: AnySearch) -> AnySearch:
    problem = search.fitter.exact
    if not _shows_noise(search):
        return search
    noise = likeliest_noise(problem.noise, problem.measurements, search.winner)
    if noise is problem.noise:
        return search
    return _resumed(search.refitted(noise, search.ranked()[:_REFITTED]), search)


def _with_proportional_noise(search: AnySearch) -> AnySearch:
    """Over decades, further terms can take up the noise of the few large values, and hide it."""
    problem, ranked = search.fitter.exact, search.ranked()
    noise = proportional_noise(problem.noise, problem.measurements)
    if noise is None or np.any(problem.noise.growth.slope) or not _shows_noise(search):
        return search
    by_size = {len(trial.subset): trial for trial in reversed(ranked)}
    simpler = [by_size[size] for size in sorted(by_size) if 0 < size < len(ranked[0].subset)]
    other = search.refitted(noise, [ranked[0], *simpler[-_SIMPLER_REFITTED:]])
    gain = lambda: search.score(search.winner) - other.score(other.winner)
    if not gain() > -2 * CONVINCING:
        return search
    return other if _resumed(other, search) is other and gain() > CONVINCING else search


def _with_refreshed_noise(search: AnySearch) -> AnySearch:
    """With the weights of the candidate that does best under its own.

    Those from the measured values bias a fit, and those from another model favour that model.
    """
    problem, ranked = search.fitter.exact, search.ranked()[:_REFITTED]
    if not np.any(problem.noise.growth.slope) or search.winner.unexplained.min() > _NEAR_TRUTH:
        return search

    def reweighted(trial: Trial) -> AnySearch:
        own = search
        for _ in range(_REWEIGHTINGS):
            noise = refreshed_noise(
                own.fitter.exact.noise, problem.measurements, trial.start.states
            )
            own = own.refitted(noise, [trial])
            trial = own.winner
        return own

    best = min(map(reweighted, ranked), key=lambda own: own.score(own.winner))
    other = search.refitted(best.fitter.exact.noise, [best.winner, *ranked])
    other.improve()
    return other if _explains_as_much(other, search) else search


def _shows_noise(search: Search) -> bool:
    """Residuals do so only if the model is near the truth, and not if there is no noise."""
    fitter, winner = search.fitter, search.winner
    is_noiseless = winner.start.levels < _NOISELESS * np.asarray(fitter.problem.noise.floor)
    is_near = winner.unexplained.min() <= _NEAR_TRUTH and search.temperature <= APPROXIMATE
    return is_near and not is_noiseless[fitter.seen].any()


def _resumed(other: AnySearch, search: AnySearch) -> AnySearch:
    other.sweep(other.winner.start)
    other.improve()
    return other if _explains_as_much(other, search) else search


def _with_temperature(search: AnySearch) -> AnySearch:
    heat = temperature(search.winner)
    if heat <= _TEPID < search.temperature:
        return search.rescored(temperature=1.0)
    while heat > _TEPID:
        other = search.rescored(temperature=heat)
        if _explains_as_much(other, search):
            other.improve()
            if _explains_as_much(other, search):
                return other
        heat = heat**0.5
    return search


def _with_robust_winner(search: AnySearch) -> AnySearch:
    fitter, old = search.fitter, search.winner
    limit = old.fit.objective + nearly_as_well(fitter)
    rivals = [fragility(fitter, trial) for trial in search.ranked() if trial.fit.objective < limit]
    robust, before = min(rivals, default=np.inf), fragility(fitter, old)
    if not surcharge(before, robust, 1) or not matters(fitter, old):
        return search
    other = search.rescored(robust=robust)
    other.improve()
    new = other.winner
    # If only further terms cure it, or it is barely eased, the sensitivity is the system's own.
    after = fragility(fitter, new)
    cured = not set(new.subset) >= set(old.subset) and (
        after < before - _CURED or after < before / _CURED
    )
    return other if cured and _explains_as_much(other, search) else search


def _explains_as_much(new: Search, old: Search) -> bool:
    """No refinement of the score may buy simplicity with the signal itself."""
    return bool(np.all(new.winner.unexplained <= old.winner.unexplained + _SACRIFICE))
