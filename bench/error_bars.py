"""The coverage of intervals and bands where the noise is not as a fit first assumes."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import jaxrecon as rc

DRAWS, PROFILE_DRAWS = 1000, 400
_END = 6.0  # of the samples
_AHEAD = 7.0  # the time of the forecast
_RATES = {"a": 0.5, "b": 0.3}


class Case(NamedTuple):
    """Draws of data, with an axis for the draws, the runs, the times and the columns.

    The last column is scored, and so is the last of the model's rates.
    """

    name: str
    equations: dict[str, str]
    curve: Callable[[np.ndarray], np.ndarray]
    ts: np.ndarray
    ys: np.ndarray
    noise: str = "component"
    sigma: float | None = None
    has_profile: bool = False


def _decay(ts: np.ndarray) -> np.ndarray:
    return 100 * np.exp(-_RATES["a"] * ts)[:, None]


def _two_decays(ts: np.ndarray) -> np.ndarray:
    return 100 * np.exp(-np.outer(ts, list(_RATES.values())))


def _chain(ts: np.ndarray) -> np.ndarray:
    (a, b), (x, y) = _RATES.values(), _two_decays(ts).T
    return np.column_stack([x, a / (a - b) * (y - x) + 0.2 * y])


def _drifting(random: np.random.Generator, kept: Any, runs: int, count: int) -> np.ndarray:
    """Errors with a variance of one, each of which keeps a share of the one before."""
    errors, kept = random.standard_normal((DRAWS, runs, count, 1)), np.broadcast_to(kept, count)
    for k in range(1, count):
        errors[:, :, k] = (
            kept[k] * errors[:, :, k - 1] + (1 - kept[k] ** 2) ** 0.5 * errors[:, :, k]
        )
    return errors


def sparse(random: np.random.Generator) -> Iterator[Case]:
    ts = np.linspace(0, _END, 101)
    systems = {
        "apart": ({"x": "-a*x", "y": "-b*y"}, _two_decays),
        "in a chain": ({"x": "-a*x", "y": "a*x - b*y"}, _chain),
    }
    for name, (equations, curve) in systems.items():
        for count, step in ((6, 20), (4, 33), (11, 10)):
            ys = curve(ts) + [0.3, 8] * random.standard_normal((DRAWS, 1, 101, 2))
            ys[:, :, np.arange(101) % step > 0, 1] = np.nan
            label = f"{count} noisy samples beside a precise sensor, {name}"
            yield Case(label, equations, curve, ts, ys, has_profile=count == 6)


def autocorrelated(random: np.random.Generator) -> Iterator[Case]:
    decay = {"x": "-a*x"}, _decay
    for count in (150, 30, 60, 1000):
        ts = np.linspace(0, _END, count)
        for kept in (0.7, 0, 0.3, 0.5, 0.9):
            ys = _decay(ts) + 2 * _drifting(random, kept, 1, count)
            label = f"autocorrelation {kept}, {count} samples"
            yield Case(label, *decay, ts, ys, has_profile=(count, kept) == (150, 0.7))
    ts = np.append(0, np.sort(random.uniform(0, _END, 149)))
    ys = _decay(ts) + 2 * _drifting(random, np.exp(-np.diff(ts, prepend=0) / 0.1), 1, 150)
    yield Case("autocorrelation that fades with time, 150 uneven samples", *decay, ts, ys)
    ts, errors = np.linspace(0, _END, 150), lambda kept=0.7: _drifting(random, kept, 1, 150)
    ys = _decay(ts) + 2 * errors(0.9) + 2 * errors(0)
    yield Case("autocorrelation 0.9 under as much independent noise", *decay, ts, ys)
    smoothed = np.lib.stride_tricks.sliding_window_view(_drifting(random, 0, 1, 154), 5, 2).mean(-1)
    yield Case("a moving average of five errors", *decay, ts, _decay(ts) + 4 * smoothed)
    yield Case("autocorrelation 0.7, robust", *decay, ts, _decay(ts) + 2 * errors(), "robust")
    ys = _decay(ts) * (1 + 0.05 * errors())
    yield Case("autocorrelation 0.7, relative", *decay, ts, ys, "relative")
    yield Case("autocorrelation 0.7, sigma given", *decay, ts, _decay(ts) + 2 * errors(), sigma=2)
    ts = np.linspace(0, _END, 30)
    ys = _decay(ts) + 2 * _drifting(random, 0.7, 4, 30)
    yield Case("autocorrelation 0.7, four runs of 30 samples", *decay, ts, ys)


def overdispersed(random: np.random.Generator) -> Iterator[Case]:
    ts = np.linspace(0, _END, 30)
    mean = np.broadcast_to(_decay(ts), (DRAWS, 1, 30, 1))
    draws = {
        "counts in clusters of five": 5 * random.poisson(mean / 5),
        "counts in pairs": 2 * random.poisson(mean / 2),
        "negative binomial counts of size 10": random.negative_binomial(10, 10 / (10 + mean)),
        "Poisson counts": random.poisson(mean),
    }
    for name, ys in draws.items():
        has_profile = name.endswith("five")
        yield Case(name, {"x": "-a*x"}, _decay, ts, 1.0 * ys, "poisson", has_profile=has_profile)


def measured(cases: Iterator[Case]) -> Iterator[str]:
    """A line for each case. Cases of the same shape share their compilation."""
    jobs: dict[tuple, Callable] = {}
    for case in cases:
        key = *case.equations.values(), case.noise, case.sigma
        methods = ["linear", "profile"] if case.has_profile else ["linear"]
        shares = []
        for method in methods:
            job = jobs.setdefault((*key, method), _job(case, method))
            ys = case.ys[: DRAWS if method == "linear" else PROFILE_DRAWS]
            ok, covered = rc.map_datasets(job, (np.tile(case.ts, (len(ys), 1)), ys))
            shares += [f"{name} {np.mean(x & ok):.1%}" for name, x in covered.items()]
            shares += [f"{ok.mean():.1%} ok"] * (not ok.all())
        yield f"{case.name}: {', '.join(shares)}"


def _job(case: Case, method: Any) -> Callable:
    rates = dict(list(_RATES.items())[: len(case.equations)])
    model = rc.Model.from_equations(case.equations, parameters={x: 0.8 * rates[x] for x in rates})
    (name, rate), (start, ahead) = list(rates.items())[-1], case.curve(np.array([0, _AHEAD]))[:, -1]

    def covers(draw: tuple) -> tuple:
        runs = [rc.Series(draw[0], ys, names=model.names, sigma=case.sigma) for ys in draw[1]]
        fit = rc.refine(model, runs, noise=case.noise)
        lower, upper = fit.intervals(method=method)
        holds = lambda low, truth, high: (low < truth) & (truth < high)
        covered = holds(lower.parameters[name], rate, upper.parameters[name])
        if method == "profile":
            return fit.ok, {"rate by profile": covered}
        band = fit.predict([_AHEAD])
        return fit.ok, {
            "rate": covered,
            "start": holds(lower.initial_state[0, -1], start, upper.initial_state[0, -1]),
            "forecast": holds(band.lower[0, -1], ahead, band.upper[0, -1]),
        }

    return covers


def coverage(seed: int) -> Iterator[str]:
    yield f"95 % intervals in {DRAWS} draws, and profiles in {PROFILE_DRAWS}."
    for number, cases in enumerate((sparse, autocorrelated, overdispersed)):
        yield from measured(cases(np.random.default_rng([seed, number])))
