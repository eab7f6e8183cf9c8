"""A beam search for sets of columns that leave a low cost for their charge."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

# A function looks best before the plain terms that do as well together. So sets of one size
# compete only within each of so many classes of charge.
_CLASSES = 8
# The beam keeps so many sets in each class.
_WIDTH = 10
# It stops after so many sizes that bring nothing.
_PATIENCE = 2
# A set has at most so many terms, and a network so many more than it has.
_MOST_TERMS = 10
# This share of a column must lie outside those that are already chosen.
INDEPENDENT = 1e-11


class Dictionary(NamedTuple):
    """Each term has a run of columns, one for each point of its grid."""

    columns: Float[np.ndarray, "columns rows"]
    starts: Int[np.ndarray, " terms"]
    charges: Float[np.ndarray, " terms"]
    present: int  # the equation has the first so many terms
    is_positive: bool = False  # whether a term enters only with a positive coefficient


class Choice(NamedTuple):
    terms: tuple[int, ...]
    columns: tuple[int, ...]
    cost: float
    charge: float


def choices(
    dictionary: Dictionary, target: Float[np.ndarray, " rows"], misfit: Callable[[float], float]
) -> list[Choice]:
    """Return all sets that the beam has held."""
    sizes = np.linalg.norm(dictionary.columns, axis=1, keepdims=True)
    columns = np.nan_to_num(dictionary.columns / np.where(sizes > 0, sizes, np.inf), copy=False)
    beam = [Choice((), (), float(target @ target), 0.0)]
    found, record, worse = beam[:], np.inf, 0
    # For each set: an orthonormal basis, and of every column the square outside that basis and
    # the product with the residual.
    bases, pull = np.zeros((1, 0, len(target))), (columns @ target)[None]
    left = np.ones_like(pull)
    while len(bases[0]) < _MOST_TERMS + dictionary.is_positive * dictionary.present and (
        worse < _PATIENCE or len(bases[0]) <= dictionary.present
    ):
        gains = np.divide(pull**2, left, out=np.zeros_like(pull), where=left > INDEPENDENT)
        gains *= (pull > 0) if dictionary.is_positive else 1
        parents, beam = _children(beam, gains, dictionary)
        if not beam:
            break
        found += beam
        best = min(misfit(choice.cost) + choice.charge for choice in beam)
        record, worse = min(record, best), 0 if best < record else worse + 1
        added, bases = [choice.columns[-1] for choice in beam], bases[parents]
        length, new = np.sqrt(left[parents, added])[:, None], columns[added]
        new = (new - ((bases @ new[..., None]).mT @ bases)[:, 0]) / length
        along, shares = new @ columns.T, pull[parents, added][:, None] / length
        left, pull = left[parents] - along**2, pull[parents] - shares * along
        bases = np.concatenate([bases, new[:, None]], 1)
    return found


def front(found: list[Choice], depth: int) -> list[Choice]:
    """Return the sets that fewer than `depth` others beat in both cost and charge."""
    cost, charge = np.array([x.cost for x in found]), np.array([x.charge for x in found])
    beaten = ((cost < cost[:, None]) & (charge <= charge[:, None] + 1e-9)).sum(1)
    return [choice for choice, count in zip(found, beaten) if count < depth]


def _children(
    beam: list[Choice], gains: Float[np.ndarray, "sets columns"], dictionary: Dictionary
) -> tuple[list[int], list[Choice]]:
    """Return the best sets of each class that have one term more, and the place of each parent."""
    best = np.maximum.reduceat(gains, dictionary.starts, 1)
    for row, choice in zip(best, beam):
        row[list(choice.terms)] = 0
    parents, terms = np.nonzero(best > 0)
    if not len(terms):
        return [], []
    costs = np.array([x.cost for x in beam])[parents] - best[parents, terms]
    charges = np.array([x.charge for x in beam])[parents] + dictionary.charges[terms]
    # The classes are narrow among the plain sets, where the winner mostly is.
    excess = np.sqrt(charges - charges.min())
    classes = (excess / (excess.max() + 1e-9) * _CLASSES).astype(int)
    is_own = np.array([max(x.terms, default=-1) < dictionary.present for x in beam])
    classes[is_own[parents] & (terms < dictionary.present)] = -1
    ends, kept = np.append(dictionary.starts[1:], gains.shape[1]), {}
    for members in (np.flatnonzero(classes == k) for k in range(-1, _CLASSES)):
        full = len(kept) + _WIDTH
        for k in members[np.argsort(costs[members])]:
            parent, term, start = beam[parents[k]], int(terms[k]), dictionary.starts[terms[k]]
            if (key := frozenset((*parent.terms, term))) not in kept:
                column = int(start + gains[parents[k], start : ends[term]].argmax())
                own: Any = (
                    (*parent.terms, term),
                    (*parent.columns, column),
                    max(costs[k], 0),
                    charges[k],
                )
                kept[key] = int(parents[k]), Choice(*own)
            if len(kept) == full:
                break
    return [x[0] for x in kept.values()], [x[1] for x in kept.values()]
