"""From one fit to the subsets that its quadratic model expects to do better."""

from collections.abc import Iterator

import numpy as np

from ..._problem.noise_models import profiled
from ..fitter import Trial
from ..library import MANY_TERMS, Subset
from ..search import Proposal, Search
from .fitter import TermFitter
from .subsets import Quadratic, SubsetSearch

# Empirical.
_PARAMETER_PRECISION = 4.0  # keeps a parameter from following by much more than its size
_TERMS_PER_EQUATION, _SPARE_TERMS = 6, 2  # the largest subset that is looked for
_BEAM_WORK, _NARROWEST_BEAM, _WIDEST_BEAM = 1500, 4, 32  # the first is width times terms
_RESCORED, _RUNNERS_UP = 100, 20  # subsets that get their exact charge, and that are proposed
_RIDGE, _TINY = 1e-13, 1e-100


class Neighbourhood:
    """The cost of other subsets of `offered`, as seen from `trial`, whose model has all terms."""

    def __init__(self, search: Search[TermFitter], trial: Trial, offered: Subset):
        fitter = search.fitter
        self.fitter, self.trial, self.temperature = fitter, trial, search.temperature
        self.misfit = search.misfit(trial)
        self.places = places = np.array(offered, int)
        x, diagnosis, library = trial.x, trial.diagnosis, fitter.library
        covered = np.arange(len(x))[trial.layout.places]  # the unknowns of its quadratic model
        precision, x, places = (
            fitter.wide_prior()[covered],
            x[covered],
            np.searchsorted(covered, places),
        )
        hessian = np.nan_to_num(np.asarray(diagnosis.hessian, float)) + np.diag(precision)
        ridge = max(_RIDGE, 10 * float(np.finfo(diagnosis.hessian.dtype).eps))
        hessian += np.diag(ridge * np.abs(np.diagonal(hessian)) + _TINY)
        gradient = np.nan_to_num(diagnosis.gradient) + precision * x
        # What is fitted anyway follows the terms.
        self.kept = np.flatnonzero(library.free(trial.subset) & ~library.optional)
        kept, is_parameter = (
            np.searchsorted(covered, self.kept),
            self.kept >= fitter.coefficient_count,
        )
        cross = hessian[np.ix_(kept, places)]
        inner = hessian[np.ix_(kept, kept)] + np.diag(_PARAMETER_PRECISION * is_parameter)
        self.follow = np.linalg.solve(inner, np.column_stack([gradient[kept], cross]))
        self.unit = unit = 1 / np.sqrt(np.abs(np.diagonal(hessian))[places])
        self.cost = float(diagnosis.squares)
        self.quadratic = Quadratic(
            (hessian[np.ix_(places, places)] - cross.T @ self.follow[:, 1:]) * unit * unit[:, None],
            (gradient[places] - cross.T @ self.follow[:, 0]) * unit,
            x[places] / unit,
            float(self.cost - gradient[kept] @ self.follow[:, 0] + precision @ x**2),
        )
        self.least_variance = fitter.least_variance(trial)
        self.count = float(fitter.counts.sum())
        # What the cost would be, were the noise level the likeliest.
        self.usual = self.count if fitter.exact.noise.is_least_squares else max(self.cost, 1)

    def objective(self, cost: np.ndarray) -> np.ndarray:
        """With the noise level estimated afresh."""
        return profiled(np.maximum(cost, 0), self.usual, self.least_variance) / self.temperature

    def proposal(self, subset: Subset, width: float) -> Proposal:
        x, library = self.trial.x.copy(), self.fitter.library
        values, cost, _, _ = self.quadratic.solve(np.searchsorted(self.places, subset)[None])
        values = values[0] * self.unit
        x[self.kept] -= self.follow[:, 0] + self.follow[:, 1:] @ (values - x[self.places])
        x[self.places] = values
        change = self.objective(cost[0]) - self.objective(np.array(self.cost))
        expected = self.misfit + change + library.charge(subset)
        return Proposal(subset, self.trial.start._replace(x=x), width, float(expected))

    def search(self, width: float, from_scratch: bool) -> Iterator[Proposal]:
        """The best first, then the best of one term fewer and one more, then the runners-up."""
        library, places = self.fitter.library, self.places
        size = len(self.fitter.counts)
        most = int(
            min(
                len(places),
                _TERMS_PER_EQUATION * size + _SPARE_TERMS,
                max(self.count / 2 - size, 1),
            )
        )
        beam = int(np.clip(_BEAM_WORK // max(len(places), 1), _NARROWEST_BEAM, _WIDEST_BEAM))
        charges = library.separate_charges()[places]
        is_dense = np.count_nonzero(self.quadratic.centre) > MANY_TERMS
        quadratic = self.quadratic.around_zero() if is_dense else self.quadratic
        beams = SubsetSearch(quadratic, self.objective, charges, library.equations[places], beam)
        here = tuple(np.searchsorted(places, self.trial.subset).tolist())
        try:
            beams.run(None if from_scratch else here, most)
        except np.linalg.LinAlgError:  # a fit that went astray has nothing to propose
            return
        scores = {}
        for local in sorted(beams.scores, key=beams.scores.__getitem__)[:_RESCORED]:
            subset = tuple(places[list(local)].tolist())
            scores[subset] = (
                beams.scores[local] - charges[list(local)].sum() + library.charge(subset)
            )
        order = sorted(scores, key=scores.__getitem__)
        by_size = {len(subset): subset for subset in reversed(order)}
        sizes = [len(order[0]) + change for change in (0, -1, 1)]
        picks = dict.fromkeys([*(by_size[k] for k in sizes if k in by_size), *order[:_RUNNERS_UP]])
        seen = set()
        for subset in picks:
            if (found := self._admissible(subset, width)) and found.subset not in seen:
                seen.add(found.subset)
                yield found

    def _admissible(self, subset: Subset, width: float) -> Proposal | None:
        """The subset, with terms added that the equalities need; None if it breaks a bound."""
        library, given = self.fitter.library, self.fitter.given * self.fitter.exact.layout.unit
        while (partners := library.breaks_equality(subset, given)) is not None:
            larger = [tuple(sorted((*subset, k))) for k in partners.tolist() if k in self.places]
            if not larger:
                return None
            subset = min(larger, key=lambda each: self.proposal(each, width).expected)
        found, limits = self.proposal(subset, width), self.fitter.exact.layout.constraints
        x, chosen = found.start.x, list(subset)
        wrong_sign = (x < 0) & (limits.lower == 0) | (x > 0) & (limits.upper == 0)
        if wrong_sign[chosen].any():
            return (
                self._admissible(tuple(k for k in subset if not wrong_sign[k]), width)
                if not len(limits.targets)
                else None
            )
        return found
