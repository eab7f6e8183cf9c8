import dataclasses
import functools

import diffrax
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from hypothesis import example, given
from hypothesis import strategies as st
from reference import (
    GUESS,
    LOTKA_VOLTERRA,
    PELTS,
    PLAIN,
    as_in_paper,
    like_pelts,
    lorenz,
    lotka_volterra,
    solve,
    terms,
    values,
)

import jaxrecon as rc

MODEL = rc.Model.from_equations(LOTKA_VOLTERRA, parameters=GUESS)
CLEAN = lotka_volterra(PELTS.ts)
SIGMA = np.random.default_rng(0).uniform(1, 4, (21, 2))


def by_scipy(weigh, data=PELTS, **options):
    """Over a, b, c, d and the initial state."""
    residual = lambda p: weigh(lotka_volterra(data.ts, p[4:], *p[:4]) - data.ys).ravel()
    start = [0.5, 0.028, 0.9, 0.026, 33, 5]
    return scipy.optimize.least_squares(
        residual, start, "3-point", x_scale=start, ftol=1e-13, xtol=1e-13, **options
    )


def estimates(best):
    return np.append(values(best.model.parameters, "abcd"), best.initial_state)


def errors(best):
    return np.append(values(best.stderr.parameters, "abcd"), best.stderr.initial_state)


def test_the_standard_model_in_the_papers_table():
    best = rc.refine(MODEL, PELTS, **PLAIN)
    assert best.ok and best.rms == pytest.approx(4.236228, rel=1e-6)
    expected = [0.5475337, 0.02811932, 0.8431750, 0.02655759]
    np.testing.assert_allclose(values(best.model.parameters, "abcd"), expected, rtol=2e-4)
    np.testing.assert_array_equal(
        [best.initial_state, best.stderr.initial_state], [[30, 4], [0, 0]]
    )


def test_the_cubic_fit_and_that_absent_terms_stay_absent():
    start = as_in_paper(PELTS, 3).model
    best = rc.refine(start, PELTS, **PLAIN)
    assert best.ok and best.rms == pytest.approx(2.33867, rel=1e-5)
    sparse = rc.refine(start.threshold(0.1), PELTS, **PLAIN)
    assert sparse.ok and terms(sparse.model).keys() == terms(start.threshold(0.1)).keys()
    assert not sparse.stderr.coefficients[sparse.model.coefficients == 0].any()


def test_statistics_match_scipy():
    best, peer = rc.refine(MODEL, PELTS, noise="equal"), by_scipy(lambda r: r)
    covariance = np.linalg.inv(peer.jac.T @ peer.jac) * 2 * peer.cost / 36
    spread = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(estimates(best), peer.x, rtol=1e-4)
    np.testing.assert_allclose(errors(best), spread, rtol=1e-3)
    np.testing.assert_allclose(
        best.correlation, (covariance / spread / spread[:, None])[:4, :4], atol=1e-3
    )
    lower, upper = best.intervals(0.9)
    width = upper.parameters["a"] - lower.parameters["a"]
    assert width == pytest.approx(2 * scipy.stats.t.ppf(0.95, 36) * spread[0], rel=1e-3)
    band = best.predict(PELTS.ts)
    variance = np.einsum("ij,jk,ik->i", peer.jac, covariance, peer.jac).reshape(21, 2)
    np.testing.assert_allclose(
        band.upper - band.mean, scipy.stats.t.ppf(0.975, 36) * np.sqrt(variance), rtol=2e-3
    )


def test_each_component_has_its_own_noise_and_unit():
    best = rc.refine(MODEL, PELTS)
    levels = np.sqrt(np.mean((best.trajectory - PELTS.ys) ** 2, 0))
    np.testing.assert_allclose(estimates(best), by_scipy(lambda r: r / levels).x, rtol=2e-4)
    scaled = rc.Model.from_equations(
        LOTKA_VOLTERRA, parameters={"a": 5e-6, "b": 2e-3, "c": 1e-5, "d": 2e-11}
    )
    other = rc.refine(scaled, like_pelts(PELTS.ys * [1e4, 1e-4], 1e5 * PELTS.ts))
    np.testing.assert_allclose(
        estimates(other), estimates(best) * [1e-5, 1e-1, 1e-5, 1e-9, 1e4, 1e-4], rtol=2e-4
    )


