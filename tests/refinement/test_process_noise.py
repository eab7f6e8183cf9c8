"""Process noise, against an exact Kalman filter for a linear system."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize

import jaxrecon as rc

TS = np.cumsum(np.random.default_rng(0).uniform(0.2, 0.6, 120))
START = np.array([1.0, 0.0])
SPRING = rc.Model.from_equations({"x": "v", "v": "-k*x - c*v"}, parameters={"k": 2.0, "c": 1.0})


def transition(k, c, diffusion, length):
    """Van Loan's (1978) transition matrix and covariance."""
    drift = np.array([[0, 1], [-k, -c]])
    block = expm(np.block([[-drift, np.diag(np.square(diffusion))], [0 * drift, drift.T]]) * length)
    return block[2:, 2:].T, block[2:, 2:].T @ block[:2, 2:]


def kalman(k, c, diffusion, noise, ys, start=START):
    """The log likelihood, and the mean and covariance of the last state."""
    mean, covariance, total = np.array(start), np.zeros((2, 2)), 0.0
    for length, y in zip(np.diff(TS, prepend=TS[0]), ys):
        step, added = transition(k, c, diffusion, length)
        mean, covariance, seen = step @ mean, step @ covariance @ step.T + added, np.isfinite(y)
        spread = (covariance + np.diag(np.square(noise)))[np.ix_(seen, seen)]
        miss, gain = (y - mean)[seen], covariance[:, seen] @ np.linalg.inv(spread)
        total -= (
            miss @ np.linalg.solve(spread, miss) + np.linalg.slogdet(2 * np.pi * spread)[1]
        ) / 2
        mean, covariance = mean + gain @ miss, covariance - gain @ covariance[seen]
    return total, mean, covariance


def measured(seed, diffusion=(0.15, 0.4), noise=(0.1, 0.15)):
    random, path = np.random.default_rng(seed), [START]
    for length in np.diff(TS):
        step, added = transition(4.0, 0.6, diffusion, length)
        path.append(random.multivariate_normal(step @ path[-1], added))
    return path + np.array(noise) * random.standard_normal((len(TS), 2))


def fit(ys, **options):
    options = {"initial_state": START, "fit_initial_state": False, "process_noise": True} | options
    return rc.refine(SPRING, rc.Series(TS, ys, names=("x", "v")), **options)


def values(result):
    parameters = result.model.parameters
    return np.r_[parameters["k"], parameters["c"], result.process_noise, result.noise]


def reach(result):
    """The standard errors that its 95 % intervals span."""
    half = result.intervals()[1].parameters["k"] - result.model.parameters["k"]
    assert 1.97 < (factor := half / result.stderr.parameters["k"]) < 2.2
    return factor


@functools.cache
def likeliest():
    """The values, the log likelihood and the standard errors, by SciPy."""
    ys = measured(1)
    cost = lambda x: -kalman(*x[:2], x[2:4], x[4:], ys)[0]
    best = minimize(cost, [4, 0.6, 0.15, 0.4, 0.1, 0.15], method="BFGS")
    steps = 1e-3 * np.eye(6)
    bend = lambda a, b: cost(best.x + a + b) - cost(best.x + a - b)
    hessian = [[(bend(a, b) - bend(-a, b)) / 4e-6 for a in steps] for b in steps]
    return np.abs(best.x), -best.fun, np.sqrt(np.diagonal(np.linalg.inv(hessian)))


@pytest.mark.slow
def test_the_fit_is_the_maximum_of_the_exact_likelihood():
    result, (best, likelihood, errors) = fit(measured(1)), likeliest()
    assert result.ok
    corrected = np.r_[1, 1, [np.sqrt(240 / 238)] * 4]  # for the degrees of freedom
    np.testing.assert_allclose(values(result), best * corrected, rtol=1e-3)
    assert result.log_likelihood == pytest.approx(likelihood, abs=2e-3)
    assert result.aic == pytest.approx(2 * (6 - likelihood), abs=4e-3)
    found = [result.stderr.parameters[name] for name in "kc"]
    np.testing.assert_allclose(found, errors[:2], rtol=0.1)


