"""Fitting a law. Its terms go on a tape, so one compilation serves all laws."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._base.arrays import bucket, pad_to
from ..._model.knowledge import constraints_of
from ..._model.model import Model, structure_of
from ..._model.structure import Knowledge, Structure
from ..._numerics.quadratic import Constraints
from ..._problem.layout import Layout, Prior
from ..._problem.problem import Problem
from ..._system.expression import Symbol
from ..._system.field import slots
from ..._system.tape import Capacity, Tape, TapedField, record
from .. import kernels
from ..fitter import Fitter, Positions, Start, Trial, Widths
from ..fragility import Fitted, runaway_charge
from ..kernels import Circumstances
from ..relabelling import relabelled
from ..terms.fitter import TermFitter
from .course import Course, course_of
from .grammar import term_expression
from .law import Frame, Law, Numbers, constant_count, factors_of

# Empirical. A prior around the start only keeps numbers from running away. Its precision is in
# their own sizes, or in their logarithms.
_TETHER = 1e-3
_NUMBERS = 12  # on a tape


class _Posed(NamedTuple):
    """Its shared unknowns are the coefficients of the whole law, the known parts' parameters and
    the constants, with padding after the first and the last."""

    problem: Problem
    shared: Float[np.ndarray, " x"]


@dataclasses.dataclass(frozen=True)
class LawFitter(Fitter):
    """Its problem is that of the polynomials. A candidate's numbers are `Numbers`."""

    @classmethod
    def beyond(cls, fitter: TermFitter) -> "LawFitter":
        return cls(**{x.name: getattr(fitter, x.name) for x in dataclasses.fields(fitter)})

    @functools.cached_property
    def frame(self) -> Frame:
        return Frame(self.template, self.library)

    def translated(self, trial: Trial) -> Trial:
        """From a trial of the polynomials. Its fit is still in their terms."""
        frame, values = self.frame, trial.x * self.exact.layout.unit
        law = tuple(sorted(frame.monomials[k] for k in trial.subset))
        coefficients = dict(zip(frame.monomials, values.tolist()))
        coefficients = {summand: coefficients[summand] for summand in frame.whole(law)}
        parameters = self.real(values[len(frame.monomials) :])
        return trial._replace(subset=law, x=Numbers(coefficients, {}, parameters))

    def charge(self, subset: Law) -> float:
        return self._charges(subset)

    def takes(self, law: Law) -> bool:
        """Whether it fits on the tape, and may keep to what is known."""
        summands, constants = self._room
        fits = len(self.frame.whole(law)) <= summands and constant_count(law) <= constants
        return fits and self.frame.may_conserve(law) and self._tape(law) is not None

    def fit(
        self, subset: Law, start: Start, steps: int, widths: Widths = (0, 0), polish: bool = False
    ) -> Trial:
        problem, shared = self._posed(subset, start.x, polish)
        solved = self.solved(problem, shared, start, steps, widths, polish)
        layout, x = problem.layout, solved.fit.point.unknowns.shared
        values = np.where(layout.logs, np.exp(x), x) * layout.unit  # type: ignore[arg-type]
        numbers = self._numbers(subset, values)
        terms = [Fitted(x.equation, self.frame.kind(x), numbers.coefficients[x]) for x in subset]
        return Trial(subset, numbers, layout, *solved, runaway_charge(terms))

    def course(self, trial: Trial) -> Course:
        field, count = self._field(trial.subset, trial.x), len(trial.x.parameters)
        return course_of(self.problem_of(trial), field, trial.fit.point, count)

    def positions(self, trial: Trial) -> Positions:
        return Positions(np.flatnonzero(self._free(trial.subset)), np.arange(len(trial.subset)))

    def finish(
        self, trial: Trial, support: Mapping[Any, float], circumstances: Circumstances, single: bool
    ) -> dict[str, Any]:
        law, frame = trial.subset, self.frame
        problem = self._posed(law, trial.x, True).problem
        layout = dataclasses.replace(trial.layout, prior=None)
        problem = dataclasses.replace(problem, layout=layout, noise=trial.noise)
        fields = kernels.finish(self._carrier, problem, trial.fit, circumstances, single=single)
        model, summands, parameters = frame.written(law, trial.x, self._positive(trial))
        places = self._padded(list(summands.values()), parameters, -1).astype(int)
        table = np.where(model.coefficients != 0, np.inf, 0)
        table.flat[[summands[x] for x in support]] = list(support.values())
        return relabelled(jax.device_get(fields), model, places) | {"support": table}

    @functools.cached_property
    def _charges(self) -> Any:
        return functools.cache(self.frame.charge)

    @property
    def _room(self) -> tuple[int, int]:
        """For summands, and for constants."""
        size = len(self.frame.template.names)
        return bucket(6 + 5 * size), 4 + 2 * size

    @functools.cached_property
    def _carrier(self) -> Model:
        """A model in the shape of the tape, for the kernel that sums up a fit."""
        template, (summands, constants) = self.frame.template, self._room
        terms = tuple(Symbol(f"term{k}") for k in range(summands))
        names = tuple(f"p{k}" for k in range(len(template.parameters) + constants))
        structure = Structure(template.names, terms, (None,) * len(template.names), names, ())
        coefficients = self.real(np.zeros((len(template.names), summands)))
        parameters: Any = dict.fromkeys(names, self.real(0))
        return Model(coefficients, parameters, {}, None, structure)

    def _padded(self, coefficients: Any, parameters: Any, filler: float) -> np.ndarray:
        summands, constants = self._room
        sizes = summands, len(self.frame.template.parameters) + constants
        parts = zip((coefficients, parameters), sizes)
        return np.array([x for own, size in parts for x in (*own, *[filler] * (size - len(own)))])

    def _values(self, law: Law, numbers: Numbers) -> Float[np.ndarray, " x"]:
        constants = (x for factor in factors_of(law) for x in numbers.constants[factor])
        coefficients = [numbers.coefficients[summand] for summand in self.frame.whole(law)]
        return self.real(self._padded(coefficients, [*numbers.parameters, *constants], 0.0))

    def _numbers(self, law: Law, values: Float[np.ndarray, " x"]) -> Numbers:
        sizes = [self._room[0], len(self.frame.template.parameters)]
        sizes += [len(factor.roles) for factor in factors_of(law)]
        coefficients, parameters, *constants = np.split(values, np.cumsum(sizes))
        return Numbers(
            dict(zip(self.frame.whole(law), coefficients.tolist())),
            {factor: own.astype(float) for factor, own in zip(factors_of(law), constants)},
            parameters,
        )

    def _free(self, law: Law) -> np.ndarray:
        frame = self.frame
        parameters = [
            *frame.library.required[len(frame.monomials) :],
            *[True] * constant_count(law),
        ]
        return self._padded([True] * (len(law) + len(frame.required)), parameters, False)

    def _tape(self, law: Law) -> Tape | None:
        template, (summands, constants) = self.frame.template, self._room
        count = len(template.parameters)
        parameters = [f"p{k}" for k in range(count + constants)]
        variables = [*slots(template.names, template.inputs, ()).values(), "t"]
        unused = iter(parameters[count:])
        names = {factor: [next(unused) for _ in factor.roles] for factor in factors_of(law)}
        terms = [term_expression(term, variables, names) for _, term in self.frame.whole(law)]
        capacity = Capacity(summands, 2 * summands + 8, _NUMBERS)
        return record(terms, ["t", *variables[:-1], *parameters], capacity, self.exact.scale.dtype)

    def _places(self, law: Law) -> np.ndarray:
        """Of the shared unknowns among the field's. Each summand has a term of its own."""
        (summands, _), size = self._room, len(self.frame.template.names)
        rows = self._padded([summand.equation for summand in self.frame.whole(law)], [], 0)
        order = np.arange(len(rows))
        return np.where(order < summands, rows * summands + order, (size - 1) * summands + order)

    def _field(self, law: Law, numbers: Numbers) -> TapedField:
        values, (summands, _) = self._values(law, numbers), self._room
        coefficients = np.zeros_like(self._carrier.coefficients)
        coefficients.flat[self._places(law)[:summands]] = values[:summands]
        arrays: Any = coefficients, values[summands:]
        known, tape = self.exact.system.field.known, self._tape(law)
        return TapedField(*arrays, {}, None, (), known, tape)  # type: ignore[arg-type]

    def _posed(self, law: Law, numbers: Numbers, polish: bool) -> _Posed:
        values, count = self._values(law, numbers), len(numbers.parameters)
        roles = (role.is_positive for factor in factors_of(law) for role in factor.roles)
        logs: Any = self._padded([], [*[False] * count, *roles], False)
        # Powers of two, so that scaling is exact.
        unit = self.real(np.where(logs | (values == 0), 1, np.ldexp(1.0, np.frexp(values)[1])))
        shared: Any = np.where(logs, np.log(values), values / unit)
        prior = Prior(shared, self.real(_TETHER * (not polish) * np.ones(len(unit))))
        constraints = self._constraints(law, numbers).in_units(unit)
        places: Any = self._places(law).astype(np.int32)
        layout = Layout(places, unit, logs, constraints, prior, self.exact.layout.per_run, None)
        problem = self.exact if polish else self.problem
        system = dataclasses.replace(problem.system, field=self._field(law, numbers))
        return _Posed(dataclasses.replace(problem, system=system, layout=layout), shared)

    def _constraints(self, law: Law, numbers: Numbers) -> Constraints:
        free, knowledge = self._free(law), structure_of(self.frame.template).knowledge
        if knowledge == Knowledge(fixed=knowledge.fixed):
            rows, bound = np.zeros((0, len(free))), np.full(len(free), np.inf)
            parts = -bound, bound, rows, rows[:, 0], rows, rows[:, 0]
            return Constraints(free, *map(self.real, parts))  # type: ignore[arg-type]
        model, summands, parameters = self.frame.written(law, numbers)
        places = self._padded(list(summands.values()), parameters, -1).astype(int)
        own = constraints_of(structure_of(model)).picked(places)  # type: ignore[arg-type]
        # A conserved total has an equality for each term.
        rows = len(self.frame.library.constraints.targets) + self._room[0] * len(
            knowledge.conserved
        )
        equalities, targets = (
            pad_to(x, rows, 0) for x in (own.equalities * (places >= 0), own.targets)
        )
        parts = (
            own.lower,
            own.upper,
            equalities,
            targets,
            own.inequalities * (places >= 0),
            own.limits,
        )
        return Constraints(free, *map(self.real, parts))  # type: ignore[arg-type]

    def _positive(self, trial: Trial) -> list[str]:
        """The variables that neither the data nor the fit take below zero."""
        data, inputs = self.exact.measurements, self.exact.schedule.intervals.inputs
        states = np.minimum(trial.start.states, np.where(data.measured, data.ys, np.inf))
        least = [*states.min((0, 1)), *np.min(inputs, (1, 2))]
        return [name for name, value in zip(self.frame.variables, least) if value >= 0]
