import dataclasses
import json
import re
from pathlib import Path

import diffrax
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import terms

import jaxrecon as rc
from jaxrecon._model.template import make_template

VERSION_1 = Path(__file__).with_name("version_1.json")
RICCATI = rc.Model.from_equations({"y": "a*y**2"}, parameters={"a": 1.0})
FORCED = rc.Model.from_equations({"y": "u - y"})


def test_a_thousand_periods():
    model = rc.Model.from_equations({"x": "v", "v": "-x"})
    np.testing.assert_allclose(model.simulate([1, 0], [0, 2000 * np.pi])[1], [1, 0], atol=1e-5)


def test_a_pole_is_located_and_what_precedes_it_is_kept():
    with pytest.warns(RuntimeWarning, match=r"blows up .* near t = 11\."):
        ys = RICCATI.simulate([1.0], [10, 10.5, 12])
    np.testing.assert_allclose(ys.ravel(), [1, 2, np.nan], rtol=1e-8)


def test_backwards_and_over_no_time():
    np.testing.assert_allclose(RICCATI.simulate({"y": 1.0}, [1, 0, -2]).ravel(), [1, 1 / 2, 1 / 4])
    np.testing.assert_array_equal(RICCATI.simulate([2.0], [3, 3, 3]), [[2]] * 3)


def test_a_diverging_start_leaves_its_neighbour_and_its_gradient_alone():
    end = lambda y0: RICCATI.simulate(y0[None], np.array([0, 0.5, 1]))[-1, 0]
    values, slopes = jax.vmap(jax.value_and_grad(end))(np.array([0.5, 3.0]))
    np.testing.assert_allclose([values[0], slopes[0]], [1, 4], rtol=1e-7)
    assert np.isnan(values[1])


def test_a_short_pulse_is_not_stepped_over():
    pulse = {"u": ([0, 500, 500.001], [0, 1000, 0], "hold")}
    expected = 1000 * -np.expm1(-0.001) * np.exp(-0.999)
    assert FORCED.simulate([0.0], [0, 501], inputs=pulse)[1, 0] == pytest.approx(expected, rel=1e-6)


def test_inputs_must_be_given_and_cover_the_span():
    with pytest.raises(ValueError, match="Unknown name 'u'"):
        FORCED.simulate([0.0], [0, 1])
    with pytest.raises(ValueError, match="Input 'u' does not cover"):
        FORCED.simulate([0.0], [0, 501], inputs={"u": ([1, 2, 3], [0, 0, 0], "hold")})
    assert FORCED(2.0, [1.0], {"u": lambda t: 3 * t})[0] == 5


@pytest.mark.parametrize(
    "solver", [diffrax.Kvaerno5(), diffrax.Euler()], ids=["implicit", "no error estimate"]
)
def test_other_solvers(solver):
    assert RICCATI.simulate([1.0], [0, 0.5], solver=solver)[1, 0] == pytest.approx(2, rel=1e-3)


def test_version_1_still_opens():
    model = rc.Model.load(VERSION_1)
    assert model.equations == {"prey é": "-0.5*`prey é`/(K + `prey é`) + 0.1*y", "y": "u - 0.1*y"}
    np.testing.assert_allclose(model(0.0, [2.0, 10.0], {"u": 4.0}), [0.75, 3])


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=4, max_size=4))
def test_saving_is_exact(tmp_path_factory, numbers):
    model = dataclasses.replace(rc.Model.load(VERSION_1), coefficients=np.reshape(numbers, (2, 2)))
    path = tmp_path_factory.mktemp("models") / "model.json"
    model.save(path)
    loaded = rc.Model.load(path)
    assert loaded.coefficients.tobytes() == model.coefficients.tobytes()
    assert jax.tree.structure(loaded) == jax.tree.structure(model)


def test_the_printed_equations_are_the_simulated_ones():
    model = dataclasses.replace(
        rc.Model.load(VERSION_1), coefficients=np.array([[1e-30, -1 / 3], [0, 7]])
    )
    again = rc.Model.from_equations(model.equations, parameters=model.parameters)
    for y in ([2.0, 0.0], [2.0, 10.0]):
        np.testing.assert_allclose(again(0.0, y, {"u": 4.0}), model(0.0, y, {"u": 4.0}), rtol=1e-15)


def test_the_threshold_is_a_percentage_of_each_equation():
    model = dataclasses.replace(
        rc.Model.load(VERSION_1), coefficients=np.array([[0.04, -1.0], [0, 0.01]])
    )
    assert terms(model.threshold(5)) == {"prey é: y": -1, "y: u": 1, "y: y": 0.01}


@pytest.mark.parametrize("key", json.loads(VERSION_1.read_text("utf-8")))
@pytest.mark.parametrize("damage", [None, "text", [[["__import__('os')"]]]])
def test_any_damaged_entry_gives_a_clear_error(tmp_path, key, damage):
    content = json.loads(VERSION_1.read_text("utf-8")) | {key: damage}
    (path := tmp_path / "m.json").write_text(
        json.dumps({k: v for k, v in content.items() if v is not None})
    )
    with pytest.raises(ValueError, match="damaged|not a jaxrecon model"):
        rc.Model.load(path)


def test_a_cut_or_newer_file(tmp_path):
    text, path = VERSION_1.read_text("utf-8"), tmp_path / "m.json"
    for changed, cause in (
        (text[:99], "damaged"),
        (re.sub('"version": 1', '"version": 99', text), "Upgrade"),
    ):
        path.write_text(changed, "utf-8")
        with pytest.raises(ValueError, match=cause):
            rc.Model.load(path)


def test_a_function_is_refused_by_name_and_the_old_file_survives(tmp_path):
    nothing = dict.fromkeys(["known", "parameters", "fixed", "bounds", "constraints", "conserved"])
    model, _ = make_template(rc.Terms({"drag": lambda v: v * abs(v)}), ("v",), (), **nothing)
    (path := tmp_path / "m.json").write_text("old")
    with pytest.raises(ValueError, match=r"'drag\(v\)'"):
        model.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_an_equation_may_be_headed_by_its_derivative():
    assert rc.Model.from_equations({"dx/dt": "v", "v'": "-x"}).names == ("x", "v")
    assert rc.Model.from_equations({"x": "`x'`", "x'": "-x"}).names == ("x", "x'")
    with pytest.raises(ValueError, match="two equations"):
        rc.Model.from_equations({"dx/dt": "1", "x'": "2"})
