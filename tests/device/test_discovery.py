"""A batch of discoveries has on the device the terms and the numbers that it has on the CPU."""

import numpy as np
import pytest
from on_device import assert_as_on_cpu, both_precisions
from reference import solve

import jaxrecon as rc

pytestmark = pytest.mark.device
TS = np.linspace(0, 8, 32)


@both_precisions
def test_three_laws_and_a_dataset_without_values(is_double):
    laws = lambda t, y: y * (1 - y), lambda t, y: -0.4 * y, lambda t, y: 1 - y**2
    clean = np.array([[solve(law, [y0], TS) for y0 in (0.1, 2.0)] for law in laws])
    tables = np.tile(clean, (20, 1, 1, 1))
    tables += np.random.default_rng(0).normal(0, 0.01, tables.shape)
    tables[7] = np.nan

    def job(pair):
        found = rc.discover([rc.Series(TS, ys) for ys in pair], rc.Polynomial(2))
        return found.ok, found.model.coefficients, found.stderr.coefficients

    assert_as_on_cpu(lambda: rc.map_datasets(job, tables), is_double, (1e-4, 1e-2))
