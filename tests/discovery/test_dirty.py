"""Discovery past outliers and process noise, with any noise model, and where there is no law."""

import numpy as np
import pytest
from scipy.integrate import odeint

import jaxrecon as rc
from jaxrecon._results.refinement import details_of

TS = np.linspace(0, 12, 60)
GROWTH = odeint(lambda x, _: 0.9 * x - 0.009 * x**2, [4.0], TS)
LOGISTIC = {"x", "x**2"}


def terms(found, row=0):
    model = found.model
    return {str(term) for term, value in zip(model.terms, model.coefficients[row]) if value}


def discover(ys, censored=None, **options):
    return rc.discover(
        rc.Series(TS, ys, names=["x"], censored=censored), rc.Polynomial(3), **options
    )


def disturbed_growth(seed):
    random, path = np.random.default_rng(seed), [4.0]
    for _ in range(10 * (len(TS) - 1)):
        x, step = path[-1], TS[1] / 10
        path.append(x + step * (0.9 * x - 0.009 * x**2) + 2 * step**0.5 * random.standard_normal())
    return (path[::10] + 0.2 * random.standard_normal(len(TS)))[:, None]


@pytest.mark.parametrize("factor", [0.1, 1.4, 10])
def test_slipped_values_are_marked_and_leave_the_law(factor):
    ys = GROWTH + np.random.default_rng(0).normal(0, 0.5, GROWTH.shape)
    ys[[17, 30, 51]] *= factor
    found = discover(ys)
    assert found.ok and terms(found) == LOGISTIC
    assert np.flatnonzero(found.outliers).tolist() == [17, 30, 51]
    assert "3 outliers" in str(found) and "robust" in str(found)
    np.testing.assert_allclose(found.model.coefficients[0, 1:3], [0.9, -0.009], rtol=0.02)


@pytest.mark.parametrize("slips", [[], [17, 30, 51]])
@pytest.mark.parametrize("given", ["sigma", "censored"])
@pytest.mark.slow
def test_outliers_are_found_beside_given_errors_and_limits(given, slips):
    sigma = 0.3 + 0.01 * GROWTH * (given == "sigma")
    ys = GROWTH + np.random.default_rng(0).normal(0, sigma)
    ys[slips] *= 1.4
    own = {
        "sigma": {"ys": ys, "sigma": sigma},
        "censored": {"ys": ys.clip(9), "censored": -1 * (ys < 9)},
    }
    data = rc.Series(TS, names=["x"], **own[given])
    found = rc.discover(data, rc.Polynomial(3))
    assert found.ok and terms(found) == LOGISTIC and ("robust" in str(found)) == bool(slips)
    assert np.flatnonzero(found.outliers).tolist() == slips
    again = rc.refine(found.model, data, noise="robust" if slips else "component")
    np.testing.assert_allclose(found.stderr.coefficients, again.stderr.coefficients, rtol=0.02)


def test_clean_data_get_neither_heavy_tails_nor_process_noise():
    found = discover(GROWTH + np.random.default_rng(1).normal(0, 0.5, GROWTH.shape))
    assert found.ok and terms(found) == LOGISTIC and not found.process_noise.any()
    assert not any(words in str(found) for words in ("robust", "has process noise"))


def test_process_noise_is_found_beside_the_law():
    found = discover(disturbed_growth(0))
    assert found.ok and terms(found) == LOGISTIC
    assert found.process_noise[0] == pytest.approx(2, rel=0.25)
    band = found.predict(TS[-1] + np.array([0.0, 10.0]))
    assert np.diff((band.upper - band.lower)[:, 0]) > 3  # it settles at ±1.96 · 2/√1.8
    assert "process noise of" in found.plot().axes[0].get_title("right")


def test_process_noise_can_be_ruled_out_or_asked_for():
    assert not discover(disturbed_growth(0), process_noise=False).process_noise.any()
    assert discover(disturbed_growth(1), process_noise=True).process_noise[0] > 1
    with pytest.raises(TypeError, match="True, False or None"):
        discover(GROWTH, process_noise="x")


@pytest.mark.parametrize("seed", range(5))
def test_a_random_walk_has_no_law(seed):
    random = np.random.default_rng(seed)
    found = discover(
        20 + random.standard_normal(GROWTH.shape).cumsum(0) + random.normal(0, 0.3, GROWTH.shape)
    )
    assert found.status.name == "no_law" and not found.ok
    assert "No law, only process noise" in str(found)


@pytest.mark.slow
def test_a_score_does_not_depend_on_who_wins():
    ys = GROWTH + np.random.default_rng(2).normal(0, 0.5, GROWTH.shape)
    data, scores = rc.Series(TS, ys, names=["x"]), []
    for bounds in ({}, {"x[x**2]": (0, None)}):  # the second bars the true law
        found = rc.discover(data, rc.Terms("1", "x", "x**2", "x**2.1"), bounds=bounds)
        scores.append({frozenset(terms(x)): float(x.score) for x in found.candidates})
    winners, shared = [min(x, key=x.get) for x in scores], frozenset({"x", "x**2.1"})
    assert winners[0] != winners[1]
    assert scores[0][shared] == pytest.approx(scores[1][shared], abs=0.3)


