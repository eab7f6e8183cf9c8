"""Fitting a subset of the terms of an ansatz. A candidate's numbers are over all of those."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..._problem.layout import Prior, places_for
from .. import kernels
from ..fitter import Fitter, Positions, Start, Trial, Widths
from ..fragility import Fitted, runaway_charge
from ..kernels import Circumstances
from ..library import Subset

# Empirical.
_WIDE = 30.0  # a prior of so many natural sizes only keeps coefficients from running away
_CONSTANT = 1e-6  # the spread of a term, relative to its size, below which it is a constant


@dataclasses.dataclass(frozen=True)
class TermFitter(Fitter):
    """Its problem has all terms on offer. Subsets are masks, so one compilation serves them all."""

    @property
    def given(self) -> Float[np.ndarray, " all"]:
        """The fixed values and the parameters' starting values, with zeros for the rest."""
        field = self.exact.system.field
        return np.append(field.coefficients, field.parameters) / self.exact.layout.unit

    @property
    def coefficient_count(self) -> int:
        return self.exact.system.field.coefficients.size

    def raw_start(self) -> Start:
        data, start = self.exact.measurements, self.smooth_start(self.given)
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

    def charge(self, subset: Subset) -> float:
        return self.library.charge(subset)

    def fit(
        self,
        subset: Subset,
        start: Start,
        steps: int,
        widths: Widths = (0, 0),
        polish: bool = False,
        prior: np.ndarray | None = None,
        all_terms: bool = False,
    ) -> Trial:
        """`prior` is a precision. With `all_terms` the quadratic model covers absent terms too."""
        free, count = self.library.free(subset), self.coefficient_count
        x = np.where(free, start.x, self.given)
        present = free | (x != 0) | all_terms & self.library.optional
        is_whole = all_terms and not self.library.is_shortlist
        places = None if is_whole else places_for(present[:count], len(x) - count)
        picked = slice(None) if places is None else places
        precision = self.real(self.wide_prior() * (not polish) if prior is None else prior)
        layout = dataclasses.replace(self.exact.layout, prior=Prior(0 * precision, precision))
        layout = layout.freeing(free).narrowed(places)  # type: ignore[arg-type]
        problem = dataclasses.replace(self.exact if polish else self.problem, layout=layout)
        solved = self.solved(problem, x[picked], start, steps, widths, polish)
        x[picked], library = solved.fit.point.unknowns.shared, self.library
        terms = [Fitted(library.equations.item(k), library.kinds[k], x.item(k)) for k in subset]
        return Trial(subset, x, layout, *solved, runaway_charge(terms))

    def positions(self, trial: Trial) -> Positions:
        places = np.arange(len(trial.x))[trial.layout.places]
        free = np.flatnonzero(self.library.free(trial.subset))
        return Positions(np.searchsorted(places, free), np.searchsorted(places, trial.subset))

    def finish(
        self, trial: Trial, support: Mapping[Any, float], circumstances: Circumstances, single: bool
    ) -> dict[str, Any]:
        layout = dataclasses.replace(trial.layout, prior=None)
        problem = dataclasses.replace(self.exact, layout=layout, noise=trial.noise)
        fields = kernels.finish(self.template, problem, trial.fit, circumstances, single=single)
        table = np.where((trial.x != 0) & ~self.library.optional, np.inf, 0)
        table[list(support)] = list(support.values())
        shape = self.template.coefficients.shape
        return jax.device_get(fields) | {"support": table[: self.coefficient_count].reshape(shape)}
