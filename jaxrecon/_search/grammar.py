"""The forms that a term can have: a monomial, times at most two factors from the `FAMILIES`.

A component is counted by its position, an input from −2 downwards, and time is −1. So a law keeps
its meaning when a hidden component is added. Every constant that has a unit is fitted, and only
exponents can have plain values, so that no form depends on the units of the data.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._numerics.span import Span
from .._system.algebra import apply, guarded_power, joined
from .._system.expression import ONE, Apply, Expression, Number, Symbol, product, symbols
from .._system.on_host import numpy_function
from .._system.parser import parse
from .formula import Formula

# This stands in place of a plain value for a constant that is fitted.
FREE = math.inf
# This is time as a variable.
TIME = -1

Monomial = tuple[int, ...]  # its variables in order, each as often as its power
Variables = Float[np.ndarray, "variables points"]  # indexed as the variables are counted


class Role(NamedTuple):
    """What a constant is to its family."""

    name: str
    # From some point of this grid, a few steps reach any value that the data can tell.
    grid: Callable[[Span], Any]
    is_positive: bool = False  # if so, its logarithm is fitted
    plain: tuple[float, ...] = ()  # the values that it may have exactly, the commonest first
    reach: float = 50  # how far beyond its grid it may go: as a factor, or in the grid's steps


def _levels(span: Span) -> Any:
    return np.geomspace(np.clip(span.low / 2, span.size / 100, span.size / 4), 2 * span.size, 15)


def _both_signs(*values: float) -> Any:
    return np.sort(np.outer([-1, 1], values).ravel())


LEVEL = Role("K", _levels, True)
RATIO_LEVEL = LEVEL._replace(plain=(0.0,))  # a level of zero leaves a ratio, as in x/(x + b*y)
CAPACITY = Role("K", lambda x: x.size * np.array([0.03, 0.2, 0.5, 1, 2, 30]), True, reach=1e10)
HILL = Role("h", lambda _: [3, 6], True, (1.0, 2.0, 3.0, 4.0, 5.0, 6.0), reach=4)
EXPONENT = Role(
    "p",
    lambda _: [-2.5, -1.4, -0.7, 0.25, 0.75, 1.25, 1.75, 2.5, 3.5],
    plain=(0.5, -1.0, 1.5, -2.0, -3.0, -0.5, 1 / 3, 2 / 3, 2.5),
    reach=6,
)
RATE = Role("a", lambda x: _both_signs(0.7, 1.5, 3, 6, 12) / x.width, reach=25)
SLOPE = Role("a", lambda x: _both_signs(5, 10, 20) / x.width, reach=10)
STEEPNESS = Role("a", lambda x: np.array([2, 4.5, 9, 18, 36]) / x.width, True, reach=8)
MIDPOINT = Role("m", lambda x: np.linspace(x.low, x.high, 8), reach=20)
ENERGY = Role("E", lambda x: np.geomspace(0.7, 12, 5) * x.size * x.low / x.width, True, reach=8)
FREQUENCY = Role("w", lambda x: x.rhythms or [1, *np.arange(2, 24, 1.3) / x.width], True, reach=5)
PHASE = Role("phi", lambda _: np.pi / 4 * np.arange(-1, 3), plain=(0.0,))
# The next three weigh a further monomial. Their grids are for one of size one.
LOAD = Role("b", lambda _: np.geomspace(0.1, 25, 5), True)
RISING_LOAD = Role("b", lambda x: np.geomspace(0.1, 25, 5) * x.size, True)
PARTNER = Role("b", lambda x: _both_signs(0.25, 0.5, 1, 2) * x.width)


class Family(NamedTuple):
    """A function of x and some constants. `more` is any further monomials, each with a weight."""

    formula: str
    roles: tuple[Role, ...] = ()
    weight: Role | None = None
    bends: bool = False  # whether it stands in for x, rather than for a constant
    # The formula of a factor that has an `origin`, x0. Without one, the constants of a function of
    # values far from zero would all but cancel.
    with_origin: str | None = None


FAMILIES = {  # the commonest first
    "rising": Family("x**h/(K**h + x**h + more)", (RATIO_LEVEL, HILL), RISING_LOAD, True),
    "sine": Family(
        "sin(w*(x + more) + phi)", (FREQUENCY, PHASE), PARTNER, True, "sin(w*(x - x0) + phi)"
    ),
    "falling": Family("1/(1 + (x/K)**h + more)", (LEVEL, HILL), LOAD),
    "power": Family("(x + more)**p", (EXPONENT,), PARTNER, True),
    "magnitude": Family("abs(x)", bends=True),
    # The search rounds the jump of dry friction over x0, so that it need not locate switches.
    "sign": Family("sign(x)", bends=True, with_origin="tanh(x/x0)"),
    "exponential": Family("exp(a*x)", (RATE,), with_origin="exp(a*(x - x0))"),
    "cosine": Family("cos(w*(x + more))", (FREQUENCY,), PARTNER),
    "logarithm": Family("log(x/K)", (CAPACITY,)),
    "logistic": Family("1/(1 + exp(a*(m - (x + more))))", (SLOPE, MIDPOINT), PARTNER),
    "tanh": Family("tanh(a*(x + more))", (STEEPNESS,), PARTNER, True),
    "activation": Family("exp(-E/x)", (ENERGY,), with_origin="exp(E*(1/x0 - 1/x))"),
}
WAVES = ("sine", "cosine")


class Factor(NamedTuple):
    """A family applied to a variable. Terms that have the same factor share its constants."""

    family: str
    variable: int
    plain: tuple[float, ...] = ()  # for each of the family's roles: its value, or FREE
    more: tuple[Monomial, ...] = ()
    origin: float = 0.0
    copy: int = 0  # tells apart factors that differ only in their fitted constants

    @property
    def roles(self) -> tuple[Role, ...]:
        """The roles of its fitted constants."""
        family: Any = FAMILIES[self.family]
        own = (role for role, value in zip(family.roles, self.plain) if value == FREE)
        return (*own, *[family.weight] * len(self.more))

    @property
    def variables(self) -> set[int]:
        return {self.variable, *itertools.chain(*self.more)}


class Term(NamedTuple):
    """A product of a monomial, factors of the grammar, and formulas that the user wrote."""

    monomial: Monomial = ()
    factors: tuple[Factor, ...] = ()  # in order
    formulas: tuple[Formula, ...] = ()
    # A reaction has the rate of its monomial, and changes each of some components by a multiple.
    changes: tuple[tuple[int, int], ...] = ()

    @property
    def degree(self) -> int:
        """A formula counts as a product of two."""
        own = sum(x.variable != TIME for x in self.factors)
        return len(self.monomial) + own + 2 * len(self.formulas)

    @property
    def bent(self) -> Monomial:
        """The monomial that the term bends: x*y/(K + x) is x*y, saturated."""
        own = (x.variable for x in self.factors if FAMILIES[x.family].bends and x.variable != TIME)
        return tuple(sorted((*self.monomial, *own)))

    @property
    def variables(self) -> set[int]:
        return set(self.monomial).union(*(x.variables for x in (*self.factors, *self.formulas)))


def term_expression(
    term: Term,
    variables: Sequence[str],
    constants: Mapping[Factor, Sequence[str]],
    positive: Collection[str] = (),
) -> Expression:
    """Return the monomial and the factors as one fraction, in these names.

    Roots and logarithms take the magnitude of any variable that is not `positive`.
    """
    above, below = [_monomial(term.monomial, variables)], []
    for factor in term.factors:
        match _factor_expression(factor, variables, constants.get(factor, ()), positive):
            case Apply("/", (numerator, denominator)):
                above.append(numerator)
                below.append(denominator)
            case whole:
                above.append(whole)
    return apply("/", joined("*", above), joined("*", below, ONE))


def monomial_values(monomial: Monomial, variables: Variables) -> Float[np.ndarray, " points"]:
    return np.prod(variables[list(monomial)], 0)


def factor_values(
    factor: Factor, variables: Variables | list, constants: Float[np.ndarray, "*grid roles"]
) -> Float[np.ndarray, "*grid points"]:
    function = _on_host(factor._replace(copy=0), len(variables))
    return function([*variables, *(constants[..., k, None] for k in range(constants.shape[-1]))])


def _monomial(monomial: Monomial, variables: Sequence[str]) -> Expression:
    return product(Counter(Symbol(variables[k]) for k in monomial))


def _factor_expression(
    factor: Factor, variables: Sequence[str], constants: Sequence[str], positive: Collection[str]
) -> Expression:
    family, fitted = FAMILIES[factor.family], map(Symbol, constants)
    meaning: dict[str, Expression] = {
        role.name: next(fitted) if value == FREE else Number(value)
        for role, value in zip(family.roles, factor.plain)
    }
    meaning |= {"x": Symbol(variables[factor.variable]), "x0": Number(factor.origin)}
    weighted = [apply("*", next(fitted), _monomial(x, variables)) for x in factor.more]
    signed = set(variables) - (set() if factor.more else set(positive))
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

    return written(_parsed(family.with_origin if factor.origin else family.formula))


_parsed: Callable = functools.cache(parse)


@functools.lru_cache(maxsize=1 << 12)
def _on_host(factor: Factor, count: int) -> Callable[[list], Any]:
    """Return a NumPy function of so many variables and then the constants.

    JAX would compile each form anew.
    """
    names = [str(k) for k in range(count + len(factor.roles))]
    expression = _factor_expression(factor, names[:count], names[count:], ())
    return numpy_function(expression, {name: int(name) for name in names})
