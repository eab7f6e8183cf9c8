"""A Python function sees the present value of what it closes over, whatever was compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrecon as rc

TS = np.linspace(0, 5, 21)
DECAY = rc.Series(TS, np.exp(-TS), names=["x"])


def test_a_term_in_reconstruct_and_refine():
    gain = np.ones(3)
    ansatz = rc.Terms({"f": lambda x: jnp.mean(gain) * x})
    start = rc.reconstruct(DECAY, ansatz).model
    for gain[:] in (1.0, 2.0):
        for fit in (rc.reconstruct(DECAY, ansatz), rc.refine(start, DECAY)):
            assert fit.model.coefficients[0, 0] == pytest.approx(-1 / gain[0], rel=0.01)


def test_a_correction_in_simulate_verify_and_a_batch(compilations):
    settings = {"rate": 1.0}
    correction = lambda y: jax.nn.relu(y) * -settings["rate"]
    model = rc.Model.from_equations({"x": "0"}).with_correction(correction)
    end = lambda y0: model.simulate(y0[None], TS)[-1, 0]
    counts = []
    for settings["rate"] in (1.0, 0.5, 1.0):
        exact = np.exp(-settings["rate"] * TS)
        np.testing.assert_allclose(model.simulate([1], TS)[:, 0], exact, rtol=1e-6)
        assert rc.verify(model, rc.Series(TS, exact, names=["x"])).rms < 1e-6
        np.testing.assert_allclose(rc.map_datasets(end, np.ones(2)), exact[-1], rtol=1e-6)
        counts.append(len(compilations))
    assert counts[0] < counts[1] == counts[2]


def test_the_function_of_a_batch():
    offset = np.zeros(2)
    job = lambda x: x + offset
    for offset[1] in (1, 2):
        assert rc.map_datasets(job, np.zeros((3, 2)))[:, 1].tolist() == [offset[1]] * 3
