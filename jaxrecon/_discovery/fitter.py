"""What fitting a candidate takes, whatever its terms are chosen from."""

import abc
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._data.runs import Runs
from .._formulations.linearisation import Gaps
from .._model.model import Model
from .._numerics.objective import Outcome
from .._optimise.continuation import LevenbergMarquardt
from .._optimise.fit import UNSOLVED, Fit
from .._optimise.fitting import Descent
from .._problem.layout import Layout, Unknowns
from .._problem.noise import Noise
from .._problem.problem import FINE, Point, Problem
from .._problem.signs import held_at_zero
from .._smoothing.spline import smooth
from . import kernels
from .charges import CONVINCING, kicks_charge
from .fragility import fragility_charge
from .kernels import Circumstances, Diagnosis, Sketch
from .library import Library, Subset
from .weights import following, weighted, weights_charge

# Empirical. Differences under this share of the signal choose no terms: exact data are never
# quite exact.
_RESOLUTION = 1e-4
_MANY_VALUES = 15_000
_LEAST_VARIANCE = 1e-4  # of the present one: no proposal can foresee a greater fall
# The smoother's noise levels can be far too low. As shares of the signal they are kept within
# these limits, and within this factor of their geometric mean.
_LEAST_NOISE, _MOST_NOISE, _NOISE_RATIO = 1e-3, 0.5, 2
_REWEIGHTINGS, _STALE = 2, 0.05  # of one fit; and the change in a weight that is worth another
_WILD = 5  # times the median residual: a value that is left out of a robust sketch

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
    kicks: Float[np.ndarray, " n"] | None = None


class Trial(NamedTuple):
    """A candidate that has been fitted. Its arrays are NumPy's."""

    subset: Subset
    x: Any  # as in `Start`
    layout: Layout  # of the unknowns of `fit` and `diagnosis`
    fit: Fit
    diagnosis: Diagnosis
    noise: Noise  # with its own weights
    fragility: float  # as a charge, like the next
    runaway: float

    @property
    def start(self) -> Start:
        point: Any = self.fit.point
        return Start(self.x, point.states, point.levels, point.diffusion)

    @property
    def began(self) -> bool:
        return bool(self.fit.outcome != Outcome.NO_START)

    @property
    def is_solution(self) -> bool:
        """Whether its gaps closed."""
        return bool(self.fit.objective < UNSOLVED / 2)

    @property
    def errors(self) -> Float[np.ndarray, " c"]:
        """The root mean square of each column's ordinary residuals."""
        squares = np.sum(np.asarray(self.diagnosis.ordinary) ** 2, (0, 1))
        return np.sqrt(squares / np.maximum(self.fit.costs.expected, 1))

    @property
    def unexplained(self) -> Float[np.ndarray, " c"]:
        """Of the components that were measured."""
        return np.asarray(self.diagnosis.unexplained)[np.asarray(self.fit.costs.expected) > 0]


