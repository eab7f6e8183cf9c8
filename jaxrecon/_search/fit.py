"""The fit of one candidate, by repeating the regression along its own course.

The library's descent would be compiled anew for each form of law and of noise. This loop runs on
the host, since a search fits hundreds of forms and each only for a few steps.
"""

from collections.abc import Hashable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .balance import balanced
from .candidate import Candidate, Numbers, Summand, tunable
from .course import course_of
from .frame import Frame
from .noise import Noise
from .pattern import Pattern, pattern_of
from .prior import PRIOR
from .regression import Regression

_MOST_STEPS = 30
# A fit has converged once a step promises to lower the score by less than this.
_CONVERGED = 0.3
# A step that fails is shortened by this factor, and the fit ends when a tenth of it fails.
_SHORTER = 0.3
# No step moves a state by more than so many times its scale.
_STRIDE = 2.0
# This damps a step of the coefficients, which tames a dense law.
_DAMPING = 0.01
# Each interval over which the law cannot be integrated costs so much.
_FAILURE = 20.0


class Trial(NamedTuple):
    """A candidate with its numbers and its score, either fitted or as a regression expects them."""

    candidate: Candidate
    numbers: Numbers
    states: Float[np.ndarray, "knots n"]
    noise: Noise
    misfit: float = np.inf  # minus twice the log likelihood of the blurred data
    pattern: Pattern = Pattern(0.0, 0.0)
    charge: float = 0.0
    strengths: Mapping[Summand, float] = MappingProxyType({})  # as the prior reads them
    origin: Hashable = None  # it tells apart the seeds from which trials descend

    @property
    def score(self) -> float:
        return self.misfit + self.pattern.cost + self.charge


class _Step(NamedTuple):
    start: Trial
    end: Trial  # as the regression expects it, with the `length` added to its misfit
    length: float  # in the units of the score
    noise_gain: float
    stride: float


def regression_at(frame: Frame, trial: Trial, damping: float = _DAMPING) -> Regression:
    course = course_of(frame, trial.candidate, trial.numbers, trial.states)
    return Regression(frame, course, trial.noise, trial.candidate, trial.numbers, damping)


def fitted(frame: Frame, start: Trial, bar: float = np.inf) -> Trial:
    """Return the best fit from this start. It is cut short once it cannot get under `bar`."""
    if (last := _step(frame, start)) is None:
        return start._replace(misfit=np.inf)
    best, share = last, 1.0
    for count in range(_MOST_STEPS):
        left = last.length + last.noise_gain
        if left < _CONVERGED or count and last.end.score - last.length - 3 * left > bar:
            break
        step = _step(frame, _between(last, min(share, _STRIDE / last.stride)))
        if step is not None and step.end.misfit < last.end.misfit + 1 + last.length / 2:
            last, share = step, min(1.0, 2 * share)
            is_better = step.end.misfit < best.end.misfit or step.length < _CONVERGED
            best = step if is_better else best
        elif (share := _SHORTER * share) < _SHORTER**2:
            break
    return best.end


def _step(frame: Frame, start: Trial) -> _Step | None:
    try:
        regression = regression_at(frame, start)
    except np.linalg.LinAlgError:  # the covariance has overflowed
        return None
    course, candidate = regression.course, start.candidate
    solution = regression.tuned(candidate.law, start.numbers.constants, tunable(candidate.law), 2)
    solution = balanced(regression, solution)
    errors = regression.errors(solution)
    move = regression.offsets - errors
    length = regression.misses @ regression.misses - solution.cost
    length = max(length, 0) + np.sum(move**2 / regression.variances)
    misfit = solution.cost + length + regression.constant + _FAILURE * course.failed.sum()
    if not np.isfinite(misfit):
        return None
    noise, gain = regression.renewed(solution)
    strengths = regression.strengths(solution.numbers)
    end = Trial(
        candidate,
        regression.with_effects(solution),
        start.states + move * course.scale,
        noise,
        misfit,
        pattern_of(regression, errors),
        PRIOR.of(frame, candidate, strengths, solution.numbers.balances),
        strengths,
        start.origin,
    )
    return _Step(start, end, length, gain, np.abs(move).max() + 1e-300)


def _between(step: _Step, share: float) -> Trial:
    mixed = lambda old, new: old + share * (new - old)
    each = lambda old, new: {key: mixed(old[key], value) for key, value in new.items()}
    old, new = step.start.numbers, step.end.numbers
    numbers = Numbers(
        each(old.coefficients, new.coefficients),
        each(old.constants, new.constants),
        effects=each(dict.fromkeys(new.effects, 0.0) | {**old.effects}, new.effects),
    )
    return step.end._replace(numbers=numbers, states=mixed(step.start.states, step.end.states))
