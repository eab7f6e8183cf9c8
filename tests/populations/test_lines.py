"""For a model that is linear in its effects, all answers have closed forms."""

import json

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from trials import DESIGN, LINE, TIMES, as_runs, covariance, labelled, likeliest, lines, marginal

import jaxrecon as rc

TABLE = lines(0)


@pytest.fixture(scope="module")
def fit():
    return rc.refine(LINE, labelled(TABLE), correlated=["a", "b"])


@pytest.fixture(scope="module")
def exact():
    return likeliest(lambda *x: marginal(TABLE, *x), [10, 2, 2, 0.5, 0.4, 0.3])


def test_the_estimates_maximise_the_marginal_likelihood(fit, exact):
    (a, b, *spreads, _, correlation), best = exact
    assert fit.ok and fit.log_likelihood == pytest.approx(best, abs=1e-4)
    assert fit.aic == pytest.approx(2 * 6 - 2 * best, abs=1e-3)
    assert_allclose([fit.model.parameters[x] for x in "ab"], [a, b], rtol=1e-4)
    assert_allclose([fit.population.spread[x] for x in "ab"], spreads, rtol=2e-3)
    assert fit.population.correlation[0, 1] == pytest.approx(correlation, abs=2e-3)


def test_errors_and_individuals_are_those_of_generalised_least_squares(fit, exact):
    a, b, *spreads, noise, correlation = exact[0]
    between = covariance(spreads, correlation)
    weights = np.linalg.inv(DESIGN @ between @ DESIGN.T + noise**2 * np.eye(len(TIMES)))
    errors = np.linalg.inv(len(TABLE) * DESIGN.T @ weights @ DESIGN).diagonal() ** 0.5
    assert_allclose([fit.stderr.parameters[x] for x in "ab"], errors, rtol=0.06)
    effects = (TABLE - a - b * TIMES) @ weights @ DESIGN @ between
    table = fit.population.to_pandas()
    assert_allclose(table[["a", "b"]], effects + np.array([a, b]), rtol=1e-3)
    assert list(table.index[:2]) == ["tree 3", "tree 4"]
    # Each run tells its line well, so a spread is known about as well as from so many numbers.
    assert fit.population.stderr["a"] == pytest.approx(spreads[0] / 24**0.5, rel=0.1)


def test_the_likelihood_and_its_gradient_elsewhere():
    def ours(a, variance):
        given = {"a": a, "b": 1.5, "variance(a)": variance, "variance(b)": 0.09}
        return rc.log_likelihood(LINE, as_runs(TABLE), parameters=given, levels=0.7)

    theirs = lambda a, variance: marginal(TABLE, a, 1.5, variance**0.5, 0.3, 0.7)
    value, slopes = jax.value_and_grad(ours, (0, 1))(9.0, 2.0)
    assert value == pytest.approx(theirs(9, 2), abs=1e-6)
    steps = [(theirs(9 + x, 2 + y) - theirs(9 - x, 2 - y)) / 2e-5 for x, y in 1e-5 * np.eye(2)]
    assert_allclose(slopes, steps, rtol=1e-5)


@pytest.mark.slow
def test_many_runs_are_solved_in_blocks():
    table = lines(5, runs=131, correlation=0)
    found = rc.refine(LINE, as_runs(table))
    (a, b, *spreads, noise), best = likeliest(lambda *x: marginal(table, *x), [10, 2, 2, 0.5, 0.4])
    assert found.ok and found.log_likelihood == pytest.approx(best, abs=1e-4)
    between = covariance(spreads, 0)
    weights = np.linalg.inv(DESIGN @ between @ DESIGN.T + noise**2 * np.eye(len(TIMES)))
    effects = (table - a - b * TIMES) @ weights @ DESIGN @ between
    assert_allclose(found.population.effects["b"], effects[:, 1], atol=1e-3)
    given = lambda b: {"b": b, "variance(a)": 4.0, "variance(b)": 0.25}
    ours = lambda b: rc.log_likelihood(LINE, as_runs(table), parameters=given(b), levels=0.4)
    slope = (marginal(table, 8, 2, 2, 0.5, 0.4) - marginal(table, 8, 1, 2, 0.5, 0.4)) / (2 - 1)
    assert jax.grad(ours)(1.5) == pytest.approx(slope, rel=1e-6)


