"""Posteriors beside closed forms. Most are of decays whose logarithms are straight lines."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrecon as rc

TS = np.linspace(0, 6, 12)
YS = 4 * np.exp(-0.5 * TS + np.random.default_rng(0).normal(0, 0.2, 12))
LINE = stats.linregress(-TS, np.log(YS))
SHARES = [0.05, 0.25, 0.5, 0.75, 0.95]
START = rc.Parameter(3.0, log=True)


def fitted(rate="k", data=None, parameters=None, **options):
    given = {"x0": START} | (parameters or {"k": 0.3})
    model = rc.Model.from_equations(
        {"x": f"-({rate})*x"}, parameters=given, initial_state={"x": "x0"}
    )
    return rc.refine(model, data or rc.Series(TS, YS, names=["x"]), noise="lognormal", **options)


def assert_follows(draws, distribution):
    """With 2,000 effective draws, such a share has a standard error of about 0.01."""
    np.testing.assert_allclose(distribution(np.quantile(draws, SHARES)), SHARES, atol=0.035)


@pytest.fixture(scope="module")
def drawn():
    return fitted().sample(1500)


@pytest.mark.slow
def test_a_line_has_students_posterior(drawn):
    assert drawn.ok and drawn.parameters["k"].shape == (4, 1500)
    rate = stats.t(10, LINE.slope, LINE.stderr)
    assert_follows(drawn.parameters["k"], rate.cdf)
    squares = 10 * LINE.stderr**2 * np.sum((TS - TS.mean()) ** 2)
    assert_follows(squares / drawn.noise**2, stats.chi2(10).cdf)
    half = drawn.derive("log(2)/k", 0.9)
    np.testing.assert_allclose(rate.sf(np.log(2) / np.array(half[2:])), [0.05, 0.95], atol=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("with_noise", [False, True])
def test_its_forecast_has_the_textbooks_band(drawn, with_noise):
    variance = LINE.stderr**2 * ((8 - 3) ** 2 + np.sum((TS - 3) ** 2) * (1 / 12 + with_noise))
    band = drawn.predict([8.0], level=0.8, with_noise=with_noise)
    shares = stats.t.cdf(np.log(band[1:]), 10, LINE.intercept - 8 * LINE.slope, variance**0.5)
    np.testing.assert_allclose(shares.ravel(), [0.1, 0.9], atol=0.03)


@pytest.mark.slow
def test_its_report_plots_and_exports(drawn):
    assert list(drawn.to_pandas().index) == ["k", "x0", "noise(x)"]
    assert "4 chains of 1,500 draws" in str(drawn) and "R-hat" in drawn._repr_markdown_()
    assert [len(drawn.plot(kind).axes) for kind in ("corner", "trace")] == [9, 3]
    np.testing.assert_array_equal(drawn.to_arviz().posterior["k"], drawn.parameters["k"])


@pytest.mark.slow
def test_too_few_draws_are_not_ok_and_a_key_decides_the_draws():
    first, again, other = (fitted().sample(40, key=jax.random.key(k)) for k in (1, 1, 2))
    assert first.status.name in ("not_mixed", "few_draws") and "more draws" in str(first)
    assert np.array_equal(first.noise, again.noise) and not np.array_equal(first.noise, other.noise)


@pytest.mark.slow
def test_a_bound_a_prior_and_an_equality_with_known_noise():
    """The rate is a + b = 3a, so the posterior of a is a normal one, cut off at the bound."""
    data, edge = rc.Series(TS, YS, names=["x"], sigma=0.2), LINE.slope / 3
    own = {"a": rc.Parameter(0.2, bounds=(edge, None), prior=(0.15, 0.01)), "b": 0.4}
    drawn = fitted("a + b", data, own, constraints="b = 2*a").sample(1500)
    weights = np.array([9 * np.sum((TS - 3) ** 2) / 0.2**2, 0.01**-2])
    mean, deviation = np.average([edge, 0.15], weights=weights), weights.sum() ** -0.5
    assert drawn.ok and np.allclose(drawn.parameters["b"], 2 * drawn.parameters["a"])
    exact = stats.truncnorm((edge - mean) / deviation, np.inf, mean, deviation)
    assert_follows(drawn.parameters["a"], exact.cdf)


@pytest.mark.slow
def test_an_improper_posterior_is_not_ok():
    """Nothing bounds the second rate away from zero, and its logarithm has a flat prior."""
    own = {"k": 0.3, "extra": rc.Parameter(0.1, log=True)}
    drawn = fitted("k + extra", parameters=own, bounds={"k": (0, None)}).sample(200)
    assert drawn.status.name == "improper" and "'extra'" in drawn.status.message


@pytest.mark.slow
def test_counts_in_two_runs_have_gamma_posteriors():
    counts = np.random.default_rng(1).poisson([[2.0], [7.0]], (2, 12))
    level = {"m": rc.Parameter(3.0, log=True, per_run=True)}
    model = rc.Model.from_equations({"x": "0"}, parameters=level, initial_state={"x": "m"})
    drawn = rc.refine(
        model, [rc.Series(TS, x, names=["x"]) for x in counts], noise="poisson"
    ).sample()
    assert drawn.ok and list(drawn.r_hat) == ["m in run 1", "m in run 2"]
    for run, own in enumerate(counts):
        assert_follows(drawn.parameters["m"][..., run], stats.gamma(own.sum(), scale=1 / 12).cdf)


def test_what_cannot_be_sampled_is_refused():
    with pytest.raises(ValueError, match="draws must be from"):
        fitted().sample(0)
    with pytest.raises(ValueError, match="Sampling starts from an optimum"):
        fitted(max_steps=1).sample()
