"""How often exactly the true terms come back, beside PySINDy on the same data."""

import itertools
import time
from collections.abc import Callable, Iterator

import numpy as np
import sympy
from scipy.integrate import solve_ivp

import jaxrecon as rc

from .common import in_new_process
from .further_systems import POLYNOMIALS
from .systems import SYSTEMS, System

# Samples per run and component, noise as a share of each component's standard deviation.
SUITES = {"sparse": (50, 0.02), "scarce": (25, 0.05), "dense": (200, 0.05), "own times": (50, 0.02)}


def support(equations: dict) -> set[tuple]:
    """(equation, multi-index) of each term. There is none unless all are polynomials."""
    variables = [sympy.Symbol(name) for name in equations]
    if not all(
        side.is_polynomial(*variables) and side.free_symbols <= {*variables}
        for side in map(sympy.sympify, equations.values())
    ):
        return set()
    polynomials = (sympy.Poly(side, *variables) for side in equations.values())
    return {
        (row, index) for row, p in enumerate(polynomials) for index, value in p.terms() if value
    }


def has_terms_of(system: System) -> Callable[[rc.Discovery], bool]:
    return lambda found: support(found.model.to_sympy()) == support(system.symbolic())


def measure(system: System, suite: str, random: np.random.Generator) -> list[rc.Series]:
    (samples, noise), runs, names = SUITES[suite], [], list(system.equations)
    for start in system.starts:
        components = {}
        for column, name in enumerate(names):
            ts = np.linspace(0, system.duration, samples)
            if suite == "own times":
                ts = np.abs(ts + ts[1] * random.uniform(-0.49, 0.49, samples))
            ys = system.solve(start, ts)[:, column]
            components[name] = ts, ys + noise * ys.std() * random.standard_normal(samples)
        table = np.column_stack([ys for _, ys in components.values()])
        own_times = suite == "own times"
        runs.append(
            rc.Series.from_components(components)
            if own_times
            else rc.Series(ts, table, names=names)
        )
    return runs


def pysindy_supports(runs: list[rc.Series]) -> Iterator[set[tuple]]:
    """First with its defaults, then with 156 other settings."""
    import pysindy as ps

    ts, ys = [run.ts for run in runs], [run.ys for run in runs]
    library = ps.PolynomialLibrary(3).fit(ys[0])
    read = lambda table: {(row, tuple(library.powers_[k])) for row, k in np.argwhere(table)}
    yield read(ps.SINDy(feature_library=library).fit(ys, t=ts).coefficients())
    smoothers = ps.FiniteDifference(order=4), ps.SmoothedFiniteDifference()
    for smoother in (*smoothers, ps.SmoothedFiniteDifference(smoother_kws={"window_length": 7})):
        slopes, values = zip(
            *((np.array(smoother(y, t=t)), smoother.smoothed_x_) for t, y in zip(ts, ys))
        )
        gram, slopes = np.array(library.transform(np.vstack(values))), np.vstack(slopes)
        # Also in units of the data's size, which is more than a user would think of.
        scaled = gram / np.abs(gram).max(0), slopes / np.abs(slopes).max(0)
        for problem, threshold in itertools.product(
            [(gram, slopes), scaled], np.geomspace(1e-4, 3, 26)
        ):
            yield read(ps.STLSQ(threshold=threshold, alpha=1e-6).fit(*problem).coef_)


def exact_terms(seed: int) -> Iterator[str]:
    return _exact_terms(SYSTEMS, list(SUITES), seed)


def held_out(seed: int) -> Iterator[str]:
    """Of the systems for ablations, those that PySINDy's ansatz holds."""
    is_cubic = lambda system: max(sum(index) for _, index in support(system.symbolic())) <= 3
    return _exact_terms(list(filter(is_cubic, POLYNOMIALS)), ["sparse", "scarce"], seed)


def _exact_terms(systems: list[System], suites: list[str], seed: int) -> Iterator[str]:
    yield f"{len(systems)} systems, two runs each. Only PySINDy is given an ansatz, the cubic."
    for suite in suites:
        hits, times, missed = [], [], []
        for number, system in enumerate(systems):
            runs = measure(system, suite, np.random.default_rng([seed, number]))
            start, truth = time.perf_counter(), support(system.symbolic())
            found = support(rc.discover(runs).model.to_sympy()) == truth
            times.append(time.perf_counter() - start)
            peer = [False] if suite == "own times" else [x == truth for x in pysindy_supports(runs)]
            hits.append([found, peer[0], any(peer)])
            missed += [] if found else [system.name]
        own, default, tuned = np.mean(hits, 0)
        peer = (
            "cannot"
            if suite == "own times"
            else f"{default:.0%}, or {tuned:.0%} tuned on the truth"
        )
        yield f"{suite}: jaxrecon {own:.0%} in a median of {np.median(times):.1f} s; PySINDy {peer}"
        yield f"  missed: {', '.join(missed) or 'none'}"


def run_lorenz96(seed: int, size: int) -> None:
    random, ts = np.random.default_rng(seed), np.linspace(5, 15, 500)
    field = lambda t, y: (np.roll(y, -1) - np.roll(y, 2)) * np.roll(y, 1) - y + 8
    ys = solve_ivp(field, (0, 15), 8 + random.standard_normal(size), "DOP853", ts, rtol=1e-10).y.T
    data = rc.Series(ts, ys + 0.02 * ys.std(0) * random.standard_normal(ys.shape))
    start = time.perf_counter()
    found = rc.discover(data, rc.Polynomial(2))
    truth = dict(zip(data.names, field(0, np.array(sympy.symbols(data.names)))))
    print(
        len(support(found.model.to_sympy()) ^ support(truth)),
        int(found.ok),
        time.perf_counter() - start,
    )


def lorenz96(seed: int) -> Iterator[str]:
    for size in (10, 20):
        code = f"from bench.recovery import run_lorenz96; run_lorenz96({seed}, {size})"
        wrong, ok, took, memory = in_new_process(code)
        offered = size * (size + 1) * (size + 2) // 2
        yield f"{size} components, {offered} terms on offer: {wrong:.0f} wrong, ok {bool(ok)}"
        yield f"  {took:.0f} s from cold, {memory:.1f} GB"
