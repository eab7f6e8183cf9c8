"""How well no law at all explains the data: a random walk, measured with noise.

This is only a first look, which spares clean data the compilation of a fit with kicks.
"""

import numpy as np
import scipy  # which loads its parts when they are first used
from jaxtyping import Float

from .._problem.noise_models import profiled
from .._problem.problem import Problem

_RATIOS = np.geomspace(1e-4, 1e3, 15)  # of the variances of a usual kick and of the noise


def walk_objective(problem: Problem) -> float:
    """Minus twice its log likelihood, with normal noise of the problem's shape."""
    data, knots, total = problem.measurements, problem.schedule.knots, 0.0
    for column in np.flatnonzero(data.measured.any((0, 1))):
        own = np.asarray(data.measured[..., column]).T
        ys, shape = (
            np.asarray(x[..., column], float).T[own] for x in (data.ys, problem.noise.shape)
        )
        is_first = np.diff(np.nonzero(own)[0], prepend=-1) > 0
        lengths = np.diff(np.asarray(knots, float).T[own], prepend=0) * ~is_first
        steps, lengths = np.diff(ys, prepend=0) * ~is_first, lengths / (lengths.mean() or 1)
        total += min(_objective(steps, x * lengths, shape**2, is_first) for x in _RATIOS)
    return total


def _objective(
    steps: Float[np.ndarray, " values"],
    kicks: Float[np.ndarray, " values"],
    noise: Float[np.ndarray, " values"],
    is_first: np.ndarray,
) -> float:
    """With these variances up to a common factor. Steps have a tridiagonal covariance."""
    before = np.roll(noise, 1) * ~is_first
    bands = np.stack([kicks + noise + before, -np.roll(before * ~np.roll(is_first, 1), -1)])
    factor = scipy.linalg.cholesky_banded(bands, lower=True)
    squares = steps @ scipy.linalg.cho_solve_banded((factor, True), steps)
    return float(profiled(squares, len(steps), 1e-300) + 2 * np.log(factor[0]).sum())
