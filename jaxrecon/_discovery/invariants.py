"""Linear totals that stay constant."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy  # which loads its parts when they are first used
from jaxtyping import Float, Int

from .._search.fit import Trial
from .._search.recording import Recording
from .._system.expression import quote

# A total is exact if it varies by less than this share of the scales.
_EXACT = 1e-3
# The noise that it is held against is at most this share of them.
_MOST_NOISE = 0.15
# A component takes part only if it varies by so many times its noise.
_MOVING = 5
# A fitted curve is surer than one sample, so a true total varies well within the noise: by at most
# the first share of its variance, and the second over the number of samples.
_STILL, _STILL_TOTAL = 0.3, 25
# At most so many totals with small whole factors are tried.
_TRIED = 20_000
# A component with less than this share in a total is left out.
_ABSENT = 0.02
# Factors within the first share of whole numbers below the second are rounded.
_NEARLY_WHOLE, _LARGEST_WHOLE = 0.05, 10


def conserved_totals(names: tuple[str, ...], data: Recording, trial: Trial) -> tuple[str, ...]:
    """Return those that are exact in the data, as with counts, or else those of the fit."""
    undosed = lambda x: x - (data.doses.cumsum(0) - data.doses)[:, : len(names)]
    complete, seen = data.measured.all(1), data.measured.any(1)
    if complete.sum() > data.runs + len(names) + 1:
        ys, run = undosed(data.ys)[complete], data.run[complete]
        if exact := _totals(names, ys, run, _EXACT * data.scale):
            return exact
    noise = np.sqrt(np.median(trial.noise.variances, 0)).clip(_EXACT, _MOST_NOISE) * data.scale
    return _totals(names, undosed(trial.states[:, : len(names)])[seen], data.run[seen], noise)


def _totals(
    names: tuple[str, ...],
    states: Float[np.ndarray, "k n"],
    run: Int[np.ndarray, " k"],
    noise: Float[np.ndarray, " n"],
) -> tuple[str, ...]:
    """Return totals that vary less than the noise in each run, of components that vary far more."""
    changes = states.copy()
    for own in (run == k for k in np.unique(run)):
        changes[own] -= states[own].mean(0)
    spread = changes.std(0)
    if len(moving := np.flatnonzero(spread > _MOVING * noise)) < 2:
        return ()
    scaled, noise, spread = changes[:, moving] / noise[moving], noise[moving], spread[moving]
    covariance, limit = scaled.T @ scaled / len(scaled), min(_STILL, _STILL_TOTAL / len(scaled))
    variances, directions = np.linalg.eigh(covariance)
    still, chosen = directions[:, variances < limit].T / noise, []
    is_still = lambda x: x @ covariance @ x < limit * x @ x
    simple = (x for x in _simple(len(moving)) if is_still(x * noise)) if len(still) else ()
    for factors in simple:
        rows = np.array([*chosen, factors]) * spread
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        if len(chosen) < len(still) and np.linalg.matrix_rank(rows, _ABSENT) > len(chosen):
            chosen.append(factors)
    # One run keeps many odd totals by chance, so those are given only for want of simple ones.
    chosen = chosen or list(_sparse(still, spread))
    return tuple(_as_text(x[x != 0], [names[k] for k in moving[x != 0]]) for x in chosen)


def _simple(size: int) -> Iterator[np.ndarray]:
    """Yield sums of ever more components, some of which count twice, and then the sum of all."""
    sums = (
        np.bincount(own, minlength=size)
        for count in range(2, 2 * size)
        for own in itertools.combinations_with_replacement(range(size), count)
    )
    yield from (x.astype(float) for x in itertools.islice(sums, _TRIED) if x.max() <= 2)
    yield np.ones(size)


def _sparse(
    totals: Float[np.ndarray, "k n"], spread: Float[np.ndarray, " n"]
) -> Iterator[np.ndarray]:
    """Yield combinations of the totals that have few components."""
    if not len(rows := totals * spread):
        return
    pivots = np.asarray(scipy.linalg.qr(rows, pivoting=True)[-1])[: len(rows)]
    for row in np.linalg.solve(rows[:, pivots], rows):
        factors = np.where(np.abs(row) > _ABSENT * np.abs(row).max(), row / spread, 0)
        used = factors[factors != 0]
        yield factors / (np.abs(used).min() * np.sign(used[0]))


def _as_text(factors: np.ndarray, names: list[str]) -> str:
    if (
        np.allclose(factors, np.round(factors), rtol=_NEARLY_WHOLE)
        and np.abs(factors).max() < _LARGEST_WHOLE
    ):
        factors = np.round(factors)
    text = ""
    for factor, name in zip(factors, names):
        size = f"{abs(factor):.4g}*" * (f"{abs(factor):.4g}" != "1")
        text += f" {'-' if factor < 0 else '+'} {size}{quote(name)}"
    return text[3:]
