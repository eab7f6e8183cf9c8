"""A candidate in the grammar: its terms, its numbers, its charge, and the `Model` that it is."""

import dataclasses
import functools
import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._model.model import Model, structure_of
from ..._system.expression import Symbol, factors, symbols
from ..._system.parser import parse
from ..charges import ANY_CONSTANT, Kind, base_charge, whole_charge
from ..library import Library
from .grammar import TIME, Constants, Factor, Term, distinct_factors, factor_charge, term_expression


class Summand(NamedTuple):
    equation: int
    term: Term


Law = tuple[Summand, ...]  # in order


class Numbers(NamedTuple):
    """Of a law, in the user's units."""

    coefficients: Mapping[Summand, float]
    constants: Constants
    parameters: Float[np.ndarray, " p"]  # of the known parts


def factors_of(law: Iterable[Summand]) -> list[Factor]:
    return distinct_factors(term for _, term in law)


def constant_count(law: Law) -> int:
    return sum(len(factor.roles) for factor in factors_of(law))


def with_factors(summand: Summand, replacements: Mapping[Factor, Factor]) -> Summand:
    inner = tuple(sorted(replacements.get(factor, factor) for factor in summand.term.factors))
    return Summand(summand.equation, Term(summand.term.powers, inner))


def in_order(summands: Iterable[Summand], constants: Constants) -> tuple[Law, Constants]:
    """With the copies of a factor counted as they appear, so that a law has one spelling."""
    summands, seen, copies = set(summands), Counter(), {}
    first = lambda factor: factor._replace(copy=0)
    blind = lambda x: (with_factors(x, {own: first(own) for own in x.term.factors}), x)
    for factor in factors_of(sorted(summands, key=blind)):
        copies[factor] = factor._replace(copy=seen[first(factor)])
        seen[first(factor)] += bool(factor.roles)
    law = tuple(sorted({with_factors(summand, copies) for summand in summands}))
    return law, {new: constants[old] for old, new in copies.items()}


class Written(NamedTuple):
    """A law as a model, and where its numbers are among that model's unknowns."""

    model: Model
    summands: dict[Summand, int]
    parameters: list[int]  # those of the known parts, and then the constants of each factor


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """What all laws of a search have in common: a polynomial template, and what is known."""

    template: Model  # with the values of the coefficients that are held
    library: Library

    @functools.cached_property
    def variables(self) -> tuple[str, ...]:
        return (*self.template.names, *self.template.inputs)

    @functools.cached_property
    def monomials(self) -> list[Summand]:
        """One for each of the template's coefficients."""
        each = (factors(term) for term in structure_of(self.template).terms)
        terms = [Term(tuple(own[Symbol(name)] for name in self.variables)) for own in each]
        return [
            Summand(*pair) for pair in itertools.product(range(len(self.template.names)), terms)
        ]

    @functools.cached_property
    def optional(self) -> Law:
        return tuple(itertools.compress(self.monomials, self.library.optional))

    @functools.cached_property
    def required(self) -> Law:
        """These are fitted in every law, and are no part of it."""
        return tuple(itertools.compress(self.monomials, self.library.required))

    @functools.cached_property
    def held(self) -> dict[Summand, float]:
        values = zip(self.monomials, np.ravel(self.template.coefficients).tolist())
        return {summand: x for summand, x in values if x and summand not in self.required}

    @functools.cached_property
    def sought(self) -> list[int]:
        """The equations that may get terms."""
        return sorted({summand.equation for summand in self.optional})

    def whole(self, law: Law) -> Law:
        """With the summands that every law has."""
        return (*law, *self.required, *self.held)

    def may_conserve(self, law: Law) -> bool:
        """False if some term has nothing to cancel it in a total that is known to be constant."""
        structure = structure_of(self.template)
        for text in structure.knowledge.conserved:
            rows = [structure.names.index(x) for x in symbols(parse(text, structure.names))]
            counts = Counter(term for row, term in self.whole(law) if row in rows)
            if 1 in counts.values() and not any(structure.known[row] for row in rows):
                return False
        return True

    def summand_charge(self, summand: Summand) -> float:
        """Without those for its factors."""
        return base_charge(self.library.count, len(self.optional)) + self.kind(summand).charge

    def factor_charge(self, factor: Factor) -> float:
        return factor_charge(factor, len(self.variables), self.library.count)

    def charge(self, law: Law) -> float:
        """For a polynomial it is that of the `Library`."""
        charged = *law, *(self.monomials[k] for k in self.library.anchors)
        terms, numbers = [term for _, term in charged], len(law) + constant_count(law)
        whole = whole_charge(terms, list(map(self.kind, charged)), numbers, self.library.count)
        parts = *map(self.summand_charge, law), *map(self.factor_charge, factors_of(law))
        return (
            whole
            + sum(parts)
            + ANY_CONSTANT * bool(constant_count(law))
            + self.library.anchor_charge
        )

    def written(self, law: Law, numbers: Numbers, positive: Collection[str] = ()) -> Written:
        """The template's terms come first, whether the law has them or not."""
        old, constants = structure_of(self.template), self._constant_names(law)
        known = [summand.term for summand in self.monomials[: len(old.terms)]]
        new = list(dict.fromkeys(term for _, term in law if term.factors))
        variables = (*self.variables, "t")
        values = dict(zip(old.parameters, numbers.parameters))
        logs = []
        for factor, names in constants.items():
            values |= dict(zip(names, numbers.constants[factor]))
            logs += [name for name, role in zip(names, factor.roles) if role.is_positive]
        structure = dataclasses.replace(
            old,
            terms=(*old.terms, *(term_expression(x, variables, constants, positive) for x in new)),
            parameters=tuple(sorted(values)),
            logs=tuple(sorted(logs)),
        )
        columns = {term: column for column, term in enumerate(known + new)}
        places = {x: x.equation * len(columns) + columns[x.term] for x in self.whole(law)}
        dtype = numbers.parameters.dtype
        coefficients: Any = np.zeros((len(old.names), len(columns)), dtype)
        coefficients.flat[list(places.values())] = [numbers.coefficients[x] for x in places]
        parameters: Any = {name: np.asarray(values[name], dtype) for name in structure.parameters}
        model = Model(coefficients, parameters, {}, None, structure)
        return Written(model, places, [structure.position(name) for name in values])

    def kind(self, summand: Summand) -> Kind:
        equation, term = summand
        return Kind(
            term.degree,
            term.power_of(equation),
            bool(self.library.amounts[equation]),
            bool(term.factors),
        )

    def _constant_names(self, law: Law) -> dict[Factor, list[str]]:
        """That of its role, and if that is not enough, of its argument, and then a number."""
        taken = {*self.variables, *self.template.parameters}
        counts = Counter(role.name for factor in factors_of(law) for role in factor.roles)
        found = {}
        for factor in factors_of(law):
            argument = "t" if factor.argument == (TIME,) else self.variables[factor.argument[0]]
            found[factor] = []
            for stem in (role.name for role in factor.roles):
                options = [stem] * (counts[stem] == 1)
                options += [f"{stem}_{argument}"] * argument.isidentifier()
                numbered = (f"{stem}{k}" for k in itertools.count(1))
                name = next(x for x in itertools.chain(options, numbered) if x not in taken)
                taken.add(name)
                found[factor].append(name)
        return found
