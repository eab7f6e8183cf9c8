"""Poor starts on observables, the coverage of intervals, and a parameter for each run."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

import jaxrecon as rc

from .common import seconds
from .starts import Problem

STARTS, DRAWS = 200, 1000


class Case(NamedTuple):
    """Two components of which one combination is measured, with 3 % noise."""

    name: str
    equations: tuple[str, str]
    truth: dict[str, float]
    observable: str
    start: tuple[float, float]
    ts: np.ndarray
    fits_start: bool = False

    def function(self, text: str) -> Callable:
        """The texts are this file's own, and valid Python."""
        return eval(f"lambda x, y, {', '.join(self.truth)}: {text}")


_PREDATION = ("a*x - b*x*y", "d*x*y - c*y"), {"a": 0.48, "b": 0.025, "c": 0.93, "d": 0.028}
_TIMES = np.linspace(0, 20, 41)
# The method was tuned on the first three, and not on the others.
CASES = [
    Case("Lotka-Volterra, sum", *_PREDATION, "x + y", (35, 4), _TIMES),
    Case("Lotka-Volterra, sum, start fitted", *_PREDATION, "x + y", (35, 4), _TIMES, True),
    Case("Lotka-Volterra, share", *_PREDATION, "y/(x + y)", (35, 4), _TIMES),
    Case(
        "Selkov, sum",
        ("-c*x + a*y + x*x*y", "b - a*y - x*x*y"),
        {"a": 0.08, "b": 0.6, "c": 1.0},
        "x + y",
        (1, 1),
        np.linspace(0, 40, 60),
    ),
    Case(
        "Rosenzweig-MacArthur, ratio",
        ("r*x*(1 - x/6) - a*x*y/(1 + x)", "e*x*y/(1 + x) - m*y"),
        {"r": 1.0, "a": 1.5, "e": 0.8, "m": 0.5},
        "y/x",
        (3, 1),
        np.linspace(0, 50, 60),
    ),
    Case(
        "Competition, ratio",
        ("r*x*(1 - x - a*y)", "s*y*(1 - y - b*x)"),
        {"r": 1.0, "s": 0.5, "a": 0.9, "b": 0.4},
        "x/y",
        (0.02, 0.02),
        np.linspace(0, 30, 40),
    ),
    Case(
        "Duffing, sum, start fitted",
        ("y", "-d*y - k*x - c*x**3"),
        {"d": 0.15, "k": 1.0, "c": 0.5},
        "x + y",
        (2, 0.5),
        np.linspace(0, 25, 80),
        True,
    ),
]


def _curve(case: Case, unknowns: np.ndarray) -> np.ndarray:
    """Return the observable for these rates and, if it is fitted, this initial state."""
    field = case.function(", ".join(case.equations).join("()"))
    rates, y0 = unknowns[: len(case.truth)].tolist(), unknowns[len(case.truth) :]
    y0 = y0 if case.fits_start else case.start
    ys = odeint(lambda y, t: field(*y, *rates), y0, case.ts, rtol=1e-8, atol=1e-10)
    return case.function(case.observable)(*ys.T, *rates)


def _data(case: Case, random: np.random.Generator) -> np.ndarray:
    clean = _curve(case, np.array([*case.truth.values(), *case.start]))
    return clean + 0.03 * clean.std() * random.standard_normal(len(clean))


def problem(case: Case, seed: int) -> Problem:
    data = rc.Series(case.ts, _data(case, np.random.default_rng(seed)), names=["z"])
    initial = dict(zip("xy", case.start))

    def fit(start: np.ndarray) -> rc.Refinement:
        model = rc.Model.from_equations(
            dict(zip("xy", case.equations)),
            parameters=dict(zip(case.truth, start)),
            observables={"z": case.observable},
            initial_state=None if case.fits_start else initial,
        )
        return rc.refine(model, data, initial_state=initial if case.fits_start else None)

    return Problem(case.name, fit, np.array(list(case.truth.values())))


