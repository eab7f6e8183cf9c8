"""This compiles for longest, so it has a file, and with that a worker, of its own."""

import jax
import numpy as np
import pytest
from on_device import assert_as_on_cpu, both_precisions
from reference import GUESS, LOTKA_VOLTERRA, PELTS, like_pelts

import jaxrecon as rc

pytestmark = pytest.mark.device


@both_precisions
def test_refine(is_double):
    def rate(ys):
        model = rc.Model.from_equations(LOTKA_VOLTERRA, parameters=GUESS)
        return rc.refine(model, like_pelts(ys, np.asarray(PELTS.ts))).model.parameters["a"]

    assert_as_on_cpu(lambda: jax.jit(jax.grad(rate))(np.asarray(PELTS.ys)), is_double, (1e-3, 2e-2))
