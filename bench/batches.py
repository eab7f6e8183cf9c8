"""Discovery on many datasets in one compiled call, beside a loop over PySINDy."""

import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import jaxrecon as rc

from .common import in_new_process, seconds
from .further_systems import POLYNOMIALS
from .recovery import pysindy_supports, support
from .systems import SYSTEMS, System

NAMES = "x", "y"
CUBIC = rc.Polynomial(3)
BY_PEER = 100  # datasets


class Mixture(NamedTuple):
    """Noise draws of several systems in turn, each with two runs."""

    ts: np.ndarray
    ys: np.ndarray
    truths: list[set]  # one for each system

    @classmethod
    def of(
        cls,
        systems: Sequence[System],
        count: int,
        seed: int,
        samples: int = 50,
        noise: float = 0.02,
    ) -> "Mixture":
        truths = {x.name: support(x.symbolic()) for x in systems if len(x.equations) == 2}
        truths = {name: x for name, x in truths.items() if max(sum(k) for _, k in x) <= 3}
        systems = [x for x in systems if x.name in truths]
        ts = np.array([np.linspace(0, x.duration, samples) for x in systems])
        clean = np.array([[x.solve(y0, own) for y0 in x.starts[:2]] for x, own in zip(systems, ts)])
        kinds = np.arange(count) % len(systems)
        ys = np.random.default_rng(seed).standard_normal((count, *clean.shape[1:]))
        ys = clean[kinds] + noise * clean.std(2, keepdims=True)[kinds] * ys
        return cls(ts[kinds], ys, list(truths.values()))

    def runs(self, index: int) -> list[rc.Series]:
        return [rc.Series(self.ts[index], ys, names=NAMES) for ys in self.ys[index]]

    def share_right(self, supports: Sequence[set]) -> float:
        return np.mean([x == self.truths[k % len(self.truths)] for k, x in enumerate(supports)])

    def share_found(self, coefficients: np.ndarray) -> float:
        terms = rc.reconstruct(self.runs(0), CUBIC).model.terms
        powers = [min(support({"x": term, "y": "0"}))[1] for term in terms]
        read = lambda table: {(row, powers[k]) for row, k in np.argwhere(abs(table) > 0)}
        return self.share_right(list(map(read, coefficients)))


def discovery_job(pair: tuple) -> Any:
    ts, tables = pair
    return rc.discover([rc.Series(ts, ys, names=NAMES) for ys in tables], CUBIC).model.coefficients


def beside_pysindy(seed: int) -> Iterator[str]:
    import pysindy as ps

    for label, systems in (("tuned on", SYSTEMS), ("held out", POLYNOMIALS)):
        mixture = Mixture.of(systems, 1024, seed)
        job = lambda own=mixture: rc.map_datasets(discovery_job, own[:2])
        start = time.perf_counter()
        share, first = mixture.share_found(job()), time.perf_counter() - start
        own = seconds(job, 2) / len(mixture.ys)
        start = time.perf_counter()
        for ts, ys in zip(mixture.ts[:BY_PEER], mixture.ys):
            ps.SINDy(feature_library=ps.PolynomialLibrary(3)).fit(list(ys), t=[ts] * 2)
        peer = (time.perf_counter() - start) / BY_PEER
        found = [next(pysindy_supports(mixture.runs(k))) for k in range(BY_PEER)]
        yield f"{label}, {len(mixture.truths)} systems: {share:.1%} right, first call {first:.0f} s"
        yield f"  {1e3 * own:.1f} ms a dataset, which is {own / peer:.2f} times PySINDy's time"
        yield f"  PySINDy: {mixture.share_right(found):.0%} right, in {1e3 * peer:.1f} ms"


def beside_the_search(seed: int) -> Iterator[str]:
    """How often the search over masks, and that outside a trace, are right on scarce data."""
    mixture = Mixture.of(POLYNOMIALS, 42, seed, 25, 0.05)
    traced = rc.map_datasets(discovery_job, mixture[:2])
    eager = [rc.discover(mixture.runs(k), CUBIC).model.coefficients for k in range(len(traced))]
    same = np.mean([np.array_equal(a != 0, b != 0) for a, b in zip(traced, eager)])
    shares = mixture.share_found(traced), mixture.share_found(np.array(eager))
    yield "traced {:.0%}, outside a trace {:.0%}".format(*shares) + f", the same terms {same:.0%}"


def run_many(seed: int) -> None:
    mixture = Mixture.of(POLYNOMIALS, 100_000, seed)
    for count in (1, 10_000, 100_000):
        start = time.perf_counter()
        rc.map_datasets(discovery_job, (mixture.ts[:count], mixture.ys[:count]))
        print(time.perf_counter() - start)


def many(seed: int) -> Iterator[str]:
    _, few, all_, memory = in_new_process(f"from bench.batches import run_many; run_many({seed})")
    yield f"10,000 datasets in {few:.0f} s, and 100,000 in {all_:.0f} s and {memory:.1f} GB"