def test_a_start_at_or_near_the_optimum_converges_too():
    random = np.random.default_rng(4)
    for _ in range(40):
        data = like_pelts(CLEAN * random.lognormal(0, 0.1, CLEAN.shape))
        best = rc.refine(MODEL, data)
        nudge = functools.partial(np.multiply, 1 + 10 ** random.uniform(-8, -2))
        again = rc.refine(jax.tree.map(nudge, best.model), data, initial_state=best.initial_state)
        assert again.ok and np.all(abs(estimates(again) - estimates(best)) < 0.05 * errors(best))


def test_relative_noise():
    best = rc.refine(MODEL, PELTS, noise="relative")
    sigma = np.hypot(best.trajectory, PELTS.ys.min(0) / 4) * np.asarray(best.noise)
    peer = by_scipy(lambda r: r / sigma)
    np.testing.assert_allclose(estimates(best), peer.x, rtol=2e-4)
    assert 2 * peer.cost == pytest.approx(36, rel=1e-3)


def test_relative_noise_is_unbiased_and_outlasts_a_low_reading():
    tables = CLEAN * (1 + 0.2 * np.random.default_rng(0).normal(size=(300, 21, 2)))
    fits = [rc.refine(MODEL, like_pelts(ys), noise="relative") for ys in tables]
    assert np.mean([best.ok for best in fits]) > 0.98
    assert np.mean([best.trajectory / CLEAN for best in fits]) == pytest.approx(1, abs=0.01)
    tables[0, 0, 0] = 0.02
    spoilt = rc.refine(MODEL, like_pelts(tables[0]), noise="relative")
    assert spoilt.ok and np.all(abs(estimates(spoilt) - estimates(fits[0])) < 4 * errors(spoilt))


@pytest.mark.parametrize("kind", ["rounded to zero", "passing through zero"])
def test_relative_noise_does_not_stake_all_on_values_near_zero(kind):
    ts, random, covered = np.linspace(0, 10, 21), np.random.default_rng(0), []
    model = rc.Model.from_equations({"y0": "b - k*y0"}, parameters={"b": 0, "k": 1})
    for _ in range(100):
        ys = 10 * np.exp(-0.8 * ts) - (kind == "passing through zero")
        ys *= 1 + 0.05 * random.normal(size=21)
        ys = ys.round(1) if kind == "rounded to zero" else ys + 0.03 * random.normal(size=21)
        lower, upper = rc.refine(model, rc.Series(ts, ys), noise="relative").intervals()
        covered.append(lower.parameters["k"] < 0.8 < upper.parameters["k"])
    assert np.mean(covered) > 0.88


def logistic_fit(size, time, **options):
    ts = np.linspace(0, 10, 21)
    data = rc.Series(time * ts, size / (1 + 19 * np.exp(-ts)) * (1 + 0.02 * np.cos(9 * ts)))
    model = rc.Model.from_equations({"y0": "r*y0*(1 - y0/K)"}, parameters={"r": 1, "K": 1})
    return rc.refine(model, data, **options)


def test_a_fit_that_found_no_solution_shows_none():
    """Its states follow the data, with open gaps, and must not pass for a fit."""
    best = logistic_fit(1, 1e9, max_steps=8, solver=diffrax.Tsit5())
    assert best.status.name == "no_solution" and not best.ok
    assert best.rms == np.inf and np.isnan(best.trajectory).all() and "R²" not in str(best)


@pytest.mark.parametrize(
    "size, time, steps", [(1, 1, 2), (3, 1, 300), (1, 1e3, 300), (1e9, 3600, 8), (1e12, 1, 8)]
)
def test_the_reported_error_is_that_of_the_reported_model(size, time, steps):
    best = logistic_fit(size, time, max_steps=steps)
    r, K = values(best.model.parameters, "rK")
    exact = K / (1 + (K / best.initial_state[0] - 1) * np.exp(-r * best.data.ts))
    assert best.rms == pytest.approx(np.sqrt(np.mean((exact - best.data.ys[:, 0]) ** 2)), rel=0.01)


