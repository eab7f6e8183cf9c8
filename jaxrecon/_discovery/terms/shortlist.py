"""Narrowing thousands of terms down to those that are worth a derivative of the solution.

A fit of all terms costs the square of their number. A regression of the smoothed slopes is too
rough to choose among them, but hardly ever ranks a true one behind dozens of others.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from .. import kernels
from ..library import MANY_TERMS
from .fitter import TermFitter

_LISTED = 768  # empirical: coefficients in all
_DEPENDENT = 1e-10  # the share of a term's square that is left when it holds nothing new


def shortlisted(fitter: TermFitter) -> TermFitter:
    """The same fitter if there are few terms, or if a regression cannot rank them."""
    library, exact, states = fitter.library, fitter.exact, fitter.sketch.states
    is_tied = len(library.constraints.targets) > 0
    if library.optional.sum() <= MANY_TERMS or is_tied or not fitter.seen.all():
        return fitter
    # By the trapezoid rule over each interval.
    lengths = np.asarray(exact.schedule.intervals.length)[:-1, :, None]
    over = lambda x: (lengths * (x[1:] + x[:-1]) / 2).reshape(lengths.size, -1)
    terms = over(np.asarray(kernels.terms(exact.system.field, exact.schedule, states), float))
    given = over(np.asarray(kernels.slopes(exact.system.field, exact.schedule, states), float))
    changes = (np.diff(states, axis=0) * (lengths > 0)).reshape(lengths.size, -1) - given

    count, size = fitter.coefficient_count, len(fitter.seen)
    rows = lambda flags: flags[:count].reshape(size, -1)
    is_plain = np.array([kind.degree == kind.own_power <= 1 for kind in library.kinds])
    # A term with parameters cannot be judged at their starting values.
    sure = rows(library.required) | rows(library.optional) & rows(
        is_plain | library.uses[:count].any(1)
    )
    each = zip(changes.T, sure, rows(library.optional))
    listed = np.ravel([_forward(terms, *row, _LISTED // size) for row in each])
    optional = library.optional & np.pad(listed, (0, len(library.optional) - count))
    return dataclasses.replace(fitter, library=library.listing(optional))


def _forward(
    columns: Float[np.ndarray, "rows terms"],
    target: Float[np.ndarray, " rows"],
    sure: Bool[np.ndarray, " terms"],
    allowed: Bool[np.ndarray, " terms"],
    most: int,
) -> Bool[np.ndarray, " terms"]:
    """The `sure` terms, and then again and again the one that explains most of what is left."""
    sizes = np.linalg.norm(columns, axis=0)
    columns = np.nan_to_num(columns / np.where(sizes > 0, sizes, np.inf))
    gram, pull, chosen = columns.T @ columns, np.nan_to_num(target) @ columns, np.zeros_like(sure)
    for _ in range(int(np.clip(most, sure.sum(), np.sum(sure | allowed)))):
        left = np.diagonal(gram)
        gains = np.where(left > _DEPENDENT, pull**2 / np.maximum(left, _DEPENDENT), 0)
        best = np.argmax(np.where(chosen | ~(sure | allowed), -1, np.where(sure, np.inf, gains)))
        chosen[best] = True
        if left[best] > _DEPENDENT:
            along = gram[best] / left[best]
            gram, pull = gram - np.outer(along, gram[best]), pull - along * pull[best]
    return chosen
