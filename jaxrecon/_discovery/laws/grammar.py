"""The forms on offer. A term is a monomial times at most two factors, and a factor is one of the
`FAMILIES` applied to a variable, to the difference of two, or to time.

Variables are counted by position: the components, then the inputs.
"""

import functools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._system.algebra import apply, guarded_power, joined, numpy_function
from ..._system.expression import (
    ONE,
    Apply,
    Expression,
    Number,
    Symbol,
    product,
    symbols,
)
from ..._system.parser import parse
from ..charges import FORCING, FUNCTION, choice_charge, number_charge

FREE = math.inf  # in place of a plain value: the constant is fitted
TIME = -1  # as a variable

Powers = tuple[int, ...]  # of each variable in a monomial


class Role(NamedTuple):
    """What a constant is to its family."""

    name: str
    is_positive: bool = False  # if so, its logarithm is fitted
    plain: tuple[float, ...] = ()  # values that it may have exactly, the simplest first


class Family(NamedTuple):
    """Its formula is in x, its constants, and `more`: any further monomials, each with a weight."""

    formula: str
    roles: tuple[Role, ...] = ()
    weight: Role | None = None  # of the further monomials
    # For an argument far from zero, in its origin x0. Else the constants would all but cancel.
    shifted: str | None = None


LEVEL, MIDPOINT, RATE, ENERGY = Role("K", True), Role("m"), Role("a"), Role("E")
# A level of zero leaves a ratio, as in x/(x + b*y).
HALF_LEVEL = Role("K", True, (0.0,))
HILL = Role("h", True, (1.0, 2.0, 3.0, 4.0, 5.0, 6.0))
EXPONENT = Role("p", False, (0.5, -1.0, 1.5, -2.0, -3.0, -0.5, 1 / 3, 2 / 3, 2.5))
FREQUENCY, PHASE = Role("w", True, (1.0, 2.0)), Role("phi", False, (0.0,))
STEEPNESS, LOAD, WEIGHT = Role("a", True), Role("b", True), Role("b")

FAMILIES = {  # the commonest first
    "rising": Family("x**h/(K**h + x**h + more)", (HALF_LEVEL, HILL), LOAD),
    "sine": Family("sin(w*x + phi)", (FREQUENCY, PHASE), shifted="sin(w*(x - x0) + phi)"),
    "falling": Family("1/(1 + (x/K)**h + more)", (LEVEL, HILL), LOAD),
    "power": Family("x**p", (EXPONENT,)),
    "cosine": Family("cos(w*x)", (FREQUENCY,)),
    "exponential": Family("exp(a*x)", (RATE,), shifted="exp(a*(x - x0))"),
    "logarithm": Family("log(x/K)", (LEVEL,)),
    "magnitude": Family("abs(x)"),
    "logistic": Family("1/(1 + exp(a*(m - x) + more))", (RATE, MIDPOINT), WEIGHT),
    "tanh": Family("tanh(a*x + more)", (STEEPNESS,), WEIGHT),
    "activation": Family("exp(-E/x)", (ENERGY,), shifted="exp(E*(1/x0 - 1/x))"),
}
# These stand in for their argument, and the others for a constant.
_BENDS = ("rising", "sine", "power", "magnitude", "tanh")


class Factor(NamedTuple):
    """Terms that have the same factor share its constants."""

    family: str
    argument: tuple[int, ...]  # a variable, or two whose difference it is
    plain: tuple[float, ...] = ()  # for each of the family's roles: its value, or FREE
    more: tuple[Powers, ...] = ()
    origin: float = 0.0
    copy: int = 0  # tells apart factors that differ only in their fitted constants

    @property
    def roles(self) -> tuple[Role, ...]:
        """Of its fitted constants."""
        family: Any = FAMILIES[self.family]
        own = (role for role, value in zip(family.roles, self.plain) if value == FREE)
        return (*own, *[family.weight] * len(self.more))

    @property
    def variables(self) -> set[int]:
        return {
            *self.argument,
            *(k for powers in self.more for k, power in enumerate(powers) if power),
        }


class Term(NamedTuple):
    powers: Powers
    factors: tuple[Factor, ...] = ()  # in order

    @property
    def degree(self) -> int:
        """Of the monomial that it bends: x*y/(K + x) is x*y, saturated."""
        return sum(self.powers) + len(self._bent)

    def power_of(self, variable: int) -> int:
        """In that monomial."""
        return self.powers[variable] + self._bent.count((variable,))

    @property
    def _bent(self) -> list[tuple[int, ...]]:
        return [x.argument for x in self.factors if x.family in _BENDS and x.argument != (TIME,)]

    @property
    def variables(self) -> set[int]:
        inner = (k for factor in self.factors for k in factor.variables)
        return {*np.flatnonzero(self.powers).tolist(), *inner}


Constants = Mapping[Factor, Float[np.ndarray, " roles"]]  # the fitted ones


