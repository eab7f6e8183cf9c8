import diffrax
import jax
import numpy as np
import pytest
from reference import PELTS, like_pelts, lorenz, lotka_volterra, solve, terms

import jaxrecon as rc

LOTKA_VOLTERRA = {"hare: hare", "hare: hare*lynx", "lynx: lynx", "lynx: hare*lynx"}
NOISE = np.random.default_rng(0).normal(size=(21, 2))
TS = np.linspace(0, 10, 48)


def test_hare_and_lynx_in_any_unit_and_on_every_run():
    found = rc.discover(PELTS)
    assert found.ok and terms(found.model).keys() == LOTKA_VOLTERRA
    scores = [other.score for other in found.candidates[:2]]
    assert len(found.candidates) >= 10 and found.score == scores[0] < scores[1]
    assert np.array_equal(found.support > 6, found.model.coefficients != 0)
    assert scores[1] < scores[0] + 10  # twenty-one years are no very strong evidence
    assert terms(rc.discover(PELTS).model) == terms(found.model)
    rescaled = rc.discover(like_pelts(PELTS.ys * [1e3, 1e-4], 1e5 * (PELTS.ts - 1900)))
    assert terms(rescaled.model).keys() == LOTKA_VOLTERRA


def test_the_winner_is_refined():
    found = rc.discover(like_pelts(lotka_volterra(PELTS.ts) + 0.5 * NOISE))
    true = {
        "hare: hare": 0.55,
        "hare: hare*lynx": -0.028,
        "lynx: lynx": -0.84,
        "lynx: hare*lynx": 0.026,
    }
    assert found.ok and terms(found.model) == pytest.approx(true, rel=0.05)
    np.testing.assert_allclose(found.noise, 0.5, rtol=0.3)


def test_exact_zeros_and_growing_noise_do_not_mislead():
    """Each of two competitors alone, and both together."""
    random, ts = np.random.default_rng(0), np.arange(24.0)
    field = lambda t, y: [
        y[0] * (0.7 - 0.0035 * y[0] - 0.003 * y[1]),
        y[1] * (0.8 - 0.004 * y[1] - 0.002 * y[0]),
    ]
    tables = [
        solve(field, start, ts) * random.lognormal(0, 0.08, (24, 2))
        for start in ([5, 0], [0, 5], [5, 3])
    ]
    found = rc.discover([rc.Series(ts, ys, names=("a", "b")) for ys in tables], rc.Polynomial(2))
    assert found.ok and terms(found.model).keys() == {
        "a: a",
        "a: a**2",
        "a: a*b",
        "b: b",
        "b: b**2",
        "b: a*b",
    }


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("rate", [-1.2, 1.2])
def test_no_term_is_spent_on_the_noise_of_the_largest_values(rate, seed):
    ts = np.linspace(0, 10, 21)
    ys = np.exp(rate * ts + 0.1 * np.random.default_rng(seed).normal(size=21))
    found = rc.discover(rc.Series(ts, ys))
    assert terms(found.model) == pytest.approx({"y0: y0": rate}, rel=0.03)
    assert "noise grows" in str(found)
    shares = found._details.spread_at(ys[:, None], 0)[:, 0] / ys
    assert np.all(abs(np.log2(shares[ys >= np.median(ys)] / 0.1)) < 1)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_cycle_that_no_model_matches_is_not_scored_away(seed):
    wander = np.cumsum(np.random.default_rng(seed).uniform(0.6, 1.4, 21))
    found = rc.discover(like_pelts(lotka_volterra(np.append(0, wander))[1:] * np.exp(0.2 * NOISE)))
    assert found.r2.min() > 0.6


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_system_that_is_sensitive_itself_keeps_its_weakest_term(seed):
    ts = np.linspace(0, 4, 384)
    ys = lorenz(ts) + 1.5 * np.random.default_rng(seed).normal(size=(384, 3))
    found = rc.discover(rc.Series(ts, ys, names=tuple("xyz")), rc.Polynomial(2))
    true = {"x: x", "x: y", "y: x", "y: y", "y: x*z", "z: z", "z: x*y"}
    assert found.ok and terms(found.model).keys() == true


def test_noise_and_constants_give_no_dynamics():
    noise, constant = (rc.discover(like_pelts(ys)) for ys in (5 + NOISE, 0 * NOISE + [0, 3]))
    assert terms(noise.model) == terms(constant.model) == {}
    assert noise.status.name == "no_dynamics" and constant.ok


def test_a_budget_returns_the_best_so_far():
    found = rc.discover(like_pelts(lotka_volterra(PELTS.ts) + 0.5 * NOISE), time_budget=1e-6)
    assert found.timed_out and found.r2.min() > 0.9 and "time budget" in str(found)


def test_many_datasets_and_one_that_fails():
    tables = np.stack([PELTS.ys, PELTS.ys * [1, np.nan]])
    good, bad = rc.map_datasets(lambda ys: rc.discover(like_pelts(ys)), tables)
    assert good.ok and not bad.ok and "'lynx'" in str(bad.status)


@pytest.mark.parametrize("spoilt", [np.nan, np.inf])
def test_no_failure_stops_the_other_datasets(spoilt):
    def job(data):
        if not isinstance(data.ys, np.ndarray):
            return rc.discover(data)
        return {2: "fine"}[int(data.ys[0, 0])]

    tables = np.stack([np.full((21, 2), value) for value in (spoilt, 1, 2)])
    bad_data, bad_code, good = rc.map_datasets(job, jax.vmap(like_pelts)(tables))
    assert (bad_data.ok, bad_code.ok, good) == (False, False, "fine")
    assert isinstance(bad_data.error, ValueError) and bad_code.status.name == "error"
    assert "KeyError" in bad_code.status.message


