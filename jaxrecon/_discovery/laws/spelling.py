"""A rising and a falling sigmoid differ by a constant, so some laws have two spellings."""

import numpy as np
from jaxtyping import Float

from .grammar import FREE, MIDPOINT, Constants, Factor, Term, factor_values
from .law import Law, Numbers, Summand, factors_of, with_factors
from .offers import is_canonical, unused_copy

_COMPLEMENTS = {"rising": "falling", "falling": "rising"}


def plainest(
    law: Law, numbers: Numbers, variables: Float[np.ndarray, "variables points"]
) -> tuple[Law, Constants]:
    """The way in which its terms cancel least at these points."""
    constants = dict(numbers.constants)
    for summand in law:
        factors, bare = summand.term.factors, Summand(summand.equation, Term(summand.term.powers))
        if len(factors) != 1 or bare not in law:
            continue
        factor, complement = factors[0], _complement(factors[0], constants[factors[0]])
        if complement is None or sum(factor in x.term.factors for x in law) > 1:
            continue
        level, size = numbers.coefficients[bare], numbers.coefficients[summand]
        share = factor_values(factor, variables, constants[factor]).mean()
        other = unused_copy(complement[0], factors_of(law))
        turned = with_factors(summand, {factor: other})
        cancels_less = abs(level + size) + abs(size) * (1 - share) < abs(level) + abs(size) * share
        if cancels_less and is_canonical(turned.term):
            law, constants[other] = tuple(turned if x == summand else x for x in law), complement[1]
    return law, constants


def _complement(factor: Factor, constants: np.ndarray) -> tuple[Factor, np.ndarray] | None:
    """One minus this factor, with its constants, if that is a factor too."""
    if factor.family == "logistic":
        return factor, constants * [1 if role == MIDPOINT else -1 for role in factor.roles]
    if factor.family in _COMPLEMENTS and not factor.more and factor.plain[0] == FREE:
        return factor._replace(family=_COMPLEMENTS[factor.family]), constants
    return None
