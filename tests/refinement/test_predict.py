"""The options of `predict`, for x' = u − k x, whose solution and derivatives are known."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxrecon as rc

TS, FEEDS = 100 + np.linspace(0, 4, 15), (1.0, 3.0)
LATER = 100 + np.array([1, 3, 6.0])


def solution(ts, k, x0, feed):
    return feed / k + (x0 - feed / k) * np.exp(-k * (ts - 100))


@pytest.fixture(scope="module")
def best():
    random = np.random.default_rng(0)
    tables = [solution(TS, 0.7, 8, feed) + 0.1 * random.normal(size=15) for feed in FEEDS]
    runs = [rc.Series(TS, ys, names=["x"], inputs={"u": u}) for ys, u in zip(tables, FEEDS)]
    return rc.refine(rc.Model.from_equations({"x": "u - k*x"}, parameters={"k": 1.0}), runs)


@pytest.mark.parametrize(
    "options, curve",
    [
        ({}, lambda k, a, b: solution(LATER, k, a, 1)),
        ({"run": 1, "level": 0.5}, lambda k, a, b: solution(LATER, k, b, 3)),
        ({"run": -2, "with_noise": True}, lambda k, a, b: solution(LATER, k, a, 1)),
        ({"inputs": {"u": 5.0}}, lambda k, a, b: solution(LATER, k, a, 5)),
        ({"initial_state": {"x": 2}, "run": 1}, lambda k, a, b: solution(LATER - 1, k, 2, 3)),
    ],
    ids=["plain", "run and level", "with_noise", "inputs", "initial_state"],
)
def test_the_band_is_that_of_the_delta_method(best, options, curve):
    both = lambda _, k, *starts: np.ravel([solution(TS, k, *x) for x in zip(starts, FEEDS)])
    ys = np.ravel([run.ys for run in best.data])
    optimum, covariance = scipy.optimize.curve_fit(both, None, ys, [1, 8, 8])
    slopes = scipy.optimize.approx_fprime(optimum, lambda p: curve(*p))
    variance = np.sum(slopes @ covariance * slopes, 1)
    variance += options.get("with_noise", 0) * np.sum((both(None, *optimum) - ys) ** 2) / 27
    half = scipy.stats.t.ppf((1 + options.get("level", 0.95)) / 2, 27) * np.sqrt(variance)
    mean, lower, upper = (np.ravel(x) for x in best.predict(LATER, **options))
    np.testing.assert_allclose(mean, curve(*optimum), rtol=1e-5)
    np.testing.assert_allclose([mean - lower, upper - mean], [half, half], rtol=1e-3)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"run": 2}, "no run 2"),
        ({"level": 95}, "level must"),
        ({"ts": [99, 101]}, "must not precede"),
        ({"initial_state": [1, 2]}, "one value for each"),
        ({"inputs": {"u": ([100, 101], [1, 1])}}, "does not cover"),
    ],
)
def test_bad_options_name_their_cause(best, options, cause):
    with pytest.raises(ValueError, match=cause):
        best.predict(**{"ts": LATER} | options)
