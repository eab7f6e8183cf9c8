"""The parts of the search over masks, against enumeration and against the search in NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrecon._search.candidate import Summand
from jaxrecon._search.frame import Extent
from jaxrecon._search.grammar import Term
from jaxrecon._search.ledger import ledger_of
from jaxrecon._search.masks.subsets import Squares, best_subsets
from jaxrecon._search.noise import blur_of
from jaxrecon._search.pattern import Samples, pattern_in
from jaxrecon._search.prior import PRIOR

MONOMIALS = (), (0,), (1,), (-2,), (0, 0), (0, 1), (1, 1)
SUMMANDS = tuple(Summand(row, Term(x)) for row in (0, 1) for x in MONOMIALS)


@pytest.mark.parametrize("seed", range(4))
def test_the_beam_finds_the_best_few_of_all_subsets(seed):
    """With five terms on offer it is wide enough to hold every set of a size, but none twice."""
    random = np.random.default_rng(seed)
    columns = random.normal(size=(30, 6)) + 2 * random.normal(size=(30, 1))
    target = columns[:, [1, 4]] @ [2, -2] + random.normal(size=30)
    charges = np.append(random.uniform(1, 4, 5), np.inf)

    def score(places):
        left = target - columns[:, places] @ np.linalg.lstsq(columns[:, places], target)[0]
        return left @ left + charges[places].sum()

    every = [list(x) for size in range(6) for x in itertools.combinations(range(5), size)]
    squares = Squares(columns.T @ columns, columns.T @ target, target @ target)
    found = beam(squares, charges)
    assert [np.flatnonzero(x).tolist() for x in found] == sorted(every, key=score)[:8]


@jax.jit
def beam(squares, charges):
    return best_subsets(squares, charges, lambda cost: cost, 8)


def test_a_mask_has_the_charge_of_the_law_that_it_picks():
    random, extent = np.random.default_rng(0), Extent(80, 2, np.array([True, True, True, False]))
    ledger = lambda summands: ledger_of(summands, frozenset(), 2, 1)
    masked = jax.jit(lambda *given: PRIOR.of_subset(extent, ledger(SUMMANDS), *given))
    for _ in range(30):
        mask, strengths = random.random(len(SUMMANDS)) < 0.4, random.normal(size=len(SUMMANDS))
        law = tuple(itertools.compress(SUMMANDS, mask))
        alone = PRIOR.of_subset(extent, ledger(law), np.ones(len(law)), strengths[mask])
        assert float(masked(1.0 * mask, strengths * mask)) == pytest.approx(alone)


@pytest.mark.parametrize("count", [5, 23, 64])
def test_padding_changes_no_pattern_and_no_blur(count):
    random, padded = (
        np.random.default_rng(count),
        lambda x, fill: np.append(x, [fill] * (70 - count)),
    )
    errors = 0.01 * (np.sin(np.arange(count) / 5) + random.normal(0, 0.3, count))
    own = errors, random.uniform(1e-4, 2e-4, count), np.full(count, 1e-4), np.arange(count) // 40
    longer = map(padded, own, (7.0, 3.0, 1.0, -1))
    found = jax.jit(lambda *x: pattern_in([Samples(*x)], 2))(
        *(x.astype(y.dtype) for x, y in zip(longer, own))
    )
    np.testing.assert_allclose(found, pattern_in([Samples(*own)], 2), rtol=1e-9)
    ys, counts = np.exp(-np.arange(count) / 4), np.array([count])
    blur = jax.jit(blur_of)(jnp.asarray(padded(ys, 0))[:, None], counts)
    np.testing.assert_allclose(blur[:count], blur_of(ys[:, None], counts))
