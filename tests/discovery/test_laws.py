"""`discover` beyond polynomials. The cases share their shapes, and so their compilations."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import sympy
from reference import solve

import jaxrecon as rc

TS = np.linspace(0, 6, 40)
X = sympy.Symbol("x")


def runs_of(field, starts, noise=0.01, seed=0, names=("x",)):
    clean = np.array([solve(field, np.atleast_1d(start), TS) for start in starts])
    noisy = clean + noise * clean.std((0, 1)) * np.random.default_rng(seed).normal(size=clean.shape)
    return [rc.Series(TS, ys, names=names) for ys in noisy]


def words(result):
    return " ".join(str(result).split())


UPTAKE = runs_of(lambda t, x: -2 * x / (0.8 + x), (0.9, 4, 9))


@pytest.fixture(scope="module")
def uptake():
    return rc.discover(UPTAKE)


def test_a_saturating_rate_has_the_estimates_and_errors_of_its_closed_form(uptake):
    def closed_form(_, rate, level, *starts):
        lambert = lambda x0: scipy.special.lambertw(x0 / level * np.exp((x0 - rate * TS) / level))
        return np.concatenate([level * lambert(x0).real for x0 in starts])

    ys = np.concatenate([run.ys[:, 0] for run in UPTAKE])
    values, covariance = scipy.optimize.curve_fit(closed_form, None, ys, (2, 0.8, 0.9, 4, 9))
    table = uptake.to_pandas()
    assert uptake.ok and not uptake.hidden and "approximation" not in words(uptake)
    assert list(table.index[:2]) == ["x[x/(K + x)]", "K"]
    np.testing.assert_allclose(table.estimate, values * [-1, 1, 1, 1, 1], rtol=1e-4)
    np.testing.assert_allclose(table.stderr, np.sqrt(np.diag(covariance)), rtol=1e-2)


def test_a_law_can_be_saved_and_refined(uptake, tmp_path):
    uptake.model.save(tmp_path / "law.json")
    model = rc.Model.load(tmp_path / "law.json")
    assert model.equations == uptake.model.equations
    again = rc.refine(model, UPTAKE)
    assert again.ok and again.model.parameters["K"] == pytest.approx(model.parameters["K"], 1e-4)
    np.testing.assert_allclose(again.covariance, uptake.covariance, rtol=1e-2, atol=1e-9)


def test_a_law_does_not_depend_on_units(uptake):
    found = rc.discover([rc.Series(3600 * TS, 1e-6 * run.ys, names=["x"]) for run in UPTAKE])
    assert found.model.terms == uptake.model.terms
    assert found.model.parameters["K"] == pytest.approx(1e-6 * uptake.model.parameters["K"], 1e-3)


@pytest.mark.parametrize(
    ("truth", "starts"),
    [
        ("0.3 - 0.9*sqrt(x)", (0.02, 2, 6)),
        ("3/(1 + x**4) - 0.7*x", (0.05, 0.9, 4)),
        ("-1.1*x**1.75", (0.7, 2, 5)),
        ("0.4 - 1.3*sin(x)", (-3, 1.5, 2.7)),
        ("0.7*x*log(9/x)", (0.02, 1, 30)),
        ("2/(1 + exp(4*x - 6)) - 0.5*x", (0, 0.9, 4)),
    ],
)
@pytest.mark.slow
def test_the_form_is_found_and_holds_beyond_the_data(truth, starts):
    truth = sympy.lambdify(X, truth)
    found = rc.discover(runs_of(lambda t, x: truth(x), starts, 0.003))
    points = np.linspace(min(starts), 2 * max(starts), 9)
    assert found.ok and np.count_nonzero(found.model.coefficients) <= 2
    slopes = sympy.lambdify(X, found.model.to_sympy()["x"])(points)
    np.testing.assert_allclose(slopes, truth(points), atol=0.03 * abs(truth(points)).max())


def test_a_forcing_is_found_with_its_frequency():
    found = rc.discover(runs_of(lambda t, x: 2 * np.cos(3.3 * t) - 0.6 * x, (-2, 0.5, 3)))
    assert found.ok and not found.hidden
    assert found.model.parameters == pytest.approx({"w": 3.3}, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_errors_of_a_poor_polynomial_are_not_kept_as_growing_noise(seed):
    field = lambda t, x: 1.5 * x - 0.15 * x**2 + 0.8 * x * np.sin(3 * t)
    found = rc.discover(runs_of(field, (0.3, 4, 15), seed=seed))
    assert found.ok and "noise grows" not in words(found)
    assert np.count_nonzero(found.model.coefficients) == 3


@pytest.mark.parametrize("seed", range(3))
def test_a_polynomial_still_wins(seed):
    found = rc.discover(runs_of(lambda t, x: 1.4 * x - 0.2 * x**2, (0.1, 2, 11), 0.02, seed))
    assert found.ok and not found.model.parameters and "approximation" not in words(found)
    assert sympy.Poly(found.model.to_sympy()["x"]).monoms() == [(2,), (1,)]


def test_runs_near_an_equilibrium_leave_rivals():
    found = rc.discover(runs_of(lambda t, x: 1.4 * x - 0.2 * x**2, (6.8, 6.9, 7.2), 0.2))
    forms = [sympy.Poly(x.model.to_sympy()["x"]).monoms() for x in (found, *found.rivals)[:2]]
    assert sorted(forms) == [[(1,), (0,)], [(2,), (1,)]]


def test_an_ansatz_is_kept_to_and_called_an_approximation():
    found = rc.discover(UPTAKE, rc.Polynomial(5))
    assert found.model.to_sympy()["x"].is_polynomial()
    assert "as an approximation" in words(found)
    assert f"to {np.max(found.trajectory):.3g}, and may fail beyond" in words(found)


@pytest.mark.slow
def test_two_equations_share_a_constant_and_keep_a_known_total():
    field = lambda t, y: np.array([-1, 1]) * 1.5 * y[0] * y[1] / (2 + y[0])
    runs = runs_of(field, ((9, 0.1), (3, 0.5), (5, 2)), names=("s", "b"))
    found = rc.discover(runs, conserved="s + b")
    assert found.ok and found.model.parameters == pytest.approx({"K": 2}, rel=0.1)
    assert np.count_nonzero(found.model.coefficients) == 2
    np.testing.assert_allclose(found.model.coefficients.sum(0), 0, atol=1e-9)


def test_a_logarithm_is_offered_where_noise_takes_an_amount_below_zero():
    runs = runs_of(lambda t, x: -0.8 * x * np.log(x / 50), (0.05, 5, 140))
    runs[0] = rc.Series(TS, np.append(-0.5, runs[0].ys[1:]), names=["x"])
    found = rc.discover(runs)
    assert list(found.to_pandas().index[:2]) == ["x[x*log(abs(x/K))]", "K"]
    assert found.model.parameters["K"] == pytest.approx(50, rel=0.02)


@pytest.mark.slow
def test_a_flux_that_two_equations_share_is_found():
    def field(t, state):
        x, y = state
        uptake = x * y / (1 + x**2 / 4)
        return [3 - 0.3 * x - 4 * uptake, 0.8 * uptake - 0.3 * y]

    ts = np.linspace(0, 25, 60)
    ys = solve(field, np.array([2, 0.1]), ts) * np.random.default_rng(1).normal(1, 0.01, (60, 2))
    found = rc.discover(rc.Series(ts, ys, names=("x", "y")), hidden=0)
    assert np.count_nonzero(found.model.coefficients) == 5
    flux = "[x*y/(1 + (x/K)**2)]"
    truth = {"x[1]": 3, "x[x]": -0.3, f"x{flux}": -4, "y[y]": -0.3, f"y{flux}": 0.8, "K": 2}
    rows = found.to_pandas().loc[list(truth)]
    assert (abs(rows.estimate - list(truth.values())) < 3 * rows.stderr).all()


@pytest.mark.slow
def test_dry_friction():
    ts, model = (
        np.linspace(0, 12, 150),
        rc.Model.from_equations({"x": "v", "v": "-4*x - 0.2*sign(v)"}),
    )
    ys = np.random.default_rng(0).normal(model.simulate([2.0, 0.0], ts), 0.003)
    found = rc.discover(rc.Series(ts, ys, names=("x", "v")))
    rows = found.to_pandas().estimate[:3].to_dict()
    assert found.ok and rows == pytest.approx({"x[v]": 1, "v[x]": -4, "v[sign(v)]": -0.2}, rel=0.03)
