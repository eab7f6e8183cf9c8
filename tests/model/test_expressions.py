import math

import jax
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrecon as rc
from jaxrecon._model.symbolic import as_sympy
from jaxrecon._system.expression import FUNCTIONS, evaluator, to_text
from jaxrecon._system.parser import parse

texts = st.recursive(
    st.sampled_from(["x", "lambda", "`a b`", "2", "0.1", "3e-7"]),
    lambda part: st.one_of(
        st.tuples(part, st.sampled_from(["+", "-", "*", "/", "**"]), part).map("".join),
        part.map("({})".format),
        part.map("-{}".format),
        part.map("sin({})".format),
        st.tuples(part, st.sampled_from(["<", ">="]), part, part).map(
            lambda x: "where({}{}{}, {}, 1)".format(*x)
        ),
    ),
)


@settings(max_examples=300)
@given(texts)
def test_printing_and_parsing_again_changes_nothing(text):
    assert parse(to_text(parse(text))) == parse(text)


@pytest.mark.parametrize(
    "text, value",
    [
        ("-x**2", -9),
        ("2^-1", 0.5),
        ("2**x**2", 512),
        ("x - 1 - 1", 1),
        ("6/x/2", 1),
        ("(-x)**3", -27),
        ("2*pi", 2 * math.pi),
        ("1/0", math.inf),
        ("step(x - 3) + 2*step(x)", 2),
        ("where(x < 3, 1, 2) + where(x - 1 ≤ 2, 10, 20)", 12),
        ("where(1 < x < 2, 1, 0) + where(4 > x >= 3, 10, 0)", 10),
    ],
)
def test_precedence(text, value):
    assert evaluator({"x": 3.0}, {})(parse(text)) == pytest.approx(value)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_agrees_with_sympy(name):
    expression = parse(f"{name}({', '.join(['x', '0.5'][: FUNCTIONS[name][0]])})")
    x = 1.3 if name == "acosh" else 0.3
    expected = float(as_sympy(expression, {}).subs("x", x))
    assert evaluator({"x": x}, {})(expression) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.real",
        "x[0]",
        "open('f')",
        "x if x else x",
        "2x",
        "",
        "(x",
        "sin(x, x)",
        "(" * 5000 + "x",
        "**".join(["x"] * 5000),
        "1e999",
        "x < 1",
        "where(x, 1, 2)",
        "where(x == 1, 1, 2)",
        "where(x < 1, 1)",
    ],
    ids=lambda text: text[:20],
)
def test_anything_but_arithmetic_is_refused(text):
    with pytest.raises(ValueError, match="Cannot read"):
        rc.Model.from_equations({"x": text})


@pytest.mark.parametrize("text", ["sqrt(x)", "x**0.3", "x**h", "abs(x)**h/(1 + abs(x)**h)"])
def test_powers_have_finite_slopes_where_a_run_starts_at_zero(text):
    value = lambda x, h: evaluator({"x": x, "h": h}, {})(parse(text))
    assert value(0.0, 0.5) == 0 and np.isfinite(jax.grad(value, (0, 1))(0.0, 0.5)).all()


def test_names_are_the_users_own():
    model = rc.Model.from_equations(
        {"S": "-beta*S*I", "I": "lambda*dead animals - pi", "dead animals": "`dead animals`*E"},
        parameters={"beta": 2.0, "lambda": 3.0, "E": 5.0, "pi": 1.0},
    )
    np.testing.assert_allclose(model(0.0, [1.0, 2.0, 3.0]), [-4, 8, 15])
    assert model.to_sympy()["S"].free_symbols == {sympy.Symbol("S"), sympy.Symbol("I")}


def expanded(ansatz, *names):
    return [to_text(term) for term in ansatz._expand(names).terms]


def test_monomials_come_in_the_papers_order():
    assert expanded(rc.Polynomial(2), "x", "y") == ["1", "y", "y**2", "x", "x*y", "x**2"]


def test_sums_and_products_hold_each_term_once():
    assert expanded(rc.Terms("y*x", "x*x") + rc.Polynomial(2, variables="x"), "x", "y") == [
        "y*x",
        "x*x",
        "1",
        "x",
    ]
    assert expanded(rc.Polynomial(1) * rc.Terms("x", "1"), "x") == ["x", "1", "x**2"]


def test_ready_made_families():
    assert expanded(rc.Terms.trigonometric("x", harmonics=2)) == [
        "sin(x)",
        "cos(x)",
        "sin(2*x)",
        "cos(2*x)",
    ]
    family = (rc.Terms.michaelis_menten("s", K=2.0) + rc.Terms.hill("s", K=1.0, h=3.0))._expand(())
    evaluate = evaluator({"s": 2.0, **family.parameters}, {})
    assert [evaluate(term) for term in family.terms] == pytest.approx([1 / 2, 8 / 9])


@pytest.mark.parametrize(
    "build, cause",
    [
        (lambda: rc.Polynomial(-1), "from 0 to"),
        (lambda: rc.Polynomial(1.5), "whole number"),
        (lambda: rc.Polynomial(20)._expand(tuple("abcdefghij")), "30,045,015 terms"),
        (lambda: rc.Terms(), "at least one"),
        (lambda: rc.Terms("k*x", parameters={"k": np.nan}), "finite"),
        (lambda: rc.Terms(lambda x: x * np.ones(2)), "one scalar"),
        (lambda: rc.Model.from_equations({"x": "x"}, parameters={"k": 1}), "'k' appears in no"),
        (lambda: rc.Model.from_equations({"x": "x"}, parameters={"x": 1}), "name of a component"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        build()


def test_switches_as_names_in_sympy_in_tex_and_in_a_file(tmp_path):
    text = "where(where <= step, sqrt(step - where), 2)*step(step)"
    model = rc.Model.from_equations({"where": text}, parameters={"step": 5.0})
    model.save(tmp_path / "m.json")
    assert rc.Model.load(tmp_path / "m.json").equations == {"where": text}
    assert r"\leq" in model.to_latex()
    slope = jax.value_and_grad(lambda y: model(0, y[None])[0])
    for y, expected in ((1.0, (2, -0.25)), (6.0, (2, 0))):  # the root is undefined at the second
        assert slope(y) == pytest.approx(expected)
        assert float(model.to_sympy()["where"].subs("where", y)) == pytest.approx(expected[0])
