"""One equation anew: a beam search over all terms on offer, with their constants on a grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

# Empirical.
_WIDTH = 16  # of the beam, for each kind of set
_FIRST_WIDTHS = (200, 48)  # for the smallest sets, if they have no constants to fit
_MOST_FUNCTIONS = 4  # terms with factors, in one equation
_PATIENCE, _MOST_TERMS = 2, 12
_DEPENDENT = 1e-11  # the share of a column that must lie outside those already chosen


class Dictionary(NamedTuple):
    """Each term has a run of columns, one for each point of its grid."""

    columns: Float[np.ndarray, "columns rows"]
    starts: Int[np.ndarray, " terms"]
    charges: Float[np.ndarray, " terms"]
    has_factor: Bool[np.ndarray, " terms"]
    present: int  # the first so many terms are those that the equation has


class Choice(NamedTuple):
    terms: tuple[int, ...]
    columns: tuple[int, ...]
    cost: float
    charge: float
    score: float


class _Beam(NamedTuple):
    choices: list[Choice]
    bases: Float[np.ndarray, "choices size rows"]  # orthonormal
    # Of every column: its square outside that basis, and its product with the residual.
    left: Float[np.ndarray, "choices columns"]
    pull: Float[np.ndarray, "choices columns"]


def grow(
    dictionary: Dictionary, target: Float[np.ndarray, " rows"], weight: float, least_cost: float
) -> list[Choice]:
    """The best sets of each size, by `weight` times the log of their cost, plus their charges.

    Terms that cancel one another look useless alone, and a function looks best before the powers
    that it goes with, all the more if it has constants to fit. So sets compete only with those of
    their kind: with as many functions and with or without constants, or of the present terms.
    """
    columns = normalised(dictionary.columns)
    cost = max(float(target @ target), least_cost)
    found = [Choice((), (), cost, 0.0, weight * np.log(cost))]
    pull = (columns @ target)[None]
    beam = _Beam(found[:], np.zeros((1, 0, len(target))), np.ones_like(pull), pull)
    record, worse = found[0].score, 0
    for size in range(1, _MOST_TERMS + 1):
        gains = np.zeros_like(beam.pull)
        np.divide(beam.pull**2, beam.left, out=gains, where=beam.left > _DEPENDENT)
        parents, choices = _children(beam.choices, gains, dictionary, weight, least_cost)
        if not choices:
            break
        found += choices
        best = min(choice.score for choice in choices)
        record, worse = min(record, best), 0 if best < record else worse + 1
        if worse >= _PATIENCE and size > min(dictionary.present, _PATIENCE + 2):
            break
        beam = _extended(beam, parents, choices, columns)
    return found


def normalised(columns: Float[np.ndarray, "k rows"]) -> Float[np.ndarray, "k rows"]:
    """To length one. One that is zero or undefined has zeros."""
    sizes = np.linalg.norm(columns, axis=1, keepdims=True)
    return np.nan_to_num(columns / np.where(sizes > 0, sizes, np.inf), copy=False)


def _extended(
    beam: _Beam, parents: list[int], choices: list[Choice], columns: Float[np.ndarray, "k rows"]
) -> _Beam:
    """By a step of Gram and Schmidt for each choice. The large arrays change in place."""
    added, bases = [choice.columns[-1] for choice in choices], beam.bases[parents]
    length, new = np.sqrt(beam.left[parents, added])[:, None], columns[added]
    new = (new - ((bases @ new[..., None]).mT @ bases)[:, 0]) / length
    along, left, pull = new @ columns.T, beam.left[parents], beam.pull[parents]
    for k, share in enumerate(beam.pull[parents, added] / length[:, 0]):
        left[k] -= along[k] ** 2
        pull[k] -= share * along[k]
    return _Beam(choices, np.concatenate([bases, new[:, None]], 1), left, pull)


def _children(
    parents: Sequence[Choice],
    gains: Float[np.ndarray, "choices columns"],
    dictionary: Dictionary,
    weight: float,
    least_cost: float,
) -> tuple[list[int], list[Choice]]:
    """The best of each kind with one term more, and the place of each one's parent."""
    best = np.maximum.reduceat(gains, dictionary.starts, 1)
    costs = np.maximum(np.array([[x.cost] for x in parents]) - best, least_cost)
    charges = np.array([[x.charge] for x in parents]) + dictionary.charges
    scores = np.where(best > 0, weight * np.log(costs) + charges, np.inf)
    kinds = np.array([[dictionary.has_factor[list(x.terms)].sum()] for x in parents])
    kinds = 2 * (kinds + dictionary.has_factor)
    ends, found = np.append(dictionary.starts[1:], gains.shape[1]), {}
    has_grid, size = ends - dictionary.starts > 1, len(parents[0].terms)
    kinds += np.array([[has_grid[list(x.terms)].any()] for x in parents]) | has_grid
    for row, parent in enumerate(parents):
        scores[row, list(parent.terms)] = np.inf
        if max(parent.terms, default=-1) < dictionary.present:
            kinds[row, : dictionary.present] = -1
    for kind in range(-1, 2 * _MOST_FUNCTIONS + 2):
        width = _FIRST_WIDTHS[size] if size < len(_FIRST_WIDTHS) and kind % 2 == 0 else _WIDTH
        places, count = np.flatnonzero((kinds == kind) & np.isfinite(scores)), len(found)
        if len(places) > 4 * width:  # many lead to the same set
            places = places[np.argpartition(scores.flat[places], 4 * width)[: 4 * width]]
        for place in places[np.argsort(scores.flat[places], kind="stable")].tolist():
            row, term = divmod(place, scores.shape[1])
            terms, start = (*parents[row].terms, term), dictionary.starts[term]
            if frozenset(terms) not in found and len(found) < count + width:
                column = int(start + gains[row, start : ends[term]].argmax())
                numbers = (float(x[row, term]) for x in (costs, charges, scores))
                found[frozenset(terms)] = (
                    row,
                    Choice(terms, (*parents[row].columns, column), *numbers),
                )
    return [row for row, _ in found.values()], [choice for _, choice in found.values()]
