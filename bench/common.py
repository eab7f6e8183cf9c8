"""Timing, and the paper's two jobs."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxrecon as rc

PELTS = rc.datasets.hare_lynx()


def seconds(job: Callable[[], Any], repeats: int = 3) -> float:
    """The median of several calls, after one that compiles; that one alone if it is long."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(job())
        times.append(time.perf_counter() - start)
        if times[0] > 100:
            return times[0]
    return float(np.median(times[1:]))


def in_new_process(code: str) -> list[float]:
    """The numbers that `code` prints, and then its peak memory in GB."""
    opening = "import time, jax; jax.config.update('jax_enable_x64', True)\nimport jaxrecon as rc\n"
    peak = "open('/proc/self/status').read().split('VmHWM:')[1].split()[0]"
    closing = f"\nprint(1024e-9 * int({peak}))"
    if sys.platform != "linux":
        closing = "\nprint('nan')"
    done = subprocess.run(
        [sys.executable, "-c", opening + code + closing],
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return [float(word) for word in done.stdout.split()]


def noisy_pelts(count: int, seed: int, own_times: bool = False) -> rc.Series:
    random = np.random.default_rng(seed)
    ts = np.tile(PELTS.ts - 1900, (count, 1))
    if own_times:
        ts[:, 1:-1] += random.uniform(-0.2, 0.2, (count, 19))
    ys = PELTS.ys * random.lognormal(0, 0.03, (count, 21, 2))
    return jax.tree.map(np.asarray, jax.vmap(rc.Series)(ts, ys))


def linear(data: rc.Series, degree: int = 3) -> rc.Model:
    return rc.reconstruct(
        data, rc.Polynomial(degree, constant=False), smoother=rc.Chebyshev()
    ).model


def linear_job(data: rc.Series) -> Any:
    return linear(data).coefficients


def refine_job() -> tuple[rc.Model, Callable[[rc.Series], Any]]:
    start = linear(rc.Series(PELTS.ts, PELTS.ys), 2)
    return start, lambda data: rc.refine(start, data, noise="equal", fit_initial_state=False).rms
