"""Many models in one process, which must not run out of memory maps."""

import sys
import time
from collections.abc import Iterator

import numpy as np

import jaxrecon as rc
from jaxrecon._compile.room import maps_allowed, maps_in_use

from .common import in_new_process

# How many different models the process compiles.
MODELS = 300
# More samples than a first call may have and still be interpreted, so that every fit compiles.
_SAMPLES = 2100


def fit_models(count: int, seed: int) -> None:
    """Fit `count` models, and print how many were right, the most maps in use, and the seconds."""
    ts, random = np.linspace(0, 4, _SAMPLES), np.random.default_rng(seed)
    right, most, start = 0, 0, time.perf_counter()
    for power in np.linspace(1.5, 3, count):  # a number in a formula is part of the compiled code
        model = rc.Model.from_equations({"x": f"-k*x**{power}"}, parameters={"k": 0.4})
        exact = (1 + (power - 1) * 0.5 * ts) ** (1 / (1 - power))
        fit = rc.refine(model, rc.Series(ts, random.normal(exact, 0.01), names=["x"]))
        right += bool(fit.ok and abs(fit.model.parameters["k"] - 0.5) < 0.01)
        most = max(most, maps_in_use())
    print(right, most, time.perf_counter() - start)


def many_models(seed: int) -> Iterator[str]:
    if sys.platform != "linux":
        yield "only Linux counts memory maps"
        return
    code = f"from bench.models import fit_models; fit_models({MODELS}, {seed})"
    right, most, took, memory = in_new_process(code)
    yield (
        f"{MODELS} models compiled and fitted in one process: {right:.0f} right, {took:.0f} s, "
        f"at most {most:,.0f} of {maps_allowed():,} memory maps, {memory:.1f} GB"
    )
