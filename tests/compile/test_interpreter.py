"""Which calls are interpreted, and that they agree with the compiled ones."""

import gc
import itertools
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from reference import GUESS, LOTKA_VOLTERRA, PELTS, lotka_volterra
from scipy.integrate import solve_ivp

import jaxrecon as rc
from jaxrecon._compile import first_calls
from jaxrecon._compile.interpreter import Allowance, Exhausted, interpret
from jaxrecon._compile.tracing import compiled
from jaxrecon._system.function import Function

needs_tested_jax = pytest.mark.skipif(
    jax.__version_info__[:2] not in first_calls.TESTED_JAX, reason="nothing is interpreted"
)


def test_it_stops_in_an_endless_loop():
    with pytest.raises(Exhausted):
        endless = lambda x: lax.while_loop(lambda x: x > 0, jnp.abs, x)
        interpret(jax.make_jaxpr(endless)(1.0), [1.0], Allowance(100))


@needs_tested_jax
def test_first_fits_and_edits_compile_nothing_and_agree_with_later_ones(
    compilations, interpreted_calls, monkeypatch
):
    first_calls._record.cache_clear()
    model = rc.Model.from_equations(LOTKA_VOLTERRA, parameters=GUESS)
    edit = LOTKA_VOLTERRA | {"hare": "a*hare - b*hare*lynx - e*hare**2"}
    first = rc.refine(model, PELTS)
    edited = rc.refine(rc.Model.from_equations(edit, parameters=GUESS | {"e": 1e-4}), PELTS)
    assert not compilations
    interpreted_calls.clear()
    path = model.simulate([30, 4], PELTS.ts)  # through diffrax
    forecast = first.predict(PELTS.ts[-1] + np.arange(1, 4))
    assert len(interpreted_calls) >= 2 and set(interpreted_calls) == {"answered"}
    assert first.ok and edited.ok and edited.log_likelihood > first.log_likelihood
    np.testing.assert_allclose(path, lotka_volterra(PELTS.ts, **GUESS), rtol=1e-6)

    nearly = lambda k: rc.refine(model, eqx.tree_at(lambda x: x.ys, PELTS, PELTS.ys + k * 1e-12))
    later = list(map(nearly, range(1, 22)))
    monkeypatch.setattr(first_calls, "interpret", None)  # it is compiled by now
    numbers = lambda fit: (fit.model.parameters, fit.stderr, fit.trajectory, fit.log_likelihood)
    close, expected = lambda a, b: np.testing.assert_allclose(a, b, 1e-8), numbers(nearly(-1))
    for fit in (first, *later):
        jax.tree.map(close, numbers(fit), expected)
    again = later[0].predict(PELTS.ts[-1] + np.arange(1, 4))
    jax.tree.map(close, (again.mean, again.upper), (forecast.mean, forecast.upper))
    jax.tree.map(np.testing.assert_array_equal, numbers(rc.refine(model, PELTS)), numbers(first))


def test_a_kept_result_serves_only_the_call_that_agrees_in_every_argument():
    @compiled
    def weighted(first, rest, *, sign):
        return sign * (first + sum(weight * x for weight, x in enumerate(rest.values(), 2)))

    calls = list(itertools.product([0.0, 1.0], [0.0, 10.0], np.arange(0.0, 600, 100)))
    for (a, b, c), sign in itertools.product(calls * 2, (1, -1)):  # the last few are compiled
        found = weighted(a, {"b": jnp.array(b), "c": np.array(c)}, sign=sign)
        assert found == sign * (a + 2 * b + 3 * c)


@pytest.fixture
def interpreted_calls(monkeypatch):
    """A list that says of each call that the interpreter is given whether it was answered."""
    calls = []

    def watched(*arguments):
        calls.append("refused")
        results = interpret(*arguments)
        calls[-1] = "answered"
        return results

    monkeypatch.setattr(first_calls, "interpret", watched)
    return calls


