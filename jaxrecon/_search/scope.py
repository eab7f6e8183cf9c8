"""What the user offers to a search, and what is known beforehand."""

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .candidate import Constants, Law, Summand
from .formula import Unknown
from .grammar import Term
from .least_squares import Restrictions


class Relation(NamedTuple):
    """A weighted sum of coefficients and unknowns that equals `limit`, or is at most that."""

    weights: Mapping[Any, float]  # by `Summand` or `Unknown`
    limit: float
    is_bound: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Scope:
    """The laws that may be chosen, for some number of components.

    Attributes:
        size: The number of components.
        optional: The summands on offer, beside the functions of the grammar.
        required: The summands that every law has, with their first coefficients.
        relations: What the numbers of every law keep to. An absent coefficient counts as zero.
        totals: The weights of the components in each total that is conserved. The `relations` say
            the same of the summands on offer, but not of functions.
        has_functions: Whether the functions of the grammar are on offer.
    """

    size: int
    optional: Sequence[Summand]
    required: Mapping[Summand, float] = dataclasses.field(default_factory=dict)
    relations: Sequence[Relation] = ()
    totals: Sequence[Sequence[float]] = ()
    has_functions: bool = False

    @functools.cached_property
    def terms(self) -> dict[int, list[Term]]:
        """The terms on offer in each equation that has any."""
        found = defaultdict(list)
        for equation, term in self.optional:
            found[equation].append(term)
        return dict(found)

    def offers(self, summand: Summand) -> bool:
        if summand.term.factors:
            return self.has_functions and summand.equation in self.terms
        return summand in self._optional or summand in self.required

    def up_to(self, size: int) -> "Scope":
        """Return the scope without the later components, and without all that involves them."""
        is_kept = lambda x: isinstance(x, Unknown) or max(x.components) < size
        parts = (
            (x, {key: w for key, w in x.weights.items() if is_kept(key)}) for x in self.relations
        )
        return dataclasses.replace(
            self,
            size=size,
            optional=list(filter(is_kept, self.optional)),
            required={x: value for x, value in self.required.items() if is_kept(x)},
            relations=[x._replace(weights=own) for x, own in parts if own],
            totals=[x[:size] for x in self.totals],
        )

    def completed(self, summands: Iterable[Summand], old: Collection[Summand]) -> set[Summand]:
        """Return these summands with what is required, and with partners where they need some.

        A summand that an equality would hold at zero gets all partners on offer if it is new, and
        goes if it is `old`. So a term can enter and leave several equations at once.
        """
        law = {*summands, *self.required}
        for relation in (x for x in self._touching(law) if not x.is_bound):
            present = [x for x in relation.weights if isinstance(x, Unknown) or x in law]
            if len(present) == 1 and not relation.limit and present[0] in old:
                law -= {present[0]} - self.required.keys()
            elif len(present) == (not relation.limit):
                law |= {x for x in relation.weights if isinstance(x, Summand) and self.offers(x)}
        return law

    def restrictions(
        self, law: Law, anchors: Law, constants: Constants, units: Mapping[Unknown, float]
    ) -> Restrictions | None:
        """Return those on a step of the unknowns that have `units`, and on the coefficients."""
        if not (relations := self._touching(law)):
            return None
        places = {key: k for k, key in enumerate((*units, *law))}
        rows, limits = np.zeros((len(relations), len(places))), np.zeros(len(relations))
        for k, (weights, limits[k], _) in enumerate(relations):
            for key, weight in weights.items():
                if isinstance(key, Unknown):
                    limits[k] -= weight * key.value_in(constants)[0]
                    weight *= units.get(key, 0)
                elif key not in places:
                    limits[k] -= weight * (key in anchors)
                if key in places:
                    rows[k, places[key]] = weight
        return Restrictions(rows, limits, np.array([x.is_bound for x in relations]))

    @functools.cached_property
    def held(self) -> frozenset[Summand]:
        """The required summands whose coefficients are not fitted."""
        alone = (x.weights for x in self.relations if len(x.weights) == 1 and not x.is_bound)
        return frozenset(self.required.keys() & {key for weights in alone for key in weights})

    def _touching(self, law: Collection[Summand]) -> list[Relation]:
        """Return the relations that do not hold just because their coefficients are absent."""
        places = {k for key in (None, *law) for k in self._index.get(key, ())}
        found = [self.relations[k] for k in sorted(places)]
        for term in sorted({x.term for x in law if x.term.factors}) if self.totals else ():
            each = ({Summand(k, term): x for k, x in enumerate(own) if x} for own in self.totals)
            found += [Relation(weights, 0.0) for weights in each]
        return found

    @functools.cached_property
    def _optional(self) -> frozenset[Summand]:
        return frozenset(self.optional)

    @functools.cached_property
    def _index(self) -> dict[Summand | None, list[int]]:
        """The places of each summand's relations. Under None are those that concern any law."""
        found = defaultdict(list)
        for k, (weights, limit, is_bound) in enumerate(self.relations):
            holds_without = 0 <= limit <= (math.inf if is_bound else 0)
            for key in weights:
                found[key if holds_without and isinstance(key, Summand) else None].append(k)
        return dict(found)