def test_a_spread_of_zero_is_an_answer():
    table = lines(1, spreads=(2, 0))
    slopes = np.polyfit(TIMES, table.T, 1)[0]
    table -= (slopes - 2)[:, None] * (TIMES - TIMES.mean())
    found = rc.refine(LINE, labelled(table), correlated=[])
    _, best = likeliest(lambda a, b, x, y: marginal(table, a, b, x, 0, y), [10, 2, 2, 0.4])
    assert found.ok and found.population.spread["b"] == 0
    assert found.log_likelihood == pytest.approx(best, abs=1e-4)
    lower, upper = found.intervals()
    assert lower.spread["b"] == 0 < upper.spread["b"] < 0.2
    assert "do not differ in b" in " ".join(str(found).split())


def test_forecasts_for_a_known_run_and_for_a_new_one(fit):
    own, later = fit.population.individual, np.array([3.0, 10.0])
    known = fit.predict(later, run="tree 5")
    assert_allclose(known.mean[:, 0], own["a"][2] + own["b"][2] * later, rtol=1e-6)
    new, design = fit.predict(later), np.stack([later**0, later], 1)
    assert_allclose(new.mean[:, 0], design @ [fit.model.parameters[x] for x in "ab"], rtol=1e-6)
    spreads = [fit.population.spread[x] for x in "ab"]
    variances = np.diag(design @ covariance(spreads, fit.population.correlation[0, 1]) @ design.T)
    # This is the interval for one more of twelve normal values.
    half = stats.t.ppf(0.975, 11) * np.sqrt(variances * 13 / 11)
    assert_allclose((new.upper - new.lower)[:, 0] / 2, half, rtol=0.08)
    assert np.all(known.upper - known.lower < (new.upper - new.lower) / 4)
    with pytest.raises(ValueError, match="tree 99"):
        fit.predict(later, run="tree 99")


def test_each_run_is_verified_with_its_own_values(fit):
    check = rc.verify(fit.model, labelled(TABLE))
    assert check.ok and check.rms == pytest.approx(float(fit.rms), rel=1e-3)
    assert_allclose(check.model.parameters["b"], fit.population.individual["b"], rtol=1e-3)
    assert not rc.verify(fit.model, labelled(TABLE + 3 * (TIMES - 3) ** 2)).ok


def test_derived_quantities(fit):
    values, own = fit.model.parameters, fit.population.individual
    assert fit.derive("a/b").value == pytest.approx(values["a"] / values["b"])
    assert fit.derive("a/b", run="tree 4").value == pytest.approx(own["a"][1] / own["b"][1])
    assert fit.derive("spread(b)").stderr == pytest.approx(
        float(fit.population.stderr["b"]), rel=1e-3
    )


def test_a_saved_population_keeps_its_variation(fit, tmp_path):
    fit.model.save(path := tmp_path / "trees.json")
    loaded = rc.Model.load(path)
    assert jax.tree.structure(loaded) == jax.tree.structure(fit.model)
    assert_allclose(*(np.hstack(jax.tree.leaves(x)[1:]) for x in (loaded, fit.model)), rtol=0)
    content = json.loads(path.read_text("utf-8"))
    content["variation"]["variance(a)"] = -1
    path.write_text(json.dumps(content))
    with pytest.raises(ValueError, match=r"damaged.*variance\(a\)"):
        rc.Model.load(path)


def test_each_run_has_a_panel_with_its_label(fit):
    titles = [axis.get_title() or axis.get_title("left") for axis in fit.plot().axes]
    assert [x for x in titles if x] == [f"tree {k}" for k in range(3, 15)]
    for kind in ("predicted", "effects", "vpc", "residuals"):
        assert any(axis.has_data() for axis in fit.plot(kind).axes)
    plt.close("all")