@pytest.mark.parametrize("factor", [10, 0.1])
def test_sigma_is_believed_unless_the_residuals_refute_it(factor):
    """The pelts' own residuals are autocorrelated, so these data have independent ones."""
    noise = np.random.default_rng(0).standard_normal(CLEAN.shape)
    ys = CLEAN + 0.5 * SIGMA * noise / np.sqrt(np.mean(noise**2, 0))
    data = like_pelts(ys, sigma=factor * SIGMA)
    best, peer = rc.refine(MODEL, data), by_scipy(lambda r: r / (factor * SIGMA), data)
    spread = np.sqrt(np.diag(np.linalg.inv(peer.jac.T @ peer.jac)) * max(1, 2 * peer.cost / 36))
    np.testing.assert_allclose(estimates(best), peer.x, rtol=1e-3)
    # Residuals that refute it give each column a level of its own.
    np.testing.assert_allclose(errors(best), spread, rtol=1e-3 if factor > 1 else 0.1)


def test_bounds_constraints_and_fixed_values_together():
    best = rc.refine(
        MODEL,
        PELTS,
        noise="equal",
        fixed={"c": 0.9},
        bounds={"a": (None, 0.45), "lynx": (5, 9)},
        constraints="b = d",
    )
    residual = lambda p: (lotka_volterra(PELTS.ts, p[2:], p[0], p[1], 0.9, p[1]) - PELTS.ys).ravel()
    limits = [0, 0, 0, 5], [0.45, 1, 99, 9]
    a, b, *start = scipy.optimize.least_squares(
        residual, [0.44, 0.026, 33, 6], bounds=limits, x_scale="jac", ftol=1e-13
    ).x
    assert best.ok
    np.testing.assert_allclose(estimates(best), [a, b, 0.9, b, *start], rtol=2e-4)
    assert best.stderr.parameters["c"] == 0
    assert (a, start[1]) == pytest.approx((0.45, 5)) and best.at_bounds == ("a", "lynx(0)")
    clash = rc.refine(
        MODEL,
        PELTS,
        noise="equal",
        fixed={"b": 0.9, "d": 1},
        bounds={"a": (None, 0.45)},
        constraints="b = d",
    )
    assert clash.status.name == "infeasible"


@pytest.mark.slow
def test_intervals_cover_and_every_fit_converges():
    """Each parameter starts up to ten times off, independently of the others."""
    count, random = 2000, np.random.default_rng(2)
    tables = CLEAN + [2.0, 0.5] * random.normal(size=(count, 21, 2))
    starts = {name: value * 10 ** random.uniform(-1, 1, count) for name, value in GUESS.items()}
    fits = rc.map_datasets(
        lambda x: rc.refine(dataclasses.replace(MODEL, parameters=x[1]), like_pelts(x[0])),
        (tables, starts),
    )
    assert fits.ok.all() and fits.r2.min() > 0.95
    for name in ("unidentified", "at_bounds"):
        with pytest.raises(ValueError, match="Pick one"):
            getattr(fits, name)
    lower, upper = (
        np.column_stack([*values(end.parameters, "abcd"), end.initial_state])
        for end in fits.intervals()
    )
    truth = np.array([0.55, 0.028, 0.84, 0.026, 30, 4])
    # Three standard errors of a share of 95 % among so many.
    np.testing.assert_allclose(np.mean((lower < truth) & (truth < upper), 0), 0.95, atol=0.015)


def test_what_the_data_cannot_identify_is_named():
    """Without the hares, their unit is arbitrary."""
    best = rc.refine(
        MODEL, rc.Series(PELTS.ts, PELTS.ys[:, 1], names=["lynx"]), initial_state={"hare": 30}
    )
    assert best.ok and best.unidentified == (("d", "hare(0)"),)
    assert np.isinf(errors(best)).tolist() == [False, False, False, True, True, False]
    band = best.predict(PELTS.ts)
    assert np.isinf(band.upper[:, 0]).all() and np.isfinite(band.upper[:, 1]).all()