def distinct_factors(terms: Iterable[Term]) -> list[Factor]:
    """In the order in which they appear."""
    return list(dict.fromkeys(factor for term in terms for factor in term.factors))


@functools.lru_cache(maxsize=1 << 14)
def factor_charge(factor: Factor, variables: int, count: float) -> float:
    """The one rule: each choice pays for the alternatives that are as usual, and each fitted
    number as any does. No family at all is the most usual, and a fitted value the least.
    """
    charge = FUNCTION + choice_charge(2 + list(FAMILIES).index(factor.family))
    charge += len(factor.argument) * choice_charge(variables) + FORCING * (TIME in factor.argument)
    for role, value in zip(FAMILIES[factor.family].roles, factor.plain):
        charge += choice_charge(1 + (*role.plain, FREE).index(value))
    charge += sum(choice_charge(2 * variables) * sum(powers) for powers in factor.more)
    return charge + number_charge(count) * len(factor.roles)


def term_expression(
    term: Term,
    variables: Sequence[str],
    constants: Mapping[Factor, Sequence[str]],
    positive: Collection[str] = (),
) -> Expression:
    """As one fraction, in these names. `variables` end with that of time.

    Roots and logarithms take the magnitude of any variable that is not `positive`.
    """
    above, below = [_monomial(term.powers, variables)], []
    for factor in term.factors:
        match _factor_expression(factor, variables, constants.get(factor, ()), positive):
            case Apply("/", (numerator, denominator)):
                above.append(numerator)
                below.append(denominator)
            case whole:
                above.append(whole)
    return apply("/", joined("*", above), joined("*", below, ONE))


def term_values(
    term: Term, variables: Float[np.ndarray, "variables points"], constants: Constants
) -> Float[np.ndarray, " points"]:
    """`variables` end with time."""
    values = np.ones(variables.shape[1])
    for row, power in zip(variables, term.powers):
        values = values * row**power if power else values
    for factor in term.factors:
        values = values * factor_values(factor, variables, constants[factor])
    return values


def values_on_grids(
    terms: Sequence[Term],
    variables: Float[np.ndarray, "variables points"],
    grids: Mapping[Factor, Float[np.ndarray, "grid roles"]],
) -> list[Float[np.ndarray, "grid points"]]:
    """Of each term, at each point of its factors' grid."""
    monomials = {x: term_values(Term(x), variables, {}) for x in {term.powers for term in terms}}
    values = {x: factor_values(x, variables, grid) for x, grid in grids.items()}
    return [
        math.prod([values[x] for x in term.factors], start=monomials[term.powers][None])
        for term in terms
    ]


def factor_values(
    factor: Factor,
    variables: Float[np.ndarray, "variables points"],
    constants: Float[np.ndarray, "*grid roles"],
) -> Float[np.ndarray, "*grid points"]:
    function = _on_host(factor._replace(copy=0), len(variables))
    return function([*variables, *(constants[..., k, None] for k in range(constants.shape[-1]))])


def _monomial(powers: Powers, variables: Sequence[str]) -> Expression:
    return product(dict(zip(map(Symbol, variables), powers)))


def _factor_expression(
    factor: Factor, variables: Sequence[str], constants: Sequence[str], positive: Collection[str]
) -> Expression:
    family, fitted = FAMILIES[factor.family], map(Symbol, constants)
    meaning: dict[str, Expression] = {
        role.name: next(fitted) if value == FREE else Number(value)
        for role, value in zip(family.roles, factor.plain)
    }
    weighted = [apply("*", next(fitted), _monomial(powers, variables)) for powers in factor.more]
    meaning["x"] = joined("-", [Symbol(variables[k]) for k in factor.argument])
    meaning["x0"] = Number(factor.origin)
    signed = set(variables) - (set(positive) if len(factor.argument) == 1 else set())
    guarded = lambda node: Apply("abs", (node,)) if symbols(node) & signed else node

    def written(node: Expression) -> Expression:
        match node:
            case Apply("+", (rest, Symbol("more"))):
                return joined("+", [written(rest), *weighted])
            case Apply("**", (base, exponent)):
                return guarded_power(written(base), written(exponent), guarded)
            case Apply("log", (inner,)):
                return apply("log", guarded(written(inner)))
            case Apply("/", (left, right)) if written(left) == ONE:  # 1/x0 is not to be folded
                return Apply("/", (ONE, written(right)))
            case Apply(operation, parts):
                return apply(operation, *map(written, parts))
        return meaning[node.name] if isinstance(node, Symbol) else node

    return written(_parsed(family.shifted if factor.origin else family.formula))


_parsed: Callable = functools.cache(parse)


@functools.lru_cache(maxsize=1 << 12)
def _on_host(factor: Factor, count: int) -> Callable[[list], Any]:
    """A NumPy function of so many variables and then the constants. JAX would compile each form."""
    names = [str(k) for k in range(count + len(factor.roles))]
    return numpy_function(_factor_expression(factor, names[:count], names[count:], ()))
