import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import PELTS, as_in_paper, like_pelts, solve, terms

import jaxrecon as rc

# The paper's protocols.
QUADRATIC = [
    [-3.591668e-02, -4.319190e-03, 4.653563e-01, -1.665442e-02, -9.424325e-05],
    [-9.800874e-01, 6.673957e-03, 7.117392e-02, 1.487619e-02, 1.545017e-03],
]
TS = np.linspace(0, 6, 40)
SIR = solve(
    lambda t, y: [-2 * y[0] * y[1], 2 * y[0] * y[1] - 0.6 * y[1], 0.6 * y[1]], [0.9, 0.1, 0], TS
)


def test_the_papers_coefficients_and_residuals():
    fit = as_in_paper(PELTS)
    np.testing.assert_allclose(fit.model.coefficients, QUADRATIC, rtol=1e-6)
    np.testing.assert_allclose(fit.residual, [3.7658055884421944, 3.666500740586521], rtol=1e-11)
    assert fit.ok and fit.rank.tolist() == [5, 5]


def test_order_does_not_matter():
    order = np.random.default_rng(0).permutation(21)
    shuffled = as_in_paper(like_pelts(PELTS.ys[order], PELTS.ts[order]))
    np.testing.assert_allclose(shuffled.model.coefficients, QUADRATIC, rtol=1e-6)


@pytest.mark.parametrize(
    "resample, error", [("nearest", 0.3), ("cubic", 1e-3), ("smoothing", 1e-3)]
)
def test_each_way_to_resample(resample, error):
    smoother = rc.Chebyshev(order=200, degree=6, resample=resample)
    fit = rc.reconstruct(rc.Series(TS, np.exp(-TS / 2)), rc.Terms("y0"), smoother=smoother)
    assert fit.model.coefficients[0, 0] == pytest.approx(-0.5, rel=error)


def test_uneven_steps_and_constant_data():
    ts = np.array([0, 0.01, 0.5, 0.6, 2, 3])
    rate = lambda ys: rc.reconstruct(rc.Series(ts, ys), rc.Terms("y0")).model.coefficients[0, 0]
    assert rate(np.exp(-ts)) == pytest.approx(-1, rel=0.03)
    assert rate(0 * ts) == 0 and rate(0 * ts + 3.3) == 0


@pytest.mark.slow
def test_padded_runs_give_the_gradients_of_a_loop():
    datasets = [like_pelts(PELTS.ys[:m], PELTS.ts[:m]) for m in (21, 15)]
    job = lambda data: rc.reconstruct(data, rc.Polynomial(1)).model.coefficients[0, 1]
    gradients = jax.jit(jax.vmap(jax.grad(job)))(rc.stack(datasets)).ys
    direction = np.random.default_rng(0).normal(size=(15, 2))
    ahead, behind = (
        job(like_pelts(PELTS.ys[:15] + h * direction, PELTS.ts[:15])) for h in (1e-5, -1e-5)
    )
    assert np.vdot(gradients[1, :15], direction) == pytest.approx(
        float(ahead - behind) / 2e-5, rel=1e-5
    )
    assert not gradients[1, 15:].any()


def test_a_conserved_total_lowers_the_rank():
    fit = as_in_paper(rc.Series(TS, SIR))
    assert fit.rank.tolist() == [6] * 3 and np.isfinite(fit.model.coefficients).all()


def test_knowledge_by_name():
    noisy = SIR + 0.003 * np.random.default_rng(0).normal(size=SIR.shape)
    fit = rc.reconstruct(
        rc.Series(TS, noisy, names=("S", "I", "R")),
        {"S": rc.Terms("S*I", "1"), "I": rc.Terms("I*S", "I", "1")},
        known={"R": "gamma*I"},
        parameters={"gamma": 1.0},
        conserved="S + I + R",
        bounds={"S[1]": (0.001, None)},
    )
    found = terms(fit.model)
    assert found["S: I*S"] == pytest.approx(-2, rel=0.05) and found["R: I"] == pytest.approx(
        0.6, rel=0.05
    )
    assert found["S: 1"] >= 0.001
    assert fit.model(0.0, [0.3, 0.5, 0.9]).sum() == pytest.approx(0, abs=1e-12)


