"""Throughput on noisy copies of the hare and lynx table. The peers use one core."""

from collections.abc import Iterator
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


def hopeless(seed: int) -> Iterator[str]:
    """The cost of a batch in which one dataset in a hundred is beyond the model."""
    _, job = refine_job()
    batch, random = noisy_pelts(2000, seed), np.random.default_rng(seed)
    clean = seconds(lambda: rc.map_datasets(job, batch), 7)
    kinds = {
        "white noise": random.uniform(1, 80, (20, 21, 2)),
        "a thousand times too large": 1e3 * batch.ys[:20],
        "wrong sign": -batch.ys[:20],
        "explosive growth": batch.ys[:20] * np.exp(batch.ts[0])[:, None],
        "not a number": np.nan * batch.ys[:20],
    }
    for kind, tables in kinds.items():
        ys = batch.ys.copy()
        ys[::100] = tables
        spoilt = eqx.tree_at(lambda data: data.ys, batch, ys)
        yield f"{kind}: {seconds(lambda: rc.map_datasets(job, spoilt), 7) / clean:.2f}x"  # noqa: B023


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
