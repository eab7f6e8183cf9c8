"""The status of a discovered model. It asks more than that of a model which the user wrote."""

from typing import Any

import numpy as np

from .._base.status import Code, Status, code_of, known_status
from .._data.stacking import listed_runs
from .._model.model import structure_of
from .._problem.comparison import TOLERANCE
from .._results.refinement import Refinement, details_of
from .contenders import Contender


def status_of(fit: Refinement, contender: Contender, timed_out: bool) -> Status:
    names, poor = fit.model.names, np.asarray(details_of(fit).poor)
    if not np.isfinite(fit.rms) or code_of(fit.status) == Code.PRECISION:
        return fit.status
    if poor.any():
        worst = int(np.argmin(np.where(poor, fit.r2, np.inf)))
        return known_status(Code.OUT_OF_TIME, names, worst) if timed_out else fit.status
    if contender.leaves_most:
        return known_status(Code.NO_DYNAMICS, ())
    if contender.is_lawless:
        return known_status(Code.NO_LAW, ())
    if (wanders := _wanders(fit)).any():
        return known_status(Code.POOR_FIT, names, int(wanders.argmax()))
    # Process noise that follows a pattern is really an error of the law.
    if (pattern := details_of(fit).autocorrelation).max() * contender.disturbed > TOLERANCE:
        return known_status(Code.POOR_FIT, names, int(pattern.argmax()))
    return fit.status


def _wanders(fit: Refinement) -> np.ndarray:
    """Return the components that have no terms, and that process noise moves beyond their noise."""
    is_empty = ~np.any(fit.model.coefficients, 1) & [
        x is None for x in structure_of(fit.model).known
    ]
    duration = max(np.nanmax(run.ts) - np.nanmin(run.ts) for run in listed_runs(fit.data))
    typical: Any = np.nanmedian(np.abs(fit.trajectory).reshape(-1, len(is_empty)), 0)
    noise = details_of(fit).spread_at(typical[None], 0)[0]
    return is_empty & ~(np.asarray(fit.process_noise) * np.sqrt(duration) <= np.nan_to_num(noise))
