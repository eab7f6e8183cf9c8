"""Outliers, process noise and random walks: what `discover` finds, and whether intervals cover."""

import time
from collections.abc import Callable, Iterator

import numpy as np
import sympy

import jaxrecon as rc

from .laws import Case
from .recovery import has_terms_of, measure
from .systems import SYSTEMS, System

DRAWS, WALKS = 1000, 12
_SUBSTEPS = 20
_DISTURBED = ("Lotka-Volterra", "van der Pol", "FitzHugh-Nagumo", "Hopf", "Rayleigh", "Sel'kov")


def coverage(seed: int) -> Iterator[str]:
    yield f"95 % intervals on {DRAWS} runs of 150 samples; a forecast is five samples ahead."
    random = np.random.default_rng(seed)
    cases = {
        "damped spring": ({"x": "y", "y": "-a*x - b*y"}, {"a": 4.0, "b": 0.6}, [1, 0], [0.15, 0.4]),
        "van der Pol": (
            {"x": "y", "y": "b*(1 - x**2)*y - a*x"},
            {"a": 1.0, "b": 1.0},
            [2, 0],
            [0.1, 0.1],
        ),
    }
    for name, (equations, truth, start, diffusion) in cases.items():
        ts, sides = 0.3 * np.arange(155), [sympy.sympify(x).subs(truth) for x in equations.values()]
        starts = np.tile(np.array(start, float), (DRAWS, 1))
        paths = _paths(
            sympy.lambdify(sympy.symbols("x y"), sides), starts, ts, np.array(diffusion), random
        )
        model = rc.Model.from_equations(equations, parameters={k: 2 * x for k, x in truth.items()})
        draws = paths[:, :150] + 0.1 * random.standard_normal((DRAWS, 150, 2)), paths[:, -1]
        for is_allowed_for in (True, False):

            def covers(
                draw: tuple,
                model=model,
                truth=truth,
                ts=ts,
                is_allowed_for=is_allowed_for,
                diffusion=diffusion,
            ) -> tuple:
                ys, future = draw
                fit = rc.refine(
                    model, rc.Series(ts[:150], ys, names=["x", "y"]), process_noise=is_allowed_for
                )
                (lower, upper), band = fit.intervals(), fit.predict(ts[-1:])
                inside = [
                    (lower.parameters[k] < x) & (x < upper.parameters[k]) for k, x in truth.items()
                ]
                inside += list(((band.lower < future[None]) & (future[None] < band.upper))[0])
                if is_allowed_for:
                    sizes = np.array(diffusion)
                    inside += list((lower.process_noise <= sizes) & (sizes <= upper.process_noise))
                return fit.ok, inside

            ok, covered = rc.map_datasets(
                covers, tuple(x[: DRAWS if is_allowed_for else 100] for x in draws)
            )
            labels = *truth, "forecast of x", "of y", "process noise in x", "in y"
            shares = ", ".join(f"{k} {np.mean(x & ok):.1%}" for k, x in zip(labels, covered))
            label = name if is_allowed_for else "  the first 100, with the process noise ignored"
            yield f"{label}: {shares}; {ok.mean():.1%} ok"


def cases(seed: int) -> tuple[list[Case], list[Case], list[Case]]:
    """Return those with outliers, those with process noise, and the random walks."""
    randoms = (np.random.default_rng([seed, k]) for k in range(1000))
    cycles = [x for x in SYSTEMS if x.name in _DISTURBED]
    return (
        [(x.name, _with_outliers(x, next(randoms)), has_terms_of(x)) for x in SYSTEMS],
        [(x.name, _disturbed(x, next(randoms)), has_terms_of(x)) for x in cycles],
        [(f"walk {k}", _walk(k, next(randoms)), lambda found: not found.ok) for k in range(WALKS)],
    )


def summary(label: str, cases: list[Case], find: Callable) -> Iterator[str]:
    missed, times = [], []
    for name, runs, is_right in cases:
        start = time.perf_counter()
        found = find(runs)
        times.append(time.perf_counter() - start)
        missed += [] if is_right(found) else [name]
    right = len(cases) - len(missed)
    yield f"{label}: {right} of {len(cases)}, in a median of {np.median(times):.1f} s"
    yield f"  missed: {', '.join(missed) or 'none'}"


def _paths(
    field: Callable,
    starts: np.ndarray,
    ts: np.ndarray,
    diffusion: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """Paths `(starts, ts, components)` by Heun's method, in many steps between samples."""
    step, path = ts[1] / _SUBSTEPS, [starts]
    slope = lambda y: np.stack(np.broadcast_arrays(*field(*y.T)), -1)
    for _ in range(_SUBSTEPS * (len(ts) - 1)):
        y, push = path[-1], diffusion * step**0.5 * random.standard_normal(starts.shape)
        path.append(y + step / 2 * (slope(y) + slope(y + step * slope(y) + push)) + push)
    return np.stack(path[::_SUBSTEPS], 1)


def _with_outliers(system: System, random: np.random.Generator) -> list[rc.Series]:
    def spoilt(run: rc.Series) -> rc.Series:
        slips = random.uniform(0.5, 2, run.ys.shape) * random.choice([-1, 1], run.ys.shape)
        ys = run.ys + (random.random(run.ys.shape) < 0.05) * slips * run.ys.std(0)
        return rc.Series(run.ts, ys, names=run.names)

    return [spoilt(run) for run in measure(system, "sparse", random)]


def _disturbed(system: System, random: np.random.Generator) -> list[rc.Series]:
    """Over a tenth of the run, process noise adds a tenth of each component's deviation."""
    ts, names = np.linspace(0, 3 * system.duration, 400), list(system.equations)
    sizes = system.solve(system.starts[0], ts).std(0)
    field = sympy.lambdify(sympy.symbols(names), list(system.symbolic().values()))
    start, diffusion = np.array(system.starts[:1], float), 0.1 * sizes * np.sqrt(10 / ts[-1])
    path = _paths(field, start, ts, diffusion, random)[0]
    return [rc.Series(ts, path + 0.05 * sizes * random.standard_normal(path.shape), names=names)]


def _walk(number: int, random: np.random.Generator) -> list[rc.Series]:
    shape = (25, 80, 300)[number % 3], 1 + number % 2
    ys = 5 + random.standard_normal(shape).cumsum(0) + 0.5 * random.standard_normal(shape)
    return [rc.Series(np.arange(len(ys)), ys)]
