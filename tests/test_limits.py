"""A problem beyond the stated limits is refused at once, and nothing large is allocated."""

import tracemalloc

import numpy as np
import pytest

import jaxrecon as rc

LINEAR = rc.Polynomial(1)


def decay(size):
    equations = {f"y{k}": f"-k{k}*y{k}" for k in range(size)}
    return rc.Model.from_equations(equations, parameters={f"k{k}": 1 for k in range(size)})


def flat(samples, size, own_times=False):
    ts = np.arange(samples, dtype=float)
    return rc.Series(np.tile(ts[:, None], size) if own_times else ts, np.ones((samples, size)))


@pytest.mark.parametrize(
    "job",
    [
        lambda: rc.reconstruct([flat(100_000, 1), *[flat(5, 1)] * 1000], LINEAR),
        lambda: rc.reconstruct(flat(200_000, 3), rc.Polynomial(25)),
        lambda: rc.verify(decay(200), flat(3000, 200, own_times=True)),
        lambda: rc.refine(decay(100), flat(20_000, 100)),
        lambda: rc.discover(flat(50_000, 20)),
        lambda: rc.discover(flat(10, 30), rc.Polynomial(2)),
    ],
    ids=["ragged", "reconstruct", "verify", "refine", "discover", "coefficients"],
)
def test_too_large_a_problem_is_refused_before_it_is_allocated(job):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="the limit is|takes up to"):
            job()
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()
