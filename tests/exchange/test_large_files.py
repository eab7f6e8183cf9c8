"""Formulas that are long, deep or self-repeating are read right, or refused at once."""

import gzip
from xml.etree import ElementTree

import jax
import networks
import numpy as np
import pytest

import jaxrecon as rc
from jaxrecon._system.expression import Apply, Number, Symbol, evaluator, switches, to_text
from jaxrecon._system.parser import parse

X = "<ci>x</ci>"
PACKAGES = "http://www.sbml.org/sbml/level3/version1"


def written(path, math, declared=""):
    path.write_text(
        '<?xml version="1.0" encoding="UTF-8"?><sbml level="3" version="2" '
        f'xmlns="http://www.sbml.org/sbml/level3/version2/core" {declared}><model>'
        '<listOfParameters><parameter id="x" value="1" constant="false"/></listOfParameters>'
        '<listOfRules><rateRule variable="x"><math xmlns="http://www.w3.org/1998/Math/MathML">'
        f"{math}</math></rateRule></listOfRules></model></sbml>"
    )
    return path


def value_of(text, **values):
    return float(evaluator(values, {})(parse(text)))


@pytest.mark.parametrize("signs", ["+-", "*/"])
def test_a_long_row_keeps_its_value_and_its_text(signs):
    random = np.random.default_rng(0)
    chosen, numbers = random.integers(2, size=3000), random.uniform(0.9, 1.1, 3000)
    text = "x" + "".join(f" {signs[k]} {x}" for k, x in zip(chosen, numbers))
    directions = 1 - 2 * chosen
    expected = 2 + directions @ numbers if signs == "+-" else 2 * np.prod(numbers**directions)
    assert value_of(text, x=2.0) == pytest.approx(expected, rel=1e-10)
    assert parse(to_text(parse(text))) == parse(text)


@pytest.mark.parametrize(
    ("math", "slope"),
    [
        (f"<apply><plus/>{X * 3000}</apply>", 3000),
        ("<apply><minus/>" * 2999 + X + f"{X}</apply>" * 2999, -2998),
    ],
    ids=["flat", "in pairs"],
)
def test_a_sum_of_thousands_of_terms_is_read_printed_and_written(tmp_path, math, slope):
    model = rc.Model.from_sbml(written(tmp_path / "long.xml", math))
    model.save(tmp_path / "long.json")
    model.to_sbml(tmp_path / "again.xml")
    for own in rc.Model.load(tmp_path / "long.json"), rc.Model.from_sbml(tmp_path / "again.xml"):
        assert own(0.0, [1.0])[0] == slope
    assert str(model).count("x") > 3000
    assert str(model.to_sympy()["x"]) == f"{slope}*x"


@pytest.mark.parametrize(
    "math",
    [
        "<apply><sin/>" * 20_000 + X + "</apply>" * 20_000,
        "<apply><sin/>" * 3000 + X + "</apply>" * 3000,
        "<apply><sin/>" * 201 + X + "</apply>" * 201,
        f"<apply><plus/>{X * 200_000}</apply>",
        "<apply><plus/>" * 40 + f"{X * 5000}</apply>" * 40,
    ],
    ids=["beyond libSBML", "beyond Python", "just beyond", "long", "long within long"],
)
def test_sbml_beyond_the_limits_is_refused(tmp_path, math):
    with pytest.raises(ValueError, match="deep.xml.*the limit"):
        rc.Model.from_sbml(written(tmp_path / "deep.xml", math))


@pytest.mark.parametrize("argument", ["A", "1"])
@pytest.mark.parametrize("body", ["g(x) + g(x)", "g(g(x))", "g(x + 1)*g(2*x)", "g(x*x)"])
def test_functions_that_double_are_refused(tmp_path, body, argument):
    functions = {"f0": "lambda(x, x*A)"}
    functions |= {f"f{k + 1}": f"lambda(x, {body.replace('g', f'f{k}')})" for k in range(30)}
    rates = {"A": f"f30({argument}) + f30(A)"}
    path = networks.sbml(tmp_path / "m.xml", species={"A": 1.0}, functions=functions, rates=rates)
    with pytest.raises(ValueError, match="operations, the limit"):
        rc.Model.from_sbml(path)


