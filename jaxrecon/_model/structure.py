"""What a model is apart from its numbers: names, expressions and prior knowledge."""

import dataclasses
import difflib
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._system.effects import Effects
from .._system.expression import (
    CONSTANTS,
    ONE,
    PRECEDENCE,
    Apply,
    Expression,
    Number,
    Symbol,
    identity,
    integrals,
    symbols,
    to_text,
)
from .._system.parser import parse


@dataclass(frozen=True)
class Knowledge:
    """Restrictions on the unknowns, by name."""

    fixed: tuple[str, ...] = ()
    bounds: tuple[tuple[str, float | None, float | None], ...] = ()
    constraints: tuple[str, ...] = ()
    conserved: tuple[str, ...] = ()
    priors: tuple[tuple[str, float, float], ...] = ()  # centre and spread, as in `Parameter`

    def __or__(self, other: "Knowledge") -> "Knowledge":
        """Return both together. Where both bound one unknown, `other` counts."""
        bounds = {entry[0]: entry for entry in self.bounds + other.bounds}
        return Knowledge(
            tuple(dict.fromkeys(self.fixed + other.fixed)),
            tuple(bounds.values()),
            tuple(dict.fromkeys(self.constraints + other.constraints)),
            tuple(dict.fromkeys(self.conserved + other.conserved)),
            self.priors + other.priors,
        )


@dataclass(frozen=True)
class Structure:
    names: tuple[str, ...]
    terms: tuple[Expression, ...]
    known: tuple[Expression | None, ...]  # per equation, the part without coefficients
    parameters: tuple[str, ...]  # sorted, as JAX sorts a dict
    inputs: tuple[str, ...]  # sorted too
    knowledge: Knowledge = Knowledge()
    observables: tuple[tuple[str, Expression], ...] = ()
    initial: tuple[tuple[str, Expression], ...] = ()  # formulas, for some of the components
    logs: tuple[str, ...] = ()  # the parameters that are fitted as logarithms
    per_run: tuple[str, ...] = ()  # those with a value for each run
    initial_time: Expression | None = None  # when `initial` holds; None for a run's first time
    random: tuple[str, ...] = ()  # the parameters that have an effect in each run
    correlated: tuple[str, ...] = ()  # those of them whose effects have a full covariance

    @classmethod
    def checked(
        cls,
        names: tuple[str, ...],
        terms: tuple[Expression, ...],
        known: tuple[Expression | None, ...],
        parameters: Sequence[str],
        inputs: Sequence[str],
        **more: Any,
    ) -> "Structure":
        """Require that each name means one thing. Only the `inputs` in use are kept."""
        if clash := set(parameters) & {*names, *inputs}:
            raise ValueError(f"Parameter {clash.pop()!r} has the name of a component or an input.")
        whole = cls(names, terms, known, tuple(parameters), tuple(inputs), **more)
        _check_observation(whole)
        times = symbols(*filter(None, [whole.initial_time]))
        if strangers := times - {*parameters, *CONSTANTS.keys() - set(names)}:
            raise ValueError(
                f"initial_time uses {min(strangers)!r}, but it may use only the parameters, "
                f"{list(parameters)}."
            )
        declared = {*names, *parameters, *inputs, "t", *CONSTANTS}
        used: set[str] = set()
        for expression in whole.expressions:
            if unknown := symbols(expression) - declared:
                raise ValueError(
                    f"Unknown name {min(unknown)!r} in {to_text(expression)!r}. The components are "
                    f"{list(names)}, the inputs {list(inputs)}, the parameters {list(parameters)}."
                )
            used |= symbols(expression)
        if idle := set(parameters) - used:
            raise ValueError(f"Parameter {min(idle)!r} appears in no equation and no term.")
        return dataclasses.replace(whole, inputs=tuple(x for x in inputs if x in used))

    @property
    def expressions(self) -> tuple[Expression, ...]:
        formulas = (formula for _, formula in self.observables + self.initial)
        return (*self.terms, *filter(None, (*self.known, *formulas, self.initial_time)))

    @property
    def is_stretched(self) -> bool:
        """Whether the initial time is a formula of parameters."""
        return self.initial_time is not None and not isinstance(self.initial_time, Number)

    @property
    def shared(self) -> tuple[str, ...]:
        """The parameters that all runs share."""
        return tuple(name for name in self.parameters if name not in self.per_run)

    @property
    def effects(self) -> Effects | None:
        if not self.random:
            return None
        flags = (tuple(x in own for x in self.random) for own in (self.logs, self.correlated))
        return Effects(tuple(map(self.shared.index, self.random)), *flags)

    @property
    def variances(self) -> tuple[str, ...]:
        """The names of the first part of the `variation`, which cannot be negative."""
        return tuple(f"variance({name})" for name in self.random)

    @property
    def variation(self) -> tuple[str, ...]:
        """The names of the numbers that give the covariance of the effects."""
        pairs = itertools.combinations(self.correlated, 2)
        slopes = (f"slope({later}, {earlier})" for earlier, later in pairs)
        return (*self.variances, *slopes)

    @property
    def integrated(self) -> tuple[str, ...]:
        """The observables that hold an integral."""
        return tuple(name for name, formula in self.observables if integrals(formula))

    @property
    def derivatives(self) -> dict[str, str]:
        """Each component that is written as the derivative of another, with that other."""
        pairs = zip(self.names, self.known)
        return {
            f"{x}'": x for x, known in pairs if f"{x}'" in self.names and known == Symbol(f"{x}'")
        }

    def knowing(self, knowledge: Knowledge) -> "Structure":
        """Return the structure with this knowledge instead. Without a change, its caches stay."""
        is_same = knowledge == self.knowledge
        return self if is_same else dataclasses.replace(self, knowledge=knowledge)

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:  # every compiled call asks for it
        return hash((self.names, self.terms, self.known, self.knowledge, self.observables))

    def __getstate__(self) -> dict:  # string hashes differ between processes
        return {name: value for name, value in vars(self).items() if name != "_hash"}

    @functools.cached_property
    def unknowns(self) -> tuple[str, ...]:
        """Names of the coefficients row by row, as `equation[term]`, then of the `shared`
        parameters and of the `variation`."""
        texts = [to_text(term) for term in self.terms]
        coefficients = (f"{name}[{text}]" for name in self.names for text in texts)
        return (*coefficients, *self.shared, *self.variation)

    def position(self, label: str) -> int:
        """Return an unknown's place in `unknowns`. A term's factors may come in any order."""
        if label in self.per_run:
            raise ValueError(f"{label!r} has a value for each run, so no constraint can hold it.")
        if label in (named := (*self.shared, *self.variation)):
            return self.coefficient_count + named.index(label)
        for row, name in enumerate(self.names):
            for written in (name, f"`{name}`"):
                if isinstance(label, str) and label.startswith(f"{written}[") and label[-1] == "]":
                    term = identity(parse(label[len(written) + 1 : -1], self.names + self.inputs))
                    for column, candidate in enumerate(self.terms):
                        if identity(candidate) == term:
                            return row * len(self.terms) + column
        if str(label).removesuffix("(0)") in self.names:
            raise ValueError(
                f"{label!r} is an initial value. Set it with `initial_state`, hold it by leaving "
                "it out of `fit_initial_state`, or bound it by the component's name."
            )
        nearest = difflib.get_close_matches(str(label), self.unknowns, 12, 0)
        shown = ", ".join([*nearest, "…"] if len(self.unknowns) > 12 else self.unknowns)
        raise ValueError(
            f"{label!r} is no parameter or coefficient of the model. A coefficient is named "
            f"equation[term]. The model has: {shown or 'none'}."
        )

    @property
    def coefficient_count(self) -> int:
        return len(self.names) * len(self.terms)

    def equations(self, coefficients: np.ndarray, number: Callable[[float], str]) -> dict[str, str]:
        """Each right-hand side as text that parses, with `number` writing the coefficients."""
        texts = {}
        for name, known, row in zip(self.names, self.known, coefficients):
            text = "" if known is None else to_text(known)
            for value, term in zip(row.tolist(), self.terms):
                if value:
                    sign = (" - " if value < 0 else " + ") if text else "-" * (value < 0)
                    text += sign + number(abs(value)) + as_factor(term)
            texts[name] = text or "0"
        return texts


