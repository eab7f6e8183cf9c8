"""How often a fit finds a forcing frequency from a start that is far off, or at an alias."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

import jaxrecon as rc

from .starts import Problem

# So many fits are made for each kind of start.
DRAWS = 100
_SAMPLES = 81
_MODEL = rc.Model.from_equations({"x": "A*sin(w*t) - k*x"}, parameters=dict.fromkeys("Awk", 1.0))


def _solution(ts: np.ndarray, start: float, A: float, w: float, k: float) -> np.ndarray:
    steady = A * (k * np.sin(w * ts) - w * np.cos(w * ts)) / (k**2 + w**2)
    return steady + (start - steady[0]) * np.exp(-k * ts)


@jax.jit
def _fitted(parameters: dict, ts: np.ndarray, ys: np.ndarray) -> tuple:
    model = dataclasses.replace(_MODEL, parameters=parameters)
    fit = rc.refine(model, rc.Series(ts, ys, names="x"))
    return fit.ok, abs(fit.model.parameters["w"])


def problem(seed: int) -> Problem:
    """Return one forced decay, with ten samples in a period."""
    truth, ts = np.array([2.0, 1.5, 0.4]), np.arange(_SAMPLES) * 2 * np.pi / 15
    ys = _solution(ts, 1.0, *truth) + 0.05 * np.random.default_rng(seed).normal(size=_SAMPLES)
    model = lambda start: dataclasses.replace(_MODEL, parameters=dict(zip("Awk", start)))
    return Problem(
        "a forced decay", lambda x: rc.refine(model(x), rc.Series(ts, ys, names="x")), truth
    )


def wrong_frequencies(seed: int) -> Iterator[str]:
    random = np.random.default_rng(seed)
    for label, factor in {"a third": 1 / 3, "three times": 3, "an alias": None}.items():
        right = wrong = 0
        for _ in range(DRAWS):
            truth = dict(zip("Awk", np.exp(random.uniform([-0.5, -0.5, -1.5], [1.5, 1.5, 0]))))
            per_period = np.exp(random.uniform(np.log(5), np.log(20)))
            ts = np.arange(_SAMPLES) * 2 * np.pi / truth["w"] / per_period
            ys = _solution(ts, random.normal() * truth["A"] / truth["w"], **truth)
            ys += random.choice([0.03, 0.15]) * ys.std() * random.normal(size=_SAMPLES)
            start = {name: x * 3 ** random.uniform(-1, 1) for name, x in truth.items()}
            start["w"] = truth["w"] * (factor or per_period + random.choice([-1, 1]))
            ok, found = _fitted(start, ts, ys)
            is_near = abs(found / truth["w"] - 1) < 0.02
            right, wrong = right + bool(ok & is_near), wrong + bool(ok & ~is_near)
        yield f"from {label}: {right} of {DRAWS} right, {wrong} wrong and ok"
