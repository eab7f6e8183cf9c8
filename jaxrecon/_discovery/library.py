"""The terms on offer, and what a model is charged for those that it takes."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from .._model.structure import Structure
from .._numerics.quadratic import Constraints
from .._numerics.span import Span
from .._system.expression import Expression, Symbol, factors, symbols
from .charges import (
    FUNCTION_DEGREE,
    SHARED,
    Kind,
    anchor_charge,
    base_charge,
    number_charge,
    whole_charge,
)

MANY_TERMS = 1000  # beyond so many, a fit of all of them at once is dear

Subset = tuple[Any, ...]  # the terms that a candidate has, each with its equation, in order


@dataclass(frozen=True)
class Library:
    """Arrays are over all unknowns: the coefficients row by row, then the parameters.

    A subset holds places among them.
    """

    optional: Bool[np.ndarray, " x"]  # coefficients that the search decides on
    required: Bool[np.ndarray, " x"]  # always fitted
    equations: Int[np.ndarray, " x"]
    terms: Int[np.ndarray, " x"]
    degrees: Int[np.ndarray, " x"]
    kinds: list[Kind]  # of the coefficients
    amounts: Bool[np.ndarray, " n"]  # the components that are never negative
    charges: Float[np.ndarray, " x"]
    uses: Bool[np.ndarray, "x parameters"]  # which free parameters are inside a coefficient's term
    constraints: Constraints
    count: float  # of measurements
    anchors: tuple[int, ...]  # coefficients that are held to give the hidden components a scale
    is_shortlist: bool = False  # whether `optional` is a part of what is on offer

    @classmethod
    def of(
        cls,
        structure: Structure,
        limits: Constraints,
        given: np.ndarray,
        ys: Float[np.ndarray, "r rows n"],
        anchors: tuple[int, ...],
    ) -> "Library":
        """`given` holds the fixed values, and `ys` the data."""
        count, amounts = float(np.isfinite(ys).sum()), _amounts(ys)
        size, names = structure.coefficient_count, structure.parameters
        free, padding = np.asarray(limits.free), (0, len(names))
        equations, terms = np.divmod(np.arange(size), max(len(structure.terms), 1))
        degrees = np.array([degree_of(term) for term in structure.terms], int)[terms]
        parts = [factors(term) for term in structure.terms]
        own = [parts[j][Symbol(structure.names[i])] for i, j in zip(equations, terms)]
        kinds = Kind(degrees, np.array(own, int), amounts[equations])
        inside = [[name in symbols(term) for name in names] for term in structure.terms]
        uses = np.array(inside, bool).reshape(len(structure.terms), len(names))[terms] & free[size:]
        in_known = symbols(*filter(None, structure.known))
        needed = (limits.lower > 0) | (limits.upper < 0)
        always = uses[(given != 0)[:size] | (needed & free)[:size]].any(0)
        always = np.logical_or(always, [name in in_known for name in names])
        required = free & np.append(needed[:size], always)
        optional = free & ~required & (np.arange(len(free)) < size)
        charges = base_charge(count, int(optional.sum())) + kinds.charge
        equations, terms, degrees = (np.pad(x, padding) for x in (equations, terms, degrees))
        charges = np.pad(charges, padding, constant_values=number_charge(count))
        uses = np.pad(uses, (padding, (0, 0)))
        return cls(
            optional=optional,
            required=required,
            equations=equations,
            terms=terms,
            degrees=degrees,
            kinds=list(map(Kind, *(x.tolist() for x in kinds[:3]))),
            amounts=amounts,
            charges=charges,
            uses=uses,
            constraints=limits,
            count=count,
            anchors=anchors,
        )

    def listing(self, optional: Bool[np.ndarray, " x"]) -> "Library":
        """With only these to decide on, at the charges of the whole."""
        return dataclasses.replace(self, optional=optional, is_shortlist=True)

    def everything(self) -> Subset:
        return tuple(np.flatnonzero(self.optional).tolist())

    def up_to(self, degree: int, allowed: np.ndarray | bool = True) -> Subset:
        return tuple(np.flatnonzero(self.optional & allowed & (self.degrees <= degree)).tolist())

    def free(self, subset: Sequence[int]) -> Bool[np.ndarray, " x"]:
        """What is fitted for this subset: its terms, their parameters, and what is required."""
        free = self.required.copy()
        free[list(subset)] = True
        free[len(free) - self.uses.shape[1] :] |= self.uses[free].any(0)
        return free

    @functools.cached_property
    def charge(self) -> Callable[[Subset], float]:
        """Of a subset. A search asks for the same ones many times."""
        return functools.cache(self._charge)

    def _charge(self, subset: Subset) -> float:
        chosen = [*subset, *self.anchors]
        terms, kinds = self.terms[chosen].tolist(), [self.kinds[k] for k in chosen]
        whole = whole_charge(terms, kinds, len(subset), self.count)
        own = self.charges[self.free(subset) & ~self.required].sum()
        return float(own + whole + self.anchor_charge)

    @functools.cached_property
    def anchor_charge(self) -> float:
        has_more = lambda k: bool(self.optional[self.equations == self.equations[k]].any())
        return sum(anchor_charge(self.kinds[k], has_more(k)) for k in self.anchors)

    def separate_charges(self) -> Float[np.ndarray, " x"]:
        """For a search that charges term by term: half the discount for sharing, to all."""
        return self.charges + SHARED / 2 * (self.degrees > 1)

    def breaks_equality(self, subset: Subset, given: np.ndarray) -> np.ndarray | None:
        """The terms that could mend an equality which this subset can only meet with a zero."""
        free, limits = self.free(subset), self.constraints
        targets = limits.targets - limits.equalities @ np.where(limits.free, 0, given)
        for row, target in zip(np.asarray(limits.equalities) != 0, targets):
            if (row & free).sum() == (target == 0):
                return np.flatnonzero(row & self.optional & ~free)
        return None


def _amounts(ys: Float[np.ndarray, "r rows n"]) -> Bool[np.ndarray, " n"]:
    lows, highs = (extreme.reduce(ys, (0, 1)) for extreme in (np.fmin, np.fmax))
    return np.array([Span(*ends).is_amount for ends in zip(lows, highs)])


def degree_of(term: Expression) -> int:
    each = lambda part: 1 if isinstance(part, Symbol) else FUNCTION_DEGREE
    return sum(k * each(part) for part, k in factors(term).items())
