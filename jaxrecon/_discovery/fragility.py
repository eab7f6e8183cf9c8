"""Charges for a model that fits its runs, but would fail from other initial states.

When the truth is not on offer, an unstable model can use its initial state as so many more
coefficients. It then fits well, and fails from a start that differs by no more than the noise. Some
true systems are that sensitive, but then so are all models that come near their data.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._optimise.fit import Fit
from .._problem.noise import Noise
from .charges import Kind
from .kernels import Diagnosis

# Empirical.
_PER_LOG, _RUNAWAY = 3.0, 9.0  # the two charges
_MOST_ERROR = 0.1  # of an initial state itself, or all growth from a trace would be fragile
_STRAY = 1.5  # noise levels from its own measurement, beyond which an initial state is off


class Fitted(NamedTuple):
    """A term of a fitted model."""

    equation: int
    kind: Kind
    coefficient: float


def fragility_charge(noise: Noise, fit: Fit, diagnosis: Diagnosis) -> float:
    """By the log of the factor on the cost if each initial state is off by its noise.

    Several runs that are measured in full put a model to that test themselves.
    """
    if len(diagnosis.slack) > 1 and np.all(fit.costs.expected > 0):
        return 0.0
    # The fit gives the information on the initial states as seen through the gap before them.
    slack, point = np.asarray(diagnosis.slack, float), fit.point
    seen = np.nan_to_num(np.asarray(fit.normal.per_run, float))
    margin = 1 + 1e3 * float(np.finfo(point.levels.dtype).eps)
    hidden = margin * np.eye(slack.shape[1]) - seen * np.nan_to_num(slack)[:, None]
    information = np.abs(np.diagonal(np.linalg.pinv(hidden, 0) @ seen, axis1=1, axis2=2))
    # A rough fit may end before its levels have settled.
    levels = point.levels * np.sqrt(fit.costs.scatter / np.maximum(fit.costs.expected, 1))
    levels = np.where(fit.costs.expected > 0, np.maximum(levels, noise.floor), point.levels)
    sigma, first = levels * noise.shape[0], point.states[0]
    stray = np.maximum(np.abs(diagnosis.ordinary[0]) - _STRAY * sigma, 0)
    errors = (np.minimum(sigma, _MOST_ERROR * np.abs(first)) + stray) / diagnosis.units
    cost = fit.costs.expected @ (levels / point.levels) ** 2
    return _PER_LOG * float(np.log1p(np.nansum(information * errors**2) / cost))


def runaway_charge(terms: Sequence[Fitted]) -> float:
    """For each equation whose highest power of its own component drives that to infinity."""
    highest = {x.equation: 0 for x in terms}
    for equation, kind, _ in terms:
        highest[equation] = max(highest[equation], kind.own_power)
    return _RUNAWAY * sum(
        1 < kind.degree == kind.own_power == highest[equation]
        and coefficient > 0
        and not kind.has_function
        and bool(kind.is_amount or kind.degree % 2)
        for equation, kind, coefficient in terms
    )
