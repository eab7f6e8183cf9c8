"""`map_datasets` gives on the device what it gives on the CPU."""

import jax
import numpy as np
import pytest
from on_device import assert_as_on_cpu, both_precisions
from reference import GUESS, LOTKA_VOLTERRA, PELTS, as_in_paper, like_pelts

import jaxrecon as rc

pytestmark = pytest.mark.device
TS = np.asarray(PELTS.ts)
TABLES = np.asarray(PELTS.ys) * np.random.default_rng(0).lognormal(0, 0.03, (200, 21, 2))


def predation():
    return rc.Model.from_equations(LOTKA_VOLTERRA, parameters=GUESS)


@both_precisions
def test_the_linear_stage_and_the_gradient_of_a_solve(is_double):
    def job(ys):
        total = jax.value_and_grad(lambda start: predation().simulate(start, TS).sum())
        return as_in_paper(like_pelts(ys, TS)).model.coefficients, total(ys[0])

    assert_as_on_cpu(lambda: rc.map_datasets(job, TABLES), is_double)


@pytest.mark.slow  # so that it is among the tests of every change
@both_precisions
def test_fits_of_which_one_needs_later_attempts_and_one_has_no_data(is_double):
    tables = TABLES.copy()
    tables[3], tables[7] = 30 * tables[3], np.nan

    def job(ys):
        fit = rc.refine(predation(), like_pelts(ys, TS))
        return fit.ok, fit.model.parameters["a"], fit.stderr.parameters["a"]

    assert_as_on_cpu(lambda: rc.map_datasets(job, tables), is_double, (1e-4, 1e-2))
