import math
import re
import subprocess
import sys

import networks
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrecon as rc
from jaxrecon._sbml.document import libsbml
from jaxrecon._system.expression import FUNCTIONS as OWN_FUNCTIONS


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("sbml") / "model.xml"
    return lambda **parts: rc.Model.from_sbml(networks.sbml(path, **parts))


@pytest.mark.parametrize("level", [(2, 4), (3, 2)])
def test_reactions_move_amounts_between_compartments(read, level):
    model = read(
        compartments={"cell": 2.0, "nucleus": 0.5},
        species={
            "A": {"InitialAmount": 6.0},
            "B": {"Compartment": "nucleus", "InitialConcentration": 1.0},
            "N": {"HasOnlySubstanceUnits": True, "InitialConcentration": 4.0},
            "food": {"BoundaryCondition": True, "InitialConcentration": 5.0},
        },
        parameters={"k": 0.3, "idle": 1.0},
        reactions=[("2 A + food -> 3 B", "k*A*food"), ("B -> N + B + 0.5 A", "k*B", {"k": 7.0})],
        level=level,
    )
    assert model.names == ("A", "B", "N", "food")
    assert {name: float(x) for name, x in model.parameters.items()} == {"k": 0.3, "r2_k": 7.0}
    assert model.initial_state == {"A": "3", "B": "1", "N": "8", "food": "5"}
    first, second = 0.3 * 3 * 5, 7.0 * 1.5
    expected = [(0.5 * second - 2 * first) / 2, 3 * first / 0.5, second, 0]
    np.testing.assert_allclose(model(0.0, [3, 1.5, 8, 5]), expected)


def test_conversion_factors_and_named_stoichiometries_count(read):
    def amend(model):
        model.setConversionFactor("all")
        model.getSpecies("B").setConversionFactor("own")
        model.getReaction(0).getProduct(0).setId("count")

    model = read(
        species={"A": 1.0, "B": 0.0},
        parameters={"all": 2.0, "own": 5.0, "half": None},
        reactions=[("A -> B", "A")],
        initial={"count": "1 + 2"},
        rules={"half": "r1/2"},
        amend=amend,
    )
    np.testing.assert_allclose(model(0.0, [1, 0]), [-2, 15])
    assert model.observables == {"half": "A/2"}


@pytest.mark.parametrize(
    ("growth", "size"),
    [
        ({"rates": {"cell": "0.5*cell"}}, lambda t: 2 * np.exp(t / 2)),
        ({"rules": {"cell": "2 + time^2"}}, lambda t: 2 + t**2),
        (
            {"rules": {"cell": "2*sqrt(exp(N))/cos(time/4)"}},
            lambda t: 2 * np.exp(t / 2) / np.cos(t / 4),
        ),
    ],
)
def test_a_growing_compartment_dilutes(read, growth, size):
    model = read(
        compartments={"cell": 2.0},
        species={"A": 3.0, "N": {"HasOnlySubstanceUnits": True, "InitialAmount": 0.0}},
        reactions=[("A ->", "0.2*A*cell"), ("-> N", "1")],
        **growth,
    )
    ts = np.linspace(0, 2, 5)
    np.testing.assert_allclose(
        model.simulate(None, ts)[:, 0], 6 * np.exp(-0.2 * ts) / size(ts), 1e-6
    )


def test_initial_assignments_see_everything_at_time_zero(read):
    model = read(
        species={"A": None, "B": 2.0, "C": None},
        parameters={"k": 3.0, "derived": None, "clock": None, "t": 0.5, "feed": None},
        rules={"clock": "twice(time + B)"},
        initial={"A": "clock*k", "derived": "A + B"},
        rates={"A": "derived*t", "B": "rateOf(A) + feed"},
        functions={"twice": "lambda(k, 2*k)"},
    )
    assert model.initial_state == {"A": "4*k", "B": "2"}
    assert model.inputs == ("feed",)
    np.testing.assert_allclose(model(9.0, [0, 0, 0], {"feed": 1.0}), [7, 8, 0])


