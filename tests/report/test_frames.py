import jax
import numpy as np
import pytest


def test_a_fit_has_a_row_for_each_unknown(best):
    frame = best.to_pandas()
    assert list(frame.index) == [*best.unknowns, "hare(0)", "lynx(0)"]
    lower, upper = best.intervals()
    expected = {"estimate": best.model, "stderr": best.stderr, "lower": lower, "upper": upper}
    for column, values in expected.items():
        np.testing.assert_allclose(frame[column][:10], values.coefficients.ravel(), rtol=1e-8)


def test_other_results_have_the_columns_that_they_know(linear, found):
    assert list(linear.to_pandas()) == ["kind", "estimate"]
    frame = found.to_pandas()
    assert len(frame) == 6 and frame.loc["lynx[lynx]", "support"] == 3


def test_a_batch_has_a_row_for_each_dataset(best, failed, found):
    frame = jax.tree.map(lambda *xs: np.stack(xs), best, failed).to_pandas()
    assert frame["ok"].tolist() == [True, False] and frame["status"].tolist() == ["ok", "no_model"]
    assert frame.loc[0, "stderr(hare[lynx])"] == pytest.approx(0.174, abs=1e-3)
    square = jax.tree.map(lambda x: np.broadcast_to(x, (2, 3, *np.shape(x))), best).to_pandas()
    assert square.loc[(1, 2), "rms"] == pytest.approx(3.07122, abs=1e-5)