class Solved(NamedTuple):
    """The parts of a `Trial` that do not depend on its kind of terms."""

    fit: Fit
    diagnosis: Diagnosis
    noise: Noise
    fragility: float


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
    runs: Runs
    assumed: float = 0.0  # the charge for the noise model that the user chose, which is void

    @classmethod
    def of(
        cls, problem: Problem, sketch: Sketch, template: Model, library: Library, runs: Runs
    ) -> Self:
        exact, sketch = jax.tree.map(np.asarray, (problem, sketch))
        return cls(
            exact, _coarse(exact), sketch, template, library, runs, _noise_charge(exact.noise)
        )

    def with_noise(self, noise: Noise) -> Self:
        exact = dataclasses.replace(self.exact, noise=jax.tree.map(np.asarray, noise))
        return dataclasses.replace(self, exact=exact, problem=_coarse(exact))

    def starting_at_zero(self, which: Bool[np.ndarray, "r n"]) -> Self:
        """A fitter that holds these initial values at zero."""
        exact = held_at_zero(self.exact, which)
        return dataclasses.replace(self, exact=exact, problem=_coarse(exact))

    def careful(self) -> Self:
        """Return a fitter whose integrations keep the digits of traces, and miss no pulse."""
        exact = dataclasses.replace(self.exact, is_careful=np.bool_(True))
        return dataclasses.replace(self, exact=exact, problem=_coarse(exact))

    def with_kicks(self, has_kicks: bool) -> Self:
        """To each component but those that are held to be the integral of another."""
        held = {self.library.equations[k] for k in self.library.anchors}
        held -= set(self.library.equations[self.library.optional])
        diffusing = tuple(k not in held for k in range(len(self.seen))) * has_kicks
        exact = dataclasses.replace(self.exact, diffusing=diffusing)
        return dataclasses.replace(self, exact=exact, problem=_coarse(exact))

    def without_outliers(self, trial: Trial) -> Self:
        """With a sketch that leaves out the values that are far from this trial."""
        data, ys = self.exact.measurements, np.asarray(self.runs.ys)
        sizes = np.where(
            data.measured, abs(trial.diagnosis.residuals) / self.exact.noise.shape, np.nan
        )
        limits = _WILD * np.ma.median(np.ma.masked_invalid(sizes), (0, 1)).filled(np.inf)  # pyright: ignore
        knots = np.maximum(self.exact.experiments.knot_of, 0)
        is_wild = np.take_along_axis((sizes > limits).swapaxes(0, 1), knots, 1)
        runs = self.runs._replace(ys=np.where(is_wild, np.nan, ys))
        found = jax.device_get(smooth(runs, self.exact.schedule.knots))
        states = np.where(data.measured.any(0), found.values, self.sketch.states)
        noise = np.where(self.seen, found.noise, self.sketch.noise)
        return dataclasses.replace(self, sketch=self.sketch._replace(states=states, noise=noise))

    @functools.cached_property
    def noise_charge(self) -> float:
        """For the noise model and the kicks."""
        kicks = kicks_charge(sum(self.exact.diffusing), self.counts.sum())
        return _noise_charge(self.exact.noise) - self.assumed + kicks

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
        levels = np.where(noise.held, noise.levels, np.maximum(levels, noise.floor))
        return Start(x, np.asarray(self.sketch.states), levels)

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

    def solved(
        self,
        problem: Problem,
        shared: Float[np.ndarray, " x"],
        start: Start,
        steps: int,
        widths: Widths,
        polish: bool,
    ) -> Solved:
        """Where the noise grows with the signal, it ends with weights from its own states.

        Those from the measured values bias a fit, and those from another model favour that model.
        """
        exact, is_settled = self.exact, polish or steps == 1
        follow = functools.partial(following, exact.noise, exact.measurements)
        noise = follow(start.states) if is_settled else exact.noise
        states, levels = self.real(start.states), self.real(start.levels)
        kicks = self._first_kicks(start) if exact.diffusing else None
        first = np.where(exact.layout.per_run.free, states[0], exact.system.initial_state)
        point = Point(Unknowns(self.real(shared), self.real(first)), states, levels, kicks)

        def run(noise: Noise, point: Point, widths: Widths, stands_in: Any = False) -> tuple:
            own = weighted(problem.noise, noise).standing_in(np.bool_(stands_in))  # pyright: ignore
            posed, method = dataclasses.replace(problem, noise=own), self._method(widths, polish)
            return jax.device_get(kernels.fit(posed, method, point, np.int32(steps)))

        # States with open gaps may be anywhere, even below zero.
        is_positive = any(own.is_positive for own in exact.noise.distributions)
        is_rough = is_positive and widths[0] > 0 and not exact.diffusing
        fit, diagnosis = run(noise, point, widths, is_rough)
        for _ in range(_REWEIGHTINGS if widths[1] == 0 and steps > 1 else 0):
            fresh = follow(fit.point.states) if fit.objective < UNSOLVED / 2 else noise
            if not is_rough and not np.abs(np.log(fresh.shape / noise.shape)).max() > _STALE:
                break
            noise, is_rough = fresh, False
            fit, diagnosis = run(noise, fit.point, (0, 0))
        return Solved(fit, diagnosis, noise, fragility_charge(noise, fit, diagnosis))

    def problem_of(self, trial: Trial) -> Problem:
        """With its weights."""
        return dataclasses.replace(self.problem, noise=weighted(self.problem.noise, trial.noise))

    def _first_kicks(self, start: Start) -> Float[np.ndarray, " n"]:
        if start.kicks is not None:
            return start.kicks
        lengths, scale = self.exact.schedule.intervals.length, self.exact.scale
        shares = np.where(
            self.seen, start.levels / scale, np.min((start.levels / scale)[self.seen])
        )
        return self.real(
            shares * scale / np.sqrt(lengths[lengths > 0].mean()) * self.exact.diffusing
        )

    def _method(self, widths: Widths, polish: bool) -> Descent:
        (tolerance, accuracy, substeps), (first, last) = _POLISH if polish else _SEARCH, widths
        limits: Any = self.real(accuracy), np.int32(substeps)
        if self.exact.diffusing:  # which sets the width itself
            first = last = 0
        # Only least squares has its objective at the likeliest levels before it gets there.
        weight = 1 if polish or self.exact.noise.is_least_squares else self.counts.sum()
        gaps = Gaps(self.real(first), self.real(1))
        return Descent(
            self.real(tolerance), gaps, self.real(last), *limits, level_weight=self.real(weight)
        )

    def real(self, value: Any) -> Any:
        """One set of types, so that all fits share a compilation."""
        return np.asarray(value, self.exact.scale.dtype)


def _noise_charge(noise: Noise) -> float:
    return weights_charge(noise) + CONVINCING * any(x.has_heavy_tails for x in noise.distributions)


def _coarse(exact: Problem) -> Problem:
    # The level is that at a shape of one, and the signal is where the shape is largest.
    largest = np.maximum(exact.noise.shape.max((0, 1)), 1) if exact.noise.grows else 1
    floor = np.maximum(exact.noise.floor, _RESOLUTION * exact.scale / largest)
    return jax.device_put(
        dataclasses.replace(exact, noise=dataclasses.replace(exact.noise, floor=floor))
    )