@pytest.mark.parametrize("jitter", [1e-9, 0.05])
def test_the_fit_does_not_wander_along_a_blind_direction(jitter):
    """The error of integration gives it a slope, which differs with the last digits of the data."""
    for seed in range(4):
        lynx = PELTS.ys[:, 1] * np.random.default_rng(seed).normal(1, jitter, 21)
        data = rc.Series(PELTS.ts, lynx, names=["lynx"])
        best = rc.refine(MODEL, data, initial_state={"hare": 30})
        held = rc.refine(MODEL, data, initial_state={"hare": 30}, fixed={"d": GUESS["d"]})
        assert best.ok and best.unidentified == (("d", "hare(0)"),)
        assert abs(best.log_likelihood - held.log_likelihood) < 1e-3
        assert best.steps < 3 * held.steps and 3 < best.initial_state[0] < 300


def test_separate_blind_directions_stay_apart():
    """Only a·p(0), b·q(0), v(0) + w(0) and e + f are seen, in each of two runs."""
    ts, random = np.linspace(0, 5, 21), np.random.default_rng(0)
    equations = {"y": "a*p + b*q + v + w + (e + f)*t", "p": "-p", "q": "-3*q", "v": "0", "w": "0"}
    model = rc.Model.from_equations(equations, parameters=dict.fromkeys("abef", 1.0))
    curve = lambda p, q: ts + ts**2 - p * np.exp(-ts) - q * np.exp(-3 * ts)
    tables = [curve(*start) + 0.01 * random.normal(size=21) for start in ((2, 1), (1, 3))]
    runs = [rc.Series(ts, ys, names=["y"]) for ys in tables]
    best = rc.refine(model, runs, initial_state=dict.fromkeys("pqvw", 1.0))
    assert best.ok
    assert best.unidentified == (("a", "p(0)"), ("b", "q(0)"), ("e", "f"), ("v(0)", "w(0)"))
    assert np.isfinite(best.predict(ts, run=1).upper).all(0).tolist() == [True] + [False] * 4


def test_chaos_from_a_poor_guess():
    ts = np.linspace(0, 50, 1001)
    data = rc.Series(
        ts, lorenz(ts) + 0.4 * np.random.default_rng(1).normal(size=(1001, 3)), names=tuple("xyz")
    )
    model = rc.Model.from_equations(
        {"x": "s*(y - x)", "y": "x*(r - z) - y", "z": "x*y - b*z"},
        parameters={"s": 2, "r": 90, "b": 0.5},
    )
    best = rc.refine(model, data)
    assert best.ok and best.rms == pytest.approx(0.4, rel=0.05)
    np.testing.assert_allclose(values(best.model.parameters, "srb"), [10, 28, 8 / 3], rtol=0.01)


@pytest.mark.parametrize("start", [3.0, 3000.0])
def test_a_start_that_blows_up(start):
    ts = np.linspace(0, 2, 21)
    model = rc.Model.from_equations({"y0": "a*y0**2"}, parameters={"a": start})
    best = rc.refine(model, rc.Series(ts, 1 / (1 - 0.2 * ts)))
    assert best.ok and best.model.parameters["a"] == pytest.approx(0.2, rel=1e-6)


@pytest.mark.parametrize("factor", [1e3, 1e6])
def test_a_start_in_the_wrong_units(factor):
    best = rc.refine(MODEL, like_pelts(factor * PELTS.ys), **PLAIN)
    assert best.ok and best.rms == pytest.approx(factor * 4.236228, rel=1e-6)


def test_the_edge_of_the_models_domain_is_no_optimum():
    ts = np.linspace(0, 2, 21)
    model = rc.Model.from_equations({"y0": "-k*y0 + 0*sqrt(k - 0.5)"}, parameters={"k": 2.0})
    assert not rc.refine(model, rc.Series(ts, np.exp(-0.05 * ts))).ok
    with pytest.raises(ValueError, match="undefined"):
        rc.refine(
            dataclasses.replace(model, parameters={"k": np.asarray(0.1)}),
            rc.Series(ts, np.exp(-ts)),
        )


