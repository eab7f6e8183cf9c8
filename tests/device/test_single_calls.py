"""Each stage gives on the device what it gives on the CPU."""

import numpy as np
import pytest
from on_device import assert_as_on_cpu, both_precisions
from reference import GUESS, LOTKA_VOLTERRA, PELTS, as_in_paper, like_pelts

import jaxrecon as rc

pytestmark = pytest.mark.device
YS, TS = np.asarray(PELTS.ys), np.asarray(PELTS.ts)


def predation():
    return rc.Model.from_equations(LOTKA_VOLTERRA, parameters=GUESS)


@both_precisions
def test_reconstruct(is_double):
    def job():
        data = like_pelts(YS, TS)
        fits = as_in_paper(data), rc.reconstruct(data, rc.Polynomial(2))
        return [(fit.ok, fit.model.coefficients) for fit in fits]

    assert_as_on_cpu(job, is_double)


@both_precisions
def test_simulate_and_verify(is_double):
    def job():
        return predation().simulate(YS[0], TS), rc.verify(predation(), like_pelts(YS, TS)).rms

    assert_as_on_cpu(job, is_double)


@both_precisions
def test_refine_and_predict(is_double):
    def job():
        fit = rc.refine(predation(), like_pelts(YS, TS))
        band = fit.predict(TS[-1] + np.arange(1.0, 5))
        return fit.ok, fit.model.parameters, fit.stderr.parameters, fit.log_likelihood, *band

    assert_as_on_cpu(job, is_double, (1e-4, 1e-2))
