"""The terms on offer, and what a model is charged for those that it takes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._model.structure import Structure
from ..._numerics.quadratic import Constraints
from ..._system.expression import Expression, Symbol, factors, symbols
from ..charges import (
    FUNCTION_DEGREE,
    SHARED,
    base_charge,
    degree_charge,
    number_charge,
    whole_charge,
)
from ..fitter import Subset

MANY_TERMS = 1000  # beyond so many, a fit of all of them at once is dear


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
    charges: Float[np.ndarray, " x"]
    uses: Bool[np.ndarray, "x parameters"]  # which free parameters are inside a coefficient's term
    constraints: Constraints
    count: float  # of measurements

    @classmethod
    def of(
        cls, structure: Structure, limits: Constraints, given: np.ndarray, count: float
    ) -> "Library":
        """`given` holds the fixed values, and `count` is the number of measurements."""
        size, names = structure.coefficient_count, structure.parameters
        free, padding = np.asarray(limits.free), (0, len(names))
        equations, terms = np.divmod(np.arange(size), max(len(structure.terms), 1))
        degrees = np.array([_degree(term) for term in structure.terms], int)[terms]
        own = [structure.terms[j] == Symbol(structure.names[i]) for i, j in zip(equations, terms)]
        inside = [[name in symbols(term) for name in names] for term in structure.terms]
        uses = np.array(inside, bool).reshape(len(structure.terms), len(names))[terms] & free[size:]
        in_known = symbols(*filter(None, structure.known))
        needed = (limits.lower > 0) | (limits.upper < 0)
        always = uses[(given != 0)[:size] | (needed & free)[:size]].any(0)
        always = np.logical_or(always, [name in in_known for name in names])
        required = free & np.append(needed[:size], always)
        optional = free & ~required & (np.arange(len(free)) < size)
        charges = base_charge(count, optional.sum()) + degree_charge(degrees, np.array(own, float))
        equations, terms, degrees = (np.pad(x, padding) for x in (equations, terms, degrees))
        charges = np.pad(charges, padding, constant_values=number_charge(count))
        uses = np.pad(uses, (padding, (0, 0)))
        return cls(optional, required, equations, terms, degrees, charges, uses, limits, count)

    def everything(self) -> Subset:
        return tuple(np.flatnonzero(self.optional).tolist())

    def up_to(self, degree: int) -> Subset:
        return tuple(np.flatnonzero(self.optional & (self.degrees <= degree)).tolist())

    def free(self, subset: Sequence[int]) -> Bool[np.ndarray, " x"]:
        """What is fitted for this subset: its terms, their parameters, and what is required."""
        free = self.required.copy()
        free[list(subset)] = True
        free[len(free) - self.uses.shape[1] :] |= self.uses[free].any(0)
        return free

    def charge(self, subset: Subset) -> float:
        chosen = list(subset)
        terms, degrees = self.terms[chosen].tolist(), self.degrees[chosen].tolist()
        whole = whole_charge(terms, degrees, len(subset), self.count)
        return float(self.charges[self.free(subset) & ~self.required].sum() + whole)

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


def _degree(term: Expression) -> int:
    each = lambda part: 1 if isinstance(part, Symbol) else FUNCTION_DEGREE
    return sum(k * each(part) for part, k in factors(term).items())
