"""What `from_equations` takes beside the equations, and the files that hold it."""

import dataclasses
import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrecon as rc
from jaxrecon._model.model import structure_of
from jaxrecon._system.parser import parse

equations = rc.Model.from_equations
DECAY = equations(
    {"x": "-k*x"}, parameters={"k": rc.Parameter([1, 2], per_run=True)}, initial_state={"x": "3*k"}
)


@pytest.mark.parametrize("head", ["x''", "x″", "x′′", "d2x/dt2", "d^2 x/dt^2", "d²x/dt²"])
def test_spellings_of_the_second_order(head):
    model = equations({head: "-x - x′", "y": "x'"})
    assert model.equations == {"x": "x'", "x'": "-x - x'", "y": "x'"}
    assert equations(model.equations).equations == model.equations
    assert "x'' = -x - x'" in str(model) and "x'  =" not in str(model)


@pytest.mark.parametrize("head", ["m*x''", "0.5*x''", "tau * x'", "x*m'"])
def test_a_factor_on_the_left_side_is_not_taken_for_part_of_a_name(head):
    with pytest.raises(ValueError, match="Divide the equation"):
        rc.Model.from_equations({head: "-x"})
    assert rc.Model.from_equations({"R*'": "-`R*`"}).names == ("R*",)
    binding = {"E'": "-E*S", "S'": "-E*S", "E*S'": "E*S - `E*S`"}
    assert rc.Model.from_equations(binding).names == ("E", "S", "E*S")
    assert rc.Model.from_equations({"S'": "-S*E", "E*S'": "S*E"}).inputs == ("E",)


def test_an_unknown_coefficient_is_answered_with_the_nearest():
    model = rc.Model.load(Path(__file__).with_name("version_1.json"))
    structure = structure_of(model)
    wide = dataclasses.replace(structure, terms=tuple(parse(f"t**{k}", []) for k in range(2, 20)))
    last = wide.unknowns[wide.coefficient_count - 1]
    with pytest.raises(ValueError, match=re.escape(f"The model has: {last},")):
        wide.position(last.replace("[", "'["))


def test_higher_orders_and_equations_that_are_written_out():
    assert equations({"x'''": "-x''"}).names == ("x", "x'", "x''")
    assert equations({"x": "2*x'", "x''": "-x"}).equations == {"x": "2*x'", "x'": "-x"}


def test_the_new_words_are_still_free_as_names():
    model = equations(
        {"x": "-integral*x"}, parameters={"integral": 2}, observables={"y": "integral(integral*x)"}
    )
    assert model(0, [1.0]) == -2 and model.observables == {"y": "integral(integral*x)"}


@pytest.mark.parametrize(
    "options, message",
    [
        ({"observables": {"x": "2*x"}}, "name of a component"),
        ({"observables": {"y": "x", "z": "2*y"}}, "'y' is used in a formula"),
        ({"observables": {"y": "integral(integral(x))"}}, "within another"),
        ({"initial_state": {"x": "integral(k)"}}, "only in an observable"),
        ({"initial_state": {"y": 1}}, "names 'y'"),
        ({"initial_state": {"x": "2*x"}}, "uses the component"),
        ({"initial_state": {"x": [1, 2]}}, "one plain, finite number"),
        ({"parameters": {"k": rc.Parameter(0, log=True)}}, "must be positive"),
        ({"parameters": {"k": rc.Parameter([1, 2])}}, "one finite number"),
        ({"parameters": {"k": rc.Parameter(1, prior=(1, 0))}}, "positive spread"),
        ({"parameters": {"k": rc.Parameter(1, prior=(-1, 1), log=True)}}, "positive median"),
        ({"parameters": {"k": rc.Parameter(1, bounds=(2, 1))}}, "leave no value"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        equations({"x": "-k*x"}, **{"parameters": {"k": 1}} | options)


def test_a_value_for_each_run():
    ts, data = np.linspace(0, 1, 6), rc.Series([0, 1], [1, 2], names="x")
    np.testing.assert_allclose(DECAY.simulate(None, ts, run=1)[:, 0], 6 * np.exp(-2 * ts), 1e-8)
    np.testing.assert_allclose(DECAY.simulate([1], ts, run=0)[:, 0], np.exp(-ts), 1e-8)
    with pytest.raises(ValueError, match="each of 2 runs"):
        DECAY.simulate(None, ts)
    with pytest.raises(ValueError, match="2 values for 3 run"):
        rc.refine(DECAY, [data] * 3)
    with pytest.raises(ValueError, match="no constraint"):
        rc.refine(DECAY, [data] * 2, constraints="k = 1")
    with pytest.raises(TypeError, match="Only Model.from_equations"):
        rc.Terms("x/(k + x)", parameters={"k": rc.Parameter(1, log=True)})


@given(st.integers(0, 1000))
def test_doses_add_up(seed):
    """They come in any order, on samples, on each other, and after the end."""
    random = np.random.default_rng(seed)
    ts, times, amounts = np.arange(6.0), random.integers(0, 14, 5) / 2, random.normal(size=5)
    since = ts[:, None] - times
    expected = np.where(since > 0, np.exp(-abs(since)), 0) @ amounts
    found = DECAY.simulate([0], ts, doses={"x": (times, amounts)}, run=0)
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-8)


@pytest.mark.parametrize("ts", [np.arange(1, 7.0), -np.arange(6.0)])
def test_a_dose_is_never_dropped(ts):
    with pytest.raises(ValueError, match="no later than the first dose"):
        DECAY.simulate([0], ts, doses={"x": (np.zeros(5), 1)}, run=0)


def test_a_file_holds_all_of_it(tmp_path):
    parameters = {
        "k": rc.Parameter(0.1, log=True, bounds=(1e-3, None), prior=(0.2, 1.5)),
        "a b": rc.Parameter([1 / 3, 2, 5], per_run=True, bounds=(0, 9)),
    }
    model = equations(
        {"x''": "-k*x'"},
        parameters=parameters,
        observables={"y z": "integral(x*u)/a b"},
        initial_state={"x'": "2*a b", "x": -0.1},
    )
    model.save(path := tmp_path / "model.json")
    loaded, content = rc.Model.load(path), json.loads(path.read_text("utf-8"))
    assert content["version"] == 4 and structure_of(loaded) == structure_of(model)
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, model))
    for damage in ({"log": ["z"]}, {"per_run": []}, {"priors": {"k": [1]}}, {"observables": []}):
        path.write_text(json.dumps(content | damage))
        with pytest.raises(ValueError, match="damaged"):
            rc.Model.load(path)


def test_a_placebo_has_no_doses():
    found = DECAY.simulate([1], np.arange(6.0), doses={"x": ([], [])}, run=0)
    np.testing.assert_allclose(found[:, 0], np.exp(-np.arange(6.0)), 1e-7)