@pytest.mark.parametrize("layer", ["where(0 < _ < 1, x, 2)", "where(0 < x < 1, x, _)"])
def test_conditions_that_double_are_refused(layer):
    text = "x"
    for _ in range(30):
        text = layer.replace("_", text)
    with pytest.raises(ValueError, match="the limit"):
        rc.Model.from_equations({"x": text})


def test_many_pieces_cost_no_more_than_their_number():
    text = "".join(f"where(x < {k}, {k}*sqrt({k} - x), " for k in range(1, 41)) + "0" + ")" * 40
    formula = parse(text)

    def held(x):
        sides = {own: np.sign(evaluator({"x": 35.75}, {})(own)) for own in switches(formula)}
        return evaluator({"x": x}, {}, sides)(formula)

    assert len(jax.make_jaxpr(held)(35.75).eqns) < 100 * 40
    np.testing.assert_allclose(jax.value_and_grad(held)(35.75), [18, -36])


def test_a_short_row_keeps_its_form():
    a, b = Symbol("a"), Symbol("b")
    assert parse("a - b - 1") == Apply("-", (Apply("-", (a, b)), Number(1.0)))


@pytest.mark.parametrize("package", ["comp", "fbc", "distrib", "qual", "unheard"])
@pytest.mark.parametrize("required", ["true", "false"])
def test_a_package_that_is_only_declared_is_no_obstacle(tmp_path, package, required):
    declared = f'xmlns:p="{PACKAGES}/{package}/version1"\n p:required="{required}"'
    assert rc.Model.from_sbml(written(tmp_path / "m.xml", X, declared))(0.0, [2.0])[0] == 2


def test_a_packed_file_is_screened_too(tmp_path):
    deep = written(tmp_path / "m.xml", "<apply><sin/>" * 20_000 + X + "</apply>" * 20_000)
    (tmp_path / "m.xml.gz").write_bytes(gzip.compress(deep.read_bytes()))
    with pytest.raises(ValueError, match="nested too deeply"):
        rc.Model.from_sbml(tmp_path / "m.xml.gz")


@pytest.mark.parametrize(
    ("name", "x", "expected"),
    [
        ("arcsinh", -1e8, -np.log(2e8)),
        ("arcsinh", 1e200, np.log(2e200)),
        ("arcsinh", 1e-20, 1e-20),
        ("arccosh", 1e200, np.log(2e200)),
        ("arctanh", 1e-20, 1e-20),
        ("arccsch", -1e-8, -np.log(2e8)),
        ("arcsech", 1e-200, np.log(2e200)),
        ("arccoth", -1e20, -1e-20),
    ],
)
def test_inverse_hyperbolic_functions_are_exact_far_out(tmp_path, name, x, expected):
    for operand in X, f"<cn>{x}</cn>":
        path = written(tmp_path / "m.xml", f"<apply><{name}/>{operand}</apply>")
        np.testing.assert_allclose(rc.Model.from_sbml(path)(0.0, [x]), [expected], rtol=1e-12)


def test_control_characters_in_names_leave_the_xml_whole(tmp_path):
    names = "bell\x07", "nul\x00l", "\x1b<&\ufffe"
    model = rc.Model.from_equations({name: f"-`{name}`" for name in names})
    model.to_sbml(tmp_path / "m.xml")
    found = [x.get("name") for x in ElementTree.parse(tmp_path / "m.xml").iterfind(".//{*}species")]
    assert found == [r"bell\x07", r"nul\x00l", r"\x1b<&\ufffe"]
    np.testing.assert_allclose(rc.Model.from_sbml(tmp_path / "m.xml")(0.0, [1, 2, 3]), [-1, -2, -3])
