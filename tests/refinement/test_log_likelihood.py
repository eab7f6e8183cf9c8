"""`log_likelihood` beside closed forms."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrecon as rc

TS = np.linspace(0, 6, 8)
CURVE = 40 * np.exp(-0.5 * TS)
YS = np.round(CURVE * np.random.default_rng(0).lognormal(0, 0.2, 8))
DATA = rc.Series(TS, YS, names=["x"])
DECAY = rc.Model.from_equations(
    {"x": "-k*x"}, parameters={"k": 0.5, "x0": 40.0}, initial_state={"x": "x0"}
)


@pytest.mark.parametrize(
    "noise, levels, exact",
    [
        ("component", 2.0, stats.norm.logpdf(YS, CURVE, 2)),
        ("relative", [0.2], stats.norm.logpdf(YS, CURVE, 0.2 * CURVE)),
        ("combined", {"x": (1, 0.1)}, stats.norm.logpdf(YS, CURVE, np.hypot(1, 0.1 * CURVE))),
        ("lognormal", 0.2, stats.lognorm.logpdf(YS, 0.2, scale=CURVE)),
        ("robust", 1.5, stats.t.logpdf(YS, 4, CURVE, 1.5)),
        ("poisson", None, stats.poisson.logpmf(YS, CURVE)),
        ("negative_binomial", 0.25, stats.nbinom.logpmf(YS, 16, 16 / (16 + CURVE))),
    ],
)
def test_each_noise_model(noise, levels, exact):
    found = rc.log_likelihood(DECAY, DATA, noise=noise, levels=levels)
    assert float(found) == pytest.approx(exact.sum(), abs=1e-4)


def test_sigma_censored_values_and_a_level_for_each_run():
    sigma, sides = 1 + TS / 3, np.append(np.zeros(7), -1)
    data = rc.Series(TS, YS, names=["x"], sigma=sigma, censored=sides)
    exact = np.where(sides, *(f(YS, CURVE, sigma) for f in (stats.norm.logcdf, stats.norm.logpdf)))
    assert float(rc.log_likelihood(DECAY, data)) == pytest.approx(exact.sum(), abs=1e-4)
    found = rc.log_likelihood(DECAY, [DATA] * 2, noise="per_run", levels={"x": [1.0, 3.0]})
    assert float(found) == pytest.approx(stats.norm.logpdf(YS, CURVE, [[1], [3]]).sum(), abs=1e-4)


def test_a_steady_state():
    model = rc.Model.from_equations({"x": "a - k*x"}, parameters={"a": 6.0, "k": 0.5})
    found = rc.log_likelihood(model, DATA, initial_state="steady", levels=9.0)
    assert float(found) == pytest.approx(stats.norm.logpdf(YS, 12, 9).sum(), abs=1e-4)


@pytest.mark.slow
def test_derivatives_of_every_mode_by_all_that_can_vary():
    """The observable is undefined at the first time, where nothing was measured."""
    model = rc.Model.from_equations(
        {"x": "-k*x"},
        parameters={"k": 0.5, "V": rc.Parameter(1.0, log=True, per_run=True)},
        observables={"y": "log(x/V)"},
        initial_state={"x": 0},
    )
    ys = np.log(YS[1:])

    def own(p):
        runs = [rc.Series(TS[1:], ys + p[5], names=["y"], doses={"x": ([0], p[3])})] * 2
        given = {"k": p[0], "V": p[1:3]}
        return rc.log_likelihood(model, runs, parameters=given, levels=p[4], solver=diffrax.Tsit5())

    def exact(p):
        means = jnp.log(p[3] / p[1:3])[:, None] - p[0] * TS[None, 1:]
        return jax.scipy.stats.norm.logpdf((ys + p[5])[None], means, p[4]).sum()

    point = np.array([0.45, 1.0, 1.2, 42.0, 0.3, 0.1])
    for change in (jax.grad, jax.jacfwd, lambda f: jax.grad(lambda p: jax.grad(f)(p)[0])):
        np.testing.assert_allclose(
            jax.jit(change(own))(point), change(exact)(point), rtol=1e-4, atol=1e-6
        )


@pytest.mark.slow
def test_what_cannot_be_has_minus_infinity_and_no_gradient():
    model = rc.Model.from_equations({"x": "k*x**2 - c"}, parameters={"k": 0.0, "c": 0.0})

    def own(p):
        given = {"parameters": {"k": p[0], "c": p[1]}, "initial_state": p[2:3], "levels": p[3]}
        return rc.log_likelihood(model, DATA, noise="lognormal", **given)

    blow_up, negative, no_noise, fine = [1, 0, 40, 1], [0, 20, 40, 1], [0, 0, 40, -1], [0, 0, 9, 1]
    points = np.array([blow_up, negative, no_noise, fine], float)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(own)))(points)
    assert np.all(values[:3] == -np.inf) and not slopes[:3].any()
    assert float(slopes[3, 2]) == pytest.approx(np.sum(np.log(YS / 9)) / 9)


@pytest.mark.slow
def test_as_the_loss_of_a_module_with_a_correction():
    """With y' = (w − k) y, the derivative by the weight w is minus that by k."""
    layer = eqx.nn.Linear(1, 1, use_bias=False, key=jax.random.key(0))
    model = DECAY.with_correction(eqx.tree_at(lambda x: x.weight, layer, jnp.full((1, 1), 0.1)))
    slopes = eqx.filter_grad(lambda own: rc.log_likelihood(own, DATA, levels=2.0))(model)
    curve = 40 * np.exp(-0.4 * TS)
    exact = np.sum((YS - curve) * TS * curve) / 4
    np.testing.assert_allclose(
        [slopes.correction.weight[0, 0], -slopes.parameters["k"]], exact, 1e-4
    )


@pytest.mark.slow
def test_process_noise_gives_the_likelihood_of_an_ornstein_uhlenbeck_process():
    def exact(p):
        early, apart = np.minimum.outer(TS, TS), abs(np.subtract.outer(TS, TS))
        shared = p[1] ** 2 / (2 * p[0]) * jnp.exp(-p[0] * apart) * -jnp.expm1(-2 * p[0] * early)
        covariance = shared + p[2] ** 2 * np.eye(len(TS))
        return jax.scipy.stats.multivariate_normal.logpdf(YS, 40 * jnp.exp(-p[0] * TS), covariance)

    def own(p):
        sizes = {"process_noise": {"x": p[1]}, "levels": p[2]}
        return rc.log_likelihood(DECAY, DATA, parameters={"k": p[0]}, **sizes)

    point = np.array([0.45, 2.0, 1.5])
    found, wanted = (jnp.append(*jax.jit(jax.value_and_grad(f))(point)) for f in (own, exact))
    np.testing.assert_allclose(found, wanted, rtol=1e-3)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({}, "Give the level of the noise in 'x'"),
        ({"levels": [1, 2]}, "one for each of"),
        ({"levels": {"y": 1}}, "levels names 'y'"),
        ({"levels": 0}, "must be positive"),
        ({"levels": 1, "noise": "combined"}, "must be 2 numbers"),
        ({"levels": 1, "parameters": {"q": 1}}, "no parameter 'q'"),
        ({"levels": 1, "process_noise": {"y": 1}}, "process_noise names 'y'"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        rc.log_likelihood(DECAY, DATA, **options)
