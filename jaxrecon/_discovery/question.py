"""From the arguments of `discover` to what a search needs: its data, its terms and its noise."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import diffrax

from .._data.series import Series, doses_of
from .._data.stacking import component_names, input_names
from .._model.ansatz import Polynomial, Reactions
from .._model.model import structure_of
from .._model.structure import Knowledge
from .._model.template import AnsatzLike, Template, make_template
from .._problem.noise_models import read_noise
from .._search.frame import Frame
from .._search.queue import Goal
from .._search.scope import Scope
from .noises import choices_for
from .reading import recording_of
from .scopes import scope_of

_MAX_UNKNOWNS = 6000
# Unasked, at most so many components are added.
_MOST_HIDDEN = 3
# None is added unasked to so many variables.
_MANY_VARIABLES = 10
# From so many runs on, they may be a population.
_POPULATION = 5


@dataclasses.dataclass(frozen=True, eq=False)
class Question:
    """What `discover` was given."""

    items: Sequence[Series]
    ansatz: AnsatzLike | None = None
    knowledge: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # for `make_template`
    noise: str | Mapping[str, str] | None = None
    process_noise: bool | None = None
    solver: diffrax.AbstractSolver | None = None
    hidden: int | None = None

    @functools.cached_property
    def measured(self) -> tuple[str, ...]:
        return component_names(self.items)

    @functools.cached_property
    def depots(self) -> tuple[str, ...]:
        """The components that get doses and were not measured."""
        return tuple(sorted({x for item in self.items for x in doses_of(item)} - {*self.measured}))

    @functools.cached_property
    def frame(self) -> Frame:
        """The frame without hidden components."""
        named = (
            self.noise if self.noise is None else read_noise(self.noise, self.measured, self.items)
        )
        data = recording_of(self.items, self.template(0), self.measured, self.depots)
        is_stiff = isinstance(self.solver, diffrax.AbstractImplicitSolver)
        return Frame(data, self._scope, choices_for(named, data), is_stiff)

    @property
    def goal(self) -> Goal:
        # What is known of the coefficients would not hold for those of each run.
        is_free = structure_of(self.template(0).model).knowledge == Knowledge()
        is_free &= not isinstance(self.ansatz, Reactions) and not self.process_noise
        disturbances = self.process_noise, is_free and len(self.items) >= _POPULATION
        if self.hidden is not None:
            return Goal(range(self.hidden, self.hidden + 1), *disturbances)
        may_add = self.ansatz is None and len(self.frame.variables) < _MANY_VARIABLES
        return Goal(range(1 + _MOST_HIDDEN * may_add), *disturbances)

    def template(self, hidden: int) -> Template:
        """Return the terms on offer with so many hidden components, or all that were asked for."""
        hidden = max(hidden, self.hidden or 0)
        if hidden not in self._templates:
            self._templates[hidden] = self._template(hidden)
        return self._templates[hidden]

    @functools.cached_property
    def _templates(self) -> dict[int, Template]:
        return {}

    def _template(self, hidden: int) -> Template:
        given, inputs = (*self.measured, *self.depots), input_names(self.items)
        taken = {*given, *inputs, *(self.knowledge.get("parameters") or ())}
        unused = (name for k in itertools.count(1) if (name := f"z{k}") not in taken)
        names, ansatz = (*given, *itertools.islice(unused, hidden)), self.ansatz
        if ansatz is None:
            ansatz = _usual_ansatz(len(names), len(names) + len(inputs), hidden)
        elif isinstance(ansatz, Reactions):
            ansatz = Polynomial(ansatz.order)
        template = make_template(ansatz, names, inputs, **self.knowledge)
        if (count := len(template.constraints.free)) > _MAX_UNKNOWNS:
            raise ValueError(
                f"The ansatz has {count:,} coefficients, and discover takes up to "
                f"{_MAX_UNKNOWNS:,}. Lower the degree, or list the terms that could occur."
            )
        return template

    def _scope(self, hidden: int) -> Scope:
        whole = scope_of(self.template(hidden), self.ansatz)
        size = len(self.measured) + len(self.depots) + hidden
        return whole if size == whole.size else whole.up_to(size)


def _usual_ansatz(components: int, variables: int, hidden: int) -> Polynomial:
    degree = 5 if variables <= 2 and not hidden else 3 if variables <= 5 else 2
    if components * math.comb(variables + degree, degree) > _MAX_UNKNOWNS:
        raise ValueError(
            f"With {components} components there are too many quadratic terms to search. Give an "
            "ansatz, such as Polynomial(1) plus the products that could occur."
        )
    return Polynomial(degree)
