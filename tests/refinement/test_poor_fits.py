"""What counts as a poor fit, and how far a fit looks before it settles for one."""

import jax
import numpy as np
import pytest

import jaxrecon as rc
from jaxrecon._problem.scatter import share_of_scatter

equations = rc.Model.from_equations
TS = np.linspace(0, 20, 81)
DECAY = equations({"x": "-k*x"}, parameters={"k": 0.1})


def normal(seed, shape=TS.shape):
    return np.random.default_rng(seed).standard_normal(shape)


def series(ys, **options):
    return rc.Series(TS, ys, names="x", **options)


def text_of(fit):
    return " ".join(str(fit).split())


def test_a_missed_course_is_poor_in_each_stage():
    fit = rc.refine(DECAY, series(2 + np.sin(TS) + 0.02 * normal(0)))
    check = rc.verify(fit.model, fit.data, initial_state=fit.initial_state)
    assert fit.status.name == check.status.name == "poor_fit"
    assert fit.status.message == check.status.message and "kappa" not in text_of(fit)


@pytest.mark.parametrize("noise", [0.01, 0.5, 10])
def test_scatter_is_not_poor_however_large(noise):
    fit = rc.refine(DECAY, series(3 * np.exp(-0.1 * TS) + noise * normal(1)))
    assert fit.ok and rc.verify(fit.model, fit.data, initial_state=fit.initial_state).ok


@pytest.mark.parametrize("count", [4, 6, 12, 50, 400])
@pytest.mark.parametrize("noise", ["normal", "heavy tails"])
def test_pure_noise_is_seldom_taken_for_a_course(count, noise):
    random, shape = np.random.default_rng(count), (count, 1, 4000)
    values = random.standard_t(4, shape) if noise == "heavy tails" else random.normal(size=shape)
    residuals = (values - values.mean(0)) / values.std(0)
    shares = jax.jit(share_of_scatter)(residuals, np.ones(shape, bool), np.ones(shape[-1]))
    assert np.mean(shares < 0.9) < 0.02


def test_ten_samples_show_a_missed_hump():
    ts = np.linspace(0, 10, 10)
    data = rc.Series(ts, ts * np.exp(-0.4 * ts) + 0.01 * normal(0, 10), names="x")
    assert rc.refine(DECAY, data).status.name == "poor_fit"


def test_a_miss_within_the_noise_that_the_user_states_is_not_poor():
    model = equations({"x": "-k*x", "y": "0"}, parameters={"k": 0.1})
    ys = np.column_stack([50 * np.exp(-0.1 * TS) + normal(1), 0.5 * np.sin(TS)])
    data = rc.Series(TS, ys, names=("x", "y"))
    assert rc.refine(model, data).status.name == "poor_fit"
    assert rc.refine(model, data, noise="equal").ok
    assert rc.refine(model, rc.Series(TS, ys, names=("x", "y"), sigma=1.0)).ok


def test_runs_that_differ_are_named():
    runs = [series(np.exp(-k * TS) + 0.01 * normal(2)) for k in (0.02, 0.1, 0.6)]
    model = equations({"x": "-k*x"}, parameters={"k": 0.1}, initial_state={"x": 1})
    fit = rc.refine(model, runs)
    assert fit.status.name == "poor_fit" and "runs differ" in fit.status.message
    alike = [series(1 + np.sin(TS) + 0.01 * normal(seed)) for seed in range(3)]
    fit = rc.refine(model, alike)
    assert fit.status.name == "poor_fit" and "runs differ" not in fit.status.message


@pytest.mark.parametrize("factor", [1 / 3, 0.8, 1.5, 3])
def test_a_frequency_is_found_from_three_times_off(factor):
    model = equations({"x": "A*cos(w*t)"}, parameters={"w": 2.3 * factor, "A": 1.0})
    fit = rc.refine(model, series(np.sin(2.3 * TS) + 0.05 * normal(3)))
    assert fit.ok and abs(fit.model.parameters["w"]) == pytest.approx(2.3, rel=0.003)


@pytest.mark.parametrize("factor", [1 / 3, 3, 15])
def test_a_spring_gets_the_slowest_frequency_that_fits(factor):
    """A frequency of 8π − 1.6, which is nearly 15 times the true one, gives the same samples."""
    model = equations({"x''": "-w**2*x - c*x'"}, parameters={"w": 1.6 * factor, "c": 0.1})
    fit = rc.refine(model, series(np.cos(1.6 * TS) * np.exp(-0.05 * TS) + 0.02 * normal(4)))
    assert fit.ok and abs(fit.model.parameters["w"]) == pytest.approx(1.6, rel=0.003)


def test_kappa_is_printed_only_for_a_free_optimum_of_least_squares():
    data = series(np.exp(-0.2 * TS) * (1 + 0.02 * normal(5)))
    assert "kappa" in text_of(rc.refine(DECAY, data))
    for options in {"bounds": {"k": (0, 0.19)}}, {"noise": "lognormal"}:
        assert "kappa" not in text_of(rc.refine(DECAY, data, **options))
    assert "kappa" not in text_of(rc.refine(DECAY, series(np.exp(-0.2 * TS))))


@pytest.mark.slow
def test_a_poor_fit_is_still_an_optimum_with_a_profile():
    fit = rc.refine(DECAY, series(2 + np.sin(TS) + 0.02 * normal(0)))
    profile = fit.profile("k")
    assert not fit.ok and profile.lower < fit.model.parameters["k"] < profile.upper
