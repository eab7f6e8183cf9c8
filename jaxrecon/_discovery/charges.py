"""What a model is charged for its terms: minus twice the log of its prior odds.

No charge depends on units. The constants are round numbers near the best for textbook systems (see
docs/method.md).
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

FUNCTION_DEGREE = 2  # in an ansatz, a function of something counts as much as a square
FUNCTION = 7.5  # for each one of the grammar, however many terms share it
SHARED = -4.0  # an interaction that takes from one component tends to give to another
CONVINCING = 12.0  # for uneven noise, and for heavy tails
FORCING = 12.0  # it claims a cause outside, and on a cycle it can imitate any term
ANY_CONSTANT = 12.0  # constants inside a function can bend it to suit any data
_PER_DEGREE = 1.5  # above the first, or from the first on beside a function
_TOP_DEGREE = 3.0  # for each degree of the whole model above the first
_OWN_RATE = -4.0  # plain growth or decay is the commonest term of all
_CONVERSION = -2.0  # an amount is often made from another, in proportion to that
_NONLINEAR = -3.0  # once for a model: over a short range any law looks linear, but few are
_SOURCE = 2.0  # most amounts cannot grow from nothing
_NO_DERIVATIVE = 3.0  # of equivalent forms, the equation of higher order is the usual one
_FEWEST_TERMS = 10  # that count as being on offer


def number_charge(count: float) -> float:
    """For a number that is fitted to so many values: Schwarz's."""
    return math.log(max(count, 1))


def choice_charge(alternatives: float) -> float:
    return 2 * math.log(alternatives)


def base_charge(count: float, offered: int) -> float:
    """For any one of so many terms."""
    return number_charge(count) + choice_charge(max(offered, _FEWEST_TERMS)) + 1


def kicks_charge(components: float, count: float) -> float:
    """For kicks to so many components, whose sizes are fitted to so many values."""
    return components * number_charge(count) + CONVINCING / 2 * (components > 0)


class Kind(NamedTuple):
    """What the charge for a term in an equation depends on. Its fields may be arrays.

    A term with a function of the grammar has the kind of the monomial that it bends.
    """

    degree: Any
    own_power: Any  # of the equation's own component, as a factor
    is_amount: Any  # whether that component is never negative
    has_function: bool = False  # of the grammar

    @property
    def order(self) -> Any:
        """Its degree per head: one less if an amount meets others, as in mass action."""
        has_partner = (self.degree > self.own_power) | (self.degree == 2)
        return self.degree - self.is_amount * (self.own_power > 0) * has_partner

    @property
    def charge(self) -> Any:
        """Beyond the `base_charge`."""
        if self.has_function:
            return _PER_DEGREE * self.degree
        above = _PER_DEGREE * (self.order - 1) * (self.order > 1)
        linear = _OWN_RATE * self.own_power + _CONVERSION * self.is_amount * (self.own_power == 0)
        return above + linear * (self.degree == 1) + _SOURCE * self.is_amount * (self.degree == 0)

    @property
    def is_nonlinear(self) -> bool:
        return self.degree > 1 or self.has_function


def anchor_charge(kind: Kind, has_more_terms: bool) -> float:
    """For the term through which a hidden component acts, in an equation that may have more."""
    return kind.charge + _NO_DERIVATIVE * has_more_terms


def whole_charge(
    terms: Sequence[Hashable], kinds: Sequence[Kind], numbers: int, count: float
) -> float:
    """Beyond the sum over the terms, for a model in which so many `numbers` are fitted."""
    nonlinear = [term for term, kind in zip(terms, kinds) if kind.is_nonlinear]
    repeats = len(nonlinear) - len(set(nonlinear))
    # Hurvich and Tsai's correction, for when the terms nearly use up the data.
    scarcity = 2 * numbers * (numbers + 1) / max(count - numbers - 1, 0.1)
    degree = _TOP_DEGREE * (max([1, *(x.order for x in kinds)]) - 1) + _NONLINEAR * bool(nonlinear)
    return SHARED * repeats + degree + scarcity
