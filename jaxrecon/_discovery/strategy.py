"""The phases of a search, and when each is worth its cost."""

import numpy as np

from .fragility import fragility, matters, nearly_as_well, surcharge
from .noise import CONVINCING, likeliest_noise, proportional_noise, refreshed_noise, temperature
from .outcome import CANDIDATES
from .search import Search

_RAW_ROUNDS, _RAW_WORK = 4, 25_000


def run(search: Search, adapt_noise: bool) -> Search:
    _explore(search)
    phases = [_with_likeliest_noise, _with_proportional_noise, _with_likeliest_noise] * adapt_noise
    for phase in (*phases, _with_refreshed_noise):
        search = search if search.timed_out else phase(search)
    search = _with_robust_winner(_with_temperature(search))
    for _ in range(3):
        search.improve()
        winner = search.winner
        search.complete(CANDIDATES)
        if search.winner is winner:
            break
    search.soften()
    return search


def _explore(search: Search) -> None:
    fitter = search.fitter
    search.begin()
    search.improve()
    if np.any(search.winner.start.levels > 1.2 * fitter.sketch.noise):
        search.sweep(fitter.smooth_start()._replace(x=search.winner.x))
        search.improve()
    for round_ in range(_RAW_ROUNDS if fitter.knots < 150 and len(fitter.given) < 200 else 0):
        if _unexplained(search).max() < 0.05 or search.work > _RAW_WORK:
            break
        search.sweep_raw(round_)
        search.improve()


def _with_likeliest_noise(search: Search) -> Search:
    problem = search.fitter.exact
    if not _shows_noise(search):
        return search
    noise = likeliest_noise(problem.noise, problem.line, search.winner.start.states)
    if noise is problem.noise:
        return search
    return _resumed(search.refitted(noise, search.ranked()[:8]), search)


def _with_proportional_noise(search: Search) -> Search:
    """Over decades, further terms can take up the noise of the few large values, and hide it."""
    problem, ranked = search.fitter.exact, search.ranked()
    noise = proportional_noise(problem.noise, problem.line)
    if noise is None or np.any(problem.noise.slope) or not _shows_noise(search):
        return search
    by_size = {len(trial.subset): trial for trial in reversed(ranked)}
    simpler = [by_size[size] for size in sorted(by_size) if 0 < size < len(ranked[0].subset)]
    other = search.refitted(noise, [ranked[0], *simpler[-5:]])
    gain = lambda: search.score(search.winner) - other.score(other.winner)
    if not gain() > -2 * CONVINCING:
        return search
    return other if _resumed(other, search) is other and gain() > CONVINCING else search


def _with_refreshed_noise(search: Search) -> Search:
    """Weights from the measured values, or from an earlier winner, would bias the last one."""
    problem = search.fitter.exact
    noise = refreshed_noise(problem.noise, problem.line, search.winner.start.states)
    if noise is problem.noise or _unexplained(search).min() > 0.3:
        return search
    other = search.refitted(noise, search.ranked()[:8])
    other.improve()
    return other if _explains_as_much(other, search) else search


def _shows_noise(search: Search) -> bool:
    """Residuals do so only if the model is near the truth, and not if there is no noise."""
    floor = np.asarray(search.fitter.problem.noise.floor)
    return _unexplained(search).min() <= 0.3 and not np.any(search.winner.start.levels < 3 * floor)


def _resumed(other: Search, search: Search) -> Search:
    other.sweep(other.winner.start)
    other.improve()
    return other if _explains_as_much(other, search) else search


def _with_temperature(search: Search) -> Search:
    heat = temperature(np.asarray(search.winner.fitted.autocorrelation), search.fitter.counts)
    while heat > 1.05:
        other = search.rescored(temperature=heat)
        if _explains_as_much(other, search):
            other.improve()
            if _explains_as_much(other, search):
                return other
        heat = heat**0.5
    return search


def _with_robust_winner(search: Search) -> Search:
    fitter, old = search.fitter, search.winner
    limit = old.fitted.misfit + nearly_as_well(fitter)
    rivals = [fragility(fitter, trial) for trial in search.ranked() if trial.fitted.misfit < limit]
    robust, before = min(rivals, default=np.inf), fragility(fitter, old)
    if not surcharge(before, robust, 1) or not matters(fitter, old):
        return search
    other = search.rescored(robust=robust)
    other.improve()
    new = other.winner
    # If only further terms cure it, or it is barely eased, the sensitivity is the system's own.
    after = fragility(fitter, new)
    cured = not set(new.subset) >= set(old.subset) and (after < before - 2 or after < before / 2)
    return other if cured and _explains_as_much(other, search) else search


def _unexplained(search: Search) -> np.ndarray:
    return search.fitter.unexplained_share(search.winner)


def _explains_as_much(new: Search, old: Search) -> bool:
    """No refinement of the score may buy simplicity with the signal itself."""
    return bool(np.all(_unexplained(new) <= _unexplained(old) + 0.06))
