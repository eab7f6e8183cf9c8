"""What fitting a candidate takes, whatever its terms are chosen from."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._model.model import Model
from .._optimise.fit import UNSOLVED, Fit, Outcome
from .._optimise.levenberg_marquardt import Descent, LevenbergMarquardt
from .._problem.layout import Layout, Unknowns
from .._problem.noise import Noise
from .._problem.problem import Point, Problem
from .._problem.shooting import FINE, Gaps
from .kernels import Circumstances, Diagnosis, Sketch
from .library import Library, Subset

# Empirical. Differences under this share of the signal choose no terms: exact data are never
# quite exact.
_RESOLUTION = 1e-4
_MANY_VALUES = 15_000
_LEAST_VARIANCE = 1e-4  # of the present one: no proposal can foresee a greater fall
# The smoother's noise levels can be far too low. As shares of the signal they are kept within
# these limits, and within this factor of their geometric mean.
_LEAST_NOISE, _MOST_NOISE, _NOISE_RATIO = 1e-3, 0.5, 2

Widths = tuple[float, float]  # of the gaps, at first and at last


class _Precision(NamedTuple):
    """The settings of a `Descent`."""

    tolerance: float
    accuracy: float
    max_substeps: int


_POLISH = _Precision(LevenbergMarquardt().tolerance, FINE, 400)
_SEARCH = _Precision(0.3, 3e-3, 150)  # empirical: it needs a score only to within a tenth


class Start(NamedTuple):
    """Where a fit begins. Its initial states are its first states."""

    x: Any  # the candidate's numbers, as its kind of `Fitter` keeps them
    states: Float[np.ndarray, "m r n"]
    levels: Float[np.ndarray, " n"]


class Trial(NamedTuple):
    """A candidate that has been fitted. Its arrays are NumPy's."""

    subset: Subset
    x: Any  # as in `Start`
    layout: Layout  # of the unknowns of `fit` and `diagnosis`
    fit: Fit
    diagnosis: Diagnosis

    @property
    def start(self) -> Start:
        return Start(self.x, np.asarray(self.fit.point.states), np.asarray(self.fit.point.levels))

    @property
    def began(self) -> bool:
        return bool(self.fit.outcome != Outcome.NO_START)

    @property
    def is_solution(self) -> bool:
        """Whether its gaps closed."""
        return bool(self.fit.objective < UNSOLVED / 2)

    @property
    def unexplained(self) -> Float[np.ndarray, " c"]:
        """Of the components that were measured."""
        return np.asarray(self.diagnosis.unexplained)[np.asarray(self.fit.costs.expected) > 0]


class Positions(NamedTuple):
    """Among the shared unknowns of a trial's fit."""

    free: Int[np.ndarray, " free"]
    subset: Int[np.ndarray, " subset"]


@dataclasses.dataclass(frozen=True)
class Fitter(abc.ABC):
    """The data under one noise model, and the way from NumPy to the compiled kernels and back."""

    exact: Problem  # on the host
    problem: Problem  # on the device, with the noise floor of the search
    sketch: Sketch
    template: Model  # with the values of the coefficients that are held
    library: Library

    @classmethod
    def of(cls, problem: Problem, sketch: Sketch, template: Model, library: Library) -> Self:
        exact, sketch = jax.tree.map(np.asarray, (problem, sketch))
        return cls(exact, _coarse(exact), sketch, template, library)

    def with_noise(self, noise: Noise) -> Self:
        exact = dataclasses.replace(self.exact, noise=jax.tree.map(np.asarray, noise))
        return dataclasses.replace(self, exact=exact, problem=_coarse(exact))

    @property
    def counts(self) -> Float[np.ndarray, " c"]:
        return np.sum(self.exact.measurements.measured, (0, 1))

    @property
    def seen(self) -> Bool[np.ndarray, " n"]:
        return self.counts > 0

    @property
    def is_large(self) -> bool:
        return bool(self.counts.sum() > _MANY_VALUES)

    @property
    def interval_count(self) -> int:
        return int(self.exact.schedule.interval_count())

    def least_variance(self, trial: Trial) -> float:
        """That a neighbour's residuals can be expected to have, as a share of this trial's."""
        floor = (np.asarray(self.problem.noise.floor) / trial.start.levels)[self.seen]
        return max(float(np.exp(2 * np.mean(np.log(floor)))), _LEAST_VARIANCE)

    def smooth_start(self, x: Any) -> Start:
        scale, noise = self.exact.scale, self.exact.noise
        shares = np.clip(self.sketch.noise / scale, _LEAST_NOISE, _MOST_NOISE)
        middle = np.exp(np.mean(np.log(shares[self.seen])))
        levels = scale * np.clip(shares, middle / _NOISE_RATIO, middle * _NOISE_RATIO)
        if noise.pooled:
            levels = noise.levels * np.exp(np.mean(np.log(levels / noise.levels)[self.seen]))
        return Start(x, np.asarray(self.sketch.states), np.asarray(levels))

    @abc.abstractmethod
    def charge(self, subset: Subset) -> float:
        """What is added to a candidate's objective for its score."""

    @abc.abstractmethod
    def fit(
        self,
        subset: Subset,
        start: Start,
        steps: int,
        widths: Widths = (0, 0),
        polish: bool = False,
    ) -> Trial:
        """While the gaps narrow. A `polish` is as precise as `refine`, and has no prior."""

    @abc.abstractmethod
    def positions(self, trial: Trial) -> Positions: ...

    @abc.abstractmethod
    def finish(
        self, trial: Trial, support: Mapping[Any, float], circumstances: Circumstances, single: bool
    ) -> dict[str, Any]:
        """The fields of a `Discovery` that follow from this trial, on the host."""

    def descent(self, widths: Widths, polish: bool) -> Descent:
        (tolerance, accuracy, substeps), (first, last) = _POLISH if polish else _SEARCH, widths
        gaps, substeps = Gaps(self.real(first), self.real(1)), np.int32(substeps)
        limits: Any = self.real(last), self.real(accuracy), substeps
        return Descent(self.real(tolerance), gaps, *limits)

    def point(self, shared: Float[np.ndarray, " x"], start: Start) -> Point:
        unknowns = Unknowns(self.real(shared), self.real(start.states[0]))
        return Point(unknowns, self.real(start.states), self.real(start.levels))

    def real(self, value: Any) -> Any:
        """One set of types, so that all fits share a compilation."""
        return np.asarray(value, self.exact.scale.dtype)


def _coarse(exact: Problem) -> Problem:
    floor = np.maximum(exact.noise.floor, _RESOLUTION * exact.scale)
    return jax.device_put(
        dataclasses.replace(exact, noise=dataclasses.replace(exact.noise, floor=floor))
    )
