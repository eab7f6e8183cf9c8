"""Small changes to a law: a term fewer, or a factor varied, swapped, shared or parted."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from .candidate import Constants, Law, Summand, factors_of, unused_copy, with_factors
from .fit import Trial
from .grammar import FAMILIES, TIME, Factor, Term
from .offers import complements, first_factors, is_canonical, variables_for, variations
from .proposer import Proposer

Edit = tuple[list[Summand], Constants]


def edited(proposer: Proposer) -> list[Trial]:
    law, constants = proposer.law, proposer.constants
    fewer = (
        [x for x in law if x != gone] for gone in law if gone not in proposer.frame.scope.required
    )
    edits = [(own, constants) for own in itertools.chain(fewer, merged(law))]
    for factor in factors_of(law):
        edits += _varied(proposer, factor)
        edits += _complemented(law, constants, factor)
        edits += _parted(law, constants, factor)
    return _guesses(proposer, edits)


def swapped(proposer: Proposer) -> list[Trial]:
    """Return the law with one function in place of another, or with a shared product bent by one.

    Such a change is made in all equations at once, which no equation by itself may be worth.
    """
    law, ranges, edits = proposer.law, proposer.regression.ranges, []
    present = factors_of(law)
    options = lambda k: (unused_copy(x, present) for x in first_factors([k], ranges))
    for factor in (x for x in present if x.variable != TIME):
        for other in options(factor.variable):
            edits.append(
                _at_best(proposer, _replaced(law, factor, other), other, ranges.grid(other))
            )
    shared = Counter(term for _, term in law if not term.factors and not term.formulas)
    for term in (x for x, count in shared.items() if count > 1):
        for other in itertools.chain(*map(options, sorted(term.variables))):
            rest = Counter(term.monomial) - Counter([other.variable] * FAMILIES[other.family].bends)
            bent = Term(tuple(sorted(rest.elements())), (other,))
            own = [x._replace(term=bent) if x.term == term else x for x in law]
            edits.append(_at_best(proposer, own, other, ranges.grid(other)))
    return _guesses(proposer, edits)


def merged(law: Law) -> Iterator[list[Summand]]:
    """Yield the law with one copy of a factor in place of another."""
    for kept, gone in itertools.combinations(factors_of(law), 2):
        if kept._replace(copy=0) == gone._replace(copy=0):
            yield _replaced(law, gone, kept)


def _varied(proposer: Proposer, factor: Factor) -> Iterator[Edit]:
    law, constants, ranges = proposer.law, proposer.constants, proposer.regression.ranges
    near = variables_for({x.equation for x in _users(law, factor)}, law, proposer.frame)
    for other, grid in variations(factor, constants[factor], near, ranges):
        other = unused_copy(other, factors_of(law))
        yield _at_best(proposer, _replaced(law, factor, other), other, grid)


def _at_best(proposer: Proposer, law: list[Summand], new: Factor, grid: np.ndarray) -> Edit:
    """Return the law with the best point of this grid for its new factor."""
    starts = [{**proposer.constants, new: point} for point in grid]
    cost = lambda constants: proposer.regression.solved(tuple(dict.fromkeys(law)), constants).cost
    return law, min(starts, key=cost)


def _guesses(proposer: Proposer, edits: list[Edit]) -> list[Trial]:
    is_sound = lambda x: is_canonical(x.term) and proposer.allows(x)
    return [proposer.guess(*edit) for edit in edits if all(map(is_sound, edit[0]))]


def _complemented(law: Law, constants: Constants, factor: Factor) -> Iterator[Edit]:
    """Yield the law with one minus a sigmoid in its place, with and without that one."""
    rest = lambda term: term._replace(factors=tuple(x for x in term.factors if x != factor))
    bare = {Summand(row, rest(term)) for row, term in _users(law, factor)}
    for other, values in complements(factor, constants[factor]):
        other = unused_copy(other, factors_of(law))
        turned = set(_replaced(law, factor, other))
        for own in (turned | bare, turned - bare):
            yield sorted(own), {**constants, other: values}


def _parted(law: Law, constants: Constants, factor: Factor) -> Iterator[Edit]:
    """Yield the law with constants of its own for one of the terms that share this factor."""
    other = unused_copy(factor, factors_of(law))
    for user in _users(law, factor)[1:] if factor.roles else ():
        own = [with_factors(x, {factor: other}) if x == user else x for x in law]
        yield own, {**constants, other: constants[factor]}


def _users(law: Law, factor: Factor) -> list[Summand]:
    return [summand for summand in law if factor in summand.term.factors]


def _replaced(law: Iterable[Summand], old: Factor, new: Factor) -> list[Summand]:
    return [with_factors(summand, {old: new}) for summand in law]