FUNCTIONS = {
    **{f"{x}(x)": getattr(math, x) for x in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{x}(x)": getattr(math, f"a{x}") for x in ("sin", "cos", "tan", "sinh", "tanh")},
    "arccosh(1/x) + arcsech(x)": lambda x: 2 * math.acosh(1 / x),
    "sec(x) + 2*csc(x) + 3*cot(x)": lambda x: 1 / math.cos(x) + 2 / math.sin(x) + 3 / math.tan(x),
    "sech(x) + 2*csch(x) + 3*coth(x)": lambda x: (
        (math.tanh(x) + 2 + 3 * math.cosh(x)) / math.sinh(x)
    ),
    "arcsec(1/x) + 2*arccsc(1/x) + 3*arccot(x)": lambda x: (
        math.acos(x) + 2 * math.asin(x) + 3 * math.atan(1 / x)
    ),
    "ln(x) + 2*log10(x) + 3*log(2, x)": lambda x: (
        math.log(x) + 2 * math.log10(x) + 3 * math.log2(x)
    ),
    "root(3, x) + sqrt(x) + pow(x, 1.5)": lambda x: x ** (1 / 3) + x**0.5 + x**1.5,
    "abs(-x) + min(1, x, 2) + max(0, x)": lambda x: 3 * x,
    "floor(2.5) + ceil(2.5) + factorial(3) + rem(7, 4) + quotient(7, 2)": lambda x: 17,
    "pi*exponentiale + avogadro/1e23": lambda x: math.pi * math.e + 6.02214179,
    "1/4 + 2e-1 + x^-2": lambda x: 0.45 + x**-2,
}


@pytest.mark.parametrize("text", FUNCTIONS)
def test_the_functions_of_mathml(read, text):
    assert float(read(species={"x": 1.0}, rates={"x": text})(0.0, [0.3])[0]) == pytest.approx(
        FUNCTIONS[text](0.3)
    )


COMPARISONS = st.tuples(
    st.sampled_from("xy"),
    st.sampled_from(["<", "<=", ">", ">=", "==", "!="]),
    st.sampled_from("y1"),
)
CONDITIONS = st.recursive(
    COMPARISONS.map(" ".join),
    lambda inner: (
        st.builds("and({}, {})".format, inner, inner)
        | st.builds("or({}, {})".format, inner, inner)
        | st.builds("xor({}, {})".format, inner, inner)
        | inner.map("not({})".format)
    ),
    max_leaves=4,
)


@given(CONDITIONS, CONDITIONS)
def test_piecewise_takes_the_first_branch_that_holds(read, first, second):
    model = read(
        species={"x": 0.0, "y": 0.0}, rates={"x": f"piecewise(2, {first}, 3, {second}, 5)"}
    )
    logic = {"_and": min, "_or": max, "_xor": lambda a, b: a != b, "_not": lambda a: not a}
    in_python = lambda text: re.sub(r"\b(and|or|xor|not)", r"_\1", text)
    for x, y in [(0, 1), (1, 1), (2, 1), (1, 0), (1, 2)]:
        holds = [eval(in_python(text), logic | {"x": x, "y": y}) for text in (first, second)]
        assert model(0.0, [x, y])[0] == (2 if holds[0] else 3 if holds[1] else 5)


def _event(model):
    event = model.createEvent()
    event.setId("pulse")
    event.setUseValuesFromTriggerTime(True)


def _package(model):
    document = model.getSBMLDocument()
    document.enablePackage(libsbml().CompExtension.getXmlnsL3V1V1(), "comp", True)
    document.setPackageRequired("comp", True)
    submodel = model.getPlugin("comp").createSubmodel()
    submodel.setId("part")
    submodel.setModelRef("other")


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"amend": _event}, r"events \(pulse\)"),
        ({"amend": _package}, r"packages \(comp\)"),
        ({"amend": lambda x: x.createAlgebraicRule()}, "algebraic rules"),
        ({"amend": lambda x: x.createConstraint()}, "constraints"),
        ({"amend": lambda x: x.getReaction(0).unsetKineticLaw()}, r"kinetic law \(r1\)"),
        ({"amend": lambda x: x.getReaction(0).setFast(True), "level": (2, 4)}, "fast reactions"),
        ({"rates": {"k": "delay(A, 1)"}}, "'k'.*delays"),
        ({"rates": {"k": "floor(A)"}}, "'k'.*'floor'"),
        ({"rates": {"k": "nothing"}}, "'nothing' is not defined"),
        ({"rates": {"k": "f(A)"}}, "'f' is not defined"),
        ({"rates": {"k": "f(A)"}, "functions": {"f": "lambda(x, f(x))"}}, "calls itself"),
        ({"rates": {"other": "1"}}, "rule for 'other'"),
        ({"rules": {"k": "r1"}}, "depends on itself"),
        ({"rules": {"cell": "1 + abs(time)"}}, "rate of change of abs"),
        ({"compartments": {"cell": None}}, "'cell' no value"),
        ({"reactions": [("A -> Z", "k")]}, "unknown species 'Z'"),
        ({"species": {}, "reactions": []}, "no ODE"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(read, parts, message):
    usual = {"species": {"A": 1.0}, "parameters": {"k": 1.0}, "reactions": [("A ->", "k*A")]}
    with pytest.raises(ValueError, match=f"model.xml.*{message}"):
        read(**usual | parts)


def test_a_formula_that_doubles_at_each_rule_is_refused(read):
    rules = {f"p{k}": f"p{k + 1}*sin(p{k + 1})" for k in range(60)} | {"p60": "A"}
    with pytest.raises(ValueError, match="operations"):
        read(species={"A": 1.0}, parameters=dict.fromkeys(rules), rules=rules, rates={"A": "p0"})


def test_a_species_in_very_many_reactions_can_be_saved(read, tmp_path):
    model = read(species={"A": 1.0}, reactions=[("A ->", f"A^{k % 3 + 1}") for k in range(600)])
    model.save(tmp_path / "model.json")
    assert rc.Model.load(tmp_path / "model.json")(0.0, [2.0])[0] == -200 * (2 + 4 + 8)


@pytest.mark.parametrize("text", ["", "t,x\n1,2", "<sbml", "<html></html>"])
def test_other_files_are_refused(tmp_path, text):
    (tmp_path / "other.xml").write_text(text)
    with pytest.raises(ValueError, match="other.xml"):
        rc.Model.from_sbml(tmp_path / "other.xml")
    with pytest.raises(FileNotFoundError):
        rc.Model.from_sbml(tmp_path / "none.xml")


UNARY = sorted(name for name, (count, _) in OWN_FUNCTIONS.items() if count == 1 and name != "erf")
TEXTS = st.recursive(
    st.sampled_from(["x", "y", "k", "u", "t", "pi", "0.25", "-2"]),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(UNARY), inner)
        | st.builds("({} {} {})".format, inner, st.sampled_from("+-*/^"), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner)
        | st.builds("where({} <= {}, -{}, 1)".format, inner, inner, inner)
    ),
    max_leaves=6,
)


