"""From a template, with its expressions and its knowledge, to the `Scope` of a search."""

import dataclasses
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._model.ansatz import Reactions
from .._model.knowledge import weights_of_total
from .._model.model import functions_of, structure_of
from .._model.template import AnsatzLike, Template
from .._search.candidate import Summand
from .._search.formula import Formula, Unknown
from .._search.grammar import TIME, Term
from .._search.scope import Relation, Scope
from .._system.algebra import apply
from .._system.expression import (
    Apply,
    Expression,
    Symbol,
    factors,
    product,
    symbols,
    to_text,
)
from .._system.on_host import numpy_function

# A reaction has at most so many products, or as many as it may have reactants.
_PRODUCTS = 2


def scope_of(template: Template, ansatz: AnsatzLike | None) -> Scope:
    model, limits = template
    structure, unknowns = structure_of(model), _unknowns(template)
    summands = summands_of(template)
    free, given = np.asarray(limits.free), np.ravel(model.coefficients).astype(float)
    lower, upper = (np.asarray(x)[: len(given)] for x in (limits.lower, limits.upper))
    starts = np.where(free[: len(given)], given.clip(lower, upper), given)
    required = {x: value for x, value in zip(summands, starts.tolist()) if value}
    optional = [x for x in itertools.compress(summands, free) if x not in required]
    known = Counter(
        Summand(row, Term(formulas=(_formula(part, template, unknowns, is_known=True),)))
        for row, whole in enumerate(structure.known)
        for part in (() if whole is None else _addends(whole))
    )
    held = {x: value for x, value, is_free in zip(summands, starts, free) if value and not is_free}
    relations = [Relation({x: 1.0}, float(value)) for x, value in (held | known).items()]
    relations += _relations(template, [*summands, *map(unknowns.get, structure.shared)])
    totals = [weights_of_total(structure, text).tolist() for text in structure.knowledge.conserved]
    size, required = len(model.names), required | {x: float(k) for x, k in known.items()}
    scope = Scope(size, optional, required, relations, totals, ansatz is None)
    return _as_reactions(scope, ansatz.order) if isinstance(ansatz, Reactions) else scope


def summands_of(template: Template) -> list[Summand]:
    """Return one for each of the template's coefficients, row by row."""
    structure, unknowns, places = (
        structure_of(template.model),
        _unknowns(template),
        _places(template),
    )
    terms = []
    for parts in map(factors, structure.terms):
        is_variable = lambda x: isinstance(x, Symbol) and places.get(x.name, TIME) != TIME
        monomial = sorted(places[symbols(x).pop()] for x in parts.elements() if is_variable(x))
        rest = {x: power for x, power in parts.items() if not is_variable(x)}
        formulas = (_formula(product(rest), template, unknowns),) if rest else ()
        terms.append(Term(tuple(monomial), (), formulas))
    return list(itertools.starmap(Summand, itertools.product(range(len(structure.names)), terms)))


def _places(template: Template) -> dict[str, int]:
    """Return each variable's number in the grammar."""
    model = template.model
    inputs = dict(zip(model.inputs, itertools.count(-2, -1)))
    return {"t": TIME, **inputs, **{name: k for k, name in enumerate(model.names)}}


def _unknowns(template: Template) -> dict[str, Unknown]:
    """Return the parameters that are fitted, with starts that keep to what is known of them."""
    model, limits = template
    own = np.s_[model.coefficients.size :]
    free, lower, upper = (np.asarray(x)[own] for x in (limits.free, limits.lower, limits.upper))
    names, rows = structure_of(model).shared, np.asarray(limits.equalities)
    values = np.array([float(model.parameters[name]) for name in names])
    if (alone := ~rows[:, : own.start].any(1)).any():
        gaps = np.asarray(limits.targets)[alone] - rows[alone, own] @ values
        values += np.linalg.lstsq(rows[alone, own] * free, gaps)[0]
    each = zip(names, values.clip(lower, upper).tolist(), lower.tolist(), upper.tolist())
    return {x[0]: Unknown(*x) for x in itertools.compress(each, free)}


def _formula(
    expression: Expression,
    template: Template,
    unknowns: Mapping[str, Unknown],
    is_known: bool = False,
) -> Formula:
    model, places, text = template.model, _places(template), to_text(expression)
    used = sorted(symbols(expression))
    variables, fitted = [x for x in used if x in places], [x for x in used if x in unknowns]
    held = [x for x in used if x in model.parameters and x not in unknowns]
    order = {name: k for k, name in enumerate((*variables, *fitted, *held))}
    function = numpy_function(expression, order, functions_of(model))
    values = [float(model.parameters[x]) for x in held]
    own = tuple(places[x] for x in variables), tuple(unknowns[x] for x in fitted)
    return Formula(text, is_known, *own, lambda given: function([*given, *values]))


def _addends(expression: Expression) -> list[Expression]:
    match expression:
        case Apply("+", (left, right)):
            return _addends(left) + _addends(right)
        case Apply("-", (left, right)):
            return [*_addends(left), *(apply("neg", x) for x in _addends(right))]
    return [expression]


def _relations(template: Template, keys: list[Summand | Unknown | None]) -> Iterator[Relation]:
    """Yield the equalities, and the bounds on coefficients. What is held goes into their limits."""
    model, limits = template
    shared = (float(model.parameters[name]) for name in structure_of(model).shared)
    free, values = np.asarray(limits.free), np.append(model.coefficients, list(shared))
    tables: Any = (limits.equalities, limits.targets), (limits.inequalities, limits.limits)
    for is_bound, (rows, ends) in enumerate(tables):
        for row, end in zip(np.asarray(rows), np.asarray(ends)):
            weights: Any = {keys[k]: float(row[k]) for k in np.flatnonzero(row * free)}
            if weights and not (is_bound and isinstance(next(iter(weights)), Unknown)):
                yield Relation(weights, float(end - row @ (values * ~free)), bool(is_bound))


def _as_reactions(scope: Scope, order: int) -> Scope:
    """Return the scope with the reactions that its monomials can make, in their place."""
    size, on_offer = scope.size, set(scope.optional)
    complexes = [
        Counter(x)
        for count in range(max(order, _PRODUCTS) + 1)
        for x in itertools.combinations_with_replacement(range(size), count)
    ]
    reactions = []
    for monomial in dict.fromkeys(x.term.monomial for x in scope.optional):
        reactants, directions = Counter(k for k in monomial if k >= 0), {}
        # Of the reactions that differ only by a factor, that without a catalyst is taken.
        for products in sorted(complexes, key=lambda x, own=reactants: (x & own).total()):
            differences = ((k, products[k] - reactants[k]) for k in sorted(products | reactants))
            changes = tuple((k, change) for k, change in differences if change)
            if changes and all(Summand(k, Term(monomial)) in on_offer for k, _ in changes):
                common = math.gcd(*dict(changes).values())
                directions.setdefault(tuple((k, x // common) for k, x in changes), changes)
        reactions += [Summand(0, Term(monomial, changes=x)) for x in directions.values()]

    users = defaultdict(list)
    for reaction in reactions:
        for part, change in reaction.parts.items():
            users[part].append((reaction, change))
    relations = [Relation({reaction: -1.0}, 0.0, True) for reaction in reactions]
    for relation in scope.relations:
        weights = defaultdict(float)
        for key, weight in relation.weights.items():
            for user, change in users.get(key, [(key, 1)]):
                weights[user] += weight * change
        relations.append(relation._replace(weights={k: x for k, x in weights.items() if x}))
    return dataclasses.replace(scope, optional=reactions, relations=relations)
