"""The formulas of each noise model against SciPy's."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxrecon._problem import likelihood
from jaxrecon._problem.distribution import Reach
from jaxrecon._problem.noise_models import NOISE_MODELS
from jaxrecon._results.outliers import find_outliers

REFERENCES = {
    "component": stats.norm,
    "lognormal": lambda mean, spread: stats.lognorm(spread, scale=mean),
    "robust": lambda mean, spread: stats.t(4, mean, spread),
    "poisson": lambda mean, _: stats.poisson(mean),
    "negative_binomial": lambda mean, s: stats.nbinom(s**-2, 1 / (1 + s**2 * mean)),
}


@functools.cache
def compiled(name):
    distribution = NOISE_MODELS[name].distribution

    def formulas(observed, side, spread, predicted):
        reading = likelihood.Reading(observed, side, spread)
        local = likelihood.local(distribution, reading, predicted)
        return -(local.deviance + likelihood.normaliser(distribution, reading)) / 2, local

    return jax.jit(formulas)


@pytest.mark.parametrize("name", REFERENCES)
@given(st.integers(0, 1000))
def test_probabilities_and_their_slopes(name, seed):
    random = np.random.default_rng(seed)
    mean, spread = 10 ** random.uniform(-1, 4, 30), 10 ** random.uniform(-2, 0.3, 30)
    side, is_count = np.tile([-1.0, 0, 1], 10), NOISE_MODELS[name].distribution.is_count
    observed = REFERENCES[name](mean, spread).ppf(random.uniform(1e-4, 1 - 1e-4, 30))
    observed += is_count & (side < 0)

    def expected(mean):
        law = REFERENCES[name](mean, spread)
        exact = law.logpmf(observed) if is_count else law.logpdf(observed)
        return np.choose(
            side.astype(int) + 1, [law.logcdf(observed - is_count), exact, law.logsf(observed)]
        )

    found, local = compiled(name)(observed, side, spread, mean)
    np.testing.assert_allclose(found, expected(mean), atol=1e-6, rtol=1e-6)
    step = 1e-4 * np.minimum(mean, REFERENCES[name](mean, spread).std())
    change = (expected(mean + step) - expected(mean - step)) / 2
    np.testing.assert_allclose(-local.score * step, change, atol=1e-8, rtol=1e-3)
    assert np.all(local.weight > 0)


@pytest.mark.parametrize("name", ["lognormal", "poisson", "negative_binomial"])
def test_a_prediction_below_zero_is_led_back(name):
    observed, side = np.tile([3.0, 3, 3], 10), np.tile([0.0, 0, 1], 10)
    found, local = compiled(name)(observed, side, np.full(30, 0.3), -np.geomspace(1e-12, 100, 30))
    assert np.isfinite(found).all() and np.all(local.score < 0)


def test_far_tails_of_counts_do_not_underflow():
    values = [np.full(30, x) for x in (2.0, -1.0, 1.0, 5000.0)]
    assert compiled("poisson")(*values)[0][0] == pytest.approx(np.log(5001) - 5000, rel=1e-9)


@pytest.mark.parametrize("name", REFERENCES)
def test_bands_of_an_exact_prediction_are_quantiles(name):
    mean, spread = np.array([0.02, 0.7, 4, 30, 2000]), np.full(5, 0.4)
    band = jax.jit(NOISE_MODELS[name].distribution.band)
    found = band(mean, 0 * mean, spread, Reach(0.9, stats.norm.ppf(0.95)))
    np.testing.assert_allclose(found, REFERENCES[name](mean, spread).interval(0.9), rtol=1e-9)


@pytest.mark.parametrize("name", REFERENCES)
def test_a_band_with_noise_widens_with_the_error_however_large(name):
    error = np.geomspace(1, 1e7, 30)
    mean, factor = np.full(30, 1000.0), stats.norm.ppf(0.975)
    band = jax.jit(NOISE_MODELS[name].distribution.band)
    lower, upper = band(mean, error, np.full(30, 0.2), Reach(0.95, factor))
    assert np.all(np.diff(lower) <= 0) and np.all(np.diff(upper) >= 0)
    assert np.all(upper >= np.floor(mean + factor * error))


def test_outliers_do_not_hide_each_other_and_false_alarms_are_rare():
    residuals = np.random.default_rng(0).normal(size=(1, 24, 2000))
    find = lambda residuals: np.asarray(find_outliers(residuals, np.zeros(2000), np.inf))
    assert find(residuals).any(1).mean() < 0.01
    residuals[:, :4] = [[40], [-40], [1e9], [np.nan]]
    flags = find(residuals)
    assert flags[:, :3].all() and not flags[:, 3].any() and flags[:, 4:].any(1).mean() < 0.01
