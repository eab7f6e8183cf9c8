"""What each stage of the default method is worth: the poor starts that are lost without it."""

from collections.abc import Callable, Iterator
from unittest import mock

import numpy as np

import jaxrecon as rc
from jaxrecon._optimise.runner import Allowance
from jaxrecon._optimise.stages import STAGES
from jaxrecon._stages import refine

from . import frequencies, measurements, starts

# So many starts are tried on each problem.
COUNT = 60
# The stages that these problems can need. The others are for wide bounds, chaos and traces.
NAMES = [
    "open gaps",
    "regression",
    "growing window",
    "open gaps with a prior",
    "single shooting anyway",
    "the same pace",
    "4 times slower",
    "4 times faster",
    "16 times slower",
    "256 times slower",
]


def ablated(fit: Callable, given: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Return for each mask the starts of `fit(start, mask)` that succeed, and all their steps."""

    def job(arguments: tuple) -> tuple:
        found = fit(*arguments)
        return found.ok, found.rms, found.steps

    jobs = np.tile(given, (len(masks), 1)), np.repeat(masks, len(given), 0)
    ok, rms, steps = (x.reshape(len(masks), -1) for x in rc.map_datasets(job, jobs))
    return np.array([np.sum(ok & (rms < 1.001 * rms[ok].min()), 1), steps.sum(1)])


def _reached(fit: Callable, given: np.ndarray) -> np.ndarray:
    """Return how many starts end at the best optimum: with all stages, and without each in turn."""

    def without(start: np.ndarray, skipped: np.ndarray) -> rc.Refinement:
        with mock.patch.object(refine, "Allowance", lambda steps: Allowance(steps, skipped)):
            return fit(start)

    masks = np.array([[name == left_out for name in STAGES] for left_out in (None, *NAMES)])
    return ablated(without, given, masks)[0]


def poor_starts(seed: int) -> Iterator[tuple[str, Callable, np.ndarray]]:
    """Yield each problem's name and fit, with starts that are off by up to ten times."""
    random = np.random.default_rng(seed)
    observed = (measurements.problem(case, seed) for case in measurements.CASES)
    for name, fit, truth in (*starts.problems(seed), *observed, frequencies.problem(seed)):
        yield name, fit, truth * 10 ** random.uniform(-1, 1, (COUNT, len(truth)))


def without_each(seed: int) -> Iterator[str]:
    problems, counts = list(poor_starts(seed)), []
    _, decay, near = problems[-1]
    problems.append(("the same, 100 times too fast", decay, 100 * near[: COUNT // 3]))
    for name, fit, given in problems:
        counts.append(_reached(fit, given))
        yield f"{name}: {counts[-1][0]} of {len(given)} with all stages"
    for name, found in zip(NAMES, np.transpose(counts)[1:]):
        changes = found - np.transpose(counts)[0]
        yield f"without {name}: {changes.sum():+d} in all, by problem {changes.tolist()}"
