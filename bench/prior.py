"""The numbers of the search's prior that give the true laws of a declared set the best odds."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from jaxrecon._search.prior import PRIOR, Prior

from .search import TUNED_ON, Found

CANDIDATES = 20  # of each search, the best so many compete
SPREAD = 3.0  # where the cases say little, a number stays within about this of its present value
LOST = 0.02  # this share of the cases is lost whatever the prior, and must not steer it


class Pool(NamedTuple):
    """The candidates of one case. Their scores are `rest + features @ prior`."""

    rest: np.ndarray
    features: np.ndarray
    is_right: np.ndarray

    @classmethod
    def of(cls, found: Found, judge: Callable) -> "Pool":
        rows, units = [], np.vstack([np.zeros(len(PRIOR)), np.eye(len(PRIOR))])
        for rank, trial in enumerate(found.trials[:CANDIDATES]):
            frame = found.frame.holding(trial.candidate)
            base, *each = (
                Prior(*x).of(frame, trial.candidate, trial.strengths, trial.numbers.balances)
                for x in units
            )
            rest = trial.score - trial.charge + base
            rows += [(rest, np.subtract(each, base), judge(found.result(rank)))]
        return cls(*map(np.array, zip(*rows)))

    def odds(self, prior: Sequence[float]) -> float:
        """Return the probability of the right candidates."""
        logs = -(self.rest + self.features @ np.array(prior)) / 2
        return float(np.exp(logs - logsumexp(logs))[self.is_right].sum())

    def wins(self, prior: Sequence[float]) -> bool:
        return bool(self.is_right[np.argmin(self.rest + self.features @ np.array(prior))])


def best_prior(pools: Sequence[Pool]) -> Iterator[str]:
    def surprise(prior: np.ndarray) -> float:
        pull = np.sum(((prior - PRIOR) / SPREAD) ** 2) / 2
        return pull - sum(np.log(LOST + pool.odds(prior)) for pool in pools)

    fitted = Prior(*minimize(surprise, np.array(PRIOR)).x)
    yield f"{len(pools)} cases, {sum(x.is_right.any() for x in pools)} with a right candidate"
    for label, prior in (("present", PRIOR), ("fitted", fitted)):
        numbers = ", ".join(f"{name} {value:.1f}" for name, value in prior._asdict().items())
        yield f"{label}: {sum(pool.wins(prior) for pool in pools)} right, with {numbers}"


def fitted(seed: int) -> Iterator[str]:
    cases = (case for suite in TUNED_ON.values() for case in suite(seed))
    return best_prior([Pool.of(Found.among(runs), judge) for _, runs, judge in cases])