@pytest.mark.parametrize("least, delay", [(1e-6, 2), (1e-9, 4), (1.0, 5)])
def test_an_optimum_on_the_bound_of_an_initial_state(least, delay):
    """Growth from a trace, which the data would like to begin later than any trace allows."""
    ts = np.arange(30.0)
    ys = abs(
        (6 * np.maximum(ts - delay, 0)) ** 2 + 100 + np.random.default_rng(6).normal(0, 60, 30)
    )
    curve = lambda t, r, p: (least ** (1 - p) + (1 - p) * r * t) ** (1 / (1 - p))
    optimum, _ = scipy.optimize.curve_fit(curve, ts, ys, [4, 0.6], ftol=1e-13)
    model = rc.Model.from_equations({"y0": "r*y0**p"}, parameters={"r": 2.0, "p": 0.8})
    best = rc.refine(model, rc.Series(ts, ys), bounds={"y0": (least, None)})
    assert best.ok and best.at_bounds == ("y0(0)",)
    np.testing.assert_allclose(values(best.model.parameters, "rp"), optimum, rtol=1e-3)


@given(st.integers(0, 1000))
@example(461)  # its active sets cycle from an empty one
@pytest.mark.slow
def test_bounds_on_the_initial_states_of_several_runs(seed):
    """x' = v, v' = g is linear in its unknowns, so SciPy has the exact bounded optimum."""
    ts, random = np.linspace(0, 2, 6), np.random.default_rng(seed)
    own = np.kron(np.eye(3), np.column_stack([np.ones(6), ts]))
    design = np.column_stack([np.tile(ts**2 / 2, 3), own])
    ys = design @ random.normal(size=7) + 0.1 * random.normal(size=18)
    limits = np.array([[-np.inf, *[-0.5, -0.3] * 3], [np.inf, *[0.5, 0.8] * 3]])
    expected = scipy.optimize.lsq_linear(design, ys, limits, "bvls").x
    model = rc.Model.from_equations({"x": "v", "v": "g"}, parameters={"g": 1.0})
    runs = [rc.Series(ts, run, names="x") for run in ys.reshape(3, 6)]
    best = rc.refine(
        model, runs, initial_state={"v": 0.1}, bounds={"x": (-0.5, 0.5), "v": (-0.3, 0.8)}
    )
    assert best.status.name in ("ok", "poor_fit")  # the bounds may exclude the truth
    np.testing.assert_allclose(
        np.append(best.model.parameters["g"], best.initial_state), expected, atol=1e-3
    )


def magnifying_fit(gain):
    """The model allows only a straight line, however much it magnifies a gap in x."""
    ts = np.linspace(0, 6, 21)
    model = rc.Model.from_equations({"x": "0", "y": "g*x"}, parameters={"g": gain})
    data = rc.Series(ts, np.column_stack([np.cos(ts), np.sin(ts)]), names=("x", "y"))
    return rc.refine(model, data, fixed="g"), np.polyval(np.polyfit(ts, np.sin(ts), 1), ts)


@pytest.mark.parametrize("gain", [1e2, 1e3, 1e5, 1e7, 1e9])
def test_closed_gaps_do_not_do_the_fitting(gain):
    best, line = magnifying_fit(gain)
    assert best.status.name == "poor_fit"
    np.testing.assert_allclose(best.trajectory[:, 1], line, atol=1e-3)


def test_robertsons_rates():
    ts = np.append(0, np.geomspace(1e-3, 1e4, 29))
    field = lambda t, y: [
        -0.04 * y[0] + 1e4 * y[1] * y[2],
        0.04 * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2,
        3e7 * y[1] ** 2,
    ]
    data = rc.Series(
        ts, solve(field, [1, 0, 0], ts, method="Radau", atol=1e-16), names=tuple("abc")
    )
    equations = {"a": "-k1*a + k3*b*c", "b": "k1*a - k3*b*c - k2*b^2", "c": "k2*b^2"}
    model = rc.Model.from_equations(equations, parameters={"k1": 0.2, "k2": 4e6, "k3": 5e4})
    best = rc.refine(model, data, solver=diffrax.Kvaerno5(), fit_initial_state=False)
    assert best.ok
    np.testing.assert_allclose(
        values(best.model.parameters, ["k1", "k2", "k3"]), [0.04, 3e7, 1e4], rtol=1e-5
    )


