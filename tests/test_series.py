import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import PELTS, solve

import jaxrecon as rc

TS, YS = np.arange(4.0), np.arange(8.0).reshape(4, 2)


@pytest.mark.parametrize(
    "ts, ys, options, cause",
    [
        (TS, YS.T, {}, "Transpose"),
        (TS[:3], YS, {}, "does not match"),
        (TS, YS[None], {}, "ys must have shape"),
        (0 * TS, YS, {}, "two distinct times"),
        ([1.0], [2.0], {}, "two distinct times"),
        (TS, YS * np.nan, {}, "no measured values"),
        (TS, np.where(YS == 3, np.inf, YS), {}, "'y1' has an infinite value .* row 1"),
        ([0, 1, np.nan, 3], YS, {}, "time is NaN in row 2"),
        ([0, 1, np.inf, 3], YS, {}, "infinite time"),
        (TS, [["a", "b"]] * 4, {}, "real numbers"),
        (TS, YS + 1j, {}, "real numbers"),
        (TS, YS, {"names": ("x",)}, "1 names for 2"),
        (TS, YS, {"names": ("x", "x")}, "two components"),
        (TS, YS, {"names": ("x", "t")}, "stands for time"),
        (TS, YS, {"sigma": [1, 0]}, "'y1' has a sigma"),
        (TS, YS, {"sigma": [1, 2, 3]}, "sigma has shape"),
        (TS, YS, {"inputs": {"y0": (TS, TS)}}, "name of a component"),
        (TS, YS, {"inputs": {"u": (TS, TS[:2])}}, "input 'u'"),
        (TS, YS, {"inputs": {"u": (TS, TS, "cubic")}}, "'linear' or 'hold'"),
    ],
)
def test_bad_input_names_its_cause(ts, ys, options, cause):
    with pytest.raises(ValueError, match=cause):
        rc.Series(ts, ys, **options)


@given(st.floats(-1e12, 1e12), st.lists(st.floats(1e-3, 1e3), min_size=2, max_size=6))
def test_times_come_back_exactly(start, steps):
    ts = start + np.cumsum(steps)
    np.testing.assert_array_equal(rc.Series(ts, np.ones(len(ts))).ts, ts)


def test_components_keep_their_own_times():
    data = rc.Series.from_components({"x": ([0, 3, 5], [1, 2, 3]), "y": ([0, 2], [4, 5])})
    np.testing.assert_array_equal(data.ts, [[0, 0], [3, 2], [5, np.nan]])
    np.testing.assert_array_equal(data.ys, [[1, 4], [2, 5], [3, np.nan]])


def test_stack_pads_and_matches_by_name():
    batch = rc.stack(
        [rc.Series(TS, YS, names=("a", "b")), rc.Series(TS[:2], YS[:2], names=("b", "a"))]
    )
    np.testing.assert_array_equal(batch.ys[1], [[1, 0], [3, 2], [np.nan] * 2, [np.nan] * 2])
    with pytest.raises(ValueError, match="Dataset 1 has components"):
        rc.stack([rc.Series(TS, YS), PELTS])


def test_it_can_be_built_under_a_trace():
    batch = jax.vmap(rc.Series)(np.stack([TS, TS + 1]), np.stack([YS, YS]))
    np.testing.assert_array_equal(batch.ts, [TS, TS + 1])


def test_the_pendulum_solves_its_equation():
    data = rc.datasets.pendulum()
    expected = solve(lambda t, y: [y[1], -0.25 * y[1] - 4.905 * np.sin(y[0])], [1, 0], data.ts)
    np.testing.assert_allclose(data.ys, expected, atol=1e-8)


@pytest.mark.parametrize(
    "first, second, remedy",
    [({"t": "h"}, {"t": "min"}, "time_unit"), ({"y0": "mM"}, {"y0": "µM"}, "Convert")],
)
def test_runs_in_different_units_are_not_pooled(first, second, remedy):
    runs = [rc.Series([0, 1, 2], [1, 2, 4], units=units) for units in (first, {}, second)]
    model = rc.Model.from_equations({"y0": "y0"})
    stages = rc.discover, lambda data: rc.refine(model, data), lambda data: rc.verify(model, data)
    for stage in (*stages, lambda data: rc.reconstruct(data, rc.Polynomial(1))):
        with pytest.raises(ValueError, match=f"in run 1.*in run 3.*{remedy}"):
            stage(runs)
    assert rc.stack(runs).units == {}


def test_spellings_of_one_unit_agree():
    first, second = {"t": "d", "y0": "µg/mL"}, {"t": "days since 2024-01-31", "y0": "ug / ml"}
    runs = [rc.Series([0, 1], [1, 2], units=units) for units in (first, second)]
    assert rc.stack(runs).units == first


def test_what_went_in_comes_out():
    ts, inputs = 1e9 + np.arange(3.0), {"c": 2, "u": ([1e9, 2e9], [0, 1])}
    data = rc.Series(ts, pd.DataFrame({"a": [1, 2, 3], "b": [4, 5, 6]}), inputs=inputs)
    again = rc.Series(data.ts, data.ys, names=data.names, inputs=data.inputs)
    assert again.names == ("a", "b")
    np.testing.assert_equal(
        again.inputs, {"c": ([1e9], [2], "hold"), "u": ([1e9, 2e9], [0, 1], "linear")}
    )
