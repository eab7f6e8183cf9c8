"""Conversions: where one amount loses what others gain, the loss is no number of its own."""

from collections.abc import Iterator

import numpy as np

from .candidate import Law, Numbers
from .frame import Frame
from .prior import PRIOR
from .regression import Regression, Solution

# A balance is taken to be known to no better than this share of its loss.
_EXACT = 1e-7


def balanced(regression: Regression, solution: Solution) -> Solution:
    """Return the solution with each balance held that costs less than it saves of the charge."""
    law, constants = tuple(solution.numbers.coefficients), solution.numbers.constants
    rows = list(_balances(regression.frame, law, solution.numbers))
    if not rows:
        return solution
    design, values = regression.design(law, constants), solution.numbers.vector
    covariance, held = solution.covariance, 0
    allowed = -PRIOR.of_balance(regression.frame) * regression.level(solution.cost)
    # A balance says nothing where the gains are too uncertain to be told from none.
    is_telling = lambda row: row @ covariance @ row * allowed < np.min(row * values) ** 2
    rows = list(filter(is_telling, rows))
    while rows:
        # What is known to be conserved has no variance left.
        variances = [row @ covariance @ row + (_EXACT * np.min(row * values)) ** 2 for row in rows]
        rises = [(row @ values) ** 2 / abs(x) for row, x in zip(rows, variances)]
        if not min(rises) < allowed:
            break
        row = rows.pop(best := int(np.argmin(rises)))
        pull = covariance @ row / variances[best]
        values, covariance = (
            values - pull * (row @ values),
            covariance - np.outer(pull, row @ covariance),
        )
        held += 1
    numbers = Numbers(dict(zip(law, values.tolist())), constants, held)
    return Solution(numbers, regression.target - values @ design, covariance)


def _balances(frame: Frame, law: Law, numbers: Numbers) -> Iterator[np.ndarray]:
    """Yield a row of ones for each term that one of its own amounts loses and others gain."""
    for term in dict.fromkeys(term for _, term in law):
        users = [x for x in law if x.term == term and x.equation in frame.amounts]
        losses = [x for x in users if numbers.coefficients[x] < 0]
        if len(losses) == 1 < len(users) and losses[0].equation in term.variables:
            yield np.array([x in users for x in law], float)
