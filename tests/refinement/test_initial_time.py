"""When a model's initial state holds. The references are closed forms, fitted by SciPy."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.optimize import curve_fit

import jaxrecon as rc

equations = rc.Model.from_equations
LATE = np.linspace(1, 10, 8)
NOISE = np.random.default_rng(0).standard_normal((2, 8))


def decay(initial_time, **parameters):
    return equations(
        {"x": "-k*x"},
        parameters={"k": 0.2} | parameters,
        initial_state={"x": 100},
        initial_time=initial_time,
    )


def curve(ts, k, t0=-2.0):
    return 100 * np.exp(-k * (ts - t0))


def series(ys, ts=LATE, **options):
    return rc.Series(ts, ys, names="x", **options)


def agrees(fit, names, function, ys, start):
    best, covariance = curve_fit(function, LATE, ys, start)
    found = lambda table: np.hstack([table[name] for name in names])
    assert fit.ok
    np.testing.assert_allclose(found(fit.model.parameters), best, rtol=1e-4, atol=1e-4)
    errors = np.sqrt(np.diagonal(covariance))
    np.testing.assert_allclose(found(fit.stderr.parameters), errors, rtol=0.02)
    return best, covariance


YS = curve(LATE, 0.1) + 0.5 * NOISE[0]


def test_a_known_time():
    fit = rc.refine(decay(-2), series(YS))
    (k,), _ = agrees(fit, ["k"], lambda ts, k: curve(ts, k), YS, [0.1])
    assert fit.model.initial_time == -2 and fit.trajectory.shape == (8, 1)
    ts = np.array([-2, 0, 5.0])
    np.testing.assert_allclose(fit.predict(ts).mean[:, 0], curve(ts, k), rtol=1e-5)
    check = rc.verify(fit.model, series(YS))
    assert check.ok and check.initial_time == -2 and check.rms == pytest.approx(fit.rms)
    with pytest.raises(ValueError, match="start of the run, -2"):
        fit.predict([-3.0])


@pytest.mark.parametrize(("truth", "guess"), [(-2, -1.0), (-2, 4.0), (1.5, 0.0)])
def test_a_fitted_time_with_its_band(truth, guess):
    ys = curve(LATE, 0.1, truth) + 0.5 * NOISE[0]
    fit = rc.refine(decay("t0", t0=guess), series(ys))
    (k, t0), covariance = agrees(fit, ["k", "t0"], curve, ys, [0.1, truth])
    ts = np.array([min(t0, 1) + 0.01, 1.2, 20])
    band, exact = fit.predict(ts), curve(ts, k, t0)
    slopes = exact[:, None] * np.column_stack([t0 - ts, np.full(3, k)])
    errors = np.sqrt(np.sum(slopes @ covariance * slopes, 1))
    np.testing.assert_allclose(band.mean[:, 0], exact, rtol=1e-4)
    np.testing.assert_allclose((band.upper - band.mean)[:, 0], 2.447 * errors, rtol=0.03)
    check = rc.verify(fit.model, series(ys))
    assert check.initial_time == pytest.approx(t0, abs=1e-3)
    assert check.rms == pytest.approx(fit.rms)


@pytest.mark.slow
def test_the_profile_of_a_fitted_time():
    fit = rc.refine(decay("t0", t0=-1.0), series(YS))
    lower, upper = (float(end.parameters["t0"]) for end in fit.intervals())
    profile = fit.profile("t0")
    assert [profile.lower, profile.upper] == pytest.approx(
        [lower, upper], abs=0.1 * (upper - lower)
    )


@pytest.mark.slow
def test_a_time_for_each_run_with_a_dose_and_a_constant_input():
    def both(ts, k, *starts):
        dose = 30 * np.exp(-2 * k * (ts - 0.5))
        return np.hstack([curve(ts, 2 * k, starts[0]) + dose, curve(ts, k, starts[1])])

    ys = both(LATE, 0.1, -2, -5) + 0.5 * NOISE.ravel()
    parameters = {"k": 0.2, "t0": rc.Parameter(-1.0, per_run=True)}
    model = equations(
        {"x": "-k*u*x"}, parameters=parameters, initial_state={"x": 100}, initial_time="t0"
    )
    first = series(ys[:8], inputs={"u": 2}, doses={"x": (0.5, 30)})
    fit = rc.refine(model, [first, series(ys[8:], inputs={"u": 1})])
    (k, _, t0), _ = agrees(fit, ["k", "t0"], both, ys, [0.1, -2, -5])
    assert fit.predict([0.0], run=1).mean[0, 0] == pytest.approx(curve(0, k, t0), rel=1e-4)
    np.testing.assert_allclose(fit.predict(LATE).mean, fit.fitted[0], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("has_blank", [False, True])
def test_the_first_day_of_an_outbreak(has_blank):
    def cases(ts, r, t0):
        ends = np.append(0 if has_blank else t0, ts)
        return np.diff(np.exp(r * (ends - t0)))

    ys = cases(LATE, 0.3, -8) + 0.3 * NOISE[0]
    model = equations(
        {"x": "r*x"},
        parameters={"r": 0.25, "t0": -6.0},
        observables={"cases": "integral(r*x)"},
        initial_state={"x": 1},
        initial_time="t0",
    )
    rows = (np.append(0, LATE), np.append(np.nan, ys)) if has_blank else (LATE, ys)
    fit = rc.refine(model, rc.Series(*rows, names="cases"))
    best, _ = agrees(fit, ["r", "t0"], cases, ys, [0.3, -8])
    np.testing.assert_allclose(fit.predict(LATE).mean[:, 0], cases(LATE, *best), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("guess", [-1.0, -9.0])
def test_a_fitted_time_under_an_input_that_is_already_changing(guess):
    exact = lambda ts, k, t0: 100 * np.exp(-k * ((ts + 6) ** 2 - (t0 + 6) ** 2) / 2)
    ys = exact(LATE, 0.02, -2) + 0.5 * NOISE[0]
    model = equations(
        {"x": "-k*u*x"},
        parameters={"k": 0.03, "t0": guess},
        initial_state={"x": 100},
        initial_time="t0",
    )
    fit = rc.refine(model, series(ys, inputs={"u": ([-12, 10], [-6, 16])}))
    best, _ = agrees(fit, ["k", "t0"], exact, ys, [0.02, -2] if guess > -6 else [0.02, -10])
    ts = np.array([-1, 5.0])
    np.testing.assert_allclose(fit.predict(ts).mean[:, 0], exact(ts, *best), rtol=1e-4)


@pytest.mark.slow
def test_a_batch_and_a_gradient():
    estimate = lambda ys: rc.refine(decay("t0", t0=-1.0), series(ys)).model.parameters["t0"]
    exact = lambda ys: curve_fit(curve, LATE, ys, [0.1, -2], xtol=1e-13, ftol=1e-13)[0][1]
    batch = np.stack([YS, 0.9 * YS])
    np.testing.assert_allclose(rc.map_datasets(estimate, batch), [*map(exact, batch)], atol=1e-3)
    step = 0.01 * np.eye(8)[0]
    slope = (exact(YS + step) - exact(YS - step)) / 0.02
    assert jax.grad(estimate)(YS)[0] == pytest.approx(slope, rel=0.01)


@pytest.mark.parametrize("initial_time", [-1, "t0 - 3"])
def test_a_simulation_whose_formulas_use_time(initial_time):
    model = equations(
        {"x": "t0*t + u"},
        parameters={"t0": 2.0},
        initial_state={"x": "t"},
        initial_time=initial_time,
    ).with_correction(lambda y: 0 * y + 3)
    ts, inputs = np.array([1, 2, 4.0]), {"u": ([-1, 0, 3], [1, 1, 0], "hold")}
    exact = -1 + ts**2 - 1 + 3 * (ts + 1) + np.minimum(ts, 3) + 1 + 10
    found = model.simulate(None, ts, inputs=inputs, doses={"x": (0, 10)})
    np.testing.assert_allclose(found[:, 0], exact, rtol=1e-7)
    from_first = model.simulate([exact[0]], ts, inputs=inputs)
    np.testing.assert_allclose(from_first[:, 0], exact, rtol=1e-7)


def test_times_shortly_after_zero_are_ambiguous():
    model = decay(None)
    for stage in (rc.refine, rc.verify, lambda model, data: model.simulate(None, data.ts)):
        with pytest.raises(ValueError, match="initial_time"):
            stage(model, series(YS))
    status = jax.jit(lambda data: rc.verify(model, data).status)(series(YS))
    assert not status.ok and "initial_time" in status.message


@pytest.mark.parametrize("first", [0, 1900, 1.7e9, -4])
def test_other_times_begin_the_run(first):
    ys = decay(None).simulate(None, first + LATE - 1)
    np.testing.assert_allclose(ys[:, 0], curve(LATE, 0.2, 1), rtol=1e-5)


def test_a_state_at_rest_is_not_ambiguous():
    model = equations(
        {"x": "made - k*x"}, parameters={"made": 0.7, "k": 0.3}, initial_state={"x": "made/k"}
    )
    ys = model.simulate(None, LATE, doses={"x": (1, 5)})[1:, 0]
    np.testing.assert_allclose(ys, 7 / 3 + 5 * np.exp(-0.3 * (LATE[1:] - 1)), rtol=1e-6)
    with pytest.raises(ValueError, match="initial_time"):  # it rests only at this starting value
        decay(None, k=0.0).simulate(None, LATE)


def test_what_contradicts_an_initial_time():
    with pytest.raises(ValueError, match="precedes the model's initial_time"):
        rc.refine(decay(2), series(YS))
    with pytest.raises(ValueError, match="precedes the model's initial_time"):
        decay(0).simulate(None, LATE, doses={"x": (-1, 5)})
    with pytest.raises(ValueError, match="after a dose"):
        decay("t0", t0=3.0).simulate(None, LATE, doses={"x": (2, 5)})
    with pytest.raises(ValueError, match="does not cover"):
        forced = equations({"x": "u"}, initial_state={"x": 0}, initial_time=0)
        forced.simulate(None, LATE, inputs={"u": (LATE, LATE)})
    for wrong in ("x", "t", "unknown", np.nan, [0, 1], "1/0"):
        with pytest.raises(ValueError, match="initial_time"):
            decay(wrong)


@pytest.mark.parametrize("initial_time", [None, -0.1, "2*k"])
def test_files_keep_it(tmp_path, initial_time):
    decay(initial_time).save(tmp_path / "model.json")
    assert rc.Model.load(tmp_path / "model.json").initial_time == initial_time


@pytest.mark.parametrize("version", [2, 3, 4])
def test_each_version_opens_whole(tmp_path, version):
    path = Path(__file__).parents[1] / "model" / f"version_{version}.json"
    rc.Model.load(path).save(tmp_path / "again.json")
    old, new = (json.loads(x.read_text("utf-8")) for x in (path, tmp_path / "again.json"))
    added = {"initial_time": None, "random": [], "correlated": [], "variation": {}}
    assert old["version"] == version and new == added | old | {"version": 4}


def test_sbml_means_zero(tmp_path):
    decay(None).to_sbml(path := tmp_path / "model.xml")
    ys = rc.Model.from_sbml(path).simulate(None, LATE)
    np.testing.assert_allclose(ys[:, 0], curve(LATE, 0.2, 0), rtol=1e-6)
    for other in (1, "k"):
        with pytest.raises(ValueError, match="initial_time"):
            decay(other).to_sbml(path)
