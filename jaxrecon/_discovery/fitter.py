"""Fitting one subset of terms: from NumPy to the compiled kernel and back."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._refinement.fit import Outcome
from .._refinement.levenberg_marquardt import Plan
from .._refinement.noise import Noise
from .._refinement.problem import Problem, columns_for
from .._refinement.shooting import FINE, Point, Stage
from . import kernels
from .kernels import Fitted, Sketch
from .library import Library, Subset

# Differences under this share of the signal choose no terms: exact data are never quite exact.
_RESOLUTION = 1e-4
_WIDE = 30.0  # a prior of so many natural sizes only keeps coefficients from running away
_MANY_VALUES = 15_000


class Start(NamedTuple):
    x: Float[np.ndarray, " x"]
    states: Float[np.ndarray, "m r n"]
    levels: Float[np.ndarray, " n"]


class Trial(NamedTuple):
    subset: Subset
    x: Float[np.ndarray, " x"]
    fitted: Fitted
    columns: np.ndarray | None  # of the arrays in `fitted`; None for all

    @property
    def start(self) -> Start:
        states, levels = self.fitted.summary.states, np.exp(self.fitted.solution.log_levels)
        return Start(self.x, np.asarray(states), levels)

    @property
    def began(self) -> bool:
        return bool(self.fitted.outcome != Outcome.NO_START)


@dataclasses.dataclass(frozen=True)
class Fitter:
    exact: Problem  # on the host
    problem: Problem  # on the device, with the noise floor of the search
    sketch: Sketch
    library: Library

    @classmethod
    def of(cls, problem: Problem, sketch: Sketch, library: Library) -> "Fitter":
        exact, sketch = jax.tree.map(np.asarray, (problem, sketch))
        noise = exact.noise._replace(floor=np.maximum(exact.noise.floor, _RESOLUTION * exact.scale))
        return cls(exact, jax.device_put(dataclasses.replace(exact, noise=noise)), sketch, library)

    def with_noise(self, noise: Noise) -> "Fitter":
        return Fitter.of(dataclasses.replace(self.exact, noise=noise), self.sketch, self.library)

    @property
    def given(self) -> Float[np.ndarray, " x"]:
        field = self.exact.field
        return np.append(field.coefficients, field.parameters) / self.exact.unit

    @property
    def counts(self) -> Float[np.ndarray, " n"]:
        return np.sum(self.exact.line.measured, (0, 1))

    @property
    def is_large(self) -> bool:
        return bool(self.counts.sum() > _MANY_VALUES)

    @property
    def knots(self) -> int:
        return int(np.sum(self.exact.line.intervals.length > 0, 0).max())

    def unexplained_share(self, trial: Trial) -> Float[np.ndarray, " n"]:
        """Of each component's variance."""
        line = self.exact.line
        errors = np.where(line.measured, trial.start.states - line.ys, 0) / self.exact.scale
        return np.sum(errors**2, (0, 1)) / np.maximum(self.counts, 1)

    def smooth_start(self) -> Start:
        """The smoother's noise levels can be far too low, so their ratios are tempered."""
        scale, noise = self.exact.scale, self.exact.noise
        relative = np.clip(self.sketch.noise / scale, 1e-3, 0.5)
        middle = np.exp(np.mean(np.log(relative)))
        levels = scale * np.clip(relative, middle / 2, middle * 2)
        if noise.pooled:
            levels = noise.levels * np.exp(np.mean(np.log(levels / noise.levels)))
        return Start(self.given, np.asarray(self.sketch.states), np.asarray(levels))

    def raw_start(self) -> Start:
        line, start = self.exact.line, self.smooth_start()
        return start._replace(states=np.where(line.measured, line.ys, start.states))

    def natural_sizes(self, fast: bool = False) -> Float[np.ndarray, " x"]:
        """How large each coefficient would be if its term alone made the slope.

        `fast` supposes that the signal changes fully from one sample to the next.
        """
        sketch, exact = self.sketch, self.exact
        duration = np.sum(exact.line.intervals.length, 0).max()
        slopes = np.maximum(sketch.slopes, exact.scale / duration * (self.knots if fast else 1))
        varies = sketch.term_spreads > 1e-6 * sketch.term_sizes
        # Where a term has a large mean, a constant must be able to cancel it.
        offset = np.max(sketch.term_sizes[varies] / sketch.term_spreads[varies], initial=1)
        sizes = np.where(varies, sketch.term_spreads, sketch.term_sizes / offset)
        natural = np.outer(slopes, 1 / np.where(sizes > 0, sizes, 1).astype(float)).ravel()
        return np.append(natural, np.full(len(exact.field.parameters), np.inf)) / exact.unit

    def wide_prior(self) -> Float[np.ndarray, " x"]:
        return 1 / np.maximum(_WIDE * self.natural_sizes(), self.natural_sizes(fast=True))

    def fit(
        self,
        subset: Subset,
        start: Start,
        steps: int,
        gaps: tuple[float, float] = (0.0, 0.0),
        prior: np.ndarray | None = None,
        all_columns: bool = False,
        polish: bool = False,
    ) -> Trial:
        """Close the gaps from the first of `gaps` to the last.

        With `all_columns` the quadratic model covers the absent terms too. A `polish` is as
        precise as `refine`; the search needs the score only to within a tenth.
        """
        free, count = self.library.free(subset), self.exact.field.coefficients.size
        x = np.where(free, start.x, self.given)
        columns = None if all_columns else columns_for((free | (x != 0))[:count], len(x) - count)
        picked = slice(None) if columns is None else columns
        prior = self.wide_prior() * (not polish) if prior is None else prior
        real: Any = lambda *values: [np.asarray(value, self.exact.unit.dtype) for value in values]
        whole: Any = np.int32
        tolerance, accuracy, substeps = (1e-4, FINE, 400) if polish else (0.3, 3e-3, 150)
        tolerance, accuracy, last_gap, penalty = real(tolerance, accuracy, gaps[1], prior[picked])
        plan = Plan(tolerance, whole(steps), accuracy, last_gap, whole(substeps), penalty)
        point = Point(*real(x[picked], start.states[0], start.states))
        stage = Stage(*real(start.levels, gaps[0], 1))
        problem = jax.device_put(self.exact) if polish else self.problem
        fitted = jax.tree.map(np.asarray, kernels.fit(problem, free, columns, point, stage, plan))
        x[picked] = fitted.solution.point.x
        return Trial(subset, x, fitted, columns)
