"""Throughput and accuracy on whatever device JAX finds, in both precisions. It needs no peer."""

from collections.abc import Iterator

import jax
import numpy as np

import jaxrecon as rc

from . import peers
from .common import linear_job, noisy_pelts, refine_job, seconds
from .scale import oscillators

_CHECKED = 8  # datasets, against NumPy and SciPy


def _batches(seed: int) -> Iterator[str]:
    start, fit = refine_job()
    guess, count = np.ravel(start.coefficients).astype(float), 2048
    count *= 1 if jax.default_backend() == "cpu" else 16
    cases = {
        "linear stage": (linear_job, peers.numpy_linear(), 16 * count),
        "refine": (fit, peers.scipy_refine(guess), count),
    }
    for name, (job, peer, size) in cases.items():
        batch = noisy_pelts(size, seed)
        rate = size / seconds(lambda: rc.map_datasets(job, batch))  # noqa: B023
        pairs = zip(batch.ts.astype(float), batch.ys[:_CHECKED].astype(float))
        expected, found = np.array([peer(*pair) for pair in pairs]), rc.map_datasets(job, batch)
        error = np.abs(found[:_CHECKED] - expected).max() / np.abs(expected).max()
        lost = np.isnan(found).reshape(size, -1).any(1).sum()
        yield f"{name}: {rate:,.0f} datasets a second, {lost} of {size} lost, error {error:.0e}"


def _long_series(seed: int) -> Iterator[str]:
    model, data = oscillators(2, 20_000, 1, seed)
    jobs = {
        "reconstruct": lambda: rc.reconstruct(data, rc.Polynomial(1, constant=False)),
        "refine": lambda: rc.refine(model, data),
    }
    for name, job in jobs.items():
        took, fit = seconds(job), job()
        error = abs(fit.model(0, [0, 1])[0] - 1)
        yield f"{name} on 20,000 samples: {took:.3f} s, {fit.status.name}, rate off by {error:.0e}"


def report(seed: int) -> Iterator[str]:
    for is_double in (True, False):
        yield "float64" if is_double else "float32"
        with jax.enable_x64(is_double):
            lines = [*_batches(seed), *_long_series(seed)]
        yield from (f"  {line}" for line in lines)
