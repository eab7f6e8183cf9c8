"""Derived quantities, on decays whose logarithms are straight lines."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrecon as rc

TS = np.linspace(0, 6, 12)
YS = 4 * np.exp(-0.5 * TS + np.random.default_rng(0).normal(0, 0.2, 12))
DESIGN = np.column_stack([np.ones(12), -TS])
LINE, SQUARES = np.linalg.lstsq(DESIGN, np.log(YS))[:2]  # the logarithm of the start, and the rate
COVARIANCE = SQUARES[0] / 10 * np.linalg.inv(DESIGN.T @ DESIGN)
STUDENT = stats.t.ppf(0.975, 10)


def fitted(ys=YS, **options):
    model = rc.Model.from_equations({"x": "-k*x"}, parameters={"k": 0.3})
    return rc.refine(model, rc.Series(TS, ys, names=["x"]), noise="lognormal", **options)


@pytest.fixture(scope="module")
def fit():
    return fitted()


def test_a_formula_and_a_function_have_the_errors_of_the_delta_method(fit):
    late, slopes = np.exp(LINE @ [1, -8]), np.array([1, -8])
    error = late * np.sqrt(slopes @ COVARIANCE @ slopes)
    expected = late, error, late - STUDENT * error, late + STUDENT * error
    np.testing.assert_allclose(fit.derive("x(0)*exp(-8*k)"), expected, rtol=1e-3)
    shares = fit.derive(lambda model: model.simulate([1.0], [0, 1.0, 2.0])[:, 0])
    exact = np.exp(-LINE[1] * np.arange(3))
    np.testing.assert_allclose(shares.value, exact, rtol=1e-4)
    np.testing.assert_allclose(shares.stderr, np.arange(3) * exact * COVARIANCE[1, 1] ** 0.5, 1e-3)


@pytest.mark.slow
def test_the_profile_of_a_ratio_is_fiellers_interval(fit):
    """The time at which the line passes zero. It is a ratio of two normal estimates."""
    (a, b), (aa, ab, _, bb) = LINE, STUDENT**2 * COVARIANCE.ravel()
    ends = np.sort(np.roots([b * b - bb, -2 * (a * b - ab), a * a - aa]))
    found = fit.derive("log(x(0))/k", method="profile")
    np.testing.assert_allclose([found.lower, found.upper], ends, rtol=1e-3)


@pytest.mark.slow
def test_a_profile_ends_at_a_bound():
    error = COVARIANCE[1, 1] ** 0.5
    found = fitted(bounds={"k": (LINE[1] - error, None)}).derive("1/k", method="profile")
    expected = 1 / (LINE[1] + error * np.array([STUDENT, -1]))
    np.testing.assert_allclose([found.lower, found.upper], expected, rtol=1e-3)


@pytest.mark.slow
def test_under_jit_and_vmap(fit):
    half_life = lambda ys: fitted(ys).derive("log(2)/k", method="profile")
    found = jax.jit(jax.vmap(half_life))(np.array([YS, YS**2]))
    ends = np.log(2) / (LINE[1] + STUDENT * COVARIANCE[1, 1] ** 0.5 * np.array([[1], [-1]]))
    np.testing.assert_allclose([found.lower, found.upper], ends / [[1, 2]], rtol=1e-3)


def test_a_product_is_known_though_its_factors_are_not():
    model = rc.Model.from_equations({"x": "-a*b*x"}, parameters={"a": 1.0, "b": 0.3})
    fit = rc.refine(model, rc.Series(TS, YS, names=["x"]), noise="lognormal")
    np.testing.assert_allclose(fit.derive("a*b")[:2], [LINE[1], COVARIANCE[1, 1] ** 0.5], rtol=1e-3)
    assert fit.derive("a/b").stderr == np.inf


def test_coefficients_and_the_values_of_a_run():
    runs = [rc.Series(TS, ys, names=["x"]) for ys in (YS, YS**2)]
    own = {"k": rc.Parameter(0.3, log=True, per_run=True)}
    fit = rc.refine(rc.Model.from_equations({"x": "-k*x"}, parameters=own), runs, noise="lognormal")
    found = fit.derive("2*k", run=1)
    np.testing.assert_allclose(found[:2], [4 * LINE[1], 2 * fit.stderr.parameters["k"][1]], 1e-4)
    linear = rc.reconstruct(runs[0], rc.Terms("x")).model
    found = rc.refine(linear, runs[0], noise="lognormal").derive("-x[x]")
    np.testing.assert_allclose(found[:2], [LINE[1], COVARIANCE[1, 1] ** 0.5], rtol=1e-3)


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["log(2)/q"], "Unknown name 'q'"),
        (["x"], "Unknown name 'x'"),
        (["x[x]"], "no parameter or coefficient"),
        (["k", 95], "level must lie"),
        (["k", 0.9, "exact"], "method must be"),
    ],
)
def test_bad_input_is_named(fit, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        fit.derive(*arguments)
