"""The one kind of candidate: a law, its hidden components, and how its state is disturbed."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .formula import Unknown
from .grammar import Factor, Term, factor_values


class Summand(NamedTuple):
    """A term in an equation. All reactions count as terms of the first."""

    equation: int
    term: Term

    @property
    def changes(self) -> tuple[tuple[int, int], ...]:
        """The equations that it enters, each with a factor on its coefficient."""
        return self.term.changes or ((self.equation, 1),)

    @property
    def parts(self) -> dict["Summand", int]:
        """What it puts into each of those equations."""
        return {Summand(row, self.term._replace(changes=())): k for row, k in self.changes}

    @property
    def components(self) -> set[int]:
        """All that it changes or depends on."""
        return {row for row, _ in self.changes} | {k for k in self.term.variables if k >= 0}


Law = tuple[Summand, ...]  # in order
# These are the fitted constants of each `Factor`, and the value of each `Unknown`.
Constants = Mapping[Any, Float[np.ndarray, " roles"]]


class Candidate(NamedTuple):
    """What the search chooses. The noise of the measurements is fitted, as the numbers are.

    Attributes:
        law: The terms whose coefficients are fitted.
        anchors: For each hidden component, a term through which it acts. Its coefficient is held at
            one, since the scale of the component is arbitrary, unless it is in the law too.
        diffuses: Whether the state has process noise.
        varies: Whether instead each run has its own coefficients, around the law's.
    """

    law: Law
    anchors: Law = ()
    diffuses: bool = False
    varies: bool = False


class Numbers(NamedTuple):
    """The values that go with a law, in the user's units."""

    coefficients: Mapping[Summand, float]
    constants: Constants
    balances: int = 0  # so many losses are held at what the other equations gain
    effects: Mapping[Summand, np.ndarray] = MappingProxyType({})  # in each run, as in `Variation`

    @property
    def vector(self) -> Float[np.ndarray, " summands"]:
        return np.array(list(self.coefficients.values()))


def slopes_of(candidate: Candidate, numbers: Numbers) -> Callable[..., np.ndarray]:
    """Return the right-hand side, as a function of the variables and the shape of the states.

    With effects it also takes the run of each point on the last axis.
    """
    coefficients = dict.fromkeys(candidate.anchors, 1.0) | dict(numbers.coefficients)
    terms = list(dict.fromkeys(term for _, term in coefficients))
    entries = [
        (row, x.term, k * value) for x, value in coefficients.items() for row, k in x.changes
    ]
    table = np.zeros((1 + max((row for row, *_ in entries), default=0), len(terms)))
    for row, term, value in entries:
        table[row, terms.index(term)] += value
    constants, factors = numbers.constants, factors_of(coefficients)

    def slopes(variables: list, shape: tuple, run: Any = None) -> np.ndarray:
        shapes = {x: factor_values(x, variables, constants[x]) for x in factors}
        values, found = np.ones((len(terms), *shape[1:])), np.zeros(shape)
        for row, term in zip(values, terms):
            for part in (
                *(variables[k] for k in term.monomial),
                *(shapes[x] for x in term.factors),
                *(x.values(variables, constants) for x in term.formulas),
            ):
                row *= part
        points = math.prod(shape[1:])
        np.matmul(table, values.reshape(-1, points), out=found.reshape(-1, points)[: len(table)])
        for x, effects in numbers.effects.items():
            found[x.equation] += coefficients[x] * effects[run] * values[terms.index(x.term)]
        return found

    return slopes


def factors_of(law: Iterable[Summand]) -> list[Factor]:
    """Return the distinct factors, in the order in which they appear."""
    return list(dict.fromkeys(factor for _, term in law for factor in term.factors))


def unknowns_of(law: Iterable[Summand]) -> list[Unknown]:
    """Return the distinct unknowns of the formulas, in the order in which they appear."""
    return list(dict.fromkeys(x for _, term in law for own in term.formulas for x in own.unknowns))


def tunable(law: Sequence[Summand]) -> list[Factor | Unknown]:
    """Return all that has constants to fit."""
    return [*unknowns_of(law), *(x for x in factors_of(law) if x.roles)]


def constants_for(law: Sequence[Summand], constants: Constants) -> Constants:
    """Return just those that this law has."""
    own = {x: x.value_in(constants) for x in unknowns_of(law)}
    return own | {x: constants[x] for x in factors_of(law)}


def with_factors(summand: Summand, replacements: Mapping[Factor, Factor]) -> Summand:
    factors = tuple(sorted(replacements.get(factor, factor) for factor in summand.term.factors))
    return Summand(summand.equation, summand.term._replace(factors=factors))


def unused_copy(factor: Factor, present: Sequence[Factor]) -> Factor:
    """Return this factor with constants of its own."""
    copies = (factor._replace(copy=k) for k in range(len(present) + 1))
    return next(x for x in copies if x not in present or not x.roles)


def in_order(summands: Iterable[Summand], constants: Constants) -> tuple[Law, Constants]:
    """Count the copies of a factor as they appear, so that a law has one spelling."""
    summands, seen, copies = set(summands), Counter(), {}
    first = lambda factor: factor._replace(copy=0)
    blind = lambda x: (with_factors(x, {own: first(own) for own in x.term.factors}), x)
    for factor in factors_of(sorted(summands, key=blind)):
        copies[factor] = factor._replace(copy=seen[first(factor)])
        seen[first(factor)] += bool(factor.roles)
    law = tuple(sorted({with_factors(summand, copies) for summand in summands}))
    renamed = {new: constants[old] for old, new in copies.items()}
    return law, constants_for(law, {**constants, **renamed})