@given(TEXTS)
def test_equations_survive_the_round_trip(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("round") / "model.xml"
    model = rc.Model.from_equations({"x": text, "y": "k*u"}, parameters={"k": 0.7})
    model.to_sbml(path)
    before, after = (x(0.4, [0.3, 0.6], {"u": 0.2}) for x in (model, rc.Model.from_sbml(path)))
    if np.isfinite(before).all():
        np.testing.assert_allclose(after, before, 1e-12)


def test_a_written_file_is_valid_and_whole(tmp_path):
    model = rc.Model.from_equations(
        {"x''": "-`ω²`*x", "x_": "x'", "2 cells": "compartment"},
        parameters={"ω²": 4.0, "compartment": 1.5},
        observables={"energy": "x'**2 + x_"},
        initial_state={"x": "2*compartment", "x_": 0.5},
    )
    model.to_sbml(tmp_path / "model.xml")
    document = libsbml().readSBMLFromFile(str(tmp_path / "model.xml"))
    document.checkConsistency()
    assert document.getNumErrors(libsbml().LIBSBML_SEV_ERROR) == 0
    assert [x.getName() for x in document.getModel().getListOfSpecies()] == list(model.names)
    again = rc.Model.from_sbml(tmp_path / "model.xml")
    assert again.names == ("x", "x__", "x_", "_2_cells")
    assert again.initial_state == model.initial_state
    assert again.observables == {"energy": "x__**2 + x_"}
    np.testing.assert_allclose(again(0.0, [1, 2, 3, 4]), [2, -4, 2, 1.5])


@pytest.mark.parametrize("first", [0, 0.5])
def test_the_initial_state_holds_at_zero_however_late_the_data_begin(read, first):
    model = read(species={"A": 1.0}, parameters={"k": 0.7}, rates={"A": "-k*A"})
    ts = first + np.linspace(0, 3, 8)
    fit = rc.refine(model, rc.Series(ts, np.exp(-ts) + 0.001 * np.cos(9 * ts), names=["A"]))
    assert fit.model.parameters["k"] == pytest.approx(1, abs=0.005)
    assert "stands for" not in str(fit)


def test_coefficients_are_written(tmp_path):
    ts = np.linspace(0, 2, 30)
    model = rc.reconstruct(rc.Series(ts, np.exp(-ts)), rc.Polynomial(1)).model
    model.to_sbml(tmp_path / "model.xml")
    np.testing.assert_allclose(rc.Model.from_sbml(tmp_path / "model.xml")(0, [2]), model(0, [2]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observables": {"sum": "integral(x)"}}, "integral"),
        ({"observables": {"odd": "erf(x)"}}, "erf"),
        ({"parameters": {"k": rc.Parameter([1.0, 2.0], per_run=True)}}, "'k' has one per run"),
    ],
)
def test_what_sbml_cannot_hold_leaves_the_old_file(tmp_path, options, message):
    (tmp_path / "model.xml").write_text("old")
    with pytest.raises(ValueError, match=message):
        rc.Model.from_equations({"x": "-k*x"}, **options).to_sbml(tmp_path / "model.xml")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_the_extra_is_loaded_late_and_named_if_it_is_missing():
    code = """
import sys
import jaxrecon as rc
model = rc.Model.from_equations({"x": "-x"})
assert not {"petab", "libsbml"} & set(sys.modules)
sys.modules.update(petab=None, libsbml=None)
for call in (rc.read_petab, rc.Model.from_sbml, model.to_sbml):
    try:
        call("none")
    except ImportError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.count('pip install ".[petab]"') == 3
