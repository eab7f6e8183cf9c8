import dataclasses
import re

import jax
import numpy as np
import pytest

import jaxrecon as rc
from jaxrecon._report.equations import self_contained
from jaxrecon._report.formatting import error_text, to_error


def words(item):
    return " ".join(str(item).split())


def test_a_model_prints_its_equations_and_parameters():
    model = rc.Model.from_equations({"x": "v", "v (m/s)": "-k*x + u"}, parameters={"k": 2.5})
    assert str(model).splitlines() == [
        "Model of 2 components, driven by u and v",
        "  x'         = v",
        "  `v (m/s)`' = -k*x + u",
        "  with k = 2.5",
    ]


def test_rounding_hides_no_term(linear):
    coefficients = np.array([[1e-30, 0, -2e12, 0, 0], [0.0] * 5])
    text = str(dataclasses.replace(linear.model, coefficients=coefficients))
    assert text.splitlines()[1:] == ["  hare' = 1e-30*lynx - 2e+12*hare", "  lynx' = 0"]


@pytest.mark.parametrize(
    "value, error, expected",
    [
        (0.54753, 0.0213, "0.548 0.021"),
        (0.18487, 0.1742, "0.185 0.174"),
        (1e-9, 5.0, "1.00e-09 5.00"),
        (123456.0, 2345.0, "123500 2300"),
        (1.0, 1e-15, "1.000000000 1.0e-15"),
        (2.0, np.inf, "2 inf"),
    ],
)
def test_digits_follow_the_error(value, error, expected):
    assert f"{to_error(value, error)} {error_text(value, error)}" == expected


def test_numbers_replace_parameters_without_changing_the_meaning():
    model = rc.Model.from_equations({"x": "a**2 - a*x**a"}, parameters={"a": -1 / 3})
    again = rc.Model.from_equations(self_contained(model))
    assert not again.inputs and again(0.0, [8.0])[0] == pytest.approx(1 / 9 + 1 / 6, rel=1e-14)


def test_each_stage_gives_its_figures_and_verdict(linear, check, best):
    assert "hare 5 5 3.766 lynx 5 5 3.667 Ok." in words(linear)
    assert "The rms error is 8.345461. Not ok. The model does not explain" in words(check)
    assert "- (0.0379 ± 0.0065)*hare*lynx" in words(best)
    assert "hare[hare*lynx] -0.0379 0.0065 -0.0510 to -0.0247" in words(best)  # as in the paper
    assert "hare(0) 30 held" in words(best) and words(best).endswith("Ok. The fit converged.")
    assert max(map(len, str(best).splitlines())) <= 100


def test_a_failure_prints_its_cause_and_no_nan(failed):
    for text in (str(failed), failed._repr_markdown_()):
        assert "Not ok. The model's values are not finite" in text and "nan" not in text.lower()


def test_unidentified_directions_are_named(best):
    blind = np.zeros((10, 10))
    blind[[0, 2], 0] = blind[5, 1] = 1
    errors = np.where(blind.any(1), np.inf, 1)
    both = best._details.uncertainty.errors._replace(shared=errors)
    uncertainty = best._details.uncertainty._replace(null_space=blind, errors=both)
    details = dataclasses.replace(best._details, uncertainty=uncertainty)
    stderr = best.stderr._replace(coefficients=errors.reshape(2, 5))
    text = words(dataclasses.replace(best, stderr=stderr, _details=details))
    assert re.search(r"hare\[lynx\] 0\.18\d+ unidentified", text)
    assert "hare[lynx] and hare[hare] can change together" in text
    assert "the data do not determine lynx[lynx]" in text


def test_a_discovery_tells_support_rivals_totals_and_the_budget(found):
    text = words(dataclasses.replace(found, _conserved=("hare + lynx",), timed_out=True))
    assert re.search(r"hare\[hare\] 0\.548 .* 40\.0 very strong .* 8\.0 strong .* 3\.0 weak", text)
    assert re.search(r"2 5 [\d.]+ 102\.5 2\.5 \+hare\[hare\*\*2\] 3 10 3\.071 130\.0 30\.0", text)
    assert "1 other model fits about equally well" in text
    assert "Conserved in the data: hare + lynx." in text and "time budget" in text
    assert "candidate" not in str(found.candidates[1])


def test_a_batch_is_summarised_over_its_successes(best, failed):
    batch = jax.tree.map(lambda *xs: np.stack(xs), best, failed, best)
    assert "batch of 3" in words(batch) and "rms 2 3.071 3.071 3.071" in words(batch)
    assert "2 of 3: Success. 1 of 3: The model's values" in words(batch)
    assert "hare[hare*lynx] 2 -0.03789" in words(batch.model)


def test_printing_compiles_nothing(linear, check, best, found, caplog):
    with jax.log_compiles():
        for result in (linear, check, best, found):
            assert str(result) and result._repr_markdown_() and len(result.to_pandas())
    assert not caplog.records
