"""Speed and accuracy on whatever device JAX finds, beside the CPU and diffrax with optimistix."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxrecon as rc
from jaxrecon._compile.devices import on_host

from . import peers
from .batches import Mixture, discovery_job
from .common import PELTS, linear_job, refine_job, seconds
from .expert_peers import optimistix_fit
from .further_systems import POLYNOMIALS
from .scale import oscillators

CHECKED = 8  # datasets, against NumPy and SciPy
TIMES = np.asarray(PELTS.ts, float) - 1900
SHAPES = (2, 21, 1), (2, 5000, 1), (2, 50, 1000), (40, 200, 1)  # components, samples and runs


def _sizes() -> tuple[int, ...]:
    return (256, 2048, 16_384) if jax.default_backend() == "cpu" else (4096, 65_536, 1_048_576)


def _rates(run: Callable[[np.ndarray], Any], tables: np.ndarray, sizes: tuple[int, ...]) -> str:
    rate = lambda size: size / seconds(lambda: run(tables[:size]), 1)
    return ", ".join(f"{rate(size):,.0f} of {size:,}" for size in sizes)


def _own(name: str, job: Callable, exact: Callable, tables: np.ndarray) -> Iterator[str]:
    run = lambda part: rc.map_datasets(lambda ys: job(rc.Series(TIMES, ys)), part)
    with jax.default_device(jax.devices()[0]):
        rates, found = _rates(run, tables, _sizes()), run(tables[: _sizes()[1]])
    expected = np.array([exact(TIMES, ys) for ys in tables[:CHECKED]])
    error = np.abs(found[:CHECKED] - expected).max() / np.abs(expected).max()
    lost = np.isnan(found).reshape(len(found), -1).any(1).sum()
    yield f"{name}, datasets a second: {rates}; {lost} lost, error {error:.0e}"
    if jax.default_backend() != "cpu":
        with on_host():
            rates = _rates(run, tables, _sizes()[:2])
        yield f"  the same on the CPU: {rates}"


def _batches(seed: int, is_double: bool) -> list[str]:
    shape = max(_sizes()), *PELTS.ys.shape
    tables = np.asarray(PELTS.ys) * np.random.default_rng(seed).lognormal(0, 0.03, shape)
    with jax.enable_x64(is_double):
        start, fit = refine_job()
        guess = np.ravel(start.coefficients).astype(float)
        peer = jax.jit(jax.vmap(optimistix_fit("x*x", guess), (None, 0)))
        rates = _rates(lambda part: peer(TIMES, part), tables, _sizes()[:2])
        return [
            *_own("the linear stage", linear_job, peers.numpy_linear(), tables),
            *_own("refine", fit, peers.scipy_refine(guess), tables),
            f"  diffrax and optimistix under vmap: {rates}",
        ]


def batches(seed: int) -> Iterator[str]:
    yield from _batches(seed, True)


def batches_in_float32(seed: int) -> Iterator[str]:
    yield from _batches(seed, False)


def discoveries(seed: int) -> Iterator[str]:
    sizes = (256, 4096) if jax.default_backend() == "cpu" else (4096, 65_536)
    mixture = Mixture.of(POLYNOMIALS, max(sizes), seed)
    run = lambda places: rc.map_datasets(discovery_job, (mixture.ts[places], mixture.ys[places]))
    with jax.default_device(jax.devices()[0]):
        rates, found = _rates(run, np.arange(max(sizes)), sizes), run(np.arange(sizes[0]))
    yield f"discover, datasets a second: {rates}; {mixture.share_found(found):.1%} right"
    if jax.default_backend() != "cpu":
        with on_host():
            yield f"  the same on the CPU: {_rates(run, np.arange(sizes[0]), sizes[:1])}"


def single_fits(seed: int) -> Iterator[str]:
    for shape in SHAPES:
        model, data = oscillators(*shape, seed)
        label = "refine on {} components, {} samples and {} runs".format(*shape)
        for device in dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]]):
            with jax.default_device(device):
                fit = lambda: rc.refine(model, data)  # noqa: B023
                took, status = seconds(fit, 1), fit().status.name
            yield f"{label}, on the {device.platform.upper()}: {took:.3f} s, {status}"
