"""How much a fitted solution depends on a finely tuned initial state.

When the truth is not on offer, an unstable model can use its initial state as so many more
coefficients. It then fits well, and fails from a start that differs by no more than the noise. Yet
some true systems are that sensitive. So a model pays only for being more fragile than another that
fits nearly as well, and it pays in proportion to its size.
"""

import numpy as np

from .._problem.problem import GREATEST_UNIT
from .fitter import Fitter, Trial

# Empirical.
_TOLERATED = 0.25  # of the log ratio of fragilities
_RATE = 0.5  # the share of its charge that a model pays again for each unit beyond that
_MOST_ERROR = 0.1  # of an initial state itself, or all growth from a trace would be fragile
_STRAY = 1.5  # noise levels from its own measurement, beyond which an initial state is off
_VISIBLE = 0.01  # a share of the signal's variance
_NEARLY_AS_WELL = 250  # a difference in the objective, but at most one for each value


def fragility(fitter: Fitter, trial: Trial) -> float:
    """The log of the factor by which the cost grows if each initial state is off by its noise."""
    start, exact = trial.start, fitter.exact
    # The fit gives the information on the initial states as seen through a gap of variance one.
    seen, vectors = np.linalg.eigh(np.nan_to_num(np.asarray(trial.fit.normal.per_run, float)))
    seen = np.clip(seen, 0, 1 - 1e3 * np.finfo(start.levels.dtype).eps)
    information = np.sum(vectors**2 * (seen / (1 - seen))[:, None], -1)
    units = np.minimum(start.levels, GREATEST_UNIT * exact.scale)
    sigma, first = start.levels * exact.noise.shape[0], start.states[0]
    stray = np.maximum(np.abs(trial.diagnosis.residuals[0]) - _STRAY * sigma, 0)
    errors = (np.minimum(sigma, _MOST_ERROR * np.abs(first)) + stray) / units
    return float(np.log1p(np.nansum(information * errors**2) / fitter.counts.sum()))


def matters(fitter: Fitter, trial: Trial) -> bool:
    """Whether such a change of the initial state would spoil a visible share of the signal."""
    return bool(np.expm1(fragility(fitter, trial)) * trial.unexplained.mean() > _VISIBLE)


def surcharge(own: float, reference: float, charge: float) -> float:
    return _RATE * max(own - reference - _TOLERATED, 0) * charge


def nearly_as_well(fitter: Fitter) -> float:
    """The difference in the objective within which a robust model sets the reference."""
    return float(min(fitter.counts.sum(), _NEARLY_AS_WELL))
