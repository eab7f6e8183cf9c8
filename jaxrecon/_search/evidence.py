"""What the trials of a finished search say of each term, and of terms that the winner lacks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .beam import INDEPENDENT
from .candidate import Summand, factors_of, with_factors
from .fit import Trial, fitted, regression_at
from .frame import Frame
from .noise import BLUR, Residuals, Shape, likeliest
from .pattern import RESOLUTION
from .prior import PRIOR, TIE
from .proposer import Proposer, ranked

# The winner is fitted without a term unless that is expected to raise the score by more than this.
_OVERWHELMING = 40.0
# It is fitted with each of so many further terms.
_FURTHER = 3
# Errors below this share of a column's scale say nothing of the shape of its noise.
_TRACE = 1e-6
# A term counts as absent below this share of its equation's slope.
_VOID = 1e-10
# Forecasts weigh the candidates with this share of their charges. The charges are made to name few
# false terms, but for a forecast a true term that is left out is the greater harm.
_LENIENCE = 0.25
# A forecast allows for at most so many candidates, since each has to be refined.
_AVERAGED = 4


class Neighbours(NamedTuple):
    """The winner with one term fewer or more."""

    fitted: list[Trial]
    hopeless: list[Trial]  # as the regression expects them
    corrected: list[Trial]  # those of `fitted` whose further term only the blur rejects


def neighbours_of(frame: Frame, winner: Trial, trials: Sequence[Trial]) -> Neighbours:
    try:
        proposer, known = Proposer(frame, winner), {x.candidate: x for x in trials}
    except np.linalg.LinAlgError:  # its last step has led to where nothing is finite
        return Neighbours([], [], [])
    law, constants = proposer.law, proposer.constants
    optional = [x for x in law if x not in frame.scope.required]
    fewer = [proposer.guess(set(law) - {gone}, constants) for gone in optional]
    is_near = lambda x: x.score < winner.score + _OVERWHELMING
    fit = lambda x: known.get(x.candidate) or fitted(frame, x)
    further = _further(proposer)
    more = [fit(proposer.guess([*law, x], constants)) for x in further]
    is_correction = lambda trial, gain: gain > TIE and np.isfinite(trial.score)
    return Neighbours(
        [*map(fit, filter(is_near, fewer)), *more],
        [x for x in fewer if not is_near(x)],
        [x for x, gain in zip(more, further.values()) if is_correction(x, gain)],
    )


class Evidence(NamedTuple):
    probability: float  # that the law has the term
    support: float  # by so much the best trial without it is behind


def evidence_for(trial: Trial, trials: Sequence[Trial]) -> dict[Summand, Evidence]:
    """Return that for each term of this trial, from all the trials."""
    scores, found = np.array([x.score for x in trials]), {}
    odds, terms = _shares(scores), list(map(terms_of, trials))
    for summand in _with_parts(trial):
        has = np.array([_identity(trial, summand) in own for own in terms])
        support = scores[~has].min(initial=math.inf) - trial.score
        found[summand] = Evidence(float(odds[has].sum()), float(support))
    return found


def forecast_weights(trials: Sequence[Trial]) -> np.ndarray:
    """Return the weights of the likeliest few in a forecast. None outweighs the first."""
    scores = np.array([x.score - (1 - _LENIENCE) * x.charge for x in trials])
    scores = np.maximum(scores, scores[0])
    scores[np.argsort(scores, kind="stable")[_AVERAGED:]] = np.inf
    return _shares(scores)


def distinct_laws(trials: Sequence[Trial]) -> list[Trial]:
    """Return the best trial of each law, in order. Process noise makes no other law."""
    best: dict[tuple, Trial] = {}
    for trial in ranked(filter(is_proper, trials)):
        best.setdefault(spelling_of(trial), trial)
    return list(best.values())


def spelling_of(trial: Trial) -> tuple:
    """Return what is equal for trials that print as the same law, but for their numbers."""
    law, anchors, *_ = trial.candidate
    plain = {x: x._replace(origin=0.0) for x in factors_of(law)}
    return frozenset(with_factors(x, plain) for x in law), anchors


def is_proper(trial: Trial) -> bool:
    """Return false for a failed fit, and for a law in which a bound holds a term at zero."""
    return bool(np.isfinite(trial.score)) and not any(map(_is_void, trial.strengths.items()))


def _is_void(pair: tuple[Summand, float]) -> bool:
    return abs(pair[1]) < _VOID and not any(x.is_known for x in pair[0].term.formulas)


def sharpened(frame: Frame, trial: Trial) -> Trial:
    """Return the trial with any shape of its noise that only the blur has hidden.

    The final fit has no blur, so it needs them. Errors that follow each other count for less.
    """
    try:
        regression, data = regression_at(frame, trial), frame.recording
    except np.linalg.LinAlgError:  # its last step has led to where nothing is finite
        return trial
    errors, freedom, signal = regression.residuals(
        regression.solved(trial.candidate.law, trial.numbers.constants)
    )
    counted = freedom.copy()
    for j, seen in enumerate(data.measured.T):
        signs = np.sign(errors[seen, j])
        persistence = max(np.mean(signs[1:] * signs[:-1]), 0)
        counted[:, j] *= (1 - persistence) ** 2 + 1e-9
    least = np.maximum(frame.blur * (RESOLUTION / BLUR) ** 2 / data.counts, _TRACE**2)
    sharp = likeliest(frame.noises, trial.noise, data, Residuals(errors, counted, signal), least)
    pairs = zip(sharp.shapes, trial.noise.shapes)
    shapes = tuple(old if new == Shape() else new for new, old in pairs)
    return trial._replace(noise=trial.noise._replace(shapes=shapes))


def terms_of(trial: Trial) -> set[tuple]:
    """Return its terms in a form that can be compared with those of any other trial."""
    return {_identity(trial, x) for x in _with_parts(trial)}


def _with_parts(trial: Trial) -> set[Summand]:
    return {part for x in trial.candidate.law for part in (x, *x.parts)}


def _identity(trial: Trial, summand: Summand) -> tuple:
    """A hidden component means what its anchor makes it."""
    anchors = trial.candidate.anchors
    first = trial.states.shape[1] - len(anchors)
    plain = with_factors(summand, {x: x._replace(copy=0, origin=0.0) for x in summand.term.factors})
    return plain, anchors[: max(max(summand.components) + 1 - first, 0)]


def _further(proposer: Proposer) -> dict[Summand, float]:
    """Return the best further terms on offer, with what each would gain if there were no blur."""
    frame, regression, here = proposer.frame, proposer.regression, proposer.here
    basis, gains = regression.basis(proposer.law, here.numbers), {}
    for equation, terms in frame.scope.terms.items():
        own = [Summand(equation, term) for term in terms]
        own = [x for x in own if x not in proposer.law and proposer.allows(x)]
        if not own:
            continue
        values = regression.on_grids([x.term for x in own], {})
        columns = regression.columns_of(own, values)
        sizes = np.sum(columns**2, 1)
        columns -= (columns @ basis) @ basis.T
        pulls, left = columns @ here.residuals, np.sum(columns**2, 1)
        pulls *= (pulls > 0) if own[0].term.changes else 1
        shares = np.where(left > INDEPENDENT * sizes, pulls**2 / left / here.cost, 0)
        for summand, share in zip(own, np.nan_to_num(shares).clip(0, 1 - 1e-9)):
            gains[summand] = -frame.count * math.log1p(-share) - PRIOR.of_summand(frame, summand)
    return dict(sorted(gains.items(), key=lambda pair: -pair[1])[:_FURTHER])


def _shares(scores: np.ndarray) -> np.ndarray:
    odds = np.exp((scores.min() - scores) / 2)
    return odds / odds.sum()
