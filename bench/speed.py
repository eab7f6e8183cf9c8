"""Throughput on noisy copies of the hare and lynx table. The peers use one core."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import jaxrecon as rc

from . import peers
from .common import linear_job, noisy_pelts, refine_job, seconds


def stages(seed: int) -> Iterator[str]:
    start, job = refine_job()
    guess, batch = np.ravel(start.coefficients), noisy_pelts(1024, seed)
    others = {
        "CasADi + CVODES": peers.casadi_refine(guess, batch.ts[0]),
        "SciPy": peers.scipy_refine(guess),
    }
    cases = [
        (
            "linear",
            linear_job,
            noisy_pelts(20_000, seed, True),
            {"NumPy": peers.numpy_linear()},
            1000,
        ),
        ("refine", job, batch, others, 8),
    ]
    for name, job, batch, others, count in cases:
        own = seconds(lambda: rc.map_datasets(job, batch), 7) / len(batch.ys)  # noqa: B023
        answers, pairs = rc.map_datasets(job, batch)[:count], list(zip(batch.ts, batch.ys[:count]))
        yield f"{name}: {1e6 * own:.1f} µs a dataset"
        for label, peer in others.items():
            np.testing.assert_allclose(
                answers, [peer(*pair) for pair in pairs], rtol=1e-4, atol=1e-9
            )
            cost = seconds(lambda: [peer(*pair) for pair in pairs], 2) / count  # noqa: B023
            yield f"  {label}: {1e6 * cost:,.0f} µs, ratio {cost / own:.0f}, answers agree"


def _spoilt(batch: rc.Series, every: int, seed: int) -> Iterator[tuple[str, rc.Series]]:
    """Yield the batch with one dataset in so many beyond the model, in each of several ways."""
    own = batch.ys[::every]
    kinds = {
        "white noise": np.random.default_rng(seed).uniform(1, 80, own.shape),
        "white noise around zero": np.random.default_rng(seed).normal(0, 30, own.shape),
        "a thousand times too large": 1e3 * own,
        "wrong sign": -own,
        "explosive growth": own * np.exp(batch.ts[0])[:, None],
        "not a number": np.nan * own,
    }
    for kind, tables in kinds.items():
        ys = batch.ys.copy()
        ys[::every] = tables
        yield kind, eqx.tree_at(lambda data: data.ys, batch, ys)


def _slowdowns(run: Callable, batch: rc.Series, every: int, seed: int) -> Iterator[str]:
    clean = seconds(lambda: run(batch), 7)
    yield f"{len(batch.ys):,} fits take {1e3 * clean:.0f} ms, and with one in {every} spoilt by"
    for kind, spoilt in _spoilt(batch, every, seed):
        yield f"  {kind}: {seconds(lambda own=spoilt: run(own)) / clean:.2f}x"


def hopeless(seed: int) -> Iterator[str]:
    run = functools.partial(rc.map_datasets, refine_job()[1])
    return _slowdowns(run, noisy_pelts(2000, seed), 100, seed)


def hopeless_under_vmap(seed: int) -> Iterator[str]:
    return _slowdowns(jax.jit(jax.vmap(refine_job()[1])), noisy_pelts(20, seed), 20, seed)


def throughput(seed: int) -> Iterator[str]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, job, largest in (("linear stage", linear_job, 9), ("refine", refine_job()[1], 6)):
        sizes = 4 ** np.arange(largest + 1)
        batches = (noisy_pelts(size, seed) for size in sizes)
        rates = [len(b.ys) / seconds(lambda: rc.map_datasets(job, b)) for b in batches]  # noqa: B023
        axes.loglog(sizes, rates, "o-", label=name)
        yield f"{name}: " + ", ".join(f"{size}: {rate:,.0f}/s" for size, rate in zip(sizes, rates))
    axes.set(xlabel="datasets in the batch", ylabel="datasets per second")
    axes.set_title(f"jax {jax.__version__}, {jax.default_backend().upper()}", fontsize=10)
    axes.grid(alpha=0.3)
    axes.legend()
    path = Path("throughput.png")
    figure.savefig(path, dpi=110)
    yield f"saved {path}"