def _check_observation(structure: Structure) -> None:
    """The observables and the formulas of the initial state."""
    observables = dict(structure.observables)
    for name in observables:
        if name in structure.names:
            raise ValueError(
                f"Observable {name!r} has the name of a component, and a column of that name "
                "measures the component itself. Rename one of them."
            )
        if name in structure.parameters:
            raise ValueError(f"Observable {name!r} has the name of a parameter.")
        if name in symbols(*structure.expressions):
            raise ValueError(
                f"Observable {name!r} is used in a formula. Write out what it stands for there."
            )
    for name, formula in structure.initial:
        if name not in structure.names:
            raise ValueError(
                f"initial_state names {name!r}, but the components are {list(structure.names)}."
            )
        if used := symbols(formula) & set(structure.names):
            raise ValueError(
                f"The initial state of {name!r} uses the component {min(used)!r}. It may use "
                "parameters and inputs: give both components theirs in terms of a parameter."
            )
    if structure.terms and (structure.per_run or structure.random or structure.integrated):
        raise ValueError("A model with coefficients can have no integral, and nothing per run.")


def as_factor(term: Expression) -> str:
    """A term as it follows its coefficient."""
    if term == ONE:
        return ""
    text = to_text(term, PRECEDENCE["*"])
    if text.startswith("1/") and isinstance(term, Apply):
        return text[1:]
    return f"*({text})" if text[0] == "-" else f"*{text}"
