"""Error bars where the noise is not as a fit first assumes.

The models are straight lines, whose estimates and errors have closed forms.
"""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrecon as rc
from jaxrecon._results.uncertainty import quantile

TS = np.linspace(0, 6, 121)
DESIGN = np.column_stack([TS, np.ones_like(TS)])
LINE = rc.Model.from_equations({"x": "a"}, parameters={"a": 1.0})
APART = rc.Model.from_equations({"x": "a", "y": "b"}, parameters={"a": 1.0, "b": 1.0})
TOGETHER = rc.Model.from_equations({"x": "a", "y": "a"}, parameters={"a": 1.0})
IS_SAMPLED = np.arange(len(TS)) % 24 == 0


def normal(seed, shape=TS.shape):
    return np.random.default_rng(seed).standard_normal(shape)


def correlation(kept):
    return kept ** abs(np.subtract.outer(*[np.arange(len(TS))] * 2))


def drifting(seed, kept=0.7, count=()):
    return normal(seed, (*count, len(TS))) @ np.linalg.cholesky(correlation(kept)).T


def line(ys, **options):
    return rc.refine(LINE, rc.Series(TS, ys, names="x"), **options)


def ends(fit, name, **options):
    return np.array([end.parameters[name] for end in fit.intervals(**options)])


def beside_a_sensor(noise=(0.01, 2)):
    ys = 50 + np.outer(TS, [2, 3]) + np.array([noise]) * normal(0, (len(TS), 2))
    ys[~IS_SAMPLED, 1] = np.nan
    peer = stats.linregress(TS[IS_SAMPLED], ys[IS_SAMPLED, 1])
    return rc.refine(APART, rc.Series(TS, ys, names=("x", "y"))), peer


@pytest.mark.parametrize("noise", [(0.01, 2), (0.5, 0.1)])
def test_a_sparse_column_has_its_own_level_and_degrees_of_freedom(noise):
    fit, peer = beside_a_sensor(noise)
    reach = stats.t.ppf(0.975, 4)
    assert fit.stderr.parameters["b"] == pytest.approx(peer.stderr, rel=1e-3)
    np.testing.assert_allclose(np.diff(ends(fit, "b")), 2 * reach * peer.stderr, rtol=1e-3)
    half = ends(fit, "a")[1] - fit.model.parameters["a"]
    assert half / fit.stderr.parameters["a"] == pytest.approx(stats.t.ppf(0.975, 119), rel=1e-3)
    for with_noise in (False, True):
        band, error = fit.predict([0.0], with_noise=with_noise), peer.intercept_stderr
        error = np.hypot(error, with_noise * peer.stderr * np.std(TS[IS_SAMPLED]) * 6**0.5)
        assert (band.upper - band.mean)[0, 1] == pytest.approx(reach * error, rel=1e-3)


@pytest.mark.slow
def test_profiles_of_a_linear_model_are_its_linear_intervals():
    for fit, name in (beside_a_sensor()[0], "b"), (line(50 + 2 * TS + drifting(1)), "a"):
        linear = ends(fit, name)
        found = ends(fit, name, method="profile")
        np.testing.assert_allclose(found, linear, atol=5e-3 * np.ptp(linear))


def test_independent_errors_keep_the_textbooks_error_bars():
    ys = 50 + 2 * TS + normal(2)
    fit = line(ys)
    assert fit.stderr.parameters["a"] == pytest.approx(stats.linregress(TS, ys).stderr, rel=1e-5)
    assert "widened" not in str(fit)


def test_plain_least_squares_ignores_autocorrelation_and_says_so():
    ys = 50 + 2 * TS + drifting(1)
    fit = line(ys, noise="equal")
    assert fit.stderr.parameters["a"] == pytest.approx(stats.linregress(TS, ys).stderr, rel=1e-5)
    assert "too small" in " ".join(str(fit).split())


def test_the_report_says_how_much_wider_the_error_bars_are():
    ys = 50 + 2 * TS + drifting(1)
    fit = line(ys)
    factor = fit.stderr.parameters["a"] / stats.linregress(TS, ys).stderr
    assert factor > 1.5 and f"{factor:.1f}" in str(fit).split("widened by a factor of")[1]


def test_a_drifting_column_beside_a_steady_one_has_the_errors_of_its_estimator():
    """Over some draws, the errors are those of weighted least squares under the true noise."""
    design = np.column_stack([np.tile(TS, 2), np.repeat(np.eye(2), len(TS), 0)])
    pulls, noise = np.linalg.pinv(design), np.eye(2 * len(TS))
    noise[: len(TS), : len(TS)] = correlation(0.7)
    found = []
    for seed in range(12):
        ys = 50 + 2 * TS[:, None] + np.column_stack([drifting(seed), normal(seed + 50)])
        errors = rc.refine(TOGETHER, rc.Series(TS, ys, names=("x", "y"))).stderr
        found.append([errors.parameters["a"], *errors.initial_state])
    exact = np.sqrt(np.diagonal(pulls @ noise @ pulls.T))
    np.testing.assert_allclose(np.mean(found, 0), exact, rtol=0.12)