@pytest.mark.slow
def test_an_ansatz_that_lacks_a_term_is_not_ok():
    ys = solve(lambda t, y: [y[1], 2 * (1 - y[0] ** 2) * y[1] - y[0]], [1, 2], TS)
    found = rc.discover(rc.Series(TS, ys), rc.Polynomial(1))
    assert found.status.name == "poor_fit" and "other or more terms" in found.status.message


@pytest.mark.slow
def test_exact_sir_data_with_and_without_the_law():
    ys = solve(
        lambda t, y: [-2 * y[0] * y[1], 2 * y[0] * y[1] - 0.6 * y[1], 0.6 * y[1]],
        [0.99, 0.01, 0],
        TS,
    )
    data = rc.Series(TS, ys, names=("S", "I", "R"))
    for conserved in ((), "S + I + R"):
        found = rc.discover(data, rc.Polynomial(2), conserved=conserved)
        assert found.ok and found.conserved == ("S + I + R",)
        assert terms(found.model) == pytest.approx(
            {"S: I*S": -2, "I: I*S": 2, "I: I": -0.6, "R: I": 0.6}, rel=1e-5
        )


def test_runs_inputs_gaps_a_known_part_a_sign_and_an_inner_parameter():
    random, runs = np.random.default_rng(1), []
    for start, feed in ((8.0, 0.3), (0.2, 1.3)):
        inputs = {"u": ([0, 5], [feed, 0], "hold")}
        field = lambda t, y: [feed * (t < 5) - 1.5 * y[0] / (2 + y[0]), y[0] - 0.4 * y[1]]  # noqa: B023
        ys = solve(field, [start, 1], TS, max_step=0.1) + 0.01 * random.normal(size=(48, 2))
        ys[random.random(ys.shape) < 0.2] = np.nan
        runs.append(rc.Series(TS, ys, names=("s", "p"), inputs=inputs))
    ansatz = rc.Polynomial(1) + rc.Terms.michaelis_menten("s", "p", K=0.5)
    found = rc.discover(runs, ansatz, known={"p": "s + ..."}, bounds={"p[p]": (None, 0)})
    chosen = {
        name: value
        for name, value in zip(found.unknowns, found.model.coefficients.ravel())
        if value
    }
    assert found.ok and chosen == pytest.approx(
        {"s[u]": 1, "s[s/(K_s + s)]": -1.5, "p[p]": -0.4}, rel=0.03
    )
    assert found.model.parameters["K_s"] == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("noise", ["equal", "relative"])
def test_a_named_noise_model_gives_the_fit_of_refine(noise):
    found = rc.discover(like_pelts(lotka_volterra(PELTS.ts) * np.exp(0.03 * NOISE)), noise=noise)
    best = rc.refine(found.model, found.data, noise=noise)
    assert found.ok and terms(found.model).keys() == LOTKA_VOLTERRA
    assert np.all(abs(found.model.coefficients - best.model.coefficients) <= best.stderr[0] / 5)
    np.testing.assert_allclose(found.noise, best.noise, rtol=0.05)
    assert (found.noise[0] == found.noise[1]) == (noise == "equal")


def test_a_fixed_value_a_constraint_and_a_solver():
    """Exchange with a fast rate, which the explicit solver has too few steps for."""
    ts, random = np.append(0, np.geomspace(1e-5, 4, 47)), np.random.default_rng(0)
    ys = solve(lambda t, y: [-2e4 * y[0], 2e4 * y[0] - 0.8 * y[1] + 0.25], [3, 1], ts)
    data = rc.Series(ts, ys + 0.01 * random.normal(size=ys.shape), names=("a", "b"))
    options = {"fixed": {"b[1]": 0.25}, "constraints": "a[a] = -b[a]"}
    found = rc.discover(data, rc.Polynomial(1), solver=diffrax.Kvaerno3(), **options)
    chosen = terms(found.model)
    assert found.ok and chosen["b: 1"] == 0.25
    assert chosen["a: a"] == pytest.approx(-chosen["b: a"], rel=1e-9)
    assert chosen == pytest.approx(
        {"a: a": -2e4, "b: a": 2e4, "b: b": -0.8, "b: 1": 0.25}, rel=0.02
    )


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"noise": "white"}, "noise must"),
        ({"solver": "rk4"}, "solver must"),
        ({"time_budget": 0}, "time_budget"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        rc.discover(PELTS, **options)


@pytest.mark.slow
def test_a_python_term_a_switch_and_a_parameter_that_a_constraint_ties():
    field = lambda t, y: [y[1], -2 * y[0] - 0.5 * y[1] * abs(y[1]) + (t > TS[20])]
    ys = np.random.default_rng(0).normal(solve(field, [2, 0], TS, max_step=0.01), 0.01)
    ansatz = rc.Polynomial(1) + rc.Terms({"drag": lambda v: v * abs(v)}, f"step(t - {TS[20]})")
    known = {"known": {"x": "g*v", "v": "-k*x + ..."}, "parameters": {"k": 1.0, "g": 3.0}}
    found = rc.discover(rc.Series(TS, ys, names=("x", "v")), ansatz, constraints="k = 2*g", **known)
    assert found.ok and found.model.parameters == pytest.approx({"k": 2, "g": 1}, rel=0.01)
    coefficients = found.model.coefficients
    assert coefficients[coefficients != 0].tolist() == pytest.approx([-0.5, 1], rel=0.05)
