"""From 512 samples on, an accelerator has forms of logarithmic depth."""

import numpy as np
import pytest
from on_device import assert_as_on_cpu, both_precisions
from reference import lorenz

import jaxrecon as rc

pytestmark = pytest.mark.device
TS = np.linspace(0, 12, 600)
YS = lorenz(TS) + np.random.default_rng(0).normal(0, 0.2, (600, 3))


@both_precisions
def test_the_spline(is_double):
    job = lambda: rc.reconstruct(rc.Series(TS, YS), rc.Polynomial(2)).model.coefficients
    assert_as_on_cpu(job, is_double)


def test_multiple_shooting():
    def job():
        equations = {"x": "s*(y - x)", "y": "x*(r - z) - y", "z": "x*y - b*z"}
        model = rc.Model.from_equations(equations, parameters={"s": 9.0, "r": 26.0, "b": 3.0})
        fit = rc.refine(model, rc.Series(TS, YS, names=["x", "y", "z"]))
        return fit.ok, fit.model.parameters, fit.rms

    assert_as_on_cpu(job, True)
