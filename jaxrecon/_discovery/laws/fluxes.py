"""Laws that are linear but for a flux: one function that acts on two components, as uptake does.

Neither equation alone may be worth the function's charge, so a search that finds one equation at a
time can miss it.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .beam import normalised
from .grammar import Constants, Term, values_on_grids
from .law import Frame, Law, Summand, factors_of
from .offers import MANY_VARIABLES, terms_for
from .proposals import Guess, Neighbourhood, best_first

# Empirical. So many fluxes get their linear terms chosen, and so many then their constants tuned.
_THINNED, _TUNED = 240, 6
_SWEEPS = 2  # over the equations, in that choice
_SHORT = 5  # terms, if each distinct nonlinear one counts once more: as in Lotka-Volterra
_RIDGE = 1e-10  # for columns of length one


class _Flux(NamedTuple):
    """At one point of its grid."""

    score: float  # beside all linear terms, but without their charges
    charge: float
    summands: tuple[Summand, ...]
    constants: Constants
    columns: Float[np.ndarray, "2 rows"]


def may_hide_flux(polynomial: Law, frame: Frame) -> bool:
    """Whether it is long enough, in a system that is small enough, to be worth the search."""
    nonlinear = {x.term for x in polynomial if frame.kind(x).is_nonlinear}
    is_long = len(polynomial) + len(nonlinear) > _SHORT
    return is_long and len(frame.sought) > 1 and len(frame.variables) <= MANY_VARIABLES


def with_flux(around: Neighbourhood) -> list[Guess]:
    """The best first."""
    frame = around.frame
    offered = terms_for(frame.sought[0], (), frame, around.surrogate.ranges)
    if not (terms := [term for term in offered if term.factors]):
        return []
    linear = [summand for summand in frame.optional if summand.term.degree <= 1]
    fluxes = sorted(_fluxes(around, terms, linear), key=lambda flux: flux.score)[:_THINNED]
    scores, kept = _thinned(around, fluxes, linear)
    laws: dict[tuple[Summand, ...], Constants] = {}
    for k in np.argsort(scores, kind="stable"):
        law = (*itertools.compress(linear, kept[k]), *fluxes[k].summands)
        laws.setdefault(law, fluxes[k].constants)
    best = itertools.islice(laws.items(), _TUNED)
    return best_first(around.guess(law, constants, factors_of(law)) for law, constants in best)


def _fluxes(
    around: Neighbourhood, terms: Sequence[Term], linear: Sequence[Summand]
) -> Iterator[_Flux]:
    """The best for each pair of equations."""
    frame, surrogate = around.frame, around.surrogate
    grids = surrogate.ranges.grids(terms)
    rows = values_on_grids(terms, surrogate.variables, grids)
    places = [(term, point) for term, own in zip(terms, rows) for point in range(len(own))]
    values, basis = np.concatenate(rows), surrogate.basis(linear, {})
    columns = {k: normalised(surrogate.columns(k, values)) for k in frame.sought}
    along = {k: own @ basis for k, own in columns.items()}
    target = surrogate.target - basis @ (basis.T @ surrogate.target)
    dot = lambda a, b: np.einsum("kr,kr->k", a, b)
    product = lambda j, k: dot(columns[j], columns[k]) - dot(along[j], along[k]) + _RIDGE * (j == k)
    for j, k in itertools.combinations(frame.sought, 2):
        # The regression of what the linear terms leave on the two columns.
        a, b = columns[j] @ target, columns[k] @ target
        jj, jk, kk = product(j, j), product(j, k), product(k, k)
        gains = a**2 / jj + (b - a * jk / jj) ** 2 / np.maximum(kk - jk**2 / jj, _RIDGE)
        laws = [(Summand(j, term), Summand(k, term)) for term in terms]
        charges = np.repeat(list(map(frame.charge, laws)), list(map(len, rows)))
        scores = around.misfit(target @ target - gains) + charges
        for best in np.argsort(scores, kind="stable")[:_THINNED]:
            term, point = places[best]
            constants = {x: grids[x][point % len(grids[x])] for x in term.factors}
            law, both = (Summand(j, term), Summand(k, term)), [columns[j][best], columns[k][best]]
            yield _Flux(scores[best], charges.item(best), law, constants, np.array(both))


def _thinned(
    around: Neighbourhood, fluxes: Sequence[_Flux], linear: Sequence[Summand]
) -> tuple[Float[np.ndarray, " fluxes"], Bool[np.ndarray, "fluxes linear"]]:
    """The score of each with its best linear terms: all sets of one equation's, in turn."""
    surrogate, basis = around.surrogate, around.surrogate.basis([], {})
    shared = normalised(surrogate.design(linear, {}).T[: len(linear)])
    designs = np.array([[*shared, *flux.columns, surrogate.target] for flux in fluxes])
    designs -= (designs @ basis) @ basis.T
    gram = designs @ designs.mT
    charges = np.array(list(map(around.frame.summand_charge, linear)))
    ridge = _RIDGE * np.eye(len(linear) + 2)

    def score(kept: np.ndarray) -> np.ndarray:
        used = np.pad(kept, ((0, 0), (0, 2)), constant_values=True)
        matrix = gram[:, :-1, :-1] * used[:, None] * used[..., None] + ridge
        pull = gram[:, :-1, -1] * used
        gains = np.sum(pull * np.linalg.solve(matrix, pull[..., None])[..., 0], 1)
        return around.misfit(gram[:, -1, -1] - gains) + kept @ charges

    kept = np.ones((len(fluxes), len(linear)), bool)
    scores = score(kept)
    for equation in around.frame.sought * _SWEEPS:
        own = [k for k, summand in enumerate(linear) if summand.equation == equation]
        for choice in itertools.product((False, True), repeat=len(own)):
            tried = kept.copy()
            tried[:, own] = choice
            is_better = (new := score(tried)) < scores
            kept[is_better], scores[is_better] = tried[is_better], new[is_better]
    return scores + [flux.charge for flux in fluxes], kept
