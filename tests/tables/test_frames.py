from datetime import date

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal


def test_pandas(read):
    frame = pd.DataFrame({"t": [0, 2, 5, 6], "x": pd.array([1 / 3, None, 3, 4], "Float64")})
    for source in (frame[:3], frame.set_index("t")[:3], frame.set_index("t").x[:3]):
        data = read(source)
        assert_array_equal(data.ts, [0, 2, 5])
        assert_array_equal(data.ys[:, 0], [1 / 3, np.nan, 3])
    assert_array_equal(read(frame[frame.t != 2]).ts, [0, 5, 6])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-01", periods=3, tz="UTC"),
        pd.period_range("2024-01-01", periods=3, freq="D"),
        pd.to_timedelta([0, 1, 2], unit="D"),
    ],
)
def test_a_time_index(read, index):
    assert_array_equal(read(pd.DataFrame({"x": [4, 5, 6]}, index), ["in days"]).ts, [0, 1, 2])


def test_polars(read):
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"day": [date(2024, 1, d) for d in (1, 2, 4)], "x": [1.5, None, 3.0]})
    data = read(frame, ["days since 2024-01-01"])
    assert_array_equal(data.ts, [0, 1, 3])
    assert_array_equal(data.ys[:, 0], [1.5, np.nan, 3])


def test_arrays_are_for_series(read):
    with pytest.raises(TypeError, match="Series"):
        read(np.ones((3, 2)))


@pytest.mark.parametrize("missing", [-999.9, "-999.9", [1e-60, 1e60, -999.9]])
@pytest.mark.parametrize(
    "column",
    [
        lambda values: np.array(values, np.float16),
        lambda values: np.array(values, np.float32),
        lambda values: pd.array(values, "Float32"),
        lambda values: pd.Categorical(np.array(values, np.float32)),
        lambda values: pd.arrays.SparseArray(np.array(values, np.float32)),
        lambda values: pd.Series(list(map(np.float32, values)), dtype=object),
    ],
)
def test_missing_is_compared_in_the_precision_of_its_column(read, column, missing):
    frame = pd.DataFrame({"t": [0, 1, 2], "x": column([0, -999.9, 3.5]), "y": [1, -1000.0, 2]})
    assert_array_equal(read(frame, missing=missing).ys, [[0, 1], [np.nan, -1000], [3.5, 2]])


@pytest.mark.parametrize("dtype", ["Float16", "Float32"])
def test_missing_in_narrow_polars_columns(read, dtype):
    pl = pytest.importorskip("polars")
    x = pl.Series([1, -999.9, None, 3], dtype=getattr(pl, dtype))
    data = read(pl.DataFrame({"t": [0, 1, 2, 3], "x": x}), missing=-999.9)
    assert_array_equal(data.ys[:, 0], [1, np.nan, np.nan, 3])


def test_single_precision_keeps_its_values_and_its_stand_in_is_told(read):
    x = np.float32([0.1, -999.9, 3])
    data = read(pd.DataFrame({"t": [0, 1, 2], "x": x}), ["missing='-999.9'"])
    assert_array_equal(data.ys[:, 0], x)
