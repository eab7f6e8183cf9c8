"""The parts of the search for laws, each against an independent answer."""

import jax
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from jaxrecon._discovery.laws.beam import Dictionary, grow
from jaxrecon._discovery.laws.grammar import (
    FREE,
    TIME,
    Factor,
    Term,
    factor_charge,
    term_expression,
    term_values,
)
from jaxrecon._discovery.laws.law import Numbers, Summand, in_order
from jaxrecon._discovery.laws.spelling import plainest
from jaxrecon._discovery.result import TIE
from jaxrecon._system.expression import to_text
from jaxrecon._system.tape import Capacity, record

# In x, y and t, and the constants a and b.
FORMS = {
    "x/(a + x)": Factor("rising", (0,), (FREE, 1.0)),
    "x**b/(a**b + x**b)": Factor("rising", (0,), (FREE, FREE)),
    "x/(a + x + b*x**2)": Factor("rising", (0,), (FREE, 1.0), ((2, 0),)),
    "x/(x + a*y)": Factor("rising", (0,), (0.0, 1.0), ((0, 1),)),
    "a**3/(a**3 + y**3)": Factor("falling", (1,), (FREE, 3.0)),
    "x**a": Factor("power", (0,), (FREE,)),
    "1/cbrt(x)**6": Factor("power", (0,), (-2.0,)),
    "cbrt(x**2)": Factor("power", (0,), (2 / 3,)),
    "sqrt(Abs(x - y))": Factor("power", (0, 1), (0.5,)),
    "log(x) - log(a)": Factor("logarithm", (0,), (FREE,)),
    "exp(a*x)/exp(2*a)": Factor("exponential", (0,), (FREE,), origin=2.0),
    "exp(a/2)*exp(-a/y)": Factor("activation", (1,), (FREE,), origin=2.0),
    "(1 + tanh(a*(x - b)/2))/2": Factor("logistic", (0,), (FREE, FREE)),
    "tanh(a*y)": Factor("tanh", (1,), (FREE,)),
    "sin(x)*cos(y) - cos(x)*sin(y)": Factor("sine", (0, 1), (1.0, 0.0)),
    "sin(a*t + b)": Factor("sine", (TIME,), (FREE, FREE)),
    "cos(2*x)": Factor("cosine", (0,), (2.0,)),
    "sqrt(x**2)": Factor("magnitude", (0,)),
}
SYMBOLS = ("x", "y", "t", "a", "b")
ROOM = Capacity(terms=2, steps=16, numbers=6)
run_tape = jax.jit(lambda tape, values: tape(values))


@pytest.mark.parametrize("formula", FORMS)
def test_a_term_is_the_same_as_text_on_the_host_and_on_a_tape(formula):
    factor, random = FORMS[formula], np.random.default_rng(0)
    variables, constants = random.uniform(0.5, 3, (3, 7)), random.uniform(0.5, 2, 2)
    values = np.vstack([variables, np.tile(constants[:, None], 7)])
    expected = sympy.lambdify(SYMBOLS, f"y*({formula})", "sympy")
    expected = [float(expected(*point)) for point in values.T]
    term, count = Term((0, 1), (factor,)), len(factor.roles)
    written = term_expression(term, SYMBOLS[:3], {factor: SYMBOLS[3 : 3 + count]})
    as_text = sympy.lambdify(SYMBOLS, sympy.sympify(to_text(written)))
    np.testing.assert_allclose(as_text(*values), expected)
    np.testing.assert_allclose(term_values(term, variables, {factor: constants[:count]}), expected)
    on_tape = run_tape(record([written], SYMBOLS, ROOM, float), values)
    np.testing.assert_allclose(on_tape, [expected, np.zeros(7)])


def test_a_tape_refuses_what_it_cannot_hold():
    written = term_expression(Term((3, 2)), SYMBOLS[:3], {})
    assert record([written], SYMBOLS, ROOM._replace(steps=4), float) is not None
    assert record([written], SYMBOLS, ROOM._replace(steps=3), float) is None
    assert record([written] * 3, SYMBOLS, ROOM, float) is None


@given(st.integers(0, 1000))
def test_the_beam_finds_a_pair_that_nearly_cancels(seed):
    random = np.random.default_rng(seed)
    columns = random.normal(size=(120, 40))
    columns[1] = columns[0] + 0.05 * columns[1]
    target = 20 * (columns[1] - columns[0]) + 1e-3 * random.normal(size=40)
    dictionary = Dictionary(columns, np.arange(120), np.full(120, 30.0), np.ones(120, bool), 0)
    best = min(grow(dictionary, target, 40, 1e-12), key=lambda choice: choice.score)
    assert set(best.terms) == {0, 1}
    assert best.cost == pytest.approx(np.linalg.lstsq(columns[:2].T, target)[1][0], rel=1e-4)


@given(st.permutations(range(3)))
def test_a_law_has_one_spelling_however_its_copies_are_counted(copies):
    factors = [FORMS["x/(a + x)"]._replace(copy=copy) for copy in copies]
    summands = [Summand(row, Term((0, 0), (factor,))) for row, factor in enumerate(factors)]
    law, constants = in_order(summands, {x: np.array([k]) for k, x in enumerate(factors)})
    found = [(x.equation, x.term.factors[0].copy, *constants[x.term.factors[0]]) for x in law]
    assert found == [(0, 0, 0), (1, 1, 1), (2, 2, 2)]


@pytest.mark.parametrize(
    ("family", "level", "size", "plain"),
    [
        ("falling", -0.9, 1.5, "rising"),  # an inflow of 0.6, and uptake
        ("rising", 0.6, -1.5, "rising"),
        ("rising", 4.1, -4.0, "falling"),  # a leak of 0.1, and repression
        ("falling", 0.1, 4.0, "falling"),
    ],
)
def test_a_hill_term_beside_a_constant_is_written_without_cancelling(family, level, size, plain):
    factor = Factor(family, (0,), (FREE, 1.0))
    law = Summand(0, Term((0,))), Summand(0, Term((0,), (factor,)))
    numbers = Numbers(dict(zip(law, (level, size))), {factor: np.ones(1)}, np.zeros(0))
    points = np.array([np.linspace(0.1, 1.2, 9), np.zeros(9)])
    assert plainest(law, numbers, points)[0][1].term.factors[0].family == plain


@pytest.mark.parametrize("wave", [("sine", FREE, FREE), ("sine", FREE, 0.0), ("cosine", FREE)])
def test_a_forcing_is_not_even_a_rival_of_a_wave_in_a_state_that_fits_as_well(wave):
    in_time, in_state = (Factor(wave[0], (x,), wave[1:]) for x in (TIME, 0))
    assert factor_charge(in_time, 2, 200) > factor_charge(in_state, 2, 200) + TIE