@pytest.mark.parametrize("solver", [diffrax.Tsit5(), diffrax.Kvaerno5()], ids=["explicit", "stiff"])
def test_many_components_match_the_closed_form(solver):
    """Above six components the filter and the derivatives take another route."""
    ts, random = np.linspace(0, 4, 12), np.random.default_rng(0)
    flows = lambda k: np.diag(-k) + np.diag(k[:-1], -1)
    path = lambda p: np.array([scipy.linalg.expm(flows(p[:7]) * t) @ p[7:] for t in ts])
    truth = np.append(np.linspace(0.5, 1.5, 7), np.linspace(2, 1, 7))
    ys = path(truth) + 0.02 * random.normal(size=(12, 7))
    ys[random.random(ys.shape) < 0.1] = np.nan
    equations = {f"y{i}": f"-k{i}*y{i}" + f" + k{i - 1}*y{i - 1}" * (i > 0) for i in range(7)}
    model = rc.Model.from_equations(equations, parameters={f"k{i}": 1 for i in range(7)})
    best = rc.refine(model, rc.Series(ts, ys), noise="equal", solver=solver)
    peer = scipy.optimize.least_squares(lambda p: (path(p) - ys)[~np.isnan(ys)], truth, "3-point")
    variances = np.diag(np.linalg.inv(peer.jac.T @ peer.jac)) * 2 * peer.cost / (len(peer.fun) - 14)
    rates, spreads = (values(x.parameters, model.parameters) for x in (best.model, best.stderr))
    assert best.ok
    np.testing.assert_allclose(np.append(rates, best.initial_state), peer.x, rtol=1e-4)
    np.testing.assert_allclose(spreads, np.sqrt(variances[:7]), rtol=1e-3)


def test_a_solver_without_a_tableau():
    ts = np.linspace(0, 2, 8)
    model = rc.Model.from_equations({"y0": "-k*y0"}, parameters={"k": 2.0})
    best = rc.refine(
        model, rc.Series(ts, np.exp(-ts) + 0.01 * np.cos(9 * ts)), solver=diffrax.Euler()
    )
    (_, rate), _ = scipy.optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t), ts, best.data.ys[:, 0]
    )
    assert best.ok and best.model.parameters["k"] == pytest.approx(rate, rel=1e-3)


def test_new_values_are_not_compiled_again(compilations, monkeypatch):
    monkeypatch.setattr("jaxrecon._compile.tracing.interpreted", lambda *_: None)
    ansatz = rc.Terms(lambda hare: hare, "lynx", "hare*lynx")
    job = lambda ys: rc.refine(rc.reconstruct(like_pelts(ys), ansatz).model, like_pelts(ys)).rms
    first, count = job(PELTS.ys), len(compilations)
    assert job(2 * PELTS.ys) == pytest.approx(2 * float(first), rel=1e-4)
    assert len(compilations) == count > 0


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"noise": "white"}, "noise must be"),
        ({"method": "lm"}, "method must be"),
        ({"solver": "rk4"}, "solver must be"),
        ({"fixed": ["e"]}, "'e' is no parameter"),
        ({"initial_state": {"wolf": 1}}, "'wolf' is no component"),
        ({"initial_state": [1, 2, 3]}, "initial_state"),
        ({"fit_initial_state": ["wolf"]}, "'wolf'"),
        ({"method": rc.GaussNewton(), "bounds": {"a": (0, 1)}}, "cannot keep to bounds"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        rc.refine(MODEL, PELTS, **options)


def test_a_stack_is_not_taken_for_runs():
    with pytest.raises(ValueError, match="map_datasets"):
        rc.refine(MODEL, jax.tree.map(np.asarray, rc.stack([PELTS, PELTS])))
