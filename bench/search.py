"""The suites on which the search was tuned, those that were held out, and how it does on them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

import jaxrecon as rc
from jaxrecon._discovery.question import Question
from jaxrecon._discovery.writing import written
from jaxrecon._search.fit import Trial
from jaxrecon._search.frame import Frame
from jaxrecon._search.passes import search
from jaxrecon._search.prior import TIE

from . import assays, dirty, laws
from .further_systems import FLUXES, POLYNOMIALS
from .instruments import recorded
from .law_systems import HIDDEN, HIDDEN_HELD_OUT, LAWS, LAWS_HELD_OUT
from .laws import Case
from .recovery import has_terms_of, measure
from .rigs import RIGS
from .systems import SYSTEMS, System


class Result(NamedTuple):
    """What the judges read of a `Discovery`."""

    model: rc.Model
    trajectory: np.ndarray
    ok: bool


class Found(NamedTuple):
    """A search without the final fit, which changes no term."""

    question: Question
    frame: Frame
    trials: list[Trial]

    @classmethod
    def among(cls, runs: list[rc.Series]) -> "Found":
        question = Question(runs)
        return cls(question, *search(question.frame, question.goal)[:2])

    def result(self, rank: int = 0) -> Result:
        trial = self.trials[rank]
        lawless = min((x.score for x in self.trials if not x.candidate.law), default=np.inf)
        model = written(self.question, trial, False).model
        return Result(model, trial.states, trial.score + TIE < lawless)


def _each(systems: list, make: Callable) -> Callable[[int], list[Case]]:
    return lambda seed: [make(x, np.random.default_rng([seed, k])) for k, x in enumerate(systems)]


def _polynomial(suite: str) -> Callable:
    return lambda x, random: (x.name, measure(x, suite, random), has_terms_of(x))


def _law(system: System, random: np.random.Generator) -> Case:
    return system.name, *laws.whole(system, random)


def _one_run(system: System, random: np.random.Generator) -> Case:
    """Return the case of one run of 100 samples, with 3 % of relative noise."""
    ts = np.linspace(0, system.duration, 100)
    ys = system.solve(system.starts[0], ts)
    run = rc.Series(ts, random.normal(ys, 0.03 * np.abs(ys)), names=list(system.equations))
    return (
        system.name,
        [run],
        laws.whole(system, random)[1] if system in LAWS else has_terms_of(system),
    )


def _few_samples(system: System, random: np.random.Generator) -> Case:
    """Return the case of two runs of 10 samples, with 10 % of noise."""
    ts = np.linspace(0, system.duration / 2, 10)
    ys = np.array([system.solve(start, ts) for start in system.starts])
    noisy = random.normal(ys, 0.1 * ys.std((0, 1)))
    runs = [rc.Series(ts, own, names=list(system.equations)) for own in noisy]
    return system.name, runs, has_terms_of(system)


def _hidden(partly: tuple[System, str], random: np.random.Generator) -> Case:
    return partly[0].name, *laws.partial(*partly, random)


def _imperfect(system: System, random: np.random.Generator) -> Case:
    names = "".join(system.equations)
    return system.name, recorded(system, names, 3, random), laws.whole(system, random)[1]


def _imperfect_hidden(partly: tuple[System, str], random: np.random.Generator) -> Case:
    return partly[0].name, recorded(*partly, 2, random), laws.partial(*partly, random)[1]


TUNED_ON: dict[str, Callable[[int], list[Case]]] = {
    "sparse": _each(SYSTEMS, _polynomial("sparse")),
    "scarce": _each(SYSTEMS, _polynomial("scarce")),
    "few samples": _each(SYSTEMS, _few_samples),
    "one run": _each(SYSTEMS + LAWS, _one_run),
    "own times": _each(SYSTEMS, _polynomial("own times")),
    "networks": _each([None] * 16, lambda _, random: assays.network(random)),
    "communities": _each([None] * 10, lambda _, random: assays.community(random)),
    "a bystander": _each(SYSTEMS[::3], assays.with_bystander),
    "outliers": lambda seed: dirty.cases(seed)[0],
    "process noise": lambda seed: dirty.cases(seed)[1],
    "random walks": lambda seed: dirty.cases(seed)[2],
    "laws": _each(LAWS, _law),
    "hidden": _each(HIDDEN, _hidden),
    "imperfect": _each(LAWS, _imperfect),
    "rigs": _each(RIGS, lambda rig, random: rig(random)),
    "imperfect and hidden": _each(HIDDEN, _imperfect_hidden),
}
HELD_OUT: dict[str, Callable[[int], list[Case]]] = {
    "sparse, held out": _each(POLYNOMIALS, _polynomial("sparse")),
    "laws, held out": _each(LAWS_HELD_OUT, _law),
    "fluxes, held out": _each(FLUXES[::2], _law),
    "hidden, held out": _each(HIDDEN_HELD_OUT, _hidden),
    "imperfect, held out": _each(LAWS_HELD_OUT, _imperfect),
}


def successes(seed: int) -> Iterator[str]:
    winner = lambda runs: Found.among(runs).result()
    for label, cases in (TUNED_ON | HELD_OUT).items():
        yield from dirty.summary(label, cases(seed), winner)
