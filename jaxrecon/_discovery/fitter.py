"""Fitting one subset of terms: from NumPy to the compiled kernel and back."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._optimise.fit import UNSOLVED, Fit, Outcome
from .._optimise.levenberg_marquardt import Descent, LevenbergMarquardt
from .._problem.layout import Unknowns, places_for
from .._problem.noise import Noise
from .._problem.problem import Point, Problem
from .._problem.shooting import FINE, Gaps
from . import kernels
from .kernels import Diagnosis, Selection, Sketch
from .library import Library, Subset

# Empirical. Differences under this share of the signal choose no terms: exact data are never
# quite exact.
_RESOLUTION = 1e-4
_WIDE = 30.0  # a prior of so many natural sizes only keeps coefficients from running away
_MANY_VALUES = 15_000
# The smoother's noise levels can be far too low. As shares of the signal they are kept within
# these limits, and within this factor of their geometric mean.
_LEAST_NOISE, _MOST_NOISE, _NOISE_RATIO = 1e-3, 0.5, 2
_CONSTANT = 1e-6  # the spread of a term, relative to its size, below which it is a constant


class _Precision(NamedTuple):
    """The settings of a `Descent`."""

    tolerance: float
    accuracy: float
    max_substeps: int


_POLISH = _Precision(LevenbergMarquardt().tolerance, FINE, 400)
_SEARCH = _Precision(0.3, 3e-3, 150)  # empirical: it needs a score only to within a tenth


class Start(NamedTuple):
    """A `Point` over all terms on offer, whose initial states are its first states."""

    x: Float[np.ndarray, " all"]
    states: Float[np.ndarray, "m r n"]
    levels: Float[np.ndarray, " n"]


class Trial(NamedTuple):
    """A subset that has been fitted. Its arrays are NumPy's."""

    subset: Subset
    x: Float[np.ndarray, " all"]
    places: np.ndarray | None  # of the shared unknowns of `fit` and `diagnosis`; None for all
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
        return np.asarray(self.diagnosis.unexplained)


@dataclasses.dataclass(frozen=True)
class Fitter:
    """The problem with all terms on offer, and what is needed to fit some of them."""

    exact: Problem  # on the host
    problem: Problem  # on the device, with the noise floor of the search
    sketch: Sketch
    library: Library

    @classmethod
    def of(cls, problem: Problem, sketch: Sketch, library: Library) -> "Fitter":
        exact, sketch = jax.tree.map(np.asarray, (problem, sketch))
        floor = np.maximum(exact.noise.floor, _RESOLUTION * exact.scale)
        coarse = dataclasses.replace(exact, noise=dataclasses.replace(exact.noise, floor=floor))
        return cls(exact, jax.device_put(coarse), sketch, library)

    def with_noise(self, noise: Noise) -> "Fitter":
        return Fitter.of(dataclasses.replace(self.exact, noise=noise), self.sketch, self.library)

    @property
    def given(self) -> Float[np.ndarray, " all"]:
        """The fixed values and the parameters' starting values, with zeros for the rest."""
        field = self.exact.system.field
        return np.append(field.coefficients, field.parameters) / self.exact.layout.unit

    @property
    def coefficient_count(self) -> int:
        return self.exact.system.field.coefficients.size

    @property
    def counts(self) -> Float[np.ndarray, " c"]:
        return np.sum(self.exact.measurements.measured, (0, 1))

    @property
    def is_large(self) -> bool:
        return bool(self.counts.sum() > _MANY_VALUES)

    @property
    def interval_count(self) -> int:
        return int(self.exact.schedule.interval_count())

    def smooth_start(self) -> Start:
        scale, noise = self.exact.scale, self.exact.noise
        shares = np.clip(self.sketch.noise / scale, _LEAST_NOISE, _MOST_NOISE)
        middle = np.exp(np.mean(np.log(shares)))
        levels = scale * np.clip(shares, middle / _NOISE_RATIO, middle * _NOISE_RATIO)
        if noise.pooled:
            levels = noise.levels * np.exp(np.mean(np.log(levels / noise.levels)))
        return Start(self.given, np.asarray(self.sketch.states), np.asarray(levels))

    def raw_start(self) -> Start:
        data, start = self.exact.measurements, self.smooth_start()
        return start._replace(states=np.where(data.measured, data.ys, start.states))

    def natural_sizes(self, fast: bool = False) -> Float[np.ndarray, " all"]:
        """How large each coefficient would be if its term alone made the slope.

        `fast` supposes that the signal changes fully from one sample to the next.
        """
        sketch, exact = self.sketch, self.exact
        rate = (self.interval_count if fast else 1) / exact.schedule.duration()
        slopes = np.maximum(sketch.slopes, exact.scale * rate)
        varies = sketch.term_spreads > _CONSTANT * sketch.term_sizes
        # Where a term has a large mean, a constant must be able to cancel it.
        offset = np.max(sketch.term_sizes[varies] / sketch.term_spreads[varies], initial=1)
        sizes = np.where(varies, sketch.term_spreads, sketch.term_sizes / offset)
        natural = np.outer(slopes, 1 / np.where(sizes > 0, sizes, 1).astype(float)).ravel()
        parameters = np.full(len(exact.system.field.parameters), np.inf)
        return np.append(natural, parameters) / exact.layout.unit

    def wide_prior(self) -> Float[np.ndarray, " all"]:
        """As a precision."""
        return np.maximum(_WIDE * self.natural_sizes(), self.natural_sizes(fast=True)) ** -2

    def selection(self, trial: Trial) -> Selection:
        return Selection(self.library.free(trial.subset), trial.places)  # pyright: ignore

    def fit(
        self,
        subset: Subset,
        start: Start,
        steps: int,
        widths: tuple[float, float] = (0.0, 0.0),
        prior: np.ndarray | None = None,
        all_terms: bool = False,
        polish: bool = False,
    ) -> Trial:
        """Narrow the gaps from the first of `widths` to the last. `prior` is a precision.

        With `all_terms` the quadratic model covers the absent terms too. A `polish` is as precise
        as `refine`, and has no prior.
        """
        free, count = self.library.free(subset), self.coefficient_count
        x = np.where(free, start.x, self.given)
        places = None if all_terms else places_for((free | (x != 0))[:count], len(x) - count)
        picked = slice(None) if places is None else places
        prior = self.wide_prior() * (not polish) if prior is None else prior
        # One set of types, so that all fits share a compilation.
        real: Any = lambda value: np.asarray(value, self.exact.scale.dtype)
        whole: Any = np.int32
        (tolerance, accuracy, substeps), (first, last) = _POLISH if polish else _SEARCH, widths
        gaps = Gaps(real(first), real(1))
        method = Descent(real(tolerance), gaps, real(last), real(accuracy), whole(substeps))
        unknowns = Unknowns(real(x[picked]), real(start.states[0]))
        point = Point(unknowns, real(start.states), real(start.levels))
        problem = jax.device_put(self.exact) if polish else self.problem
        selection = Selection(free, places)  # pyright: ignore
        found = kernels.fit(problem, selection, real(prior), method, point, whole(steps))
        fit, diagnosis = jax.tree.map(np.asarray, found)
        x[picked] = fit.point.unknowns.shared
        return Trial(subset, x, places, fit, diagnosis)
