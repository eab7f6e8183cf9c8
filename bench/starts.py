"""How often a fit reaches the optimum from a start that is off by up to ten times."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

import jaxrecon as rc

from .common import PELTS
from .systems import LORENZ

COUNT = 200


def lotka_volterra(y, t, a, b, c, d):
    return y[0] * (a - b * y[1]), y[1] * (d * y[0] - c)


def lorenz(y, t, s, r, b):
    return s * (y[1] - y[0]), y[0] * (r - y[2]) - y[1], y[0] * y[1] - b * y[2]


def by_scipy(field, start: np.ndarray, data: rc.Series) -> float:
    """Single shooting over the parameters and the initial state."""

    def residual(p: np.ndarray) -> np.ndarray:
        rates, y0 = tuple(p[: len(start)].tolist()), p[len(start) :]
        ys = odeint(lambda y, t: field(y.tolist(), t, *rates), y0, data.ts, rtol=1e-7, atol=1e-7)
        return np.clip(np.nan_to_num(ys - data.ys, nan=1e6), -1e6, 1e6).ravel()

    found = least_squares(
        residual, np.append(start, data.ys[0]), x_scale="jac", diff_step=1e-5, max_nfev=100
    )
    return float(np.sqrt(np.mean(found.fun**2)))


class Problem(NamedTuple):
    """A fit as a function of its starting values, and the true ones."""

    name: str
    fit: Callable[[np.ndarray], rc.Refinement]
    truth: np.ndarray


def _problem(name: str, equations: dict, truth: dict, data: rc.Series) -> Problem:
    def fit(values: np.ndarray) -> rc.Refinement:
        model = rc.Model.from_equations(equations, parameters=dict(zip(truth, values)))
        return rc.refine(model, data, noise="equal")

    return Problem(name, fit, np.array(list(truth.values())))


def _lorenz_data(seed: int) -> rc.Series:
    ts, noise = np.linspace(0, 10, 201), np.random.default_rng(seed).standard_normal((201, 3))
    return rc.Series(ts, LORENZ.solve(LORENZ.starts[0], ts) + 0.4 * noise)


def problems(seed: int) -> Iterator[Problem]:
    equations = {"hare": "a*hare - b*hare*lynx", "lynx": "d*hare*lynx - c*lynx"}
    truth = {"a": 0.48, "b": 0.025, "c": 0.93, "d": 0.028}
    yield _problem("hare and lynx", equations, truth, PELTS)
    equations = {"y0": "s*(y1 - y0)", "y1": "y0*(r - y2) - y1", "y2": "y0*y1 - b*y2"}
    yield _problem("Lorenz", equations, {"s": 10, "r": 28, "b": 8 / 3}, _lorenz_data(seed))


def random_starts(seed: int) -> Iterator[str]:
    peers = (lotka_volterra, PELTS), (lorenz, _lorenz_data(seed))
    for (name, fit, truth), (field, data) in zip(problems(seed), peers):
        starts = truth * 10 ** np.random.default_rng(seed).uniform(-1, 1, (COUNT, len(truth)))
        fits = rc.map_datasets(fit, np.vstack([truth, starts]))
        peer = np.array([by_scipy(field, start, data) for start in starts])
        optimum = 1.001 * min(fits.rms[0], peer.min())
        reached = np.mean(fits.ok[1:] & (fits.rms[1:] < optimum))
        yield f"{name}: jaxrecon {reached:.0%}, SciPy {np.mean(peer < optimum):.0%} of {COUNT}"
