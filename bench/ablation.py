"""What each part of discovery's score is worth. This reaches into the package to switch it off."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import sympy
from scipy.integrate import odeint
from scipy.signal import lfilter

import jaxrecon as rc
from jaxrecon._discovery import charges, library, noise
from jaxrecon._discovery.fitter import Trial
from jaxrecon._discovery.laws import grammar, law, proposals
from jaxrecon._discovery.laws import search as law_search
from jaxrecon._discovery.laws.fitter import LawFitter
from jaxrecon._discovery.search import Search

from .ablation_systems import CYCLES, FLUXES, LAWS, POLYNOMIALS
from .laws import whole
from .recovery import measure, support
from .systems import System

DRAWS, RANKED = 3, 40
TIME = sympy.Symbol("t")
# A charge is replaced where it stands, or else it is a field of each candidate.
CHARGES: dict[str, Any] = {
    "none": None,
    "degree of a monomial": (charges, "_PER_DEGREE", 0),
    "function": (grammar, "FUNCTION", 0),
    "forcing": (grammar, "FORCING", 0),
    "degree of the model": (charges, "_TOP_DEGREE", 0),
    "inner constants": (law, "ANY_CONSTANT", 0),
    "own linear term": (charges, "_OWN_RATE", 0),
    "conversion": (charges, "_CONVERSION", 0),
    "nonlinear model": (charges, "_NONLINEAR", 0),
    "mass action": (charges.Kind, "order", property(lambda kind: kind.degree)),
    "constant source": (charges, "_SOURCE", 0),
    "shared term": (charges, "SHARED", 0),
    "fragility": "fragility",
    "runaway": "runaway",
}


class Case(NamedTuple):
    runs: list[rc.Series]
    judges: dict[str, Callable[[rc.Model], bool]]  # by the kind of success


def without_charges(seed: int) -> Iterator[str]:
    yield "Right answers, when the candidates of each search are ranked anew without one charge."
    right: dict[str, Counter] = {name: Counter() for name in CHARGES}
    cases = [case for draw in range(DRAWS) for case in _cases(np.random.default_rng([seed, draw]))]
    for case in cases:
        search = _searched(case.runs)
        for name, change in CHARGES.items():
            model = _winner(search, change)
            right[name].update({kind: int(judge(model)) for kind, judge in case.judges.items()})
    yield f"cases: {dict(Counter(kind for case in cases for kind in case.judges))}"
    yield from (f"without {name}: {dict(counts)}" for name, counts in right.items())


def without_tempering(seed: int) -> Iterator[str]:
    yield "Exactly the true terms, with a slow error in the sensor."
    random, systems = np.random.default_rng(seed), [x for x in POLYNOMIALS if len(x.equations) < 3]
    datasets = [_drifting(system, random) for system in systems]

    def outcome() -> str:
        models = [rc.discover(runs, hidden=0).model for runs in datasets]
        right = sum(_has_terms_of(system)(model) for system, model in zip(systems, models))
        terms = sum(np.count_nonzero(model.coefficients) for model in models)
        return f"{right} of {len(systems)}, with {terms} terms in all"

    yield f"with tempering: {outcome()}"
    with mock.patch.object(noise, "redundancy", lambda _: 1.0):
        yield f"without: {outcome()}"


def without_fluxes(seed: int) -> Iterator[str]:
    yield "R² > 0.9 after one run of a system that is linear but for a flux."
    changes = {
        "the search for fluxes": [(law_search, "with_flux", lambda _: [])],
        "shared terms": [(module, "SHARED", 0) for module in (charges, library, proposals)],
    }
    yield from _searched_without(changes, FLUXES, seed)


def without_forcing(seed: int) -> Iterator[str]:
    yield "R² > 0.9, and no wave in time, after one run of an unforced oscillator."
    yield from _searched_without({"the charge for forcing": [CHARGES["forcing"]]}, CYCLES, seed)


def _searched_without(changes: dict[str, list], systems: list[System], seed: int) -> Iterator[str]:
    """Whole searches, since a change also steers them."""
    randoms = [np.random.default_rng([seed, draw]) for draw in range(DRAWS)]
    cases = [_one_run(system, random) for random in randoms for system in systems]
    for name, patches in {"nothing": [], **changes}.items():
        right: Counter = Counter()
        with _changed(*patches):
            for runs, judges in cases:
                model = rc.discover(runs, hidden=0).model
                right.update({kind: int(judge(model)) for kind, judge in judges.items()})
                right["unforced"] += not any(x.has(TIME) for x in model.to_sympy().values())
        yield f"without {name}: {dict(right)} of {len(cases)}"


@contextlib.contextmanager
def _changed(*patches: tuple) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        grammar.factor_charge.cache_clear()
        stack.callback(grammar.factor_charge.cache_clear)
        yield


def _cases(random: np.random.Generator) -> Iterator[Case]:
    for system in POLYNOMIALS:
        yield Case(measure(system, "scarce", random), {"scarce": _has_terms_of(system)})
    yield from (_law(system, random) for system in LAWS)
    yield from (_one_run(system, random) for system in POLYNOMIALS + LAWS)


def _has_terms_of(system: System) -> Callable[[rc.Model], bool]:
    return lambda model: support(model.to_sympy()) == support(system.symbolic())


def _law(system: System, random: np.random.Generator) -> Case:
    runs, is_right = whole(system, random)
    return Case(runs, {"laws": lambda model: is_right(SimpleNamespace(model=model, hidden=()))})


def _one_run(system: System, random: np.random.Generator) -> Case:
    """With 5 % relative noise. Right is R² > 0.9 from its true initial state, or from another."""
    ts, names = np.linspace(0, system.duration, 60), list(system.equations)
    seen, unseen = (system.solve(start, ts) for start in system.starts[:2])
    ys = (seen + 0.002 * seen.std(0) * random.standard_normal(seen.shape)) * random.normal(
        1, 0.05, seen.shape
    )

    def follows(truth: np.ndarray, model: rc.Model) -> bool:
        field = sympy.lambdify([sympy.symbols(names), "t"], list(model.to_sympy().values()))
        path, info = odeint(field, truth[0], ts, full_output=True)
        is_solved = info["message"] == "Integration successful."
        return is_solved and bool(np.mean((path - truth) ** 2) < 0.1 * truth.var(0).mean())

    judges = {"same start": partial(follows, seen), "other start": partial(follows, unseen)}
    return Case([rc.Series(ts, ys, names=names)], judges)


def _drifting(system: System, random: np.random.Generator) -> list[rc.Series]:
    """Two runs of 100 samples. The error is 2 %, and autocorrelated by 0.8."""
    ts, runs = np.linspace(0, system.duration, 100), []
    for start in system.starts:
        ys = system.solve(start, ts)
        drift = lfilter([0.6], [1, -0.8], random.standard_normal(ys.shape), axis=0)
        runs.append(rc.Series(ts, ys + 0.02 * ys.std(0) * drift, names=list(system.equations)))
    return runs


def _searched(runs: list[rc.Series]) -> Search:
    module = import_module("jaxrecon._discovery.discover")
    with mock.patch.object(module, "conclude", lambda searches, *_, **__: searches[0]):
        return rc.discover(runs, hidden=0)  # type: ignore[return-value]


def _winner(search: Search, change: Any) -> rc.Model:
    fitter = LawFitter.beyond(search.fitter)  # type: ignore[arg-type]
    trials = search.ranked()[:RANKED]
    trials = trials if isinstance(search.fitter, LawFitter) else map(fitter.translated, trials)

    def score(trial: Trial) -> float:
        trial = trial._replace(**{change: 0}) if isinstance(change, str) else trial
        return search.misfit(trial) + trial.runaway + fitter.frame.charge(trial.subset)

    with _changed(change) if isinstance(change, tuple) else _changed():
        best = min(trials, key=score)
    return fitter.frame.written(best.subset, best.x).model
