"""What came with PEtab serves any model: steady states, and the search within wide bounds."""

import jax
import numpy as np
import pytest
from scipy.optimize import curve_fit

import jaxrecon as rc

TS = np.linspace(0.5, 8, 16)
TURNOVER = rc.Model.from_equations({"x": "a - k*x"}, parameters={"a": 1.0, "k": 1.0})


def after_a_dose(ts, a, k):
    return a / k + 4 * np.exp(-k * ts)


YS = after_a_dose(TS, 3, 0.6) + np.random.default_rng(0).normal(0, 0.05, len(TS))


def fit(model=TURNOVER, ys=YS, **options):
    data = rc.Series(TS, ys, names="x", doses={"x": ([0], [4])})
    return rc.refine(model, data, initial_state="steady", **options)


def test_a_run_begins_at_the_steady_state_of_its_own_parameters():
    (a, k), covariance = curve_fit(after_a_dose, TS, YS, [1, 1])
    found = fit(noise="equal")
    assert found.ok
    np.testing.assert_allclose(list(found.model.parameters.values()), [a, k], 1e-5)
    np.testing.assert_allclose(found.covariance, covariance, 1e-3)
    slopes = np.array([1 / k, -a / k**2])
    np.testing.assert_allclose(found.initial_state, a / k, 1e-5)
    np.testing.assert_allclose(
        found.stderr.initial_state, (slopes @ covariance @ slopes) ** 0.5, 1e-3
    )
    late = found.predict([0, 100])
    np.testing.assert_allclose(late.mean, a / k, 1e-5)
    np.testing.assert_allclose(late.upper[0], late.upper[1], 1e-5)


@pytest.mark.slow
def test_such_a_fit_can_be_differentiated():
    held = lambda k: fit(fixed={"k": k}).model.parameters["a"]
    k = 0.6  # the best a is k · mean(YS − 4 exp(−k t))
    expected = np.mean(YS - 4 * np.exp(-k * TS)) + k * np.mean(4 * TS * np.exp(-k * TS))
    assert jax.grad(held)(k) == pytest.approx(expected, rel=1e-4)


def test_what_cannot_begin_at_a_steady_state_says_so():
    with pytest.raises(ValueError, match="steady.*process_noise"):
        fit(process_noise=True)
    with pytest.raises(ValueError, match="default method"):
        fit(method=rc.GaussNewton())


def test_wide_bounds_are_searched_from_where_no_rate_matters():
    rate = rc.Parameter(1e4, log=True, bounds=(1e-5, 1e5))
    model = rc.Model.from_equations(
        {"gut": "-ka*gut", "body": "ka*gut - ke*body"},
        parameters={"ka": rate, "ke": rate},
        observables={"c": "body"},
        initial_state={"gut": 10, "body": 0},
        initial_time=0,
    )
    ys = 10 * 1.5 / 1.3 * (np.exp(-0.2 * TS) - np.exp(-1.5 * TS))
    found = rc.refine(model, rc.Series(TS, ys + YS - after_a_dose(TS, 3, 0.6), names="c"))
    assert found.ok
    np.testing.assert_allclose(list(found.model.parameters.values()), [1.5, 0.2], 0.03)
