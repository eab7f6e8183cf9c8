"""Whether the probabilities and the forecast bands of `discover` can be believed."""

from collections.abc import Iterator

import numpy as np
import sympy

import jaxrecon as rc

from .further_systems import POLYNOMIALS
from .systems import System

SAMPLES, NOISE, SURE = 20, 0.05, 0.9


def _is_true(system: System, found: rc.Discovery, row: int, column: int) -> bool:
    name, model = found.model.names[row], found.model
    if found.hidden or name not in system.equations:
        return False
    side = sympy.expand(system.symbolic()[name]).as_coefficients_dict()
    symbols = {x: sympy.Symbol(x) for x in (*model.names, *model.parameters)}
    return sympy.sympify(model.terms[column], symbols) in side


def believed(seed: int, systems: list[System] = POLYNOMIALS) -> Iterator[str]:
    yield f"{len(systems)} systems. 2 × {SAMPLES} samples over half the span, {NOISE:.0%} noise."
    sure, unsure, covered, alone = [], [], [], []
    for number, system in enumerate(systems):
        ts, random = (
            np.linspace(0, system.duration / 2, SAMPLES),
            np.random.default_rng([seed, number]),
        )
        clean = np.array([system.solve(start, ts) for start in system.starts])
        noisy = random.normal(clean, NOISE * clean.std((0, 1)))
        found = rc.discover([rc.Series(ts, ys, names=list(system.equations)) for ys in noisy])
        for row, column in np.argwhere(found.model.coefficients):
            group = sure if found.probability[row, column] > SURE else unsure
            group.append(_is_true(system, found, row, column))
        for run, start in enumerate(system.starts):
            truth = system.solve(start, np.array([0, system.duration]))[1]
            for hits, result in ((covered, found), (alone, found.candidates[0])):
                _, lower, upper = result.predict(
                    [system.duration], run=run, columns=list(system.equations)
                )
                hits += ((lower[0] <= truth) & (truth <= upper[0])).tolist()
    share = lambda hits: f"{sum(hits)} of {len(hits)}"
    yield f"true terms: {share(sure)} with a probability above {SURE}, and {share(unsure)} below"
    yield f"95 % bands at twice the span cover {share(covered)}; the winner's alone {share(alone)}"
