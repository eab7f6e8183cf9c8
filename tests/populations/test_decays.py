"""Runs that decay at their own rates, against a likelihood that is integrated on a grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from trials import likeliest

import jaxrecon as rc

pytestmark = pytest.mark.slow

TIMES, RUNS = np.array([0.5, 1, 2, 3, 4, 6]), 16
GRID = np.linspace(-5, 5, 801)
RATE = rc.Parameter(0.5, log=True, random=True)
DECAY = rc.Model.from_equations(
    {"y": "-k*y"}, parameters={"k": RATE, "top": 150.0}, initial_state={"y": "top"}, initial_time=0
)


def rates(seed):
    return 0.3 * np.random.default_rng(seed).lognormal(0, 0.3, (RUNS, 1))


def integrated(densities, rate, spread):
    """`densities` gives the log density of each run for rates of the shape (grid, 1, 1)."""
    weights = stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])
    logs = densities(rate * np.exp(spread * GRID)[:, None, None]).sum(-1)
    return special.logsumexp(logs + weights[:, None], 0).sum()


def assert_agrees(fit, likelihood, start):
    """Laplace's approximation must be off by much less than the errors."""
    (rate, spread, *_), best = likeliest(likelihood, start)
    assert fit.ok and fit.log_likelihood == pytest.approx(best, abs=0.25)
    assert abs(fit.model.parameters["k"] - rate) < 0.1 * fit.stderr.parameters["k"]
    assert abs(fit.population.spread["k"] - abs(spread)) < 0.1 * fit.population.stderr["k"]


NOISES = {
    "relative": (lambda mean, x: stats.norm(mean, abs(x) * mean), [0.08]),
    "combined": (lambda mean, x, y: stats.norm(mean, np.hypot(x, y * mean)), [2, 0.06]),
    "lognormal": (lambda mean, x: stats.lognorm(abs(x), scale=mean), [0.1]),
    "robust": (lambda mean, x: stats.t(4, mean, abs(x)), [3]),
    "poisson": (stats.poisson, []),
    "negative_binomial": (lambda mean, x: stats.nbinom(x**-2, 1 / (1 + mean * x**2)), [0.1]),
}


@pytest.mark.parametrize("noise", NOISES)
def test_noise_models(noise):
    law, levels = NOISES[noise]
    ys = law(200 * np.exp(-rates(0) * TIMES), *levels).rvs(random_state=1)
    fit = rc.refine(DECAY, [rc.Series(TIMES, y, names="y") for y in ys], noise=noise)

    def likelihood(rate, spread, top, *levels):
        def densities(k):
            own = law(top * np.exp(-k * TIMES), *levels)
            return own.logpmf(ys) if hasattr(own, "logpmf") else own.logpdf(ys)

        return integrated(densities, rate, spread)

    assert_agrees(fit, likelihood, [0.3, 0.3, 200, *levels])


def test_censored_values_and_a_covariate_that_changes():
    """From t = 2 on, a heat of its own speeds up each run."""
    heats = np.linspace(0, 1, RUNS)[:, None]
    mean = lambda k, top, q: top * np.exp(-k * (TIMES + q * heats * np.maximum(TIMES - 2, 0)))
    ys = np.random.default_rng(2).normal(mean(rates(1), 200, 0.8), 4)
    below, ys = ys < 25, np.maximum(ys, 25)
    runs = [
        rc.Series(TIMES, y, names="y", censored=-1 * low, inputs={"heat": ([0, 2], [0, x], "hold")})
        for y, low, x in zip(ys, below, heats[:, 0])
    ]
    model = rc.Model.from_equations(
        {"y": "-k*(1 + q*heat)*y"},
        parameters={"k": RATE, "top": 150.0, "q": 0.0},
        initial_state={"y": "top"},
        initial_time=0,
    )

    def likelihood(rate, spread, top, q, noise):
        def densities(k):
            law = stats.norm(mean(k, top, q), abs(noise))
            return np.where(below, law.logcdf(ys), law.logpdf(ys))

        return integrated(densities, rate, spread)

    assert below.sum() > 10
    assert_agrees(rc.refine(model, runs), likelihood, [0.3, 0.3, 200, 0.8, 4])


def test_each_run_may_have_its_own_start_and_its_own_noise():
    random, own = np.random.default_rng(3), rates(3)
    tops, levels = random.uniform(50, 300, (2, RUNS, 1)) * np.array([1, 0.002])[:, None, None]
    ys = random.normal(tops * np.exp(-own * TIMES), levels)
    model = rc.Model.from_equations({"y": "-k*y"}, parameters={"k": RATE})
    fit = rc.refine(model, [rc.Series(TIMES, y, names="y") for y in ys], noise="per_run")
    assert fit.ok
    assert_allclose(fit.population.individual["k"], own[:, 0], rtol=0.03)
    assert_allclose(fit.initial_state, tops * np.exp(-own * TIMES[0]), rtol=0.02)
    assert fit.population.spread["k"] == pytest.approx(np.log(own).std(), rel=0.05)


def test_a_random_lag_with_infusions_at_a_steady_state_and_a_parameter_per_run():
    """What is measured is the level in the body, once a delay of the run's own has passed."""
    random, own = np.random.default_rng(4), rates(4)
    lags, volumes = random.lognormal(np.log(0.3), 0.2, (RUNS, 1)), random.uniform(1, 3, (RUNS, 1))
    peak = 400 * (1 - np.exp(-own / 4)) / own / (1 - np.exp(-8 * own))
    body, late = peak * np.exp(-own * (TIMES - 0.25)), np.maximum(TIMES - lags, 0)
    ys = np.stack([body / volumes, late], -1) * random.lognormal(0, 0.01, (RUNS, len(TIMES), 2))
    model = rc.Model.from_equations(
        {"body": "-k*body", "clock": "where(t > lag, 1, 0)"},
        parameters={
            "k": RATE,
            "lag": rc.Parameter(0.25, log=True, random=True),
            "V": rc.Parameter(2, log=True, per_run=True),
        },
        observables={"level": "body/V"},
        initial_state={"body": 0, "clock": 0},
    )
    doses = {"body": ([0], 100, 0.25, 8)}
    runs = [rc.Series(TIMES, y, names=["level", "clock"], doses=doses) for y in ys]
    fit = rc.refine(model, runs, noise="lognormal")
    assert fit.ok
    assert_allclose(fit.population.individual["k"], own[:, 0], rtol=0.05)
    assert_allclose(fit.population.individual["lag"], lags[:, 0], rtol=0.05)
    assert_allclose(fit.model.parameters["V"], volumes[:, 0], rtol=0.05)


@pytest.mark.parametrize("spread", [0, 0.3])
def test_discovery_returns_a_population_only_if_the_runs_differ(spread):
    random, ts = np.random.default_rng(5), np.linspace(0, 8, 15)
    own, tops = random.lognormal(np.log(0.4), spread, (8, 1)), random.uniform(2, 9, (8, 1))
    ys = random.normal(tops * np.exp(-own * ts), 0.05)
    found = rc.discover([rc.Series(ts, y, names="y") for y in ys], rc.Polynomial(2))
    slopes = [found.model(0, [y])[0] for y in (1.0, 2.0)]
    assert found.ok and slopes[1] == pytest.approx(2 * slopes[0])
    assert (found.population is None) == (spread == 0)
    if spread:
        (individual,) = found.population.individual.values()
        assert_allclose(abs(individual), own[:, 0], rtol=0.08)