@pytest.mark.parametrize(
    "runs, options, message",
    [
        (2, {}, r"'a' takes at least 3 runs, but the data have 2"),
        (5, {"correlated": ["a", "c"]}, "correlated names 'c'"),
        (5, {"correlated": ["a"]}, "only 'a'"),
        (5, {"method": rc.GaussNewton()}, "random effects"),
        (5, {"process_noise": True}, "process_noise"),
    ],
)
def test_mistakes(runs, options, message):
    with pytest.raises(ValueError, match=message):
        rc.refine(LINE, as_runs(TABLE[:runs]), **options)


def test_a_covariate_that_one_run_lacks_is_named():
    model = rc.Model.from_equations({"y": "b*soil"}, parameters={"b": rc.Parameter(1, random=True)})
    runs = [*as_runs(TABLE[:3], inputs={"soil": ([0], [1.0], "hold")}), labelled(TABLE)[3]]
    with pytest.raises(ValueError, match="tree 6 has no value of the input 'soil'"):
        rc.refine(model, runs)


@pytest.mark.slow
def test_profiles_are_those_of_the_exact_likelihood(fit, exact):
    profile = fit.profile("variance(a)")
    for end in (profile.lower, profile.upper):
        held = lambda a, b, *rest, end=float(end): marginal(TABLE, a, b, end**0.5, *rest)
        _, best = likeliest(held, np.delete(exact[0], 2))
        assert 2 * (exact[1] - best) == pytest.approx(float(profile.threshold), rel=0.02)


@pytest.mark.slow
def test_priors_bounds_and_a_fixed_variance():
    a = rc.Parameter(8, random=True, prior=(8, 0.5))
    b = rc.Parameter(1, random=True, bounds=(0, 1.5))
    model = rc.Model.from_equations(
        {"y": "b"}, parameters={"a": a, "b": b}, initial_state={"y": "a"}
    )
    found = rc.refine(model, as_runs(TABLE), fixed={"variance(b)": 0.25})
    posterior = lambda a, x, y: marginal(TABLE, a, 1.5, x, 0.5, y) + stats.norm.logpdf(a, 8, 0.5)
    (mean, spread, _), _ = likeliest(posterior, [9, 2, 0.4])
    assert found.ok and found.model.parameters["b"] == 1.5
    assert found.model.parameters["a"] == pytest.approx(mean, rel=1e-3)
    assert_allclose([found.population.spread[x] for x in "ab"], [spread, 0.5], rtol=3e-3)


@pytest.mark.slow
def test_fits_under_jit_vmap_and_grad():
    def answers(table):
        found = rc.refine(LINE, as_runs(table))
        return found.population.spread["b"], found.ok

    def spread(table):
        return likeliest(lambda *x: marginal(table, *x), [10, 2, 2, 0.5, 0.4])[0][3]

    tables = np.stack([TABLE, lines(2)])
    (spreads, ok), slopes = jax.jit(jax.vmap(jax.value_and_grad(answers, has_aux=True)))(tables)
    assert ok.all()
    assert_allclose(spreads, [spread(table) for table in tables], rtol=2e-3)
    step = 0.02 * lines(3, spreads=(1, 1)) - 0.02 * TABLE
    change = (spread(TABLE + step) - spread(TABLE - step)) / 2
    assert np.sum(slopes[0] * step) == pytest.approx(change, rel=0.02)


@pytest.mark.slow
def test_single_precision(exact):
    with jax.enable_x64(False):
        found = rc.refine(LINE, as_runs(TABLE), correlated=["a", "b"])
        assert found.ok and found.log_likelihood == pytest.approx(exact[1], abs=0.01)


@pytest.mark.slow
def test_the_posterior_of_many_runs_lies_about_the_fit():
    found = rc.refine(LINE, as_runs(lines(4, runs=40, correlation=0)))
    posterior = found.sample()
    assert posterior.ok
    for name in "ab":
        spreads, error = posterior.population.spread[name], found.population.stderr[name]
        assert abs(np.median(spreads) - found.population.spread[name]) < 0.6 * error
        assert np.std(spreads) == pytest.approx(error, rel=0.25)
    bands = [np.ptp([x.lower, x.upper]) for x in (posterior.predict([3.0]), found.predict([3.0]))]
    assert bands[0] == pytest.approx(bands[1], rel=0.12)