def test_a_remainder_a_fixed_value_and_a_function():
    ys = solve(lambda t, y: [y[1], -4 * y[0] - 0.3 * y[1] * abs(y[1]) + np.cos(t)], [1, 0], TS)
    ansatz = {"v": rc.Terms("cos(t)", {"drag": lambda v: v * abs(v)})}
    fit = rc.reconstruct(
        rc.Series(TS, ys, names=("x", "v")),
        ansatz,
        known={"x": "v", "v": "-4*x + ..."},
        fixed={"v[cos(t)]": 1},
    )
    expected = {"x: v": 1, "v: x": -4, "v: cos(t)": 1, "v: drag(v)": -0.3}
    assert terms(fit.model) == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_a_constant_inside_a_term_and_its_gradient():
    def fitted(rate):
        data = rc.Series(TS, 2 / rate * -jnp.expm1(-rate * TS))
        return rc.reconstruct(data, rc.Terms("exp(-k*t)", parameters={"k": 3.0})).model.parameters[
            "k"
        ]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(fitted))(0.7), [0.7, 1], rtol=1e-3)


def test_what_the_data_cannot_support_is_named():
    def fit(x, y, ansatz=None, **options):
        data = rc.Series.from_components({"x": (x, np.cos(x)), "y": (y, np.sin(y))}, **options)
        return rc.reconstruct(data, ansatz or rc.Terms("log(x)", "u"), smoother=rc.Chebyshev())

    wide, narrow = ({"u": ([0, end], [0, 1])} for end in (99, 3))
    with pytest.raises(ValueError, match="'y' has no span of time in common"):
        fit(TS, TS + 7, inputs=wide)
    with pytest.raises(ValueError, match="Input 'u' does not cover"):
        fit(TS, TS, inputs=narrow)
    with pytest.raises(ValueError, match=r"'log\(x\)' is undefined"):
        fit(TS, TS, inputs=wide)
    with pytest.raises(ValueError, match="Unknown name 'z'"):
        fit(TS, TS, rc.Terms("z"))


def test_under_a_trace_bad_data_give_a_status():
    tables = np.stack([PELTS.ys, PELTS.ys * np.nan, PELTS.ys * [1, np.inf], PELTS.ys * [1, np.nan]])
    fits = jax.jit(jax.vmap(lambda ys: as_in_paper(like_pelts(ys))))(tables)
    assert [fits.status[k].name for k in range(4)] == [
        "ok",
        "too_few_times",
        "infinite_data",
        "not_measured",
    ]
    assert "'lynx'" in fits.status[3].message and np.isnan(fits.model.coefficients[1:]).all()


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"known": {"wolf": "1"}}, "'wolf'"),
        ({"bounds": {"hare[wolf]": (0, 1)}}, "no parameter or coefficient"),
        ({"bounds": {"hare[lynx]": (1, 0)}}, "leave no value"),
        ({"fixed": ["hare[lynx]"]}, "Give the value"),
        ({"constraints": "hare[lynx]*lynx[hare] = 1"}, "must be linear"),
        ({"constraints": "hare[lynx] >= 1"}, "use bounds"),
        ({"conserved": "hare*lynx"}, "must be linear"),
        ({"conserved": "hare + lynx", "known": {"hare": "sin(lynx)"}}, "nothing can cancel"),
        ({"points": 1}, "points"),
        ({"smoother": "spline"}, "smoother"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        rc.reconstruct(PELTS, rc.Polynomial(1), **options)


def test_a_problem_too_large_is_refused_at_once():
    with pytest.raises(ValueError, match="would need about"):
        rc.reconstruct(PELTS, rc.Polynomial(30), points=10_000_000)


def test_chebyshev_honours_sigma_or_refuses_it():
    ts = np.linspace(0, 3, 21)
    ys, sigma = np.exp(-ts) + (ts == ts[7]), np.where(ts == ts[7], 1e3, 0.01)
    fit = lambda ys, sigma, resample: rc.reconstruct(
        rc.Series(ts, ys, sigma=sigma), rc.Terms("y0"), smoother=rc.Chebyshev(resample=resample)
    )
    with pytest.raises(ValueError, match="'y0' has a `sigma` that varies, and Chebyshev"):
        fit(ys, sigma, "linear")
    for good in (fit(ys, sigma, "smoothing"), fit(np.exp(-ts), 0.01, "linear")):
        assert good.ok and good.model.coefficients[0, 0] == pytest.approx(-1, rel=0.02)
