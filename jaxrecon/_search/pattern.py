"""What the score makes of a pattern in the errors that is too faint to show through the blur.

It costs what it would without the blur, but only up to a ceiling. So a weak term is worth its
charge if it leaves nothing but noise, and not if it merely lessens the errors of a model.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .noise import Column, Table
from .regression import Regression

# A pattern that the blur hides costs at most so much, which pays for one term.
_CEILING = 22.0
# Beyond that, the errors count as so many samples would, so exact data get their exact law.
_SAMPLES = 3.0
# Errors below this share of a column's scale may be those of integration.
RESOLUTION = 1e-4
# The means of blocks must scatter by so many standard deviations more than noise makes them.
_CHANCE = 3.0
# The shortest block has so many samples.
_SHORTEST = 4


class Pattern(NamedTuple):
    evidence: float  # by about so much a perfect law would lower the misfit
    cost: float


def pattern_of(regression: Regression, errors: Table) -> Pattern:
    noise, frame = regression.noise, regression.frame
    visible = faint = size = 0.0
    for j, seen in enumerate(frame.recording.measured.T):
        # Without the blur, a run of exact zeros would magnify its errors beyond all others.
        variances = noise.blurred(frame.blur)[seen, j]
        shape = variances / variances.mean()
        even = errors[seen, j] / np.sqrt(shape)
        # Process noise takes errors up, and is one.
        left = np.mean(even**2) * np.exp(np.log(shape).mean()) + noise.process[j]
        size += np.log(left + RESOLUTION**2) / len(noise.shapes)
        if len(even) >= 2 * _SHORTEST:
            white = _white(even, frame.recording.run[seen]) + RESOLUTION**2 / shape
            shown = np.mean(np.minimum(1, white * shape / frame.blur[seen, j]))
            excess = _excess(even / np.sqrt(white))
            visible, faint = visible + shown * excess, faint + (1 - shown) * excess
    return Pattern(visible, min(faint, _CEILING) + _SAMPLES * size)


def _white(errors: Column, run: Int[np.ndarray, " k"]) -> Column:
    """Return the variance of the noise in each sample's run, from the second differences."""
    is_within = run[2:] == run[:-2]
    squares, runs = np.diff(errors, 2) ** 2 / 6 * is_within, run[-1] + 1
    pooled = squares.sum() / max(is_within.sum(), 1)
    sums, counts = (np.bincount(run[2:], x, runs) for x in (squares, is_within))
    return ((sums + _SHORTEST * pooled) / (counts + _SHORTEST))[run]


def _excess(errors: Column) -> float:
    """Return the largest chi-square of the means of blocks beyond chance, over their lengths."""
    found, sums = 0.0, np.append(0, np.cumsum(errors))
    for length in _SHORTEST * 2 ** np.arange(int(np.log2(len(errors) / _SHORTEST))):
        blocks = np.diff(sums[::length])
        chance = len(blocks) + _CHANCE * np.sqrt(2 * len(blocks))
        found = max(found, blocks @ blocks / length - chance)
    return found