DIFFERENCES = {
    "apply": (lambda x: x.at[0].apply(jnp.tanh), np.ones(2)),
    "out_dtype": (lambda x: lax.mul(x, x, out_dtype=np.float64), np.float32(1e30)),
    "subnormal": (lambda x: jnp.log(jnp.exp(x) * x**2), np.array(-720.0)),
    "integers": (lambda x: (lax.div(x, x - 7), lax.rem(x, x - 7), x // 0), np.array([7, -7, 9])),
    "infinity": (lambda x: x.astype(np.int64), np.array([np.inf, -np.inf, np.nan, 2.0**63])),
    "singular": (lambda x: jax.scipy.linalg.solve_triangular(x, x[0] + 1), np.diag([1.0, 0])),
}


@pytest.mark.parametrize("case", DIFFERENCES)
def test_a_first_call_is_the_compiled_one_where_numpy_has_other_habits(case):
    function, argument = DIFFERENCES[case]
    same = lambda a, b: np.testing.assert_array_equal(a, b, strict=True)
    jax.tree.map(same, compiled(function)(argument), jax.jit(function)(argument))


@pytest.mark.filterwarnings("ignore:The solution:RuntimeWarning")
@pytest.mark.parametrize(
    "size, formula", [(720.0, "exp(-a)/(exp(-a) + exp(-b)) - y"), (800.0, "exp(a)/exp(b) - y")]
)
def test_each_simulation_is_the_compiled_one_at_the_ends_of_the_range(size, formula, monkeypatch):
    ts = np.array([0.0, 1.0])
    model = rc.Model.from_equations({"y": formula}, parameters={"a": size, "b": size + 1})
    first_calls._record.cache_clear()
    first = model.simulate([1.0], ts)
    monkeypatch.setattr(first_calls, "TESTED_JAX", ())
    np.testing.assert_array_equal(first, model.simulate([1.0], ts))


def test_a_python_correction_gives_the_true_solution_in_its_first_call():
    model = rc.Model.from_equations({"x": "-0.1*x", "y": "-0.1*y"})
    found = model.with_correction(lambda y: y.at[0].apply(jnp.tanh)).simulate([1.0, 1.0], [0, 2])
    exact = solve_ivp(lambda t, x: np.tanh(x) - 0.1 * x, (0, 2), [1.0], rtol=1e-9).y[0, -1]
    np.testing.assert_allclose(found[-1], [exact, np.exp(1.8)], rtol=1e-5)


@needs_tested_jax
def test_a_python_function_and_an_untested_jax_are_compiled(interpreted_calls, monkeypatch):
    apply = compiled(lambda functions, x: x + sum(f(x) for f in functions.values()))
    assert apply({"double": Function(lambda x: 2 * x, ())}, 1.0) == 3 and not interpreted_calls
    assert apply({}, 1.0) == 1 and len(interpreted_calls) == 1
    monkeypatch.setattr(jax, "__version_info__", (0, 99, 0))
    assert apply({}, 2.0) == 2 and len(interpreted_calls) == 1


def test_a_fault_in_the_interpreter_costs_only_time_and_one_in_the_call_is_raised(monkeypatch):
    monkeypatch.setattr(first_calls, "interpret", lambda *_: {}["a renamed parameter"])
    assert compiled(lambda x: x + 1)(1.0) == 2
    with pytest.raises(TypeError, match="shapes"):
        compiled(lambda x, y: x + y)(np.ones(2), np.ones(3))
    assert gc.isenabled()


@needs_tested_jax
def test_threads_share_one_count_and_get_the_same_digits(interpreted_calls):
    total = compiled(lambda x: lax.fori_loop(0, 10, lambda _, y: jnp.sin(y) + x, x))
    with ThreadPoolExecutor(8) as pool:
        found = np.reshape(list(pool.map(total, np.repeat(np.linspace(0, 1, 30), 8))), (30, 8))
    assert (found == found[:, :1]).all() and len(interpreted_calls) == 20 and gc.isenabled()