def _starts(case: Case, seed: int) -> str:
    random, (_, fit, truth) = np.random.default_rng(seed), problem(case, seed)
    ys, own = _data(case, random), case.start if case.fits_start else ()

    def by_scipy(start: np.ndarray) -> float:
        residual = lambda p: np.clip(np.nan_to_num(_curve(case, p) - ys, nan=1e6), -1e6, 1e6)
        options = {"x_scale": "jac", "diff_step": 1e-5, "max_nfev": 100}
        return np.sqrt(np.mean(least_squares(residual, np.append(start, own), **options).fun ** 2))

    def by_jaxrecon(start: np.ndarray) -> tuple:
        found = fit(start)
        return found.ok, found.rms

    starts = truth * 10 ** random.uniform(-1, 1, (STARTS, len(truth)))
    (ok, rms), peer = rc.map_datasets(by_jaxrecon, starts), np.array(list(map(by_scipy, starts)))
    optimum = 1.001 * min(by_scipy(truth), peer.min(), rms[ok].min())
    reached = ok & (rms < optimum)
    return f"{case.name}: jaxrecon {reached.mean():.1%}, SciPy {np.mean(peer < optimum):.1%}"


def observed_starts(seed: int) -> Iterator[str]:
    return (_starts(case, seed) for case in CASES)


def _absorption(ts: np.ndarray, ka: float, ke: float, volume: np.ndarray | float) -> np.ndarray:
    """The concentration after doses of 100 at times 0 and 12."""
    since = np.maximum(ts[:, None] - [0, 12], 0)
    return 100 / volume * ka / (ka - ke) * np.sum(np.exp(-ke * since) - np.exp(-ka * since), 1)


def _oral_model(volume: rc.Parameter | float) -> rc.Model:
    return rc.Model.from_equations(
        {"gut": "-ka*gut", "body": "ka*gut - ke*body"},
        parameters={"ka": 1.0, "ke": 0.3, "V": volume},
        observables={"c": "body/V"},
        initial_state={"gut": 0, "body": 0},
    )


_SAMPLES = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 10, 12])
_SAMPLES = np.concatenate([_SAMPLES, 12 + _SAMPLES, [28, 32]])
_DOSES = {"gut": ([0, 12], 100)}


def coverage(seed: int) -> Iterator[str]:
    """Of the three parameters of a drug that is taken twice, from 26 samples."""
    truth, random = {"ka": 1.5, "ke": 0.2, "V": 2.0}, np.random.default_rng(seed)
    mean = np.tile(_absorption(_SAMPLES, *truth.values()), (DRAWS, 1))
    normal = lambda: random.standard_normal(mean.shape)
    draws = {
        "component": mean + 2 * normal(),
        "relative": mean * (1 + 0.1 * normal()),
        "lognormal": mean * np.exp(0.2 * normal()),
        "robust": mean + 1.5 * random.standard_t(4, mean.shape),
        "poisson": random.poisson(mean),
        "negative_binomial": random.negative_binomial(20, 20 / (20 + mean)),
    }
    kinds = [(noise, None) for noise in draws] + [("component", 15), ("lognormal", 15)]
    for noise, limit in kinds:

        def covers(ys: np.ndarray, noise: str = noise, limit: float | None = limit) -> tuple:
            sides = None if limit is None else -1 * (ys < limit)
            ys = ys if limit is None else ys.clip(limit)
            data = rc.Series(_SAMPLES, ys, names=["c"], doses=_DOSES, censored=sides)
            fit = rc.refine(_oral_model(3.0), data, noise=noise)
            lower, upper = (end.parameters for end in fit.intervals())
            return fit.ok, [(lower[name] < x) & (x < upper[name]) for name, x in truth.items()]

        ok, covered = rc.map_datasets(covers, draws[noise].astype(float))
        shares = ", ".join(f"{name} {np.mean(x & ok):.1%}" for name, x in zip(truth, covered))
        censored = "" if limit is None else f", {np.mean(draws[noise] < limit):.0%} censored"
        yield f"{noise}{censored}: {shares}; {ok.mean():.1%} ok"


def per_run(seed: int) -> Iterator[str]:
    random, model = (
        np.random.default_rng(seed),
        _oral_model(rc.Parameter(3.0, log=True, per_run=True)),
    )

    def subject() -> rc.Series:
        ys = _absorption(_SAMPLES, 1.5, 0.2, random.lognormal(0.7, 0.3))
        return rc.Series(
            _SAMPLES, ys * random.lognormal(0, 0.1, len(ys)), names=["c"], doses=_DOSES
        )

    times = []
    for count in (20, 200):
        runs = [subject() for _ in range(count)]
        fit = lambda runs=runs: rc.refine(model, runs, noise="lognormal")
        assert fit().ok
        times.append(seconds(fit, 9))
    yield f"20 runs {times[0]:.3f} s, 200 runs {times[1]:.3f} s: {times[1] / times[0]:.1f} times"
