"""What a model is charged for its terms: minus twice the log of its prior odds.

No charge depends on units. The constants are round numbers near the best for textbook systems (see
docs/method.md).
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any

FUNCTION_DEGREE = 2  # a function of something counts as much as a square
SHARED = -4.0  # an interaction that takes from one component tends to give to another
_PER_DEGREE = 4.5  # above the first
_TOP_DEGREE = 3.0  # for each degree of the whole model above the first
_OWN_RATE = -4.0  # plain growth or decay is the commonest term of all
_FEWEST_TERMS = 10  # that count as being on offer


def number_charge(count: float) -> float:
    """For a number that is fitted to so many values: Schwarz's."""
    return math.log(max(count, 1))


def choice_charge(alternatives: float) -> float:
    return 2 * math.log(alternatives)


def base_charge(count: float, offered: int) -> float:
    """For any one of so many terms."""
    return number_charge(count) + choice_charge(max(offered, _FEWEST_TERMS)) + 1


def degree_charge(degree: Any, is_own_rate: Any) -> Any:
    """Beyond the `base_charge`. It takes arrays too."""
    return _PER_DEGREE * (degree - 1) * (degree > 1) + _OWN_RATE * is_own_rate


def whole_charge(
    terms: Sequence[Hashable], degrees: Sequence[float], numbers: int, count: float
) -> float:
    """Beyond the sum over the terms, for a model in which so many `numbers` are fitted."""
    nonlinear = [term for term, degree in zip(terms, degrees) if degree > 1]
    repeats = len(nonlinear) - len(set(nonlinear))
    # Hurvich and Tsai's correction, for when the terms nearly use up the data.
    scarcity = 2 * numbers * (numbers + 1) / max(count - numbers - 1, 0.1)
    return SHARED * repeats + _TOP_DEGREE * (max([1, *degrees]) - 1) + scarcity
