"""The cost of any law near a fitted one, as a regression that needs no integration.

A change of the right-hand side moves the end of each interval by its integral along the fitted
course, weighted by the flow's Jacobian. The misses of those ends have a banded covariance, from the
noise of the samples at both ends and from the gaps. Whitened by its Cholesky factor they are the
residuals of multiple shooting, for terms that no kernel was compiled for.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts when they are first used
from jaxtyping import Bool, Float

from .course import Course
from .grammar import Constants, Factor, term_values
from .law import Frame, Law, Numbers, Summand
from .ranges import Ranges

# Empirical.
_UNMEASURED = 1e6  # the variance of a state about the course, in its units, if it has no sample
MOST_INTERVALS, _STRETCH = 1200, 60  # of more, evenly spread stretches stand for all
_EVALUATIONS, _SETTLED = 8, 1e-4  # for each constant; and the fall in cost that ends a tuning
_RHYTHMS, _OVERSAMPLING, _MOST_CYCLES = 2, 4, 300  # of each signal; in its spectrum
_JITTER = 1e-12


_Key = tuple[Summand, tuple[tuple[float, ...], ...]]  # with the constants of each factor


class Solved(NamedTuple):
    cost: float
    numbers: Numbers


class Surrogate:
    """`widths` are those of each equation's gaps, in the units of the states."""

    def __init__(self, course: Course, frame: Frame, widths: Float[np.ndarray, " n"]):
        self.course, self.frame, kept = course, frame, _kept(course)
        moving = course.length[kept] > 0
        at_nodes = lambda x: x[..., kept][..., moving].astype(float)
        self._moving, self._effects = np.flatnonzero(moving), at_nodes(course.effects)
        self._factor = _cholesky(course, kept, widths)
        self.variables = at_nodes(course.variables).reshape(len(course.variables), -1)
        self.count = max(float(course.measured[:, np.roll(kept, 1)].sum()), 1)
        self.ranges = Ranges(self.variables, _rhythms(course))

        flat = lambda x: at_nodes(x).reshape(*x.shape[:-2], self.variables.shape[1])
        sought = flat(course.slopes - course.known)
        for (equation, term), value in frame.held.items():
            sought[equation] -= value * term_values(term, self.variables, {})
        residuals = course.residuals.astype(float)
        carried = np.einsum("ijk,jk->ik", course.transitions, residuals)
        misses = (carried - np.roll(residuals, -1, 1))[:, kept].T.reshape(1, -1)
        everywhere = lambda rows: sum(self.columns(k, row[None]) for k, row in enumerate(rows))
        self.target = (everywhere(sought) + self._whitened(misses))[0]
        self._by_parameters = [everywhere(rows)[0] for rows in flat(course.by_parameters)]  # type: ignore[index]
        self._kept_column = functools.cache(self._column)

    def columns(
        self, equation: int, values: Float[np.ndarray, "terms points"]
    ) -> Float[np.ndarray, "terms rows"]:
        """For terms with these values in this equation. Where one is undefined, it has zeros."""
        size, nodes, count = self._effects.shape[1:]
        if not (is_defined := np.isfinite(values).all(1, keepdims=True)).all():
            values = np.where(is_defined, values, 0)
        values, effects = values.reshape(len(values), nodes, count), self._effects[:, equation]
        ends = np.empty((len(values), count, size))
        for row, effect in enumerate(effects):
            np.einsum("csk,sk->ck", values, effect, out=ends[..., row])
        if count * size < self._factor.shape[1]:  # repeated times have intervals of no length
            moving, ends = ends, np.zeros((len(values), self._factor.shape[1] // size, size))
            ends[:, self._moving] = moving
        return self._whitened(ends.reshape(len(values), -1))

    def design(self, law: Sequence[Summand], constants: Constants) -> Float[np.ndarray, "rows k"]:
        """The columns of these summands, and then those of the known parts' parameters."""
        columns = [self._kept_column(_key(summand, constants)) for summand in law]
        return np.reshape(columns + self._by_parameters, (-1, len(self.target))).T

    def basis(self, law: Sequence[Summand], constants: Constants) -> Float[np.ndarray, "rows k"]:
        """An orthonormal one, of these summands and of what every law fits."""
        design = self.design([*law, *self.frame.required], constants)
        vectors, triangle = np.linalg.qr(design)
        return vectors[
            :, np.abs(np.diagonal(triangle)) > _JITTER * np.abs(design).max(0, initial=0)
        ]

    def solved(self, law: Law, constants: Constants) -> Solved:
        """With the best coefficients for these constants."""
        fitted = [*law, *self.frame.required]
        values, residuals = _least_squares(self.design(fitted, constants), self.target)
        coefficients = dict(zip(fitted, values.tolist())) | self.frame.held
        parameters = self.course.parameters + values[len(fitted) :].astype(self.course.length.dtype)
        return Solved(float(residuals @ residuals), Numbers(coefficients, constants, parameters))

    def tuned(self, law: Law, constants: Constants, factors: Sequence[Factor]) -> Constants:
        """The constants, with those of these factors at their best, by variable projection."""
        if not (factors := [factor for factor in factors if factor.roles]):
            return constants
        moving = [x for x in law if not set(factors).isdisjoint(x.term.factors)]
        basis = self.basis([x for x in law if x not in moving], constants)
        beyond = lambda columns: columns - basis @ (basis.T @ columns)
        target, first = beyond(self.target), np.concatenate([constants[x] for x in factors])
        is_log = np.array([role.is_positive for factor in factors for role in factor.roles])
        least, most, unit = np.array([x[1:] for own in factors for x in self.ranges.of(own)]).T
        ends = np.cumsum([len(factor.roles) for factor in factors]).tolist()

        def moved(steps: np.ndarray) -> Constants:
            values = np.where(is_log, first * np.exp(steps), first + unit * steps).clip(least, most)
            parts = (values[start:end] for start, end in zip([0, *ends], ends))
            return {**constants, **dict(zip(factors, parts))}

        column = functools.cache(self._column)  # a difference quotient changes only one factor

        def residuals(steps: np.ndarray) -> np.ndarray:
            now = moved(steps)
            design = np.array([column(_key(summand, now)) for summand in moving]).T
            return _least_squares(beyond(design), target)[1]

        if len(target) < len(first):
            return constants
        limits = {"ftol": _SETTLED, "maxfev": _EVALUATIONS * (len(first) + 1), "factor": 1}
        steps = scipy.optimize.leastsq(
            residuals, 0 * first, full_output=True, diag=np.ones(len(first)), **limits
        )[0]
        return moved(steps)

    def _column(self, key: _Key) -> Float[np.ndarray, " rows"]:
        summand, constants = key[0], dict(zip(key[0].term.factors, map(np.array, key[1])))
        values = term_values(summand.term, self.variables, constants)
        return self.columns(summand.equation, values[None])[0]

    def _whitened(self, ends: Float[np.ndarray, "k rows"]) -> Float[np.ndarray, "k rows"]:
        return scipy.linalg.lapack.dtbtrs(self._factor, ends.T, uplo="L", overwrite_b=True)[0].T  # type: ignore[attr-defined]


def _key(summand: Summand, constants: Constants) -> _Key:
    return summand, tuple(tuple(constants[factor].tolist()) for factor in summand.term.factors)


def is_usable(course: Course) -> bool:
    """Whether the fitted law could be integrated over enough intervals to learn from."""
    return bool(np.sum(_kept(course) & (course.length > 0)) > 1)


def _least_squares(
    design: Float[np.ndarray, "rows k"], target: Float[np.ndarray, " rows"]
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " rows"]]:
    sizes = np.abs(design).max(0, initial=0)
    unit = 1 / np.where((sizes > 1e-150) & (sizes < 1e150), sizes, np.inf)
    design = np.nan_to_num(design * unit) if not unit.all() else design * unit
    values = np.linalg.lstsq(design, target, rcond=_JITTER)[0]
    return values * unit, design @ values - target


def _kept(course: Course) -> Bool[np.ndarray, " intervals"]:
    kept = course.is_sound.copy()
    stride = math.ceil(kept.sum() / MOST_INTERVALS)
    return kept & (np.cumsum(kept) // _STRETCH % stride == 0) if stride > 1 else kept


def _cholesky(
    course: Course, kept: Bool[np.ndarray, " intervals"], widths: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "bands rows"]:
    variances = np.where(course.measured, course.deviations.astype(float) ** 2, _UNMEASURED).T
    transitions, size = np.moveaxis(course.transitions, -1, 0).astype(float), len(widths)
    carried = transitions * variances[:, None]
    ends = np.roll(variances, -1, 0) + np.outer(course.length > 0, widths**2)
    own = (carried @ transitions.mT + np.eye(size) * ends[:, None]) * (1 + _JITTER * np.eye(size))
    with_next = -np.roll(carried * kept[:, None, None], -1, 0)
    blocks = np.concatenate([own, np.nan_to_num(with_next), 0 * own], 1)[kept]
    bands = np.stack([blocks[:, k : k + 2 * size, k] for k in range(size)], 1)
    return scipy.linalg.cholesky_banded(bands.reshape(-1, 2 * size).T, lower=True)


def _rhythms(course: Course) -> list[float]:
    """The strongest angular frequencies in the slopes, and in what the fitted law misses."""
    real = np.flatnonzero(course.is_sound & (course.length > 0))
    real = real[:: math.ceil(len(real) / MOST_INTERVALS)]
    times = course.variables[-1, 1, real].astype(float)
    if not (duration := np.ptp(times)):
        return []
    cycles = min(duration / np.median(course.length[real]) / 3, _MOST_CYCLES)
    frequencies = 2 * np.pi / duration * np.arange(1, cycles, 1 / _OVERSAMPLING)
    signals = np.concatenate([course.slopes[:, 1], course.gaps, course.residuals])[:, real]
    signals = signals - signals.mean(1, keepdims=True)
    power = np.abs(signals @ np.exp(1j * np.outer(times - times[0], frequencies)))
    padded = np.pad(power, ((0, 0), (1, 1)))
    peaks = np.where((power > padded[:, :-2]) & (power >= padded[:, 2:]), power, 0)
    return frequencies[np.unique(np.argsort(-peaks, 1)[:, :_RHYTHMS])].tolist()
