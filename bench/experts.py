"""`refine` beside code that an expert would write for the one model. All sides get all cores."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np

from .expert_peers import numba_fits, optimistix_fit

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
    model = rc.Model.from_equations(dict(zip("xy", sums)), parameters=dict(zip(names, start)))
    options = {"noise": "equal", "fit_initial_state": False}
    return lambda ts, ys: rc.refine(model, rc.Series(ts, ys, names=["x", "y"]), **options).rms


MAKERS = {"jaxrecon": jaxrecon_fit, "optimistix": optimistix_fit}


def _timed(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def _batch(seed: int, start: np.ndarray) -> str:
    import jaxrecon as rc

    from .common import noisy_pelts, seconds

    data, fit, peer = noisy_pelts(4096, seed), jaxrecon_fit("x*x", start), numba_fits(start)
    own = lambda: rc.map_datasets(lambda one: fit(one.ts, one.ys), data)
    np.testing.assert_allclose(own(), peer(data.ys), rtol=1e-3)
    ours, theirs = (seconds(job, 7) / 4096 for job in (own, lambda: peer(data.ys)))
    return f"batch: {1e6 * ours:.0f} µs, Numba {1e6 * theirs:.0f} µs, ratio {theirs / ours:.2f}"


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
    yield _batch(seed, start)
    yield _first(ts, ys, start)
    yield _edits(ts, ys, start)
