"""A new distribution needs its three formulas and nothing else. The references are SciPy's."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.stats

import jaxrecon as rc
from jaxrecon._problem.distribution import Distribution
from jaxrecon._problem.noise_models import NOISE_MODELS, NoiseModel

TS = np.linspace(0, 4, 21)
DECAY = rc.Model.from_equations({"y0": "-k*y0"}, parameters={"k": 3.0})


@dataclass(frozen=True)
class Logistic(Distribution):
    def deviance(self, observed, predicted, spread):
        return 4 * jnp.log(jnp.cosh((predicted - observed) / (2 * spread)))

    def normaliser(self, observed, spread):
        return 2 * jnp.log(4 * spread)

    def deviation(self, predicted, spread):
        return 3**0.5 * spread


def test_a_new_distribution_gives_its_maximum_likelihood(monkeypatch):
    monkeypatch.setitem(NOISE_MODELS, "logistic", NoiseModel(Logistic()))
    ys = 5 * np.exp(-TS) + np.random.default_rng(0).logistic(0, 0.1, 21)
    cost = lambda p: -scipy.stats.logistic.logpdf(ys, p[1] * np.exp(-p[0] * TS), p[2]).sum()
    k, y0, spread = scipy.optimize.minimize(cost, [1, 5, 0.1], method="Nelder-Mead", tol=1e-10).x
    best = rc.refine(DECAY, rc.Series(TS, ys), noise="logistic")
    spread *= np.sqrt(21 / 19)
    assert best.ok
    found = [best.model.parameters["k"], best.initial_state[0], best.noise[0]]
    np.testing.assert_allclose(found, [k, y0, spread], rtol=1e-4)
    slopes = np.exp(-k * TS) * np.array([y0 * TS, np.ones(21)])
    error = np.sqrt(3 * spread**2 * np.linalg.inv(slopes @ slopes.T)[0, 0])
    assert best.stderr.parameters["k"] == pytest.approx(error, rel=1e-3)
    with pytest.raises(ValueError, match="Logistic cannot take censored"):
        rc.refine(DECAY, rc.Series(TS, ys, censored=-1 * (ys < 1)), noise="logistic")


@pytest.mark.parametrize("rate", [-5, 1, 4, 6])
def test_weights_over_many_decades(rate):
    ys = np.exp(-rate * TS) * (1 + 0.05 * np.random.default_rng(1).normal(size=21))
    curve = lambda t, k, y0: y0 * np.exp(-k * t)
    options = {"sigma": 0.1 * ys, "absolute_sigma": True, "ftol": 1e-14}
    (k, _), covariance = scipy.optimize.curve_fit(curve, TS, ys, [rate, 1], **options)
    best = rc.refine(DECAY, rc.Series(TS, ys, sigma=0.1 * ys))
    error = covariance[0, 0] ** 0.5
    assert best.ok and best.model.parameters["k"] == pytest.approx(k, abs=0.05 * error)
    assert best.stderr.parameters["k"] == pytest.approx(error, rel=0.02)


@pytest.mark.parametrize("end", [1, 2, 4])
def test_weights_over_many_decades_do_not_slow_a_nonlinear_fit(end):
    """The error of a step in the large values is vast beside the noise of the small ones."""
    ts = np.linspace(0, end, 21)

    def epidemic(b, g, *start):
        slope = lambda logs, _: [-b * np.exp(logs[1]), b * np.exp(logs[0]) - g]
        return np.exp(scipy.integrate.odeint(slope, np.log(start), ts, rtol=1e-12, atol=1e-12))

    truth = [0.4, 0.3, 20, 5]
    ys = epidemic(*truth) * np.random.default_rng(0).normal(1, 0.05, (21, 2))
    residual = lambda p: ((epidemic(*p) - ys) / (0.05 * ys)).ravel()
    optimum = scipy.optimize.least_squares(residual, truth, "3-point", ftol=1e-13).x
    model = rc.Model.from_equations(
        {"s": "-b*s*i", "i": "b*s*i - g*i"}, parameters={"b": 0.3, "g": 0.4}
    )
    best = rc.refine(model, rc.Series(ts, ys, names=["s", "i"], sigma=0.05 * ys))
    assert best.ok and best.steps < 50
    np.testing.assert_allclose([best.model.parameters[x] for x in "bg"], optimum[:2], rtol=1e-3)


FALL = rc.Model.from_equations({"x": "-k*x"}, parameters={"k": 0.5})
LONG = np.linspace(0, 6, 200)


def test_combined_noise_has_the_parts_that_its_residuals_make_likeliest():
    clean = 20 * np.exp(-0.8 * LONG)
    ys = np.random.default_rng(0).normal(clean, np.hypot(0.1, 0.05 * clean))
    fit = rc.refine(FALL, rc.Series(LONG, ys, names=["x"]), noise="combined")
    curve = np.asarray(fit.fitted[:, 0])
    cost = lambda x: -scipy.stats.norm.logpdf(ys, curve, np.hypot(x[0], x[1] * curve)).sum()
    best = scipy.optimize.minimize(cost, [0.1, 0.05], method="Nelder-Mead", tol=1e-9)
    assert fit.ok and np.ravel(fit._details.spread) == pytest.approx(best.x, rel=0.01)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.01)
    assert fit.aic == pytest.approx(2 * (4 + best.fun), abs=0.02)
    told = rc.refine(
        FALL, rc.Series(LONG, ys, names=["x"], sigma=np.hypot(best.x[0], best.x[1] * curve))
    )
    assert fit.model.parameters["k"] == pytest.approx(float(told.model.parameters["k"]), rel=1e-4)


@pytest.mark.parametrize("noise", ["per_run", "robust_per_run"])
def test_each_run_gets_its_own_level(noise):
    random, levels = np.random.default_rng(1), np.array([0.02, 0.3])
    tables = random.normal(5 * np.exp(-0.8 * LONG), levels[:, None])
    tables[0, ::25] += 3 * (noise != "per_run")
    fit = rc.refine(FALL, [rc.Series(LONG, ys, names=["x"]) for ys in tables], noise=noise)
    sizes = [float(fit._details.spread_in(run).constant[0]) for run in (0, 1)]
    levels *= 1 if noise == "per_run" else 0.83  # Student's scale for normal values
    assert fit.ok and sizes == pytest.approx(levels, rel=0.2)
    assert abs(fit.model.parameters["k"] - 0.8) < 3 * fit.stderr.parameters["k"] < 0.005