def test_a_forecast_is_that_of_the_exact_filter():
    ys = measured(1)
    result, ahead = fit(ys), np.array([0, 0.1, 1, 30])

    def exact(x):
        _, mean, covariance = kalman(*x[:2], x[2:4], x[4:], ys)
        steps = [transition(*x[:2], x[2:4], length) for length in ahead]
        variances = [np.diagonal(a @ covariance @ a.T + added) for a, added in steps]
        return np.array([a @ mean for a, _ in steps]), np.array(variances)

    here = values(result)
    mean, variance = exact(here)
    slopes = np.stack(
        [(exact(here + step)[0] - mean) / 1e-6 for step in 1e-6 * np.eye(6)[[1, 0]]], -1
    )
    variance += np.sum(slopes @ np.asarray(result.covariance)[-2:, -2:] * slopes, -1)
    band = result.predict(TS[-1] + ahead)
    np.testing.assert_allclose(band.mean, mean, atol=1e-5)
    np.testing.assert_allclose(band.upper - band.mean, reach(result) * np.sqrt(variance), rtol=0.01)


def test_a_prediction_at_the_samples_is_the_trajectory():
    result = fit(measured(1))
    np.testing.assert_allclose(result.predict(TS).mean, result.trajectory, atol=1e-8)


def test_from_a_given_state_only_the_process_noise_and_the_parameters_widen_the_band():
    result = fit(measured(1))
    k, c, *diffusion = values(result)[:4]
    band, (step, added) = (
        result.predict([0, 0.5], initial_state=[0, 0]),
        transition(k, c, diffusion, 0.5),
    )
    np.testing.assert_allclose(
        band.upper, [[0, 0], reach(result) * np.sqrt(np.diagonal(added))], rtol=1e-3
    )
    np.testing.assert_allclose(
        result.predict([0, 0.5], initial_state=START).mean[1], step @ START, rtol=1e-6
    )
    with pytest.raises(ValueError, match="ts must rise"):
        result.predict([1, 0], initial_state=START)


def test_the_likelihood_is_that_given_a_fitted_initial_state():
    ys = measured(2)
    result = fit(ys, fit_initial_state=True)
    x = values(result) / np.r_[1, 1, [np.sqrt(240 / 236)] * 4]
    exact = kalman(*x[:2], x[2:4], x[4:], ys, result.initial_state)[0]
    assert result.ok and result.log_likelihood == pytest.approx(exact, abs=2e-3)


def test_without_process_noise_in_the_data_it_is_the_ordinary_fit():
    ys = measured(3, diffusion=(0, 0), noise=(0.01, 0.01))
    disturbed, plain = fit(ys), fit(ys, process_noise=False)
    assert (
        disturbed.ok and not plain.process_noise.any() and np.all(disturbed.process_noise < 0.003)
    )
    assert -1e-3 < disturbed.log_likelihood - plain.log_likelihood < 3
    np.testing.assert_allclose(values(disturbed)[:2], values(plain)[:2], rtol=3e-3)


@pytest.mark.slow
def test_the_interval_of_the_process_noise_is_that_of_the_exact_likelihood():
    lower, upper = (end.process_noise for end in fit(measured(1)).intervals())
    best, _, errors = likeliest()
    assert np.all((lower < best[2:4]) & (best[2:4] < upper))
    np.testing.assert_allclose(upper - lower, 2 * 1.96 * errors[2:4], rtol=0.25)


def test_process_noise_of_zero_is_not_taken_for_certain():
    result = fit(measured(3, diffusion=(0, 0), noise=(0.01, 0.01)))
    lower, upper = (end.process_noise for end in result.intervals())
    assert not lower.any() and np.all((result.process_noise < upper) & (upper < 0.02))
    # At rest the parameters have no effect, so the band is that of the process noise alone.
    band = result.predict([0, 1e-3], initial_state=[0, 0])
    assert np.all(band.upper[1] > 0.3 * 1.96 * upper * 1e-3**0.5)