@pytest.mark.parametrize("noise", ["poisson", "lognormal"])
def test_it_takes_other_noise_models(noise):
    random = np.random.default_rng(3)
    ys = (
        random.poisson(GROWTH)
        if noise == "poisson"
        else GROWTH * random.lognormal(0, 0.1, GROWTH.shape)
    )
    found = discover(ys.astype(float), noise={"x": noise})
    assert found.ok and terms(found) == LOGISTIC and noise in str(found)
    errors = found.stderr.coefficients[0, 1:3]
    assert np.all(abs(found.model.coefficients[0, 1:3] - np.array([0.9, -0.009])) < 3 * errors)


def test_it_takes_censored_values():
    ys = GROWTH + np.random.default_rng(4).normal(0, 1, GROWTH.shape)
    found = discover(ys.clip(15), censored=-1 * (ys < 15))
    assert found.ok and terms(found) == LOGISTIC
    assert found.initial_state[0] == pytest.approx(4, abs=1)


@pytest.mark.slow
def test_a_component_that_only_process_noise_moves_is_not_explained():
    random = np.random.default_rng(5)
    ys = np.hstack([GROWTH, random.standard_normal(GROWTH.shape).cumsum(0)])
    data = rc.Series(TS, ys + random.normal(0, 0.3, ys.shape), names=["x", "w"])
    found = rc.discover(data, rc.Polynomial(2))
    (empty,) = (x for x in (found, *found.rivals) if not terms(x, 1))
    assert terms(found) == terms(empty) == LOGISTIC
    assert empty.status.name == "poor_fit" and "'w'" in empty.status.message


@pytest.mark.parametrize("levels", [(0.3, 2), (2, 0.3, 0.6), (1, 1)])
@pytest.mark.slow
def test_runs_are_weighted_as_if_their_noise_were_given(levels):
    random = np.random.default_rng(6)
    tables = [GROWTH + random.normal(0, x, GROWTH.shape) for x in levels]
    found = rc.discover([rc.Series(TS, ys, names=["x"]) for ys in tables], rc.Polynomial(3))
    assert terms(found) == LOGISTIC and "robust," not in str(found) and not np.any(found.outliers)
    assert ("runs differ in their noise" in str(found)) == (len(set(levels)) > 1)
    runs = [rc.Series(TS, ys, names=["x"], sigma=x) for ys, x in zip(tables, levels)]
    told = rc.refine(found.model, runs)
    np.testing.assert_allclose(found.stderr.coefficients, told.stderr.coefficients, rtol=0.2)
    for run, level in enumerate(levels):
        band = found.predict(TS[-1:], run=run, with_noise=True)
        assert (band.upper - band.lower).item() == pytest.approx(2 * 1.96 * level, rel=0.25)
    if len(levels) == 3:
        linear, profile = (found.intervals(method=x)[1].coefficients for x in ("linear", "profile"))
        assert np.all(abs(linear - profile) <= 0.1 * found.stderr.coefficients)


@pytest.mark.parametrize(
    ("start", "background", "seed"),
    [((7, 1), 0, 0), ((20, 12), 1e-13, 0), *(((20, 12), 0, seed) for seed in (0, 2, 5))],
)
@pytest.mark.slow
def test_relative_noise_over_many_decades_leaves_the_law(start, background, seed):
    """Spare terms could fit the few large values exactly, and pass that column off as noiseless.
    Or the many tiny values could make those look like outliers."""
    random, ts = np.random.default_rng(seed), np.linspace(0, 10, 100)
    epidemic = lambda logs, _: [-0.5 * np.exp(logs[1]), 0.5 * np.exp(logs[0]) - 0.3]
    ys = np.exp(odeint(epidemic, np.log(start), ts, rtol=1e-10, atol=1e-10))
    ys = ys * random.normal(1, 0.05, ys.shape) + random.normal(0, background, ys.shape)
    found = rc.discover(rc.Series(ts, ys, names=["x", "y"]), rc.Polynomial(2), process_noise=False)
    laws = [(terms(x, 0), terms(x, 1)) for x in (found, *found.rivals)]
    assert ({"x*y"}, {"x*y", "y"}) in laws and "robust, " not in str(found)
    # The large values keep their weight: each is known to a twentieth.
    assert found.stderr.initial_state[0] < 0.1 * start[0]
    if start[0] < 10:  # else x falls by fifty decades, far below what a fit resolves
        assert found.ok and laws[0] == ({"x*y"}, {"x*y", "y"})


@pytest.mark.parametrize(("additive", "least", "most"), [(0, 0, 0.1), (0.2, 0.05, 0.5)])
def test_the_additive_part_of_growing_noise_is_not_the_error_of_the_fit(additive, least, most):
    random, ts = np.random.default_rng(1), np.linspace(0, 10, 100)
    clean = np.column_stack([np.cos(2 * ts + 1), -2 * np.sin(2 * ts + 1)])
    sigma = 0.05 * np.hypot(clean, additive * clean.std(0))
    found = rc.discover(rc.Series(ts, random.normal(clean, sigma)), rc.Polynomial(2))
    spread = details_of(found).spread
    shares = spread.constant / spread.slope / clean.std(0)
    assert found.ok and np.all((least < shares) & (shares < most))
