"""`map_datasets` of `refine` makes its first attempt in lanes, and gives what single calls give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from reference import GUESS, LOTKA_VOLTERRA, PELTS, like_pelts, solve

import jaxrecon as rc
from jaxrecon._compile.tracing import any_in_batch, in_lockstep

COUNT = 3


def noisy(ys, seed, size=0.04):
    return ys * np.random.default_rng(seed).lognormal(0, size, np.shape(ys))


def predation():
    """Coefficients, free initial states, and a level for each column."""
    model = rc.reconstruct(PELTS, rc.Terms("hare", "lynx", "hare*lynx")).model
    return model, lambda k: like_pelts(noisy(PELTS.ys, k)), {}


def doses():
    """Logarithms, a prior, an observable, a parameter for each run, and censored values."""
    ka, volume = rc.Parameter(1.0, log=True, prior=(1.2, 0.5)), rc.Parameter(25.0, per_run=True)
    model = rc.Model.from_equations(
        {"gut": "-ka*gut", "body": "ka*gut - ke*body"},
        parameters={"ka": ka, "ke": rc.Parameter(0.15, bounds=(0, 1)), "V": volume},
        observables={"conc": "body/V"},
        initial_state={"gut": 0, "body": 0},
    )
    ts, since = np.arange(1.0, 25, 2), np.maximum(np.arange(1.0, 25, 2)[:, None] - [0, 12], 0)
    body = 100 * 1.5 / 1.3 * (np.exp(-0.2 * since) - np.exp(-1.5 * since)).sum(1)

    def run(seed, volume):
        ys = noisy(body / volume, seed)[:, None]
        given = {"doses": {"gut": ([0, 12], [100, 100])}, "censored": -1 * (ys < 0.5)}
        return rc.Series(ts, np.maximum(ys, 0.5), names=["conc"], **given)

    return model, lambda k: [run(k, 30), run(k + 9, 22)], {"noise": "lognormal"}


def epidemic():
    """An integral, an initial state by formula, and relative noise."""
    model = rc.Model.from_equations(
        {"S": "-b*S*I", "I": "b*S*I - g*I"},
        parameters={"b": 1.45, "g": 0.55, "i": 0.012},
        observables={"cases": "integral(b*S*I)"},
        initial_state={"S": "1 - i", "I": "i"},
    )
    field = lambda t, y: [-1.5 * y[0] * y[1], 1.5 * y[0] * y[1] - 0.5 * y[1]]
    ts = np.arange(13.0)
    cases = np.append(np.nan, -np.diff(solve(field, [0.99, 0.01], ts)[:, 0]))
    return model, lambda k: rc.Series(ts, noisy(cases, k), names=["cases"]), {"noise": "relative"}


def stacked(datasets):
    return jax.tree.map(lambda *xs: np.stack(xs), *datasets)


def values(fit):
    return fit.model.coefficients, fit.model.parameters, fit.initial_state


def others(fit):
    return fit.stderr, fit.noise, fit.log_likelihood, fit.trajectory


@pytest.mark.parametrize(
    "case",
    [
        predation,
        pytest.param(doses, marks=pytest.mark.slow),
        pytest.param(epidemic, marks=pytest.mark.slow),
    ],
)
def test_a_batch_takes_the_same_steps_to_the_same_fit_and_errors(case):
    model, data, options = case()
    datasets, fit = list(map(data, range(COUNT))), lambda x: rc.refine(model, x, **options)
    expected = list(map(fit, datasets))
    found = rc.map_datasets(fit, stacked(datasets))
    assert found.ok.all() and all(x.ok for x in expected)
    np.testing.assert_array_equal(found.steps, [x.steps for x in expected])
    close = lambda a, b: np.testing.assert_allclose(a, b, rtol=2e-4, atol=1e-9)
    jax.tree.map(close, others(found), stacked(map(others, expected)))
    # Each stops within 1e-4 standard errors of the optimum.
    near = lambda a, b, error: np.testing.assert_array_less(abs(a - b), 3e-4 * error + 1e-12)
    jax.tree.map(near, values(found), stacked(map(values, expected)), tuple(found.stderr[:3]))


@pytest.mark.slow
def test_later_attempts_run_apart_and_gradients_are_the_same():
    model, random = (
        rc.Model.from_equations(LOTKA_VOLTERRA, parameters=GUESS),
        np.random.default_rng(0),
    )
    tables = [noisy(PELTS.ys, k) for k in range(36)]
    tables[1], tables[2] = 1e3 * PELTS.ys, random.uniform(1, 80, (21, 2))
    tables[34], tables[35] = np.full((21, 2), np.nan), PELTS.ys[:, ::-1]

    def rate(ys):
        fit = rc.refine(model, like_pelts(ys))
        return fit.model.parameters["a"], fit.status

    (rates, status), slopes = rc.map_datasets(
        jax.value_and_grad(rate, has_aux=True), np.array(tables)
    )
    assert status.name[34] == "too_few_times"
    for k in (0, 1, 33, 35):
        expected, own = rate(tables[k])
        assert status.name[k] == own.name
        np.testing.assert_allclose(rates[k], expected, rtol=1e-4)
    step = 1e-2 * random.normal(size=(21, 2))
    change = (rate(tables[33] + step)[0] - rate(tables[33] - step)[0]) / 2
    np.testing.assert_allclose(np.sum(slopes[33] * step), change, rtol=1e-2)


def test_lanes_compute_what_a_loop_over_the_datasets_does():
    weights = np.arange(6.0).reshape(3, 2)

    def job(x):
        going, halve = lambda s: s[0].sum() > 1, lambda s: (s[0] / 2, s[1] + 1)
        shared, count = in_lockstep(lambda: lax.while_loop(going, halve, (x @ x.T, 0)))
        each = in_lockstep(lambda: jax.vmap(lambda row: lax.while_loop(going, halve, (row, 0)))(x))
        own = lax.while_loop(going, halve, (x, 0))[1]
        branch = lax.cond(x[0, 0] > 2, lambda: jnp.cbrt(x), lambda: -x)
        rare = lax.cond(any_in_batch(x.max() > 3.99), lambda: jnp.minimum(x, 3.99), lambda: x)
        total, rows = lax.scan(lambda c, row: (c + row, c * row), jnp.zeros(3), x, reverse=True)
        long = jnp.tile(x, (1, 7))
        picked = x[:, count % 3], lax.dynamic_slice(x, (0, own), (2, 2)), jnp.sort(x[0])
        shaped = jnp.pad(x.T, 1)[::2], x.reshape(3, 2, order="F"), x.at[1].set(total).argmax(0)
        return (
            shared,
            each,
            count,
            own,
            branch,
            rare,
            rows,
            long @ long.T,
            x @ weights,
            picked,
            shaped,
        )

    batch, one = np.random.default_rng(0).uniform(0, 4, (70, 2, 3)), jax.jit(job)
    jax.tree.map(np.testing.assert_allclose, rc.map_datasets(job, batch), stacked(map(one, batch)))


def test_a_product_in_lanes_has_every_term_however_its_passes_divide_them():
    lengths = 1, 2, 8, 9, 10, 16, 17, 18, 25, 33
    job = lambda x: in_lockstep(lambda: [x[:2, :n] @ x[2:, :n].T for n in lengths])
    batch = np.random.default_rng(0).integers(1, 10, (5, 5, max(lengths))).astype(float)
    for n, found in zip(lengths, rc.map_datasets(job, batch), strict=True):
        np.testing.assert_array_equal(found, batch[:, :2, :n] @ batch[:, 2:, :n].mT)


@pytest.mark.parametrize("run", [in_lockstep, lambda compute: compute()], ids=["lanes", "vmap"])
def test_float32_with_constants_that_were_used_in_float64(run):
    weights = np.linspace(0, 1, 3)
    job = lambda x: run(lambda: jax.jit(jnp.multiply)(x, weights))
    for is_double, dtype in ((True, np.float64), (False, np.float32)):
        with jax.enable_x64(is_double):
            found = rc.map_datasets(job, np.ones((5, 3)))
        np.testing.assert_array_equal(found, np.tile(weights, (5, 1)).astype(dtype), strict=True)


def test_barriers_may_stand_in_any_loop_beside_lanes():
    """jax 0.10 is made to keep them, and its kernels for small loops would then end the process."""

    def doubled(x):
        both = lambda _, y: sum(lax.optimization_barrier((y, y)))
        step = lambda state: (state[0] - 1, both(0, state[1]))
        apart = lax.while_loop(lambda state: state[0] > 0, step, (x, x))[1]
        shared = lax.fori_loop(0, 3, both, 1.0)
        slope = jax.grad(jax.checkpoint(lambda y: y**2))(x)
        return in_lockstep(lambda: lax.fori_loop(0, 4, both, x)), apart, shared, slope

    xs = np.arange(1.0, 6)
    expected = 16 * xs, xs * 2**xs, 8 + 0 * xs, 2 * xs
    np.testing.assert_array_equal(rc.map_datasets(doubled, xs), expected)
