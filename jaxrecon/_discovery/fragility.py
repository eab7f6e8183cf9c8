"""How much a fitted solution depends on a finely tuned initial state.

When the truth is not on offer, an unstable model can use its initial state as so many more
coefficients. It then fits well, and fails from a start that differs by no more than the noise. Yet
some true systems are that sensitive. So a model pays only for being more fragile than another that
fits nearly as well, and it pays in proportion to its size.
"""

import numpy as np

from .fitter import Fitter, Trial

_TOLERATED = 0.25  # of the log ratio of fragilities
_RATE = 0.5  # the share of its charge that a model pays again for each unit beyond that


def fragility(fitter: Fitter, trial: Trial) -> float:
    """The log of the factor by which the cost grows if each start is off by its noise.

    A start counts as off by at most a tenth of itself, or all growth from a trace would be fragile.
    """
    start, exact = trial.start, fitter.exact
    # The fit gives the information on the starts as seen through a gap of variance one.
    blurred, vectors = np.linalg.eigh(
        np.nan_to_num(np.asarray(trial.fitted.summary.normal.ss, float))
    )
    blurred = np.clip(blurred, 0, 1 - 1e3 * np.finfo(start.levels.dtype).eps)
    information = np.sum(vectors**2 * (blurred / (1 - blurred))[:, None], -1)
    units = np.minimum(start.levels, 0.3 * exact.scale)
    sigma, first = start.levels * exact.noise.shape[0], start.states[0]
    # A start that lies well away from its own measurement is off by that much too.
    stray = np.where(exact.line.measured[0], np.abs(first - exact.line.ys[0]) - 1.5 * sigma, 0)
    errors = (np.minimum(sigma, 0.1 * np.abs(first)) + np.maximum(stray, 0)) / units
    return float(np.log1p(np.nansum(information * errors**2) / fitter.counts.sum()))


def matters(fitter: Fitter, trial: Trial) -> bool:
    """Whether such a change of the start would spoil a visible share of the signal."""
    return bool(np.expm1(fragility(fitter, trial)) * fitter.unexplained_share(trial).mean() > 0.01)


def surcharge(own: float, reference: float, charge: float) -> float:
    return _RATE * max(own - reference - _TOLERATED, 0) * charge


def nearly_as_well(fitter: Fitter) -> float:
    """The difference in misfit within which a robust model sets the reference."""
    return float(min(fitter.counts.sum(), 250))
