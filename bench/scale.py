"""Start-up, and growth with the size of the problem. Each figure comes from a new process."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxrecon as rc

from .common import PELTS, in_new_process, seconds

_FIRST_CALL = """
data = rc.datasets.hare_lynx()
model = rc.Model.from_equations(
    {"hare": "a*hare - b*hare*lynx", "lynx": "d*hare*lynx - c*lynx"},
    parameters={"a": 0.5, "b": 0.02, "c": 1.0, "d": 0.02},
)
start = time.perf_counter()
assert CALL.status.name
print(time.perf_counter() - start)
"""
_MILLION = """
from bench.common import linear_job, noisy_pelts
batch = noisy_pelts(1_000_000, SEED, True)
start = time.perf_counter()
assert rc.map_datasets(linear_job, batch).shape == (1_000_000, 2, 9)
print(time.perf_counter() - start)
"""


def startup(seed: int) -> Iterator[str]:
    for call in (
        "reconstruct(data, rc.Polynomial(2))",
        "verify(model, data)",
        "refine(model, data)",
        "discover(data)",
    ):
        took, _ = in_new_process(_FIRST_CALL.replace("CALL", f"rc.{call}"))
        yield f"first {call.split('(')[0]}: {took:.1f} s"
    with tempfile.TemporaryDirectory() as folder:
        table = np.column_stack([PELTS.ts, PELTS.ys])
        np.savetxt(
            Path(folder, "pelts.csv"), table, delimiter=",", header="year,hare,lynx", comments=""
        )
        for label, words, cache in (
            ("jaxrecon demo, from cold", ["demo"], "a"),
            ("jaxrecon discover, from cold", ["discover", "pelts.csv"], "b"),
            ("jaxrecon discover, repeated", ["discover", "pelts.csv"], "b"),
        ):
            settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, cache))}
            start = time.perf_counter()
            command = [sys.executable, "-m", "jaxrecon", *words]
            subprocess.run(command, cwd=folder, env=settings, check=True, capture_output=True)
            yield f"{label}: {time.perf_counter() - start:.1f} s"


def million(seed: int) -> Iterator[str]:
    took, memory = in_new_process(_MILLION.replace("SEED", str(seed)))
    yield f"a million datasets, linear stage: {took:.1f} s with compiling, {memory:.2f} GB"


def oscillators(size: int, samples: int, runs: int, seed: int) -> tuple[rc.Model, list[rc.Series]]:
    """Pairs of components that rotate at their own rates, and a model that is slightly off."""
    random = np.random.default_rng(seed)
    ts = np.linspace(0, min(samples / 10, 200), samples)
    rates = np.linspace(1, 2, size // 2)
    equations = {f"y{k}": f"{'-' * (k % 2)}w{k // 2}*y{k ^ 1}" for k in range(size)}
    model = rc.Model.from_equations(
        equations, parameters={f"w{k}": 1.001 * w for k, w in enumerate(rates)}
    )
    data = []
    for _ in range(runs):
        angles = np.outer(ts, rates) + random.uniform(0, 6, len(rates))
        ys = np.stack([np.sin(angles), np.cos(angles)], -1).reshape(samples, size)
        data.append(rc.Series(ts, ys + 0.02 * random.standard_normal(ys.shape)))
    return model, data


def measure(stage: str, size: int, samples: int, runs: int, seed: int) -> None:
    model, data = oscillators(size, samples, runs, seed)
    jobs = {
        "reconstruct": lambda: rc.reconstruct(data, rc.Polynomial(1)),
        "verify": lambda: rc.verify(model, data),
        "refine": lambda: rc.refine(model, data),
        "discover": lambda: rc.discover(data, rc.Polynomial(3 if size == 2 else 1)),
    }
    results = []
    print(seconds(lambda: results.append(bool(jobs[stage]().ok)), 1), int(all(results)))


def long_inputs(seed: int) -> Iterator[str]:
    model = rc.Model.from_equations({"x": "u - x"})

    def times(samples: int) -> list[float]:
        ts = np.linspace(0, samples / 100, samples)
        inputs = {"u": (ts, np.random.default_rng(seed).standard_normal(samples), "hold")}
        simulate = lambda: model.simulate([0.0], ts, inputs=inputs)
        data = rc.Series(ts, simulate(), names=model.names, inputs=inputs)
        return [seconds(simulate), seconds(lambda: rc.verify(model, data))]

    for stage, before, after in zip(("simulate", "verify"), times(20_000), times(200_000)):
        took = f"{before:.3g} to {after:.3g} s ({after / before:.1f}x)"
        yield f"{stage}, with an input of 20,000 to 200,000 samples: {took}"


def growth(seed: int) -> Iterator[str]:
    yield from long_inputs(seed)
    for stage in ("reconstruct", "verify", "refine", "discover"):
        yield f"{stage}: components, samples, runs"
        most = 10_000 if stage == "discover" else 100_000  # beyond it, over the limit of memory
        for small, large in (
            ((2, 10_000, 1), (2, 100_000, 1)),
            ((2, 20, 200), (2, 20, 2000)),
            ((20, most // 10, 1), (20, most, 1)),
        ):
            code = "from bench.scale import measure; measure({!r}, *{}, {})"
            before, after = (in_new_process(code.format(stage, x, seed)) for x in (small, large))
            yield (
                f"  {small} to {large}: {before[0]:.3g} to {after[0]:.3g} s "
                f"({after[0] / before[0]:.1f}x), {before[2]:.1f} to {after[2]:.1f} GB, "
                f"ok {bool(before[1] and after[1])}"
            )
