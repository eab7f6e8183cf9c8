"""From a finished search to ranked results, with a verdict on each."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._base.status import Code, Status, known_status
from .._data.series import Series
from .._model.model import Model
from .._refinement.fit import Outcome
from . import kernels
from .fitter import Fitter, Trial
from .invariants import conserved_totals
from .result import Discovery
from .search import FAILED, Search

CANDIDATES = 12


def conclude(
    search: Search, model: Model, runs: Series, early: Status, data: Any, noise: str
) -> Discovery:
    fitter, ranked = search.fitter, search.ranked()[:CANDIDATES]
    timed_out, single = search.timed_out, isinstance(data, Series)
    rows = max(len(item.ys) for item in ([data] if single else data))

    def finish(trial: Trial) -> Discovery:
        creeps = fitter.is_large and trial.fitted.outcome != Outcome.CONVERGED
        steps = 100 if trial is ranked[0] else 2 if timed_out or creeps else 15
        polished = fitter.fit(trial.subset, trial.start, steps, polish=True)
        if not polished.fitted.misfit < trial.fitted.misfit + 1:
            outcome = Outcome.STALLED if trial.fitted.misfit < FAILED else Outcome.GAPS_OPEN
            polished = trial._replace(fitted=trial.fitted._replace(outcome=np.int32(outcome)))
        fit = fitter.exact, fitter.library.free(trial.subset), polished.columns, polished.fitted
        result, poor = jax.device_get(
            kernels.finish(model, runs, *fit, fitter.sketch.noise, noise=noise, single=single)
        )
        verdict = _verdict(result.status, poor, fitter, polished, model.names, timed_out)
        fields: dict[str, Any] = vars(result) | {
            "trajectory": result.trajectory[..., :rows, :],
            "status": verdict if early.ok else early,
            "data": data,
            "score": np.float64(search.score(trial)),
            "support": _support(search, trial),
        }
        return Discovery(**fields, candidates=(), conserved=totals, timed_out=timed_out)

    totals = _totals(fitter, ranked[0], model.names)
    # The first compiles what the others use.
    results = [finish(ranked[0]), *search.each(finish, ranked[1:])]
    return dataclasses.replace(results[0], candidates=tuple(results))


def _totals(fitter: Fitter, winner: Trial, names: tuple[str, ...]) -> tuple[str, ...]:
    """Those that are exact in the data, as with counts, or else those of the fitted curves."""
    line, scale = fitter.exact.line, np.asarray(fitter.exact.scale)
    complete = np.asarray(line.measured.all(-1))
    enough = complete.sum() > complete.shape[1] + len(names) + 1
    if enough and (exact := conserved_totals(names, np.asarray(line.ys), complete, 1e-3 * scale)):
        return exact
    explains = fitter.unexplained_share(winner).max() < 0.1
    states = np.asarray(winner.start.states if explains else fitter.sketch.states)
    noise = np.minimum(winner.start.levels, 0.15 * scale)
    return conserved_totals(names, states, np.asarray(line.measured.any(-1)), noise)


def _verdict(
    status: Status,
    poor: np.ndarray,
    fitter: Fitter,
    trial: Trial,
    names: tuple[str, ...],
    timed_out: bool,
) -> Status:
    if trial.fitted.outcome == Outcome.GAPS_OPEN:
        return status
    line = fitter.exact.line
    varies = np.where(line.measured, line.ys, -np.inf).max((0, 1)) > np.where(
        line.measured, line.ys, np.inf
    ).min((0, 1))
    shares = np.where(varies, fitter.unexplained_share(trial), 0)
    # A smoother takes motion that is too fast for the sampling for noise, and that excuses any
    # model. So some component must be mostly explained.
    mostly_noise = varies.any() and shares[varies].min() > 0.5
    code = Code.POOR_FIT if poor.any() else Code.NO_DYNAMICS if mostly_noise else None
    if code == Code.POOR_FIT and timed_out:
        code = Code.OUT_OF_TIME
    if code is None or (not status.ok and code == Code.NO_DYNAMICS and trial.subset):
        return status
    return known_status(code, names, int(np.argmax(np.where(poor, shares + 1, 0))))


def _support(search: Search, trial: Trial) -> Float[np.ndarray, "n terms"]:
    """From the fit without the term where there is one, and else from the quadratic model."""
    fitter, fitted = search.fitter, trial.fitted
    free = np.flatnonzero(fitter.library.free(trial.subset))
    local = free if trial.columns is None else np.searchsorted(trial.columns, free)
    hessian = np.nan_to_num(np.asarray(fitted.hessian, float)[np.ix_(local, local)])
    unit = 1 / np.sqrt(np.abs(np.diagonal(hessian)) + 1e-300)
    inverse = np.linalg.pinv(
        hessian * unit * unit[:, None] + 1e-13 * np.eye(len(unit)), hermitian=True
    )
    rises = dict(zip(free.tolist(), (trial.x[free] / unit) ** 2 / np.abs(np.diagonal(inverse))))
    count, library = fitter.counts.sum(), fitter.library
    support = np.where((trial.x != 0) & ~library.optional, np.inf, 0)
    for place in trial.subset:
        rest = tuple(k for k in trial.subset if k != place)
        saved = library.charge(trial.subset) - library.charge(rest)
        support[place] = count * np.log1p(rises[place] / count) / search.temperature - saved
        if rest in search.trials and (score := search.score(search.trials[rest])) < FAILED:
            support[place] = score - search.score(trial)
    coefficients = fitter.exact.field.coefficients
    return support[: coefficients.size].reshape(coefficients.shape)
