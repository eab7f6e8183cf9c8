"""A rising and a falling Hill term differ by a constant, so some laws have two spellings."""

import numpy as np
from jaxtyping import Float

from .grammar import FREE, Constants, Term, factor_values
from .law import Law, Numbers, Summand, factors_of, with_factors
from .offers import is_canonical, unused_copy

_COMPLEMENTS = {"rising": "falling", "falling": "rising"}


def plainest(
    law: Law, numbers: Numbers, variables: Float[np.ndarray, "variables points"]
) -> tuple[Law, Constants]:
    """The way in which its terms cancel least at these points."""
    constants = dict(numbers.constants)
    for summand in law:
        if len(summand.term.factors) != 1:
            continue
        (factor,), bare = summand.term.factors, Summand(summand.equation, Term(summand.term.powers))
        is_hill = factor.family in _COMPLEMENTS and not factor.more and factor.plain[0] == FREE
        if not is_hill or bare not in law or sum(factor in x.term.factors for x in law) > 1:
            continue
        level, size = numbers.coefficients[bare], numbers.coefficients[summand]
        share = factor_values(factor, variables, constants[factor]).mean()
        other = unused_copy(factor._replace(family=_COMPLEMENTS[factor.family]), factors_of(law))
        turned = with_factors(summand, {factor: other})
        cancels_less = abs(level + size) + abs(size) * (1 - share) < abs(level) + abs(size) * share
        if cancels_less and is_canonical(turned.term):
            law, constants[other] = (
                tuple(turned if x == summand else x for x in law),
                constants[factor],
            )
    return law, constants
