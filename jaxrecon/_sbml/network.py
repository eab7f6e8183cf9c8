"""The ODEs that an SBML model stands for.

A state holds what its symbol means in the file's formulas: a species' concentration, or its amount
if it has only substance units. Rules, reactions and functions are written out wherever they are
used, so that the equations hold only states, time, and what the caller gives for the constants.
"""

import os
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._system.algebra import apply, derivative, joined, number
from .._system.expression import LIMITS, ONE, ZERO, Expression, Symbol, symbols
from .document import read_document
from .mathml import Scope, check_functions, from_mathml

# From the id of a constant or a state, and the means to get the value that the file gives it at
# time zero, to the value that it is to have.
Given = Callable[[str, Callable[[], Expression]], Expression]


class NoValue(ValueError):
    """The file gives a constant or a state no value."""


class _Located(ValueError):
    """Its message says in which formula the fault lies."""


class Network:
    """Formulas are written out when they are first asked for."""

    def __init__(self, path: str | os.PathLike, given: Given):
        self.document, self._file, self._given = read_document(path), Path(path).name, given
        self._model = model = self.document.getModel()
        by_id = lambda elements: {x.getId(): x for x in elements if x.isSetId()}
        rules = [rule for rule in model.getListOfRules() if rule.isSetMath()]
        self._rules = {x.getVariable(): x.getMath() for x in rules if x.isAssignment()}
        self._rates = {x.getVariable(): x.getMath() for x in rules if x.isRate()}
        assignments = (x for x in model.getListOfInitialAssignments() if x.isSetMath())
        self._assignments = {x.getSymbol(): x.getMath() for x in assignments}
        self._functions = by_id(model.getListOfFunctionDefinitions())
        try:
            check_functions(self._functions)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{self._file}: {_cause(error)}.") from None
        self._reactions = by_id(model.getListOfReactions())
        self._species = by_id(model.getListOfSpecies())
        self._parameters = by_id(model.getListOfParameters())
        self._elements = self._species | self._parameters | by_id(model.getListOfCompartments())
        self._roles: dict[str, list[tuple[str, Expression, Any]]] = defaultdict(list)
        self._locals: dict[str, dict[str, str]] = {}
        for name, reaction in self._reactions.items():
            self._add_reaction(name, reaction)
        if strangers := {*self._rules, *self._rates, *self._assignments} - self._elements.keys():
            raise ValueError(f"{self._file} has a rule for {min(strangers)!r}, which it lacks.")
        self._known: dict[tuple[str, str], Expression | None] = {}
        self.states = tuple(x for x in self._species | self._rates if x not in self._rules)
        self.assigned = tuple(self._rules)
        if not self.states:
            raise ValueError(f"{self._file} has no species and no rate rule, and so no ODE.")

    def __contains__(self, name: str) -> bool:
        return name in self._elements or name in self._reactions

    def is_parameter(self, name: str) -> bool:
        """Whether it is a constant parameter that no formula sets."""
        is_set = any(name in x for x in (self._rules, self._rates, self._assignments))
        return name in self._parameters and not is_set

    def own_name(self, name: str) -> str:
        """The same, unless it is our name for time."""
        return self._unused("t_") if name == "t" else name

    def value(self, name: str) -> Expression:
        """At any time."""
        if name in self.states:
            return Symbol(self.own_name(name))
        if name in self._rules or name in self._reactions:
            return self._once("the value", name, lambda: self._by_rule(name, at_start=False))
        return self.initial(name)

    def initial(self, name: str) -> Expression:
        """At time zero."""
        if name not in self:
            raise ValueError(f"{name!r} is not defined")
        if name in self._rules or name in self._reactions:
            return self._once("the initial value", name, lambda: self._by_rule(name, at_start=True))
        stated = lambda: self._stated(name)
        return self._once("the initial value", name, lambda: self._given(name, stated))

    def slope(self, state: str) -> Expression:
        return self._once("the rate of change", state, lambda: self._slope(state))

    def _add_reaction(self, name: str, reaction: Any) -> None:
        for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for reference in side:
                if reference.getSpecies() not in self._species:
                    raise ValueError(
                        f"{self._file}: reaction {name!r} has the unknown species "
                        f"{reference.getSpecies()!r}."
                    )
                self._roles[reference.getSpecies()].append((name, number(sign), reference))
                if reference.isSetId():
                    self._elements[reference.getId()] = reference
        law, self._locals[name] = reaction.getKineticLaw(), {}
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            inner = parameter.getId()
            outer = self._locals[name][inner] = self._unused(f"{name}_{inner}")
            self._elements[outer] = self._parameters[outer] = parameter

    def _unused(self, name: str) -> str:
        return self._unused(f"{name}_") if name in self else name

    def _once(self, what: str, name: str, compute: Callable[[], Expression]) -> Expression:
        key = what, name
        if key not in self._known:
            self._known[key] = None
            try:
                found = compute()
            except (NoValue, _Located):
                raise
            except (ValueError, RecursionError) as error:
                raise _Located(f"{self._file}, in {what} of {name!r}: {_cause(error)}.") from None
            finally:
                del self._known[key]
            self._known[key] = found
        if (found := self._known[key]) is None:
            raise _Located(f"{self._file}: {what} of {name!r} depends on itself.")
        return found

    def _formula(self, math: Any, at_start: bool, reaction: str = "") -> Expression:
        own, look_up = self._locals.get(reaction, {}), self.initial if at_start else self.value
        value = lambda name: look_up(own.get(name) or name)
        rate_of = _no_initial_rate if at_start else self._rate_of
        time = ZERO if at_start else Symbol("t")
        return from_mathml(math, Scope(value, time, rate_of, self._functions))

    def _by_rule(self, name: str, at_start: bool) -> Expression:
        if name in self._rules:
            return self._formula(self._rules[name], at_start)
        return self._formula(self._reactions[name].getKineticLaw().getMath(), at_start, name)

    def _stated(self, name: str) -> Expression:
        """What the file gives at time zero."""
        element = self._elements[name]
        if name in self._assignments:
            return self._formula(self._assignments[name], at_start=True)
        if name in self._species:
            size, is_amount = lambda: self.initial(element.getCompartment()), self._is_amount(name)
            if element.isSetInitialAmount():
                amount = number(element.getInitialAmount())
                return amount if is_amount else apply("/", amount, size())
            if element.isSetInitialConcentration():
                concentration = number(element.getInitialConcentration())
                return apply("*", concentration, size()) if is_amount else concentration
        elif name in self._parameters:
            if element.isSetValue():
                return number(element.getValue())
        elif element.getElementName() != "compartment":
            return self._stoichiometry(element)
        elif element.isSetSize():
            return number(element.getSize())
        raise NoValue(f"{self._file} gives {name!r} no value.")

    def _is_amount(self, name: str) -> bool:
        species = self._species[name]
        room = self._model.getCompartment(species.getCompartment())
        is_point = room is not None and room.getSpatialDimensionsAsDouble() == 0
        return species.getHasOnlySubstanceUnits() or is_point

    def _stoichiometry(self, reference: Any) -> Expression:
        if self.document.getLevel() == 3 and not reference.isSetStoichiometry():
            raise NoValue(f"{self._file} gives {reference.getSpecies()!r} no stoichiometry.")
        return number(reference.getStoichiometry() / reference.getDenominator())

    def _slope(self, name: str) -> Expression:
        if name in self._rates:
            return self._formula(self._rates[name], at_start=False)
        species, flux = self._species[name], ZERO
        if not species.getBoundaryCondition() and not species.getConstant():
            flux = joined("+", [self._flux(*role) for role in self._roles[name]])
            if factor := species.getConversionFactor() or self._model.getConversionFactor():
                flux = apply("*", self.value(factor), flux)
        if self._is_amount(name):
            return flux
        size = self.value(species.getCompartment())
        dilution = apply("*", self.value(name), self._rate_of(size))
        return apply("/", apply("-", flux, dilution), size)

    def _flux(self, reaction: str, sign: Expression, reference: Any) -> Expression:
        if reference.isSetStoichiometryMath():
            count = self._formula(reference.getStoichiometryMath().getMath(), at_start=False)
        elif reference.isSetId():
            count = self.value(reference.getId())
        else:
            count = self._stoichiometry(reference)
        return apply("*", apply("*", sign, count), self.value(reaction))

    def _rate_of(self, expression: Expression) -> Expression:
        used = symbols(expression)
        slopes = {self.own_name(x): self.slope(x) for x in self.states if self.own_name(x) in used}
        return derivative(expression, lambda name: ONE if name == "t" else slopes.get(name, ZERO))


def _cause(error: Exception) -> str:
    if isinstance(error, RecursionError):
        return f"it is nested too deeply, and the limit is {LIMITS.depth} levels"
    return str(error)


def _no_initial_rate(_: Expression) -> Expression:
    raise ValueError("rateOf is not supported in an initial value")