@pytest.mark.slow
def test_a_second_order_equation_is_disturbed_through_its_derivative():
    ys = measured(4, diffusion=(0, 0.4), noise=(0.05, np.nan))
    model = rc.Model.from_equations({"x''": "-k*x - c*x'"}, parameters={"k": 2.0, "c": 1.0})
    options = {"initial_state": START, "fit_initial_state": False, "process_noise": True}
    result = rc.refine(model, rc.Series(TS, ys[:, :1], names=["x"]), **options)
    cost = lambda x: -kalman(*x[:2], [0, x[2]], [x[3], 1], ys)[0]
    best = minimize(cost, [4, 0.6, 0.4, 0.05], method="BFGS")
    assert result.ok and result.process_noise[0] == 0
    assert result.log_likelihood == pytest.approx(-best.fun, abs=2e-3)
    np.testing.assert_allclose(values(result)[[0, 1, 3, 4]], abs(best.x), rtol=0.01)


@pytest.mark.slow
def test_it_works_under_jit_vmap_and_grad():
    def summary(ys):
        result = fit(ys)
        return result.model.parameters["c"] + result.process_noise[1] + result.log_likelihood / 100

    batch, direction = np.stack([measured(1), measured(2)]), measured(5)
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(summary)))(batch)
    for ys, value, slope in zip(batch, found, slopes):
        change = (summary(ys + 1e-3 * direction) - summary(ys - 1e-3 * direction)) / 2e-3
        assert value == pytest.approx(float(summary(ys)), abs=1e-4)
        assert jnp.sum(slope * direction) == pytest.approx(float(change), rel=0.01)


@pytest.mark.slow
def test_a_profile_follows_the_exact_likelihood():
    ys, (best, likelihood, _) = measured(1), likeliest()
    profile = fit(ys).profile("c")
    cost = lambda x: -kalman(x[0], profile.upper, x[1:3], x[3:], ys)[0]
    lowest = minimize(cost, np.delete(best, 1), method="BFGS").fun
    assert 2 * (lowest + likelihood) == pytest.approx(float(profile.threshold), abs=0.02)


@pytest.mark.slow
def test_robust_noise_tells_an_outlier_from_process_noise():
    ys = measured(1)
    clean, ys[60, 0] = fit(ys), 8.0
    result = fit(ys, noise="robust")
    assert result.ok and np.argwhere(result.outliers).tolist() == [[60, 0]]
    np.testing.assert_allclose(values(result)[:4], values(clean)[:4], rtol=0.2)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_robust_noise_is_not_taken_for_process_noise(seed):
    """Student's t with the scale 0.83 σ is the one nearest to normal noise."""
    ys = measured(seed, diffusion=(0.25, 0.5))
    normal, robust = fit(ys), fit(ys, noise="robust")
    assert robust.ok
    np.testing.assert_allclose(robust.noise, 0.83 * normal.noise, rtol=0.3)
    np.testing.assert_allclose(robust.process_noise, normal.process_noise, rtol=0.25)


def test_the_report_gives_the_process_noise():
    result = fit(measured(1))
    assert f"{result.process_noise[1]:.3g}" in str(result) and "process noise" in str(result)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"process_noise": 0.1}, TypeError, "True, False, or the names"),
        ({"process_noise": {"x": 0.1}}, TypeError, "Its size is estimated"),
        ({"process_noise": ["y"]}, ValueError, "names 'y'"),
        ({"method": rc.GaussNewton()}, ValueError, "needs the default method"),
        ({"method": optax.adam(0.1)}, ValueError, "needs the default method"),
    ],
)
def test_bad_options_name_their_cause(options, error, message):
    with pytest.raises(error, match=message):
        fit(measured(1), **options)
