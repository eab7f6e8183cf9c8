"""The best laws of a search, as models that have not been refined yet."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from .._model.model import Model, structure_of
from .._problem.comparison import MOSTLY
from .._search.evidence import (
    distinct_laws,
    evidence_for,
    forecast_weights,
    is_proper,
    neighbours_of,
    sharpened,
    spelling_of,
)
from .._search.fit import Trial
from .._search.passes import Found
from .._search.prior import TIE
from .._search.recording import Recording
from .network import Reaction
from .population import Varying, as_population
from .question import Question
from .writing import written

# So many of the best laws are kept, beside the winner with a further term.
_KEPT = 12


@dataclasses.dataclass(frozen=True, eq=False)
class Contender:
    """A law, and what the search knows of it."""

    model: Model
    options: dict[str, Any]  # of `refine`
    score: float
    rms: float
    probability: Float[np.ndarray, "n terms"]
    support: Float[np.ndarray, "n terms"]
    reactions: tuple[tuple[Reaction, float], ...] = ()  # each with its probability
    weight: float = 0.0  # in a forecast
    correction: str | None = None  # the small term that it adds to the winner, if it is such a law
    leaves_most: bool = False  # whether it leaves most of the variance in each column
    disturbed: float = 0.0  # the largest share of a component's changes that is process noise
    is_lawless: bool = False  # whether process noise alone does about as well
    varying: Varying | None = None  # the model to refine, if its runs differ


def contenders_of(question: Question, found: Found, is_single: bool) -> list[Contender]:
    """Return the winner, and then the others by their scores."""
    trials = found.trials
    neighbours = neighbours_of(found.frame.holding(trials[0].candidate), trials[0], trials)
    winner, others = trials[0], distinct_laws([*trials, *neighbours.fitted])
    laws = [winner, *(x for x in others if spelling_of(x) != spelling_of(winner))]
    added = {x.candidate: {*x.candidate.law} - {*winner.candidate.law} for x in neighbours.fitted}
    kept = [x for k, x in enumerate(laws) if k < _KEPT or added.get(x.candidate)]
    everyone = {x.candidate: x for x in (*neighbours.hopeless, *neighbours.fitted, *trials)}
    everyone = [x for x in everyone.values() if x is winner or is_proper(x)]
    corrected = {x.candidate for x in neighbours.corrected}
    is_empty = lambda x: x.candidate.diffuses and not x.candidate.law
    lawless = min((x.score for x in everyone if is_empty(x)), default=np.inf)

    def contender(trial: Trial, weight: float) -> Contender:
        sharp = sharpened(found.frame.holding(trial.candidate), trial)
        model, options, places, reactions = written(question, sharp, is_single)
        evidence, tables = evidence_for(trial, everyone), np.zeros((2, model.coefficients.size))
        for summand, place in places.items():
            tables[:, place] = evidence.get(summand, (1, np.inf))
        tables = np.where(model.coefficients != 0, tables.reshape(2, *model.coefficients.shape), 0)
        correction = None
        if trial.candidate in corrected and added[trial.candidate]:
            own = {places[part] for x in added[trial.candidate] for part in x.parts}
            correction = " and ".join(structure_of(model).unknowns[k] for k in sorted(own))
        return Contender(
            model,
            options,
            float(trial.score),
            _rms(question.frame.recording, trial),
            *tables,
            reactions=tuple((x, evidence[key].probability) for key, x in reactions.items()),
            weight=weight,
            correction=correction,
            leaves_most=_leaves_most(question.frame.recording, trial),
            disturbed=_disturbed(question.frame.recording, trial),
            is_lawless=bool(lawless < trial.score + TIE),
            varying=as_population(model, places, trial) if trial.numbers.effects else None,
        )

    return list(map(contender, kept, forecast_weights(kept).tolist()))


def _rms(data: Recording, trial: Trial) -> float:
    errors = (data.ys - trial.states[:, : len(data.scale)])[data.measured]
    return float(np.sqrt(np.mean(errors**2)))


def _disturbed(data: Recording, trial: Trial) -> float:
    changes = np.mean((data.changes(trial.states) / data.scale_with(trial.states)) ** 2, 0)
    return float(np.max(trial.noise.process / (changes + trial.noise.process + 1e-300)))


def _leaves_most(data: Recording, trial: Trial) -> bool:
    """Motion that is too fast for the sampling looks like scatter, and that excuses any model."""
    shares = []
    for ys, states, weights, seen in zip(
        data.ys.T, trial.states.T, trial.noise.weights.T, data.measured.T
    ):
        ys, states, weights = ys[seen], states[seen], weights[seen]
        if np.ptp(ys) > 0:
            spread = weights @ (ys - np.average(ys, weights=weights)) ** 2
            shares.append(weights @ (ys - states) ** 2 / spread)
    return bool(shares) and min(shares) > MOSTLY
