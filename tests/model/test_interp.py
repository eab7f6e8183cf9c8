"""`interp` in formulas, beside NumPy's."""

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import jaxrecon as rc

TEXT = "interp(x, [-1, 0.5, 2], [a, 3, 2*a])"
MODEL = rc.Model.from_equations({"x": TEXT}, parameters={"a": 0.7})
POINTS = [-5, -1, 0, 0.5, 1.9, 2, 1e9]
EXPECTED = np.interp(POINTS, [-1, 0.5, 2], [0.7, 3, 1.4])


@given(st.dictionaries(st.integers(-20, 20), st.floats(-9, 9), min_size=2, max_size=8))
def test_it_has_numpys_values(table):
    knots, values = map(list, zip(*sorted(table.items())))
    model = rc.Model.from_equations({"x": f"interp(x, {knots}, {values})"})
    for x in (-30, knots[1], 0.3, 30):
        assert float(model(0, [x])[0]) == pytest.approx(np.interp(x, knots, values), abs=1e-12)


def test_it_is_saved_and_exported(tmp_path):
    MODEL.save(tmp_path / "model.json")
    MODEL.to_sbml(tmp_path / "model.xml")
    assert rc.Model.load(tmp_path / "model.json").equations == {"x": TEXT}
    exported = rc.Model.from_sbml(tmp_path / "model.xml")
    np.testing.assert_allclose([exported(0, [x])[0] for x in POINTS], EXPECTED)
    symbolic = sympy.lambdify("x", MODEL.to_sympy()["x"])
    np.testing.assert_allclose([symbolic(x) for x in POINTS], EXPECTED)
    assert r"\left[-1, 0.5, 2\right]" in MODEL.to_latex()


def test_the_solver_steps_to_the_corners_of_a_brief_pulse():
    model = rc.Model.from_equations({"x": "interp(t, [50, 50.001, 50.003], [0, 1000, 0])"})
    assert float(model.simulate([0], [0, 100])[1, 0]) == pytest.approx(1.5, rel=1e-6)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("interp(x, [0, 2, 2], [1, 2, 3])", "must rise, but 2 follows 2"),
        ("interp(x, [0, 1], [1])", r"2 knot\(s\) and 1 value"),
        ("interp(x, [0, x], [1, 2])", "must be numbers, and x is none"),
        ("interp(x, [0, 1])", "two lists"),
        ("interp(x, 0, 1)", "two lists"),
    ],
)
def test_bad_input_is_named(text, cause):
    with pytest.raises(ValueError, match=cause):
        rc.Model.from_equations({"x": text})
