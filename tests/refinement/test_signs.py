"""Starts at and near zero. The references are closed forms, fitted by SciPy."""

import jax
import numpy as np
import pytest
from scipy.optimize import curve_fit

import jaxrecon as rc

equations = rc.Model.from_equations
TS = np.linspace(0, 12, 25)
RIVALS = {"a": "r*a*(1 - a - 0.3*b)", "b": "s*b*(1 - b - 0.3*a)"}
FILLING = equations({"x": "k*(2 - x)"}, parameters={"k": 0.5})


def filling(ts, k, x0=0.0):
    return 2 + (x0 - 2) * np.exp(-k * ts)


# A curve that would start below zero, as a sensor that shows no negative value sees it.
CLIPPED = np.maximum(filling(TS, 0.3, -0.06) + np.random.default_rng(0).normal(0, 0.02, 25), 0)


def rival_runs(names=("a", "b")):
    truth, runs = equations(RIVALS, parameters={"r": 1.0, "s": 1.2}), []
    for seed, start in enumerate(([0.05, 0], [0.05, 0.05])):
        ys = np.asarray(truth.simulate(start, TS))
        noisy = np.where(ys > 0, abs(ys + np.random.default_rng(seed).normal(0, 0.04, ys.shape)), 0)
        runs.append(rc.Series(TS, noisy, names=names))
    return runs


@pytest.mark.parametrize("column", ["b", pytest.param("seen", marks=pytest.mark.slow)])
def test_an_absent_species_stays_absent(column):
    observables = {"seen": "b/1.1"} if column == "seen" else None
    model = equations(RIVALS, parameters={"r": 1.0, "s": 1.2}, observables=observables)
    fit = rc.refine(model, rival_runs(("a", column)), initial_state={"b": 0.05})
    assert fit.ok and fit.initial_state[1, 1] > 0
    assert not np.any(np.array(fit.predict([12.0, 60.0], columns="b")))


@pytest.mark.slow
def test_discovery_keeps_an_absent_species_absent():
    found = rc.discover(rival_runs(), rc.Terms("a", "b", "a*a", "a*b", "b*b"))
    assert found.initial_state[0, 1] == 0 and found.stderr.initial_state[0, 1] == 0


@pytest.mark.parametrize(
    "route",
    ["eager", *(pytest.param(x, marks=pytest.mark.slow) for x in ("jit", "batch", "newton"))],
)
def test_a_start_is_not_negative_where_nothing_else_is(route):
    def estimates(ys):
        method = rc.GaussNewton() if route == "newton" else None
        fit = rc.refine(FILLING, rc.Series(TS, ys, names="x"), method=method)
        return fit.ok, fit.model.parameters["k"], fit.initial_state[0]

    assert curve_fit(filling, TS, CLIPPED, [0.3, 0])[0][1] < -0.005
    batched = lambda ys: [x[0] for x in rc.map_datasets(estimates, ys[None])]
    ok, k, x0 = {"jit": jax.jit(estimates), "batch": batched}.get(route, estimates)(CLIPPED)
    assert ok and 0 <= x0 < 1e-8
    assert k == pytest.approx(curve_fit(filling, TS, CLIPPED, [0.3])[0][0], rel=1e-4)


@pytest.mark.slow
def test_a_discovered_start_is_not_negative():
    found = rc.discover(rc.Series(TS, CLIPPED, names="x"), rc.Polynomial(1))
    assert found.ok and found.initial_state[0] == 0


@pytest.mark.parametrize("case", ["negative data", "first measured later"])
def test_a_start_may_be_negative_where_the_data_allow_it(case):
    ys = filling(TS, 0.3, -1) + np.random.default_rng(0).normal(0, 0.02, 25)
    ys = ys if case == "negative data" else np.where(TS < 2, np.nan, ys)
    fit = rc.refine(FILLING, rc.Series(TS, ys, names="x"))
    best, _ = curve_fit(filling, TS, ys, [0.3, -1], nan_policy="omit")
    assert fit.initial_state[0] == pytest.approx(best[1], rel=1e-3)


def test_a_start_may_be_negative_where_the_model_can_be():
    model = equations({"x": "k*cos(t/8)"}, parameters={"k": 1.0})
    wave = lambda ts, k, x0: x0 + 8 * k * np.sin(ts / 8)
    ts = np.linspace(0, 20, 25)
    ys = np.maximum(wave(ts, 1, -0.1) + np.random.default_rng(0).normal(0, 0.02, 25), 0)
    fit = rc.refine(model, rc.Series(ts, ys, names="x"))
    assert fit.initial_state[0] == pytest.approx(curve_fit(wave, ts, ys)[0][1], rel=1e-3)
