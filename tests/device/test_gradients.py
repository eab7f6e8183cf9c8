"""The gradient of each stage is on the device what it is on the CPU."""

import jax
import numpy as np
import pytest
from on_device import assert_as_on_cpu, both_precisions
from reference import GUESS, LOTKA_VOLTERRA, PELTS, like_pelts

import jaxrecon as rc

pytestmark = pytest.mark.device
YS, TS = np.asarray(PELTS.ys), np.asarray(PELTS.ts)


def slope(stage):
    model = lambda: rc.Model.from_equations(LOTKA_VOLTERRA, parameters=GUESS)
    return lambda: jax.jit(jax.grad(lambda ys: stage(model(), like_pelts(ys, TS))))(YS)


@both_precisions
def test_reconstruct(is_double):
    rate = lambda _, data: rc.reconstruct(data, rc.Polynomial(1)).model.coefficients[0, 1]
    assert_as_on_cpu(slope(rate), is_double)


@both_precisions
def test_verify(is_double):
    assert_as_on_cpu(slope(lambda model, data: rc.verify(model, data).rms), is_double)
