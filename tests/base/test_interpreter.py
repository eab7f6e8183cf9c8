"""NumPy against XLA, on the same traced programs."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from reference import GUESS, LOTKA_VOLTERRA, PELTS, lotka_volterra

import jaxrecon as rc
from jaxrecon._base import first_calls
from jaxrecon._base.interpreter import Allowance, Exhausted, interpret
from jaxrecon._base.jaxprs import equations
from jaxrecon._base.numpy_rules import ELEMENTWISE, STRUCTURAL, Unsupported
from jaxrecon._base.tracing import compiled

UNARY = """abs ceil cos cosh exp exp2 expm1 floor is_finite log log1p logistic neg round rsqrt sign
sin sinh sqrt square tan tanh acos asin atan erf erfc"""


def everything(x, k):
    """`x` is a 4 × 3 table with NaN, zero and infinity in it, and `k` has indices out of range."""
    y, tame = x[::-1], jnp.nan_to_num(x, posinf=7, neginf=-7)
    gram = tame.T @ tame + jnp.eye(3, dtype=x.dtype)
    factor, pair = jnp.linalg.cholesky(gram), jnp.stack([gram, -gram])
    one_each = jax.vmap(lambda row, index: (row[index], row.at[index].add(1)))
    loop = lambda carry, row: (carry * 0.5 + row, carry)
    return (
        [getattr(lax, name)(x) for name in UNARY.split()],
        [
            f(x, y)
            for f in (
                lax.add,
                lax.sub,
                lax.div,
                lax.max,
                lax.min,
                lax.nextafter,
                lax.atan2,
                lax.pow,
            )
        ],
        [f(x, y) for f in (lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge, lax.rem)],
        [f(k, 3) for f in (jnp.floor_divide, jnp.mod, jnp.left_shift, jnp.right_shift)],
        (k ^ 5, ~k, k & 6 | 1, lax.div(k, jnp.int32(-2)), lax.shift_right_logical(k, jnp.int32(2))),
        (lax.lgamma(abs(tame) + 1), lax.digamma(abs(tame) + 1), jnp.log2(x), jnp.round(x * 2)),
        (x**3, x**-2, x.astype(jnp.int32), x > 0, jnp.frexp(tame), lax.clamp(y * 0 - 1, x, y * 0)),
        (lax.select_n(abs(k) % 3, *x.T), jnp.where(k[:, None] > 0, x, 1), x[:0].max(initial=0)),
        (x.sum(0), x.prod(1), x.max(1), x.min(), (x > 0).any(0), (x > 0).all(1), k.sum()),
        (x.argmax(0), x.argmin(1), jnp.cumsum(x, 1), lax.cummax(k), lax.cummin(k, reverse=True)),
        (jnp.sort(x, 0), jnp.argsort(x, 0), jnp.searchsorted(jnp.sort(x[:, 0]), x[:, 1])),
        (
            x[1::2, :2],
            x.T.reshape(2, 6),
            jnp.tile(x, (2, 1)),
            jnp.split(x, [1]),
            jnp.unstack(x, axis=1),
        ),
        (jnp.concatenate([x, y], 1), lax.pad(x, x[0, 0], [(1, 0, 1), (0, 2, 0)])),
        (lax.dynamic_slice(x, k[:2], (2, 2)), lax.dynamic_update_slice(x, y[:2, :1], k[2:])),
        (x.at[k].get(mode="clip"), x.at[k].get(mode="fill"), x[:, k % 3], one_each(x, k % 3)),
        (x.at[k[0]].set(y[0], mode="drop"), x.at[k, 1].add(y[:, 0]), jnp.diagonal(gram)),
        (
            jnp.einsum("bij,bkj->bki", pair, pair),
            jnp.linalg.cholesky(pair),
            jnp.linalg.eigvalsh(gram),
        ),
        jnp.searchsorted(jnp.sort(x[:, 0]), x[:, 1], side="right"),
        jnp.polyval(tame[0], tame),
        lax.betainc(abs(tame) + 1, abs(tame.T.reshape(4, 3)) + 0.5, lax.logistic(tame / 4)),
        jax.vmap(lambda *s: lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] / 2), s))(
            k, x
        ),
        jax.scipy.linalg.cho_solve((factor, True), tame.T),
        (lax.scan(loop, x[0], tame, reverse=True), lax.switch(k[0], [jnp.sin, jnp.cos], tame)),
        lax.while_loop(lambda s: s[0] < k[1], lambda s: (s[0] + 1, s[1] / 2), (k[2], x)),
        jax.grad(lambda z: jnp.sum(z * z))(tame),
    )


run = jax.jit(everything)


@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-11), (np.float32, 2e-4)])
@given(seed=st.integers(0, 10**6))
def test_each_operation_does_what_it_does_in_xla(dtype, tolerance, seed):
    random = np.random.default_rng(seed)
    x = np.round(random.normal(size=(4, 3)) * 8) / 4
    x.flat[random.permutation(12)[:3]] = random.choice([np.nan, np.inf, -np.inf, 0, 0.5], 3)
    arguments = x.astype(dtype), random.integers(-6, 7, 4, dtype=np.int32)
    program = run.trace(*arguments).lojax.jaxpr
    found = interpret(program, arguments, Allowance(1e6))
    for own, expected in zip(found, jax.tree.leaves(run(*arguments)), strict=True):
        np.testing.assert_allclose(own, expected, tolerance, tolerance, strict=True)


def test_the_test_above_tries_every_rule():
    program = run.trace(np.ones((4, 3)), np.ones(4, np.int32)).lojax.jaxpr
    tried = {equation.primitive.name for equation in equations(program)}
    of_newer_jax = {"log2", "polynomial", "unstack"}
    assert {*ELEMENTWISE, *STRUCTURAL} - tried <= of_newer_jax


def test_it_stops_at_an_unknown_operation_and_in_an_endless_loop():
    with pytest.raises(Unsupported):
        interpret(jax.make_jaxpr(jnp.cbrt)(1.0), [1.0], Allowance(100))
    with pytest.raises(Exhausted):
        endless = lambda x: lax.while_loop(lambda x: x > 0, jnp.abs, x)
        interpret(jax.make_jaxpr(endless)(1.0), [1.0], Allowance(100))


def test_first_fits_and_edits_compile_nothing_and_agree_with_later_ones(compilations, monkeypatch):
    first_calls._record.cache_clear()
    model = rc.Model.from_equations(LOTKA_VOLTERRA, parameters=GUESS)
    edit = LOTKA_VOLTERRA | {"hare": "a*hare - b*hare*lynx - e*hare**2"}
    first = rc.refine(model, PELTS)
    edited = rc.refine(rc.Model.from_equations(edit, parameters=GUESS | {"e": 1e-4}), PELTS)
    assert not compilations
    path = model.simulate([30, 4], PELTS.ts)  # through diffrax
    assert first.ok and edited.ok and edited.log_likelihood > first.log_likelihood
    np.testing.assert_allclose(path, lotka_volterra(PELTS.ts, **GUESS), rtol=1e-6)

    nearly = lambda k: rc.refine(model, eqx.tree_at(lambda x: x.ys, PELTS, PELTS.ys + k * 1e-12))
    later = list(map(nearly, range(1, 22)))
    monkeypatch.setattr(first_calls, "interpret", None)  # it is compiled by now
    numbers = lambda fit: (fit.model.parameters, fit.stderr, fit.trajectory, fit.log_likelihood)
    close, expected = lambda a, b: np.testing.assert_allclose(a, b, 1e-8), numbers(nearly(-1))
    for fit in (first, *later):
        jax.tree.map(close, numbers(fit), expected)
    jax.tree.map(np.testing.assert_array_equal, numbers(rc.refine(model, PELTS)), numbers(first))


def test_a_kept_result_serves_only_the_call_that_agrees_in_every_argument():
    @compiled
    def weighted(first, rest, *, sign):
        return sign * (first + sum(weight * x for weight, x in enumerate(rest.values(), 2)))

    calls = list(itertools.product([0.0, 1.0], [0.0, 10.0], np.arange(0.0, 600, 100)))
    for (a, b, c), sign in itertools.product(calls * 2, (1, -1)):  # the last few are compiled
        found = weighted(a, {"b": jnp.array(b), "c": np.array(c)}, sign=sign)
        assert found == sign * (a + 2 * b + 3 * c)
