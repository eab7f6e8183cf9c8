import jax
import numpy as np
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
