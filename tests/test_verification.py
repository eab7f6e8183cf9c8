import dataclasses

import jax
import numpy as np
import pytest
from reference import LOTKA_VOLTERRA, PELTS, as_in_paper, like_pelts, lorenz, lotka_volterra

import jaxrecon as rc

TRUE = rc.Model.from_equations(
    LOTKA_VOLTERRA, parameters={"a": 0.55, "b": 0.028, "c": 0.84, "d": 0.026}
)
CLEAN = lotka_volterra(PELTS.ts)


def changed(model, **parameters):
    return dataclasses.replace(
        model, parameters=model.parameters | {k: np.asarray(v) for k, v in parameters.items()}
    )


def test_the_papers_normf():
    assert rc.verify(as_in_paper(PELTS).model, PELTS).rms == pytest.approx(8.345461, rel=1e-5)


def test_the_verdict():
    data = like_pelts(CLEAN)
    check = rc.verify(TRUE, data)
    assert check.ok and check.rms < 1e-6
    np.testing.assert_allclose(check.trajectory, CLEAN, rtol=1e-6)
    assert "does not explain" in rc.verify(changed(TRUE, a=0.7), data).status.message
    blown = rc.verify(changed(TRUE, b=-0.1), data)
    assert blown.status.name == "blow_up" and blown.rms == np.inf


def test_noise_is_not_held_against_a_model():
    ts = np.linspace(0, 20, 21)
    noisy = CLEAN + 7 * np.random.default_rng(0).normal(size=CLEAN.shape)
    check = rc.verify(TRUE, like_pelts(noisy, ts), initial_state=[30, 4])
    assert check.ok and check.r2.min() < 0.9


def test_a_late_component_is_not_extrapolated():
    ys = CLEAN.copy()
    ys[:3, 1] = np.nan
    check = rc.verify(TRUE, like_pelts(ys))
    assert check.ok and check.initial_time == 1903 and np.isnan(check.trajectory[:3]).all()


def test_an_unmeasured_component_needs_its_start():
    data = rc.Series(PELTS.ts, CLEAN[:, 1], names=["lynx"])
    with pytest.raises(ValueError, match="'hare' has too few measurements"):
        rc.verify(TRUE, data)
    assert rc.verify(TRUE, data, initial_state={"hare": 30}).rms < 1e-6
    with pytest.raises(ValueError, match="matched by name"):
        rc.verify(TRUE, rc.Series(PELTS.ts, CLEAN))


def test_chaos_is_judged_over_its_horizon():
    ts = np.linspace(0, 20, 401)
    data = rc.Series(
        ts, lorenz(ts) + 0.2 * np.random.default_rng(0).normal(size=(401, 3)), names=["x", "y", "z"]
    )
    model = rc.Model.from_equations(
        {"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8/3*z"}, parameters={"r": 28.0}
    )
    check = rc.verify(model, data)
    assert check.ok and check.r2.min() < 0.5
    assert not rc.verify(changed(model, r=35.0), data).ok


def test_the_gradient_matches_scipy():
    rms = lambda a: (
        rc.verify(dataclasses.replace(TRUE, parameters=TRUE.parameters | {"a": a}), PELTS).rms
    )
    by_scipy = lambda a: np.sqrt(np.mean((lotka_volterra(PELTS.ts, a=a) - PELTS.ys) ** 2))
    expected = (by_scipy(0.5 + 1e-5) - by_scipy(0.5 - 1e-5)) / 2e-5
    assert jax.jit(jax.grad(rms))(0.5) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("sigma, ok", [(7.0, True), (0.1, False)])
def test_a_smooth_miss_within_sigma_is_not_poor(sigma, ok):
    missed = CLEAN + 10 * np.sin(np.linspace(0, 6, len(CLEAN)))[:, None]
    assert rc.verify(TRUE, like_pelts(missed, sigma=sigma), initial_state=[30, 4]).ok == ok
