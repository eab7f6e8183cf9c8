"""What the prior reads of a list of summands, as arrays, so that any subset of them is a mask."""

import functools
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .candidate import Law, Summand, unknowns_of
from .grammar import TIME, WAVES, Term

# Each row flags the summands that belong to one group.
Groups = Float[np.ndarray, "groups summands"]


class Form(NamedTuple):
    """How far a summand is from the plainest, in which a component changes by its own amount."""

    is_source: float  # whether it has no variable
    degree: float  # above the first
    partners: float  # the variables but for the equation's own


class Ledger(NamedTuple):
    """Every array has an entry for each summand. Variables are indexed as the grammar counts."""

    forms: Form
    is_fitted: Float[np.ndarray, " summands"]
    equations: Groups
    changes: Groups  # those that change each component; a reaction changes several
    unknowns: Groups  # those that have each of the user's parameters
    repeats: Groups  # those that have the same nonlinear term
    echoes: Groups  # those that have the same `echo_of`
    own_echoes: Groups  # the same within one equation
    # A summand is a *supply* if it is positive where the amount that it changes is used up. It may
    # be one, if all the variables that it needs for that are amounts.
    may_supply: Float[np.ndarray, " summands"]
    needs: Float[np.ndarray, "summands variables"]
    decays: Groups  # for a linear summand: that with the same term in its variable's equation


@functools.lru_cache(maxsize=32)  # each step of a fit asks for it
def ledger_of(summands: Law, held: frozenset[Summand], size: int, inputs: int) -> Ledger:
    """Return the ledger for so many components and inputs. The `held` summands are not fitted."""
    count, variables = len(summands), [*range(size), *range(-1 - inputs, 0)]
    table = lambda rows, width=count: np.array(rows, float).reshape(len(rows), width)
    changed = [dict(x.changes) for x in summands]
    needed = [{x.equation, *x.term.variables} for x in summands]
    places, decays = {x: k for k, x in enumerate(summands)}, np.zeros((count, count))
    for place, (_, term) in enumerate(summands):
        source = Summand(min(term.variables, default=TIME), term)
        if source in places and not is_nonlinear(term):
            decays[place, places[source]] = 1
    return Ledger(
        forms=Form._make(table(list(map(form_of, summands)), len(Form._fields)).T),
        is_fitted=np.array([x not in held for x in summands], float),
        equations=table([[x.equation == row for x in summands] for row in range(size)]),
        changes=table([[row in own for own in changed] for row in range(size)]),
        unknowns=table([[u in unknowns_of([x]) for x in summands] for u in unknowns_of(summands)]),
        repeats=_groups([x.term if is_nonlinear(x.term) else None for x in summands]),
        echoes=_groups(list(map(echo_of, summands))),
        own_echoes=_groups([(x.equation, echo_of(x)) for x in summands]),
        may_supply=np.array(list(map(_may_supply, summands)), float),
        needs=table([[k in own for k in variables] for own in needed], len(variables)),
        decays=decays,
    )


def form_of(summand: Summand) -> Form:
    equation, term = summand
    degree, partners = term.degree, len(term.variables - {equation, TIME})
    if term.changes:  # a second product counts as a second reactant does
        products = len(term.monomial) + sum(dict(term.changes).values())
        degree = max(degree, 1) + max(products - 1, 0)
        partners = len(term.variables | summand.components) - 1
    return Form(not term.variables, max(degree - 1, 0), partners)


def is_nonlinear(term: Term) -> bool:
    return term.degree > 1 or bool(term.factors)


def echo_of(summand: Summand) -> tuple:
    """Return the term without the names of its variables, but for which is the equation's own."""
    equation, term = summand
    powers = sorted((k == equation, k < 0, power) for k, power in Counter(term.monomial).items())
    factors = sorted((x.family, x.variable == equation) for x in term.factors)
    return *powers, *factors, *term.formulas


def _may_supply(summand: Summand) -> bool:
    equation, term = summand
    is_plain = not (term.formulas or term.changes or any(x.family in WAVES for x in term.factors))
    return is_plain and equation not in term.bent


def _groups(keys: Iterable[Hashable]) -> Groups:
    """Return a row for each key but None."""
    keys, rows = list(keys), {}
    for place, key in enumerate(keys):
        if key is not None:
            rows.setdefault(key, np.zeros(len(keys)))[place] = 1
    return np.reshape(list(rows.values()), (len(rows), len(keys)))
