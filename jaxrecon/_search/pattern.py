"""What the score makes of a pattern in the errors that is too faint to show through the blur.

It costs what it would without the blur, but only up to a ceiling. So a weak term is worth its
charge if it leaves nothing but noise, and not if it merely lessens the errors of a model.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from .._base.arrays import namespace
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


class Samples(NamedTuple):
    """One column's samples, run after run, in units of its scale. They may be traced."""

    errors: Column
    variances: Column  # with the blur
    blur: Column
    run: Int[np.ndarray, " k"]  # -1 for the padding that may follow them
    process: float = 0.0  # as in `Noise`


def pattern_of(regression: Regression, errors: Table) -> Pattern:
    noise, frame, data = regression.noise, regression.frame, regression.frame.recording
    tables, run = (errors, noise.blurred(frame.blur), frame.blur), data.run
    columns = [
        Samples._make([*(table[seen, j] for table in tables), run[seen], noise.process[j]])
        for j, seen in enumerate(data.measured.T)
    ]
    return pattern_in(columns, data.runs)


def pattern_in(columns: Sequence[Samples], runs: int) -> Pattern:
    """Return the pattern of all columns, whose samples come from at most so many runs."""
    xp = namespace(columns[0].errors)
    visible, faint, size = xp.stack([_parts(own, runs, xp) for own in columns]).sum(0)
    return Pattern(visible, xp.minimum(faint, _CEILING) + _SAMPLES * size / len(columns))


def _parts(samples: Samples, runs: int, xp: ModuleType) -> Any:
    """Return the visible and the faint part of the pattern, and the log of the errors' size."""
    errors, variances, blur, run, process = samples
    is_real = run >= 0
    count = xp.maximum(is_real.sum(dtype=errors.dtype), 1)
    mean = lambda values: xp.where(is_real, values, 0).sum() / count
    # Without the blur, a run of exact zeros would magnify its errors beyond all others.
    shape = xp.where(is_real, variances / mean(variances), 1)
    even = xp.where(is_real, errors, 0) / xp.sqrt(shape)
    # Process noise takes errors up, and is one.
    size = xp.log(mean(even**2) * xp.exp(mean(xp.log(shape))) + process + RESOLUTION**2)
    if len(even) < 2 * _SHORTEST:
        return xp.stack([0 * size, 0 * size, size])
    white = _white(even, run, runs, xp) + RESOLUTION**2 / shape
    shown = mean(xp.minimum(1, white * shape / blur))
    excess = _excess(even / xp.sqrt(white), count, xp)
    return xp.stack([shown * excess, (1 - shown) * excess, size])


def _white(errors: Column, run: Int[np.ndarray, " k"], runs: int, xp: ModuleType) -> Column:
    """Return the variance of the noise in each sample's run, from the second differences."""
    is_within = ((run[2:] == run[:-2]) & (run[2:] >= 0)).astype(errors.dtype)
    squares, places = xp.diff(errors, 2) ** 2 / 6 * is_within, xp.maximum(run[2:], 0)
    pooled = squares.sum() / xp.maximum(is_within.sum(), 1)
    length = {"minlength" if xp is np else "length": runs}
    sums, counts = (xp.bincount(places, x, **length) for x in (squares, is_within))
    return ((sums + _SHORTEST * pooled) / (counts + _SHORTEST))[run]


def _excess(errors: Column, count: Any, xp: ModuleType) -> Any:
    """Return the largest chi-square of the means of blocks beyond chance, over their lengths."""
    found = 0.0
    for length in (_SHORTEST << k for k in range(int(math.log2(len(errors) / _SHORTEST)))):
        sums = errors[: len(errors) // length * length].reshape(-1, length).sum(1)
        blocks = count // length
        squares = xp.where(np.arange(len(sums)) < blocks, sums**2, 0).sum() / length
        excess = squares - blocks - _CHANCE * xp.sqrt(2 * blocks)
        found = xp.maximum(found, excess * (blocks >= 2))
    return found


def foretold(factor: Any, count: Any) -> Any:
    """Return about what a pattern adds, if it multiplies the squares of so many errors by this."""
    log = jnp.log(factor)
    return jnp.minimum(count * log, _CEILING) + _SAMPLES * log
