"""`discover` with an ansatz, as a JAX program."""

import jax
import numpy as np
import pytest
from reference import PELTS, solve, terms

import jaxrecon as rc

TS, QUADRATIC = np.linspace(0, 12, 48), rc.Polynomial(2)
LAWS = {
    ("x: x", "x: x*y", "y: y", "y: x*y"): lambda t, y: [
        y[0] * (1 - y[1] / 2),
        y[1] * (y[0] / 3 - 1),
    ],
    ("x: y", "y: x", "y: y"): lambda t, y: [y[1], -2 * y[0] - 0.3 * y[1]],
    ("x: x", "y: x", "y: y**2"): lambda t, y: [-0.5 * y[0], 0.5 * y[0] - 0.2 * y[1] ** 2],
}


def noisy(tables, seed=0):
    tables = np.asarray(tables)
    return tables + np.random.default_rng(seed).normal(0, 0.02, tables.shape)


def two_runs(tables, **options):
    return rc.discover([rc.Series(TS, ys, names=["x", "y"]) for ys in tables], QUADRATIC, **options)


def assert_as_outside_a_trace(found, eager):
    assert found.ok and eager.ok
    for own, other, share in ((found.model, eager.model, 1e-3), (found.stderr, eager.stderr, 0.02)):
        np.testing.assert_allclose(own.coefficients, other.coefficients, rtol=share)
        for name, value in other.parameters.items():
            np.testing.assert_allclose(own.parameters[name], value, rtol=share)


@pytest.fixture(scope="module")
def tables():
    """Three laws, the first again with gaps and exactly, and then noise, a walk and nothing."""
    clean = np.array([[solve(law, y0, TS) for y0 in ([5, 1], [2, 3])] for law in LAWS.values()])
    random, measured = np.random.default_rng(1), noisy(clean)
    gappy = np.where(random.random(clean[0].shape) < 0.3, np.nan, measured[0])
    noise = random.normal(size=gappy.shape)
    return np.array([*measured, gappy, clean[0], noise, noise.cumsum(1), np.nan * noise])


@pytest.fixture(scope="module")
def batch(tables):
    return rc.map_datasets(two_runs, tables)


@pytest.mark.slow
def test_each_dataset_gets_its_own_law_and_a_bad_one_a_status(batch):
    assert batch.status.name.tolist() == ["ok"] * 5 + ["no_dynamics", "no_law", "too_few_times"]
    truths = list(map(set, LAWS))
    assert [terms(x.model).keys() for x in batch[batch.ok]] == truths + truths[:1] * 2
    assert terms(batch[4].model)["y: x*y"] == pytest.approx(1 / 3, rel=1e-5)
    assert "3  x': x, x*y; y': y, x*y" in str(batch) and "5 of 8: Success" in str(batch)
    assert batch.to_pandas().loc[1, "terms"] == "x': y; y': y, x" and "x' = " in str(batch[1])


@pytest.mark.slow
def test_white_noise_has_no_dynamics_whether_or_not_a_law_can_be_fitted(tables):
    noise = np.random.default_rng(3).normal(size=tables.shape)
    assert set(rc.map_datasets(two_runs, noise).status.name) == {"no_dynamics"}


@pytest.mark.slow
def test_it_agrees_with_a_call_outside_a_trace(batch, tables):
    for found, own in zip(batch, tables[:4]):
        assert_as_outside_a_trace(found, two_runs(own, noise="component"))
        is_present = found.model.coefficients != 0
        assert np.array_equal(found.probability > 0.99, is_present)
        assert np.array_equal(found.support > 10, is_present)
    again = rc.refine(found.model, found.data, **found.options)
    np.testing.assert_allclose(again.model.coefficients, found.model.coefficients, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["candidates", "rivals", "corrections", "conserved"])
def test_what_a_trace_does_not_keep_is_refused_by_name(batch, name):
    with pytest.raises(TypeError, match=f"has no {name}"):
        getattr(batch[0], name)


@pytest.mark.slow
def test_knowledge_inputs_and_robust_noise():
    """A pump moves liquid between two vessels, and it runs back. The term in `K` is not needed."""
    pump = 1 + np.sin(1.3 * TS)
    flow = lambda t, y: 0.8 * np.interp(t, TS, pump) * y[0] - 0.3 * y[1] ** 2
    ys = noisy(solve(lambda t, y: [-flow(t, y), flow(t, y)], [4, 0], TS, max_step=0.05))
    ys[[9, 30], [0, 1]] += 3

    def find(ys):
        return rc.discover(
            rc.Series(TS, ys, names=["x", "y"], inputs={"u": (TS, pump)}),
            rc.Terms("x", "y", "x*y", "y**2", "u*y", "y/(K + y)"),
            known={"x": "-k*u*x + ...", "y": "k*u*x + ..."},
            parameters={"k": 0.3, "K": 2.0},
            conserved="x + y",
            bounds={"x[y]": (0, None)},
            noise="robust",
        )

    found = jax.jit(find)(ys)
    truth = {"x: u*x": -0.8, "x: y**2": 0.3, "y: u*x": 0.8, "y: y**2": -0.3}
    assert terms(found.model) == pytest.approx(truth, rel=0.03)
    assert found.model.parameters["K"] == 2 and found.stderr.parameters["K"] == 0
    assert_as_outside_a_trace(found, find(ys))


@pytest.mark.slow
def test_the_gradient_by_the_data_and_by_a_held_value_under_vmap():
    ys = noisy(solve(lambda t, y: y * (0.9 - 0.3 * y), [0.2], TS))

    def crowding(ys, rate):
        found = rc.discover(rc.Series(TS, ys, names=["x"]), QUADRATIC, fixed={"x[x]": rate})
        return found.model.coefficients[0, 2]

    step = 1e-3 * np.random.default_rng(2).normal(size=ys.shape)
    tables, rates = (
        np.array([ys, ys + step, ys - step, ys, ys]),
        0.9 + 1e-3 * np.array([0, 0, 0, 1, -1]),
    )
    values, (by_data, by_rate) = jax.jit(jax.vmap(jax.value_and_grad(crowding, (0, 1))))(
        tables, rates
    )
    assert float(values[0]) == pytest.approx(-0.3, rel=0.01)
    np.testing.assert_allclose(np.vdot(by_data[0], step), (values[1] - values[2]) / 2, rtol=0.01)
    np.testing.assert_allclose(by_rate[0], (values[3] - values[4]) / 2e-3, rtol=0.01)


@pytest.mark.slow
def test_it_lowers_for_cuda_precisely_and_without_the_host():
    traced = jax.jit(jax.vmap(two_runs)).trace(np.ones((3, 2, len(TS), 2)))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not [word for word in ("callback", "lapack_") if word in text]
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({}, "without an ansatz"),
        ({"ansatz": rc.Reactions()}, "with Reactions"),
        ({"ansatz": QUADRATIC, "hidden": 1}, "with hidden components"),
        ({"ansatz": QUADRATIC, "process_noise": True}, "with process_noise"),
        ({"ansatz": QUADRATIC, "time_budget": 5}, "with a time_budget"),
    ],
)
def test_what_cannot_be_traced_is_refused_by_name(options, cause):
    with pytest.raises(TypeError, match=f"cannot run under jit, vmap or grad {cause}"):
        jax.jit(lambda data: rc.discover(data, **options))(PELTS)
