"""`refine` beside code that an expert would write for the one model. All sides get all cores."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .expert_peers import nerve_slopes, numba_fits, optimistix_fit, quadratic_slopes

_EDITS = "x**3", "1", "x**1.5", "x*x*y", "x/(1 + x)", "sin(x)"  # in place of x*x
_FIRST = "import jax; jax.config.update('jax_enable_x64', True)\nfrom bench import experts\n"


def _pelts() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, values and the linear stage's coefficients."""
    from .common import PELTS, refine_job

    return np.asarray(PELTS.ts) - 1900, np.asarray(PELTS.ys), np.ravel(refine_job()[0].coefficients)


def jaxrecon_fit(last: str, start: np.ndarray) -> Callable:
    import jaxrecon as rc

    terms = "y", "y*y", "x", "x*y", last
    sums = [" + ".join(f"{row}{k}*({term})" for k, term in enumerate(terms)) for row in "ab"]
    names = [f"{row}{k}" for row in "ab" for k in range(5)]
    parameters = dict(zip(names, start))
    return _least_squares(rc.Model.from_equations(dict(zip("xy", sums)), parameters=parameters))


def _least_squares(model: Any) -> Callable:
    """From the first values, as the peers do."""
    import jaxrecon as rc

    options = {"noise": "equal", "fit_initial_state": False}
    return lambda ts, ys: rc.refine(model, rc.Series(ts, ys, names=["x", "y"]), **options).rms


MAKERS = {"jaxrecon": jaxrecon_fit, "optimistix": optimistix_fit}


def _timed(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def _batch(name: str, fit: Callable, peer: Callable, ts: np.ndarray, tables: np.ndarray) -> str:
    import jaxrecon as rc

    from .common import seconds

    own = lambda: rc.map_datasets(lambda ys: fit(ts, ys), tables)
    np.testing.assert_allclose(own(), peer(tables), rtol=1e-3)
    ours, theirs = (seconds(job, 7) / len(tables) for job in (own, lambda: peer(tables)))
    return f"{name}: {1e6 * ours:.0f} µs, Numba {1e6 * theirs:.0f} µs, ratio {theirs / ours:.2f}"


def _pelts_batch(seed: int, ts: np.ndarray, start: np.ndarray) -> str:
    from .common import noisy_pelts

    fit, peer = jaxrecon_fit("x*x", start), numba_fits(quadratic_slopes, start, 1)
    return _batch("a batch of pelts", fit, peer, ts, noisy_pelts(4096, seed).ys)


def _nerve_batch(seed: int) -> str:
    """Nothing was tuned on this job."""
    import jaxrecon as rc

    equations = {"x": "c*(x - x**3/3 + y)", "y": "(a - x - b*y)/c"}
    model = lambda values: rc.Model.from_equations(equations, parameters=dict(zip("abc", values)))
    ts, start = np.linspace(0, 10, 41), np.array([0.25, 0.3, 2.7])
    clean = np.asarray(model([0.2, 0.2, 3.0]).simulate([-1, 1], ts))
    tables = clean + np.random.default_rng(seed).normal(0, 0.05, (4096, *clean.shape))
    fit, peer = _least_squares(model(start)), numba_fits(nerve_slopes, start, ts[1])
    return _batch("a batch of nerves", fit, peer, ts, tables)


def _first(ts: np.ndarray, ys: np.ndarray, start: np.ndarray) -> str:
    arrays = ", ".join(f"experts.np.array({x.tolist()})" for x in (start, ts, ys))
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}

    def run(name: str) -> None:
        code = f"start, ts, ys = {arrays}\nrms = experts.MAKERS[{name!r}]('x*x', start)(ts, ys)\n"
        code += "assert abs(rms - 3.07122) < 3e-3"
        subprocess.run([sys.executable, "-c", _FIRST + code], env=settings, check=True)

    ours, theirs = np.median([[_timed(lambda: run(x)) for x in MAKERS] for _ in range(3)], 0)  # noqa: B023
    return f"a new process: {ours:.1f} s, optimistix {theirs:.1f} s, ratio {theirs / ours:.2f}"


def _edits(ts: np.ndarray, ys: np.ndarray, start: np.ndarray) -> str:
    def fit(name: str, last: str) -> float:
        return _timed(lambda: float(MAKERS[name](last, start)(ts, ys)))

    times = [[fit(name, last) for name in MAKERS] for last in ("x**2", *_EDITS)][1:]
    ours, theirs = np.median(times, 0)
    longest = max(own for own, _ in times)
    took = f"{ours:.2f} s (at most {longest:.2f}), optimistix {theirs:.1f} s"
    return f"an edit: {took}, ratio {theirs / ours:.1f}"


def beside_experts(seed: int) -> Iterator[str]:
    ts, ys, start = _pelts()
    yield _pelts_batch(seed, ts, start)
    yield _nerve_batch(seed)
    yield _first(ts, ys, start)
    yield _edits(ts, ys, start)
