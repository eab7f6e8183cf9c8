"""From the arguments of `discover` to the terms on offer, and the problem of fitting them."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import numpy as np
from jaxtyping import Float

from .._base.arrays import bucket
from .._base.status import Status
from .._data.runs import Runs, padded_inputs
from .._data.series import Series
from .._data.stacking import component_names, input_names, stack_runs
from .._model.ansatz import Polynomial
from .._model.model import Model, field_of, structure_of
from .._model.template import AnsatzLike, make_template
from .._numerics.quadratic import Constraints
from .._problem.noise_models import NoiseModel
from .._problem.posing import Setting, check_size
from .._problem.problem import Problem
from .._smoothing.spline import Smoothed, smooth
from . import kernels
from .library import Library, degree_of
from .terms.fitter import TermFitter

_MAX_UNKNOWNS = 6000


@dataclasses.dataclass(frozen=True, eq=False)
class Offer:
    """The terms for some number of hidden components, whose columns in `runs` are empty."""

    template: Model  # with zeros for the coefficients that are sought
    limits: Constraints
    runs: Runs
    setting: Setting
    hidden: int
    anchors: tuple[int, ...] = ()  # as in `Library`

    @property
    def at_once(self) -> int:
        """How many fits the memory holds."""
        return check_size(self.runs, len(self.limits.free), "discover")

    @functools.cached_property
    def problem(self) -> Problem:
        """With any scale for the hidden components."""
        return kernels.pose(self.template, self.runs, self.limits, self.setting, None)

    @functools.cached_property
    def smoothed(self) -> Smoothed:
        """In a run that lacks a component, that stays at the mean of the others."""
        values, slopes, noise = jax.device_get(smooth(self.runs, self.problem.schedule.knots))
        data = jax.device_get(self.problem.measurements)
        present, counts = data.measured.any(0), data.measured.sum((0, 1), dtype=values.dtype)
        mean = np.where(counts > 0, data.ys.sum((0, 1)) / np.maximum(counts, 1), 1)
        arrays: Any = np.where(present, values, mean), np.where(present, slopes, 0), noise
        return Smoothed(*arrays)

    def up_to(self, degree: int) -> "Offer":
        """Without the terms of a higher degree."""
        degrees = [degree_of(term) for term in structure_of(self.template).terms]
        kept: Any = np.tile(np.less_equal(degrees, degree), len(self.template.names))
        kept = np.pad(kept, (0, len(self.limits.free) - len(kept)), constant_values=True)
        return dataclasses.replace(self, limits=self.limits.restricted(kept))

    def status(self) -> Status:
        """Whether the data can support a search."""
        states = self.smoothed.values
        return kernels.check(self.template, self.runs, self.problem, states, hidden=self.hidden)

    def fitter(
        self, smoothed: Smoothed | None = None, sizes: Float[np.ndarray, " n"] | None = None
    ) -> TermFitter:
        """With a guess at the hidden components in `smoothed`, and their `sizes`."""
        template, field = jax.device_get(self.template), field_of(self.template)
        problem = self.problem
        if sizes is not None:
            problem = kernels.pose(self.template, self.runs, self.limits, self.setting, sizes)
        sketch = kernels.sketch(problem, smoothed or self.smoothed)
        given, ys = np.append(field.coefficients, field.parameters), np.asarray(self.runs.ys)
        library = Library.of(structure_of(template), self.limits, given, ys, self.anchors)
        return TermFitter.of(problem, sketch, template, library, self.runs)


class Question(NamedTuple):
    """What `discover` was given."""

    items: Sequence[Series]
    ansatz: AnsatzLike | None
    knowledge: Mapping[str, Any]  # the options of `make_template`
    noise: tuple[NoiseModel, ...]  # of the measured components
    solver: diffrax.AbstractSolver

    def offer(self, hidden: int) -> Offer:
        measured, inputs = component_names(self.items), input_names(self.items)
        taken = {*measured, *inputs, *(self.knowledge["parameters"] or ())}
        unused = (name for k in itertools.count(1) if (name := f"z{k}") not in taken)
        names = (*measured, *itertools.islice(unused, hidden))
        ansatz = self._default_ansatz(hidden) if self.ansatz is None else self.ansatz
        template, limits = make_template(ansatz, names, inputs, **self.knowledge)
        if len(limits.free) > _MAX_UNKNOWNS:
            raise ValueError(
                f"The ansatz has {len(limits.free):,} coefficients, and discover takes up to "
                f"{_MAX_UNKNOWNS:,}. Lower the degree, or list the terms that could occur."
            )
        rows = bucket(max(len(item.ys) for item in self.items))
        runs = padded_inputs(stack_runs(self.items, names, template.inputs, rows))
        setting = Setting(names, self.noise + self.noise[:1] * hidden, self.solver)
        return Offer(template, limits, runs, setting, hidden)

    def default_size(self, hidden: int) -> int:
        """How many coefficients the default ansatz has."""
        components, variables = self._counts(hidden)
        return components * math.comb(variables + self._default_degree(hidden), variables)

    def _default_ansatz(self, hidden: int) -> Polynomial:
        if self.default_size(hidden) > _MAX_UNKNOWNS:
            raise ValueError(
                f"With {self._counts(hidden)[0]} components there are too many quadratic terms to "
                "search. Give an ansatz, such as Polynomial(1) plus the products that could occur."
            )
        return Polynomial(self._default_degree(hidden))

    def _default_degree(self, hidden: int) -> int:
        _, variables = self._counts(hidden)
        return 5 if variables <= 2 and not hidden else 3 if variables <= 5 else 2

    def _counts(self, hidden: int) -> tuple[int, int]:
        """Of the components, and of those and the inputs."""
        components = len(component_names(self.items)) + hidden
        return components, components + len(input_names(self.items))
