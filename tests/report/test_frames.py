import jax
import numpy as np
import pytest

import jaxrecon as rc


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


def test_a_batch_has_a_length_and_members(best, failed):
    batch = jax.tree.map(lambda *xs: np.stack(xs), best, failed, best)
    assert len(batch) == len(batch.model) == 3 and [bool(x.ok) for x in batch] == [
        True,
        False,
        True,
    ]
    assert str(batch[-1]) == str(best) and batch.model[0].equations == best.model.equations
    assert len(batch[batch.ok]) == len(batch[1:]) == 2
    assert jax.jit(lambda k: jax.device_put(batch)[k].rms)(2) == best.rms
    for index in (3, (0, 0), (..., 0)):
        with pytest.raises(IndexError):
            jax.device_put(batch)[index]


def test_a_single_result_is_true_and_no_batch(best):
    assert best and best.model
    with pytest.raises(TypeError, match="single Refinement"):
        len(best)


def test_a_list_of_results_has_the_summary_and_the_table_of_a_batch(best, found):
    def job(k):
        if not isinstance(k, np.generic | np.ndarray):
            rc.discover(best.data)  # which cannot be traced
        return (best, found)[k]

    results = rc.map_datasets(job, np.arange(3))
    frame = results.to_pandas()
    assert frame.status[2] == "error" and results.ok.tolist() == frame.ok.tolist()
    assert frame.terms[1] == "hare': hare, hare*lynx; lynx': lynx, hare*lynx"
    assert frame["hare[lynx]"][1] == 0 and np.isnan(frame["hare[lynx]"][2])
    assert frame.terms[1] in str(results) and "1 of 3: The call raised 'IndexError" in str(results)
