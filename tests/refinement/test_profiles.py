"""Profile likelihood and restarts."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrecon as rc

TS, SIGMA = np.linspace(0, 1.5, 8), 0.2
NOISE = SIGMA * np.random.default_rng(9).standard_normal(8)


def shape(k):
    return 1 - np.exp(-k * TS)


def rise_to(ys, **options):
    parameters = {"k": rc.Parameter(2.0, log=True), "top": 3.0}
    model = rc.Model.from_equations(
        {"x": "k*(top - x)"}, parameters=parameters, initial_state={"x": 0}
    )
    return rc.refine(model, rc.Series(TS, ys, names="x", sigma=SIGMA), **options)


def chi2(k, ys):
    return np.sum((shape(k) * (shape(k) @ ys) / (shape(k) @ shape(k)) - ys) ** 2) / SIGMA**2


def exact_ends(ys, level=0.95):
    best = optimize.minimize_scalar(chi2, (0.5, 2), args=(ys,), tol=1e-12)
    excess = lambda k: chi2(k, ys) - best.fun - stats.chi2.ppf(level, 1)
    return [optimize.brentq(excess, *span, xtol=1e-13) for span in ((1e-3, best.x), (best.x, 20))]


def test_ends_and_curve_are_those_of_the_likelihood():
    ys = 5 * shape(1) + NOISE
    fit = rise_to(ys)
    ends = [end.parameters["k"] for end in fit.intervals(0.9, method="profile")]
    assert ends == pytest.approx(exact_ends(ys, 0.9), rel=1e-4)
    found = fit.profile("k")
    expected = np.array([chi2(k, ys) for k in found.values])
    np.testing.assert_allclose(found.rise, expected - expected.min(), atol=1e-3)
    assert [found.lower, found.upper] == pytest.approx(exact_ends(ys), rel=1e-4)
    assert [panel.get_xlabel() for panel in fit.plot("profile").axes] == ["k", "top"]
    assert fit.log_likelihood == pytest.approx(stats.norm.logpdf(ys, fit.fitted[:, 0], SIGMA).sum())
    with pytest.raises(ValueError, match="'x.0.' was not fitted"):
        fit.profile("x(0)")
    with pytest.raises(ValueError, match="restarts"):
        fit.plot("waterfall")


@pytest.mark.parametrize(
    "rate, name, side, end", [(0.3, "top", 1, np.inf), (0.3, "k", 0, 0), (15, "k", 1, np.inf)]
)
def test_an_end_that_is_never_reached(rate, name, side, end):
    ends = rise_to(5 * shape(rate) + NOISE).intervals(method="profile")
    assert ends[side].parameters[name] == end and 0 < ends[1 - side].parameters[name] < np.inf


@pytest.mark.slow
def test_estimated_noise_bounds_and_derivatives_on_a_linear_model():
    model = rc.Model.from_equations(
        {"x": "v"}, parameters={"v": rc.Parameter(1.0, bounds=(None, 2.3))}
    )
    ys, design = 1 + 2 * TS + NOISE, np.column_stack([TS, np.ones(8)])

    def exact(ys):
        (slope, _), (squares,), *_ = np.linalg.lstsq(design, ys)
        return slope - stats.t.ppf(0.975, 6) * np.sqrt(
            squares / 6 * np.linalg.inv(design.T @ design)[0, 0]
        )

    def ends(ys):
        found = rc.refine(model, rc.Series(TS, ys, names="x")).profile("v")
        return found.lower, found.upper

    (lower, upper), slopes = jax.jit(jax.value_and_grad(ends, has_aux=True))(ys)
    assert lower == pytest.approx(exact(ys), rel=1e-4) and upper == pytest.approx(2.3)
    np.testing.assert_allclose(slopes, optimize.approx_fprime(ys, exact, 1e-7), atol=5e-3)


@pytest.mark.slow
def test_restarts_name_mirrored_and_worse_optima():
    ts = np.linspace(0, 12, 60)
    ys = np.sin(3.3 * ts) / 3.3 + 0.01 * np.random.default_rng(0).standard_normal(60)
    parameters = {"w": rc.Parameter(0.6, bounds=(-5, 5))}
    model = rc.Model.from_equations(
        {"x": "cos(w*t)"}, parameters=parameters, initial_state={"x": 0}
    )
    fit, again = (rc.refine(model, rc.Series(ts, ys, names="x"), restarts=40) for _ in range(2))
    first, second, third, *_ = fit.optima
    assert fit.ok and fit.optima == again.optima
    assert sorted([first.values["w"], second.values["w"]]) == pytest.approx([-3.3, 3.3], abs=0.01)
    assert first.log_likelihood == pytest.approx(float(fit.log_likelihood), abs=1e-3)
    assert third.log_likelihood < first.log_likelihood - 50
    assert f"Of 41 starts, {first.starts} reached the best optimum" in str(fit)
    assert sum(len(line.get_xdata()) for line in fit.plot("waterfall").axes[0].lines) == 41


@pytest.mark.parametrize("idle", [8, 40])
@pytest.mark.slow
def test_limits_that_tell_nothing_leave_the_interval(idle):
    ts, ys = np.arange(8.0), np.array([10.5, 5.6, 3.9, 2.1, 1.4, 0.85, 0.47, 0.31])
    line = stats.linregress(ts, np.log(ys))
    half = stats.t.ppf(0.975, 6) * line.stderr
    late = np.where(np.arange(40) < idle, 0.1, np.nan)
    sides = np.append(0 * ys, -1.0 * np.isfinite(late))
    data = rc.Series([*ts, *np.linspace(20, 24, 40)], [*ys, *late], names="x", censored=sides)
    decay = rc.Model.from_equations({"x": "-k*x"}, parameters={"k": 1.0})
    found = rc.refine(decay, data, noise="lognormal").profile("k")
    expected = -line.slope - half, -line.slope + half
    np.testing.assert_allclose([found.lower, found.upper], expected, atol=half / 100)
