"""The distinct optima among the fits from several starts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .details import Details

# Two fits ended at one optimum only if their objectives differ by less than this.
_SAME_OBJECTIVE = 0.05
# Two fits ended at one optimum only if no unknown differs by more than this many standard errors.
# Mirrored solutions fit equally well, and are two optima.
_SAME_VALUE = 0.5


class Optimum(NamedTuple):
    """This is where some of the `restarts` of a fit ended: an entry of `Refinement.optima`.

    Attributes:
        log_likelihood: Of the data there.
        starts: How many ended there.
        values: Of the coefficients and parameters that the runs share, by name.
    """

    log_likelihood: float
    starts: int
    values: dict[str, float]


def distinct_optima(details: Details, unknowns: Sequence[str]) -> tuple[Optimum, ...]:
    """Return the optima at which the restarts ended, from the best to the worst."""
    if details.ends is None:
        return ()
    objectives, merits, converged, values = map(np.asarray, details.ends)
    errors = np.asarray(details.uncertainty.errors.shared) * abs(np.asarray(details.slopes))
    fitted, groups = np.flatnonzero(errors != 0), []
    reach = _SAME_VALUE * errors[fitted] + 1e-3 * abs(values[:, fitted])

    def is_same(first: int, other: int) -> bool:
        is_apart = abs(values[other] - values[first])[fitted] > reach[first]
        return abs(merits[other] - merits[first]) < _SAME_OBJECTIVE and not is_apart.any()

    for start in np.flatnonzero(converged)[np.argsort(merits[converged], kind="stable")].tolist():
        if group := next((group for group in groups if is_same(group[0], start)), None):
            group.append(start)
        else:
            groups.append([start])
    names = [unknowns[int(place)] for place in np.asarray(details.places)[fitted]]
    return tuple(
        Optimum(
            -float(objectives[x[0]]) / 2, len(x), dict(zip(names, values[x[0], fitted].tolist()))
        )
        for x in groups
    )
