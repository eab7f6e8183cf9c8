"""From one fit to the subsets that its quadratic model expects to do better."""

from typing import NamedTuple

import numpy as np

from .fitter import Fitter, Start, Trial
from .library import MANY_TERMS, Subset
from .subsets import Quadratic, SubsetSearch


class Proposal(NamedTuple):
    subset: Subset
    start: Start
    gap: float  # where closing the gaps begins
    expected: float  # its score, if the fit that it comes from had closed gaps


class Neighbourhood:
    """The cost of other subsets of `offered`, as seen from `trial`, which has all columns."""

    def __init__(self, fitter: Fitter, trial: Trial, offered: Subset, temperature: float):
        self.fitter, self.trial, self.temperature = fitter, trial, temperature
        self.places = places = np.array(offered, int)
        x, fitted, library = trial.x, trial.fitted, fitter.library
        precision = fitter.wide_prior() ** 2
        hessian = np.nan_to_num(np.asarray(fitted.hessian, float)) + np.diag(precision)
        ridge = max(1e-13, 10 * float(np.finfo(fitted.hessian.dtype).eps))
        hessian += np.diag(ridge * np.abs(np.diagonal(hessian)) + 1e-100)
        gradient = np.nan_to_num(fitted.gradient) + precision * x
        # What is fitted anyway follows the terms, though no parameter by much more than its size.
        self.kept = kept = np.flatnonzero(library.free(trial.subset) & ~library.optional)
        is_parameter = kept >= fitter.exact.field.coefficients.size
        cross = hessian[np.ix_(kept, places)]
        inner = hessian[np.ix_(kept, kept)] + np.diag(4.0 * is_parameter)
        self.follow = np.linalg.solve(inner, np.column_stack([gradient[kept], cross]))
        self.unit = unit = 1 / np.sqrt(np.abs(np.diagonal(hessian))[places])
        self.cost = float(fitted.summary.costs.sum())
        self.quadratic = Quadratic(
            (hessian[np.ix_(places, places)] - cross.T @ self.follow[:, 1:]) * unit * unit[:, None],
            (gradient[places] - cross.T @ self.follow[:, 0]) * unit,
            x[places] / unit,
            float(self.cost - gradient[kept] @ self.follow[:, 0] + precision @ x**2),
        )
        floor = np.asarray(fitter.problem.noise.floor) / trial.start.levels
        self.least_variance = max(float(np.exp(2 * np.mean(np.log(floor)))), 1e-4)
        self.count = float(fitter.counts.sum())

    def misfit(self, cost: np.ndarray) -> np.ndarray:
        """With the noise level estimated afresh."""
        cost = np.maximum(cost, 0)
        variance = np.maximum(cost / self.count, self.least_variance)
        return (self.count * np.log(variance) + cost / variance) / self.temperature

    def proposal(self, subset: Subset, gap: float) -> Proposal:
        x, library = self.trial.x.copy(), self.fitter.library
        values, cost, _, _ = self.quadratic.solve(np.searchsorted(self.places, subset)[None])
        values = values[0] * self.unit
        x[self.kept] -= self.follow[:, 0] + self.follow[:, 1:] @ (values - x[self.places])
        x[self.places] = values
        change = self.misfit(cost[0]) - self.misfit(np.array(self.cost))
        expected = self.trial.fitted.misfit / self.temperature + change + library.charge(subset)
        return Proposal(subset, self.trial.start._replace(x=x), gap, float(expected))

    def search(self, gap: float, from_scratch: bool) -> list[Proposal]:
        """The best first, then the best of one term fewer and one more, then the runners-up."""
        library, places = self.fitter.library, self.places
        size = len(self.fitter.counts)
        most = int(min(len(places), 6 * size + 2, max(self.count / 2 - size, 1)))
        width = int(np.clip(1500 // max(len(places), 1), 4, 32))
        charges = library.separate_charges()[places]
        is_dense = np.count_nonzero(self.quadratic.centre) > MANY_TERMS
        quadratic = self.quadratic.around_zero() if is_dense else self.quadratic
        beams = SubsetSearch(quadratic, self.misfit, charges, library.equations[places], width)
        here = tuple(np.searchsorted(places, self.trial.subset).tolist())
        try:
            beams.run(None if from_scratch else here, most)
        except np.linalg.LinAlgError:  # a fit that went astray has nothing to propose
            return []
        scores = {}
        for local in sorted(beams.scores, key=beams.scores.__getitem__)[:100]:
            subset = tuple(places[list(local)].tolist())
            scores[subset] = (
                beams.scores[local] - charges[list(local)].sum() + library.charge(subset)
            )
        order = sorted(scores, key=scores.__getitem__)
        by_size = {len(subset): subset for subset in reversed(order)}
        sizes = [len(order[0]) + change for change in (0, -1, 1)]
        picks = dict.fromkeys([*(by_size[k] for k in sizes if k in by_size), *order[:20]])
        proposals = [self._admissible(subset, gap) for subset in picks]
        return list({found.subset: found for found in proposals if found}.values())

    def _admissible(self, subset: Subset, gap: float) -> Proposal | None:
        """The subset, with terms added that the equalities need; None if it breaks a bound."""
        library, given = self.fitter.library, self.fitter.given * self.fitter.exact.unit
        while (partners := library.breaks_equality(subset, given)) is not None:
            larger = [tuple(sorted((*subset, k))) for k in partners.tolist() if k in self.places]
            if not larger:
                return None
            subset = min(larger, key=lambda each: self.proposal(each, gap).expected)
        found, limits = self.proposal(subset, gap), self.fitter.exact.constraints
        x, chosen = found.start.x, list(subset)
        wrong_sign = (x < 0) & (limits.lower == 0) | (x > 0) & (limits.upper == 0)
        if wrong_sign[chosen].any():
            return (
                self._admissible(tuple(k for k in subset if not wrong_sign[k]), gap)
                if not len(limits.targets)
                else None
            )
        return found
