"""From a finished search to ranked results, with a verdict on each."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.status import Code, code_of
from .._data.series import Series
from .._model.model import Model, field_of, structure_of
from .._numerics.objective import Outcome
from .._problem.comparison import TOLERANCE
from .._problem.noise_models import profiled
from .._problem.posing import Setting, Task
from .._problem.problem import Problem
from .._problem.signs import wrongly_negative
from .charges import CONVINCING
from .fitter import Fitter, Trial
from .hidden.naming import with_anchors
from .invariants import conserved_totals
from .kernels import Circumstances
from .result import TIE, Discovery
from .search import Search

CANDIDATES = 12
# Empirical. Steps to polish the winner, another candidate, and one that is not worth the time.
_WINNER_STEPS, _OTHER_STEPS, _TOKEN_STEPS = 100, 15, 2
_WORSE = 1.0  # the rise in the objective at which a polish has gone wrong
# As shares of a component's scale: a total is exact within the first, and the noise that it is
# held against is at most the second.
_EXACT, _MOST_NOISE = 1e-3, 0.15
_RIDGE = 1e-13


class _Candidate(NamedTuple):
    search: Search
    trial: Trial

    @property
    def score(self) -> float:
        return self.search.score(self.trial)

    @property
    def is_lawless(self) -> bool:
        """Whether it has kicks, and nothing else."""
        exact = self.search.fitter.exact
        is_empty = not np.any(exact.system.field.coefficients) and not any(exact.system.field.known)
        return bool(exact.diffusing) and is_empty and not self.trial.subset


def conclude(
    searches: Sequence[Search], data: Series | list[Series], setting: Setting, imprecise: bool
) -> Discovery:
    """The first search has the winner. Any other adds its rivals."""
    first, ranked = searches[0], _ranked(searches)
    timed_out, single = first.timed_out, isinstance(data, Series)
    rows = max(len(item.ys) for item in ([data] if isinstance(data, Series) else data))
    common = {
        "data": data,
        "conserved": _totals(first.fitter, first.winner),
        "timed_out": timed_out,
    }
    lawless = min((x.score for x in ranked if x.is_lawless), default=np.inf)

    def fields(candidate: _Candidate) -> dict[str, Any]:
        (search, trial), fitter = candidate, candidate.search.fitter
        creeps = fitter.is_large and not trial.fit.converged
        steps = _TOKEN_STEPS if timed_out or creeps else _OTHER_STEPS
        steps = _WINNER_STEPS if candidate is ranked[0] else steps
        polished = _polished(fitter, trial, steps)
        flags = imprecise, timed_out, bool(trial.subset), lawless < candidate.score + TIE
        circumstances = Circumstances(*map(np.bool_, flags))
        shared = fitter.finish(polished, _support(search, trial), circumstances, single)
        if (strict := _stricter(fitter, shared, polished)) is not fitter:
            again = strict.fit(trial.subset, polished.start, _WINNER_STEPS, polish=True)
            if again.fit.converged:
                shared = strict.finish(again, _support(search, trial), circumstances, single)
        anchors = [structure_of(fitter.template).unknowns[k] for k in fitter.library.anchors]
        shared = with_anchors(shared, anchors) if anchors else shared
        details, cut = shared["_details"], lambda table: table[..., :rows, :]
        details = dataclasses.replace(
            details, fitted=cut(details.fitted), standardised=cut(details.standardised)
        )
        unpadded = {"trajectory": cut(shared["trajectory"]), "_details": details}
        structure = structure_of(shared["model"])
        task = Task(structure.knowledge, _setting(setting, structure.names, fitter.exact))
        own = {"score": np.float64(search.score(trial)), "_task": task}
        return shared | unpadded | own | common

    best = fields(ranked[0])  # the first compiles what the others use
    everyone = [best, *first.workers.each(fields, ranked[1:])]
    return Discovery(**best, candidates=tuple(Discovery(**x, candidates=()) for x in everyone))


def _ranked(searches: Sequence[Search]) -> list[_Candidate]:
    first, others = searches[0], [x.rescored(searches[0].temperature) for x in searches[1:]]
    own = [_Candidate(first, trial) for trial in first.ranked()]
    rivals = [_Candidate(x, y) for x in others for y in x.ranked() if y.is_solution]
    # The same terms with and without kicks are one law.
    rivals = [x for x in rivals if first.best <= x.score < first.best + TIE]
    rivals = [x for x in rivals if x.is_lawless or x.trial.subset != own[0].trial.subset]
    return sorted(own + rivals, key=lambda candidate: candidate.score)[:CANDIDATES]


def _setting(given: Setting, names: tuple[str, ...], problem: Problem) -> Setting:
    """With the hidden components, and with what the search chose."""
    models = given.noise + given.noise[:1] * (len(names) - len(given.noise))
    noise = (x._replace(distribution=y) for x, y in zip(models, problem.noise.distributions))
    diffusing = tuple(itertools.compress(names, problem.diffusing))
    return given._replace(columns=names, noise=tuple(noise), diffusing=diffusing)


def _polished(fitter: Fitter, trial: Trial, steps: int) -> Trial:
    """As precise as `refine`. If that fails, the trial itself, which then has not converged."""
    polished = fitter.fit(trial.subset, trial.start, steps, polish=True)
    # Weights that follow the states make the objective that of a slightly different problem.
    noise = fitter.exact.noise
    has_moved = noise.grows or fitter.exact.diffusing and not noise.is_least_squares
    allowed = CONVINCING if has_moved and polished.fit.converged else _WORSE
    if polished.fit.objective < trial.fit.objective + allowed:
        return polished
    outcome: Any = np.int32(Outcome.STALLED if trial.is_solution else Outcome.GAPS_OPEN)
    return trial._replace(fit=trial.fit._replace(outcome=outcome))


def _stricter(fitter: Fitter, fields: dict[str, Any], trial: Trial) -> Fitter:
    """Return a fitter that mends a failed audit and a negative start, or else this one."""
    negative = _wrongly_negative(fitter, fields["model"], trial)
    fitter = fitter.starting_at_zero(negative) if negative.any() else fitter
    return fitter.careful() if code_of(fields["status"]) == Code.INACCURATE else fitter


def _wrongly_negative(fitter: Fitter, model: Model, trial: Trial) -> np.ndarray:
    """The initial values that are negative, though neither the data nor this model can be."""
    system = dataclasses.replace(fitter.exact.system, field=field_of(model))
    problem = dataclasses.replace(fitter.exact, system=system)
    return wrongly_negative(problem, trial.fit.point.unknowns.per_run)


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
