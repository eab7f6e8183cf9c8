"""Any law near a given course, as a linear regression that needs no integration.

From a sample, the law misses the next one by the noise of both and the process noise between them.
So the misses have a banded covariance, and its Cholesky factor whitens them. A term changes each
miss by its integral along the course, which gives it a column. One solution of this regression is
a Gauss-Newton step of multiple shooting, so it both fits a law and proposes others.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads its parts when they are first used
from jaxtyping import Float

from .candidate import Candidate, Constants, Law, Numbers, Summand, tunable
from .course import WEIGHTS, Course
from .formula import Unknown
from .frame import Frame
from .grammar import Term, factor_values, monomial_values
from .least_squares import Restrictions, least_squares
from .noise import Noise, Residuals, likeliest
from .ranges import Ranges
from .variation import Variation

# To change a constant by its unit costs so much.
_DAMPING = 0.01
# So many random vectors estimate how much of each noise a fit leaves in its residuals.
_PROBES = 12
# Constants are tuned until a step promises less than this share of the cost.
_SETTLED = 1e-3
# This is the step of their difference quotients.
_NUDGE = 1e-6
# A component that only gets doses begins at zero, with this variance.
_EMPTY = 1e-10
_JITTER = 1e-12

Rows = Float[np.ndarray, "k rows"]


class Solution(NamedTuple):
    numbers: Numbers
    residuals: Float[np.ndarray, " rows"]  # whitened
    covariance: Float[np.ndarray, "k k"]  # of the coefficients, if the noise is as it is taken

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)


class Regression:
    """The misses of a candidate along its `course`, whitened for this `noise`."""

    def __init__(
        self,
        frame: Frame,
        course: Course,
        noise: Noise,
        candidate: Candidate,
        numbers: Numbers,
        damping: float,
    ):
        """`damping` is the cost of changing a term by the typical slope of its equation."""
        self._damping = damping
        self.frame, self.course, self.noise, self.numbers = frame, course, noise, numbers
        data, (knots, _), (law, self.anchors, *_) = frame.recording, course.states.shape, candidate
        self.seen = np.s_[..., : len(data.scale)]
        self.signal = course.states[self.seen] / data.scale
        # A censored value counts as measured while the state is on the wrong side of it.
        offsets = data.ys / data.scale - self.signal
        counts = data.measured | (data.censored * offsets > 0)
        # Over all knots together, a state that has no sample may change by about its scale.
        self.variances = np.full(course.states.shape, float(knots))
        self.variances[self.seen] = np.where(counts, noise.blurred(frame.blur), knots)
        self.offsets = np.zeros_like(self.variances)
        self.offsets[self.seen] = counts * offsets
        empty = np.s_[~np.roll(data.goes_on, 1), len(data.scale) : data.doses.shape[1]]
        self.variances[empty], self.offsets[empty] = _EMPTY, -(course.states / course.scale)[empty]
        self._factor, self._variation = self._cholesky(), None

        carried = np.einsum("kij,kj->ki", course.transitions, self.offsets)
        misses = (course.gaps + np.roll(self.offsets, -1, 0) - carried) * data.goes_on[:, None]
        self.misses = self._whitened(misses.reshape(1, -1))[0]
        if varying := tuple(x for x in law if candidate.varies and not x.term.formulas):
            sizes = np.array([numbers.coefficients[x] for x in varying])[:, None]
            columns = sizes * self.design(varying, numbers.constants)
            run = np.repeat(data.run, frame.size)
            self._variation = variation = Variation(varying, columns, noise.variation, run)
            self.misses = variation.whitened(
                (self.misses + variation.explained(numbers.effects))[None]
            )[0]
        self._column = functools.cache(self._column)
        own = self.design(law, numbers.constants)
        self.target = self.misses + np.array([numbers.coefficients[x] for x in law]) @ own

    @functools.cached_property
    def ranges(self) -> Ranges:
        return Ranges(self.course.variables)

    @functools.cached_property
    def slopes(self) -> Float[np.ndarray, "knots n"]:
        """The mean slope of the states over each interval."""
        data = self.frame.recording
        return data.changes(self.course.states) / np.where(data.length > 0, data.length, 1)[:, None]

    @property
    def constant(self) -> float:
        """What the cost lacks of minus twice the log likelihood, over all initial states."""
        measured = self.frame.recording.measured
        logs = np.log(self.variances)
        unmeasured = logs.sum() - logs[self.seen][measured].sum()
        return (
            2 * np.log(self._factor[0]).sum()
            + (self._variation.constant if self._variation else 0)
            - unmeasured
            + self.noise.surcharge(self.frame.recording)
        )

    def columns(
        self, changes: Sequence[tuple[int, int]], values: Float[np.ndarray, "k points"]
    ) -> Rows:
        """Return the columns of terms with these values. One that is undefined has zeros."""
        each = [
            self.course.effects[row] if k == 1 else k * self.course.effects[row]
            for row, k in changes
        ]
        effects = functools.reduce(np.add, each)
        if not (is_defined := np.isfinite(values).all(1, keepdims=True)).all():
            values = np.where(is_defined, values, 0)
        values = values.reshape(len(values), *effects.shape[1:])
        ends = np.empty((len(values), *self.offsets.shape))
        for row, effect in enumerate(effects):
            np.einsum("csk,sk->ck", values, effect, out=ends[..., row])
        return self._whitened(ends.reshape(len(values), -1))

    def columns_of(self, summands: Sequence[Summand], values: Sequence[np.ndarray]) -> Rows:
        """Return the columns of these summands, each of which has some rows of values."""
        groups = itertools.groupby(zip(summands, values), lambda pair: pair[0].changes)
        each = [self.columns(key, np.concatenate([x for _, x in own])) for key, own in groups]
        return each[0] if len(each) == 1 else np.concatenate(each)

    def basis(self, law: Sequence[Summand], numbers: Numbers) -> Float[np.ndarray, "rows k"]:
        """Return an orthonormal basis of what the fitted numbers of these summands can explain."""
        free = [x for x in law if x not in self.frame.scope.held]
        rows = np.vstack(
            [self.design(free, numbers.constants), self.bends(law, numbers, tunable(law))]
        )
        return np.linalg.qr(rows[np.abs(rows).max(1, initial=0) > 0].T)[0]

    def values(self, term: Term, constants: Constants) -> Float[np.ndarray, "*grid points"]:
        variables = self.course.variables
        found = monomial_values(term.monomial, variables)
        for factor in term.factors:
            found = found * factor_values(factor, variables, constants[factor])
        for formula in term.formulas:
            found = found * formula.values(variables, constants)
        return found

    def on_grids(self, terms: Sequence[Term], grids: Constants) -> list[np.ndarray]:
        """Return the values of each term, with a row for each point of its factors' grid."""
        variables = self.course.variables
        shape = functools.cache(lambda x: np.atleast_2d(factor_values(x, variables, grids[x])))
        plain = functools.cache(
            lambda *x: self.values(Term(x[0], (), x[1]), self.numbers.constants)
        )
        product = lambda x: math.prod(map(shape, x.factors), start=plain(x.monomial, x.formulas))
        return [np.atleast_2d(product(x)) for x in terms]

    def design(self, law: Sequence[Summand], constants: Constants) -> Rows:
        columns = [self._kept(summand, constants)[0] for summand in law]
        return np.reshape(columns, (-1, len(self.misses)))

    def bends(self, law: Sequence[Summand], numbers: Numbers, owners: Sequence[Any]) -> Rows:
        """Return a column for a step of each constant of these factors and unknowns."""
        found, constants = [], numbers.constants
        for factor in owners:
            users = [x for x in law if factor in tunable([x])]
            for nudge in _NUDGE * np.eye(len(constants[factor])):
                nudged = self.ranges.limits(factor).moved(constants[factor], nudge)
                change = lambda x, own={**constants, factor: nudged}: (
                    self._kept(x, own)[0] - self._kept(x, constants)[0]
                )
                found.append(sum(numbers.coefficients[x] * change(x) for x in users) / _NUDGE)
        return np.reshape(found, (-1, len(self.misses)))

    def level(self, cost: float) -> float:
        """Return the likeliest factor on all variances for this cost. The blur limits it."""
        return max(cost / self.frame.count, self._least_level)

    def solved(self, law: Law, constants: Constants) -> Solution:
        """Return the best coefficients for these constants."""
        design = self.design(law, constants)
        near = np.array([self.numbers.coefficients.get(x, 0.0) for x in law])
        sizes = np.array([self._kept(x, constants)[1] for x in law])
        known = self.frame.scope.restrictions(law, self.anchors, constants, {})
        values, covariance = least_squares(
            design, self.target - near @ design, near, self._damping * sizes**2, known
        )
        numbers = Numbers(dict(zip(law, values.tolist())), constants)
        return Solution(numbers, self.target - values @ design, covariance)

    def tuned(self, law: Law, constants: Constants, owners: Sequence[Any], steps: int) -> Solution:
        """Return the solution after so many steps on these constants, by variable projection."""
        best, factors = self.solved(law, constants), owners
        ends = np.cumsum([len(constants[factor]) for factor in factors])
        for _ in range(steps if factors else 0):
            constants = best.numbers.constants
            design = np.concatenate(
                [self.bends(law, best.numbers, factors), self.design(law, constants)]
            )
            damping = _DAMPING * (np.arange(len(design)) < ends[-1])
            start = np.append(np.zeros(ends[-1]), best.numbers.vector)
            known = self._restrictions(law, constants, factors, len(design))
            step = least_squares(design, best.residuals, start, damping, known).values - start
            if step @ design @ best.residuals < _SETTLED * min(best.cost, self.frame.count**0.5):
                break
            step = step[: ends[-1]] / max(1, np.abs(step[: ends[-1]]).max())
            for share in (1, 0.3, 0.05):
                parts = zip(factors, np.split(share * step, ends[:-1]))
                moved = {x: self.ranges.limits(x).moved(constants[x], own) for x, own in parts}
                if (other := self.solved(law, {**constants, **moved})).cost < best.cost:
                    best = other
                    break
            else:
                break
        return best

    def strengths(self, numbers: Numbers) -> dict[Summand, float]:
        """Return the size of each term beside the typical slope of its equation, with its sign."""
        pairs = numbers.coefficients.items()
        return {x: value * self._kept(x, numbers.constants)[1] for x, value in pairs}

    def errors(self, solution: Solution) -> Float[np.ndarray, "knots n"]:
        """Return how far the samples lie from the states of this solution."""
        return self._errors(self._pulls(solution.residuals[None]))[0]

    def residuals(self, solution: Solution) -> Residuals:
        return self._residuals(self._probed(solution))

    def renewed(self, solution: Solution) -> tuple[Noise, float]:
        """Return the noise after one of MacKay's updates, and about what that gains."""
        data, noise, pulls = self.frame.recording, self.noise, self._probed(solution)
        residuals, variances = self._residuals(pulls), self.variances[self.seen]
        new = likeliest(self.frame.noises, noise, data, residuals, self.frame.blur)
        gain = np.sum(residuals.freedom * np.log(new.blurred(self.frame.blur) / variances) ** 2)
        if noise.process.any():
            energies = np.sum(np.einsum("eisk,pki->pesk", self._shocks, pulls) ** 2, (2, 3))
            expected = np.where(noise.process > 0, energies[1:].mean(0), 1)
            ratios = (energies[0] / expected).clip(0.01, 100)
            gain += expected @ np.where(noise.process > 0, ratios - 1 - np.log(ratios), 0) * 2
            new = new._replace(process=noise.process * ratios)
        if self._variation:
            variation, further = self._variation.renewed(solution.residuals)
            new, gain = new._replace(variation=variation), gain + 2 * further
        return new, float(gain / 2)

    def with_effects(self, solution: Solution) -> Numbers:
        """Return the numbers of a solution of this law, with its likeliest effects."""
        effects = self._variation.effects(solution.residuals) if self._variation else {}
        return solution.numbers._replace(effects=effects)

    def _probed(self, solution: Solution) -> Float[np.ndarray, "k knots n"]:
        """Return the pulls of its residuals, and then those of some random ones."""
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(self.misses)))
        return self._pulls(np.vstack([solution.residuals, probes]))

    def _residuals(self, pulls: Float[np.ndarray, "k knots n"]) -> Residuals:
        errors, variances = self._errors(pulls)[self.seen], self.variances[self.seen]
        freedom = np.mean(errors[1:] ** 2, 0) / variances + _JITTER
        return Residuals(errors[0], self.frame.recording.measured * freedom, self.signal)

    def _restrictions(
        self, law: Law, constants: Constants, owners: Sequence[Any], size: int
    ) -> Restrictions | None:
        """Return those on a step of `tuned`. The unknowns come first among the owners."""
        unknowns = [x for x in owners if isinstance(x, Unknown)]
        units = {x: self.ranges.limits(x).unit_at(constants[x])[0] for x in unknowns}
        if (known := self.frame.scope.restrictions(law, self.anchors, constants, units)) is None:
            return None
        places = [len(units)] * (size - known.rows.shape[1])
        return known._replace(rows=np.insert(known.rows, places, 0, 1))

    def _kept(self, summand: Summand, constants: Constants) -> tuple[np.ndarray, float]:
        owners = tunable([summand]) if summand.term.formulas else summand.term.factors
        return self._column(summand, *[(x, *constants[x].tolist()) for x in owners])

    def _column(self, summand: Summand, *constants: tuple) -> tuple[np.ndarray, float]:
        """Return the summand's column, and its size beside the typical slope."""
        own: Any = dict.fromkeys(summand.term.factors, np.zeros(0))
        values = self.values(summand.term, own | {x: np.array(rest) for x, *rest in constants})
        typical = min(self._typical[row] for row, _ in summand.changes)
        size = np.sqrt(values @ values / len(values)) / typical
        return self.columns(summand.changes, values[None])[0], size if np.isfinite(size) else 0.0

    @functools.cached_property
    def _least_level(self) -> float:
        shares = self.frame.blur / self.variances[self.seen]
        return np.exp(np.log(shares[self.frame.recording.measured]).mean())

    @functools.cached_property
    def _typical(self) -> Float[np.ndarray, " n"]:
        slowest = self.course.scale / self.frame.recording.length.sum()
        return np.sqrt(np.mean(self.slopes**2, 0)) + slowest

    @functools.cached_property
    def _shocks(self) -> Float[np.ndarray, "n n nodes knots"]:
        """The effects of independent pieces of process noise, each of variance one."""
        length = self.frame.recording.length
        spans = WEIGHTS[:, None] * np.where(length > 0, length, np.inf) * length.mean()
        sizes = np.sqrt(self.noise.process) * self.course.scale
        return sizes[:, None, None, None] * self.course.effects / np.sqrt(spans)

    def _cholesky(self) -> Float[np.ndarray, "bands rows"]:
        transitions, size = self.course.transitions, self.frame.size
        goes_on = self.frame.recording.goes_on[:, None]
        carried = transitions * self.variances[:, None]
        ends = np.where(goes_on, np.roll(self.variances, -1, 0), 1)
        own = carried @ transitions.mT + np.eye(size) * ends[:, None]
        if self.noise.process.any():
            own += np.einsum("eisk,ejsk->kij", self._shocks, self._shocks)
        own *= 1 + _JITTER * np.eye(size)
        blocks = np.concatenate([own, -np.roll(carried, -1, 0) * goes_on[..., None], 0 * own], 1)
        bands = np.stack([blocks[:, k : k + 2 * size, k] for k in range(size)], 1)
        return scipy.linalg.cholesky_banded(
            bands.reshape(-1, 2 * size).T, lower=True, check_finite=False
        )

    def _whitened(self, rows: Rows, trans: str = "N") -> Rows:
        lapack: Any = scipy.linalg.lapack
        mixed = self._variation.whitened if self._variation else lambda rows: rows
        rows = mixed(rows) if trans == "T" else rows
        rows = lapack.dtbtrs(self._factor, rows.T, "L", trans, overwrite_b=True)[0].T
        return rows if trans == "T" else mixed(rows)

    def _pulls(self, residuals: Rows) -> Float[np.ndarray, "k knots n"]:
        """Return the misses that these residuals stand for, over their covariance."""
        pulls = self._whitened(residuals.copy(), "T").reshape(-1, *self.offsets.shape)
        return pulls * self.frame.recording.goes_on[:, None]

    def _errors(self, pulls: Float[np.ndarray, "k knots n"]) -> Float[np.ndarray, "k knots n"]:
        carried = (pulls.swapaxes(0, 1) @ self.course.transitions).swapaxes(0, 1)
        return self.variances * (np.roll(pulls, 1, 1) - carried)
