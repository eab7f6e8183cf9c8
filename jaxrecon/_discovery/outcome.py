"""From a finished search to ranked results, with a verdict on each."""

import dataclasses
from typing import Any

import numpy as np

from .._data.series import Series
from .._model.model import structure_of
from .._optimise.fit import Outcome
from .._problem.comparison import TOLERANCE
from .._problem.noise_models import profiled
from .._problem.posing import Setting, Task
from .fitter import Fitter, Trial
from .hidden.naming import with_anchors
from .invariants import conserved_totals
from .kernels import Circumstances
from .result import Discovery
from .search import Search

CANDIDATES = 12
# Empirical. Steps to polish the winner, another candidate, and one that is not worth the time.
_WINNER_STEPS, _OTHER_STEPS, _TOKEN_STEPS = 100, 15, 2
_WORSE = 1.0  # the rise in the objective at which a polish has gone wrong
# As shares of a component's scale: a total is exact within the first, and the noise that it is
# held against is at most the second.
_EXACT, _MOST_NOISE = 1e-3, 0.15
_RIDGE = 1e-13


def conclude(
    search: Search, data: Series | list[Series], setting: Setting, imprecise: bool
) -> Discovery:
    fitter, ranked = search.fitter, search.ranked()[:CANDIDATES]
    timed_out, single = search.timed_out, isinstance(data, Series)
    rows = max(len(item.ys) for item in ([data] if isinstance(data, Series) else data))
    totals = _totals(fitter, ranked[0])
    anchors = [structure_of(fitter.template).unknowns[k] for k in fitter.library.anchors]
    common = {"data": data, "conserved": totals, "timed_out": timed_out}

    def fields(trial: Trial) -> dict[str, Any]:
        creeps = fitter.is_large and not trial.fit.converged
        steps = _TOKEN_STEPS if timed_out or creeps else _OTHER_STEPS
        polished = _polished(fitter, trial, _WINNER_STEPS if trial is ranked[0] else steps)
        flags = map(np.bool_, (imprecise, timed_out, bool(trial.subset)))
        circumstances = Circumstances(fitter.sketch.noise, *flags)
        shared = fitter.finish(polished, _support(search, trial), circumstances, single)
        shared = with_anchors(shared, anchors) if anchors else shared
        details, cut = shared["_details"], lambda table: table[..., :rows, :]
        details = dataclasses.replace(
            details, fitted=cut(details.fitted), standardised=cut(details.standardised)
        )
        unpadded = {"trajectory": cut(shared["trajectory"]), "_details": details}
        structure = structure_of(shared["model"])
        noise = setting.noise[:1] * len(structure.names)
        task = Task(structure.knowledge, setting._replace(columns=structure.names, noise=noise))
        own = {"score": np.float64(search.score(trial)), "_task": task}
        return shared | unpadded | own | common

    best = fields(ranked[0])  # the first compiles what the others use
    everyone = [best, *search.workers.each(fields, ranked[1:])]
    return Discovery(**best, candidates=tuple(Discovery(**x, candidates=()) for x in everyone))


def _polished(fitter: Fitter, trial: Trial, steps: int) -> Trial:
    """As precise as `refine`. If that fails, the trial itself, which then has not converged."""
    polished = fitter.fit(trial.subset, trial.start, steps, polish=True)
    if polished.fit.objective < trial.fit.objective + _WORSE:
        return polished
    outcome: Any = np.int32(Outcome.STALLED if trial.is_solution else Outcome.GAPS_OPEN)
    return trial._replace(fit=trial.fit._replace(outcome=outcome))


def _totals(fitter: Fitter, winner: Trial) -> tuple[str, ...]:
    """Those that are exact in the data, as with counts, or else those of the fitted curves."""
    seen = lambda values: np.asarray(values)[..., fitter.seen]
    names, data = fitter.template.names[: fitter.seen.sum()], fitter.exact.measurements
    scale, complete = seen(fitter.exact.scale), np.asarray(seen(data.measured).all(-1))
    enough = complete.sum() > complete.shape[1] + len(names) + 1
    if enough and (exact := conserved_totals(names, seen(data.ys), complete, _EXACT * scale)):
        return exact
    explains = winner.unexplained.max() < TOLERANCE
    states = seen(winner.start.states if explains else fitter.sketch.states)
    noise = np.minimum(seen(winner.start.levels), _MOST_NOISE * scale)
    return conserved_totals(names, states, np.asarray(data.measured.any(-1)), noise)


def _support(search: Search, trial: Trial) -> dict[Any, float]:
    """From the fit without the term where there is one, and else from the quadratic model."""
    fitter = search.fitter
    free, members = fitter.positions(trial)
    hessian = np.nan_to_num(np.asarray(trial.diagnosis.hessian, float)[np.ix_(free, free)])
    unit = 1 / np.sqrt(np.abs(np.diagonal(hessian)) + 1e-300)
    inverse = np.linalg.pinv(
        hessian * unit * unit[:, None] + _RIDGE * np.eye(len(unit)), hermitian=True
    )
    values = np.asarray(trial.fit.point.unknowns.shared, float)[free]
    rises = dict(zip(free.tolist(), (values / unit) ** 2 / np.abs(np.diagonal(inverse))))
    count, support = fitter.counts.sum(), {}
    for member, position in zip(trial.subset, members.tolist()):
        rest = tuple(other for other in trial.subset if other != member)
        saved = fitter.charge(trial.subset) - fitter.charge(rest)
        rise = profiled(count + rises[position], count, 0) - profiled(count, count, 0)
        support[member] = rise / search.temperature - saved
        if rest in search.trials and search.trials[rest].is_solution:
            support[member] = search.score(search.trials[rest]) - search.score(trial)
    return support