@pytest.mark.slow
def test_intervals_cover_under_autocorrelation():
    def covers(ys):
        lower, upper = line(ys).intervals()
        return (lower.parameters["a"] < 2) & (upper.parameters["a"] > 2)

    for kept in (0, 0.5, 0.9):
        batch = 50 + 2 * TS[None] + drifting(3, kept, (1000,))
        assert 0.92 < np.mean(rc.map_datasets(covers, batch)) < 0.97


@pytest.mark.slow
def test_a_widened_error_has_its_gradient():
    error = lambda ys: line(ys).stderr.parameters["a"]
    ys, move = 50 + 2 * TS + drifting(1), 1e-3 * normal(4)
    change = (error(ys + move) - error(ys - move)) / 2
    assert jax.jit(jax.grad(error))(ys) @ move == pytest.approx(float(change), rel=0.01)


def test_counts_in_clusters_have_the_errors_of_the_clusters():
    clusters = np.random.default_rng(5).poisson(10 + 2 * TS)
    single, fivefold = (line(size * clusters, noise="poisson") for size in (1.0, 5.0))
    pearson = np.sum((clusters - single.fitted[:, 0]) ** 2 / single.fitted[:, 0]) / 119
    weighted = DESIGN.T @ (DESIGN / np.asarray(single.fitted))
    exact = np.linalg.inv(weighted)[0, 0] ** 0.5
    assert single.stderr.parameters["a"] == pytest.approx(exact, rel=1e-3)
    assert fivefold.stderr.parameters["a"] == pytest.approx(
        5 * exact * float(pearson) ** 0.5, rel=0.07
    )
    band = fivefold.predict(TS, with_noise=True)
    inside = (band.lower[:, 0] <= 5 * clusters) & (5 * clusters <= band.upper[:, 0])
    assert np.mean(inside) > 0.9 and "widened" in str(fivefold)


def test_intervals_end_at_bounds():
    ys = 0.02 * TS + normal(2)
    peer = stats.linregress(TS, ys)
    bounds = {"a": (peer.slope - 0.01, None), "x": (None, peer.intercept + 0.02)}
    fit = line(ys, bounds=bounds)
    lower, upper = fit.intervals()
    assert lower.parameters["a"] == bounds["a"][0] and upper.initial_state[0] == bounds["x"][1]
    free_end = peer.slope + stats.t.ppf(0.975, 119) * peer.stderr
    assert upper.parameters["a"] == pytest.approx(free_end, rel=1e-3)
    batch = jax.tree.map(lambda x: np.stack([x, x]), fit)
    np.testing.assert_allclose(ends(batch, "a").T, [ends(fit, "a")] * 2, rtol=1e-8)


@pytest.mark.parametrize("sigma", [None, 0.5])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_few_values_leave_intervals_no_wider_than_the_priors(count, sigma):
    priors = {"a": (1.0, 0.3), "b": (5.0, 0.5)}
    parameters = {name: rc.Parameter(prior[0], prior=prior) for name, prior in priors.items()}
    model = rc.Model.from_equations({"x": "a"}, parameters=parameters, initial_state={"x": "b"})
    ys = np.where(np.arange(4) <= count, [np.nan, 6.3, 6.6, 8.4], np.nan)
    fit = rc.refine(
        model, rc.Series(np.arange(4.0), ys, names="x", sigma=sigma, doses={"x": ([0], 0)})
    )
    assert fit.ok and "not explain" not in str(fit) and not fit.unidentified
    for name, (_, spread) in priors.items():
        assert 0 < np.ptp(ends(fit, name)) < 2 * 1.9601 * spread


def test_sigma_of_log_normal_noise_is_that_of_the_logarithm():
    sigma = np.linspace(0.05, 0.2, len(TS))
    logs = 1 - 0.5 * TS + 0.9 * sigma * normal(2)
    model = rc.Model.from_equations({"x": "a*x"}, parameters={"a": -0.3})
    fit = rc.refine(model, rc.Series(TS, np.exp(logs), names="x", sigma=sigma), noise="lognormal")
    best, covariance = np.polyfit(TS, logs, 1, w=1 / sigma, cov="unscaled")
    assert fit.model.parameters["a"] == pytest.approx(best[0], rel=1e-4)
    assert fit.stderr.parameters["a"] == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-3)
    exact = stats.lognorm.logpdf(np.exp(logs), sigma, scale=np.exp(np.polyval(best, TS))).sum()
    assert fit.log_likelihood == pytest.approx(exact, abs=1e-3)


def test_the_traced_quantile_is_students():
    dof = np.array([1, 1.3, 2, 4, 30, 999, 1e4, np.inf])
    for level in (0.01, 0.5, 0.95, 0.999999):
        exact = stats.t.ppf((1 + level) / 2, dof)
        np.testing.assert_allclose(jax.jit(quantile)(level, dof), exact, rtol=1e-8)
