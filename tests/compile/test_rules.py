"""Each rule of the interpreter against XLA. A rule may refuse a case, but must not differ."""

import contextlib
import itertools

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxrecon._compile.interpreter import RULES, Allowance, interpret
from jaxrecon._compile.jaxprs import equations
from jaxrecon._compile.numpy_rules import Unsupported
from jaxrecon._compile.tracing import any_in_batch

FLOATS, INTEGERS = (np.float64, np.float32), (np.int64, np.int32, np.int8, np.uint32)
TOLERANCES = {np.dtype(np.float64): 1e-11, np.dtype(np.float32): 2e-4}


def from_lax(names, arity):
    return {x: lambda *xs, name=x: getattr(lax, name)(*xs[:arity]) for x in names.split()}


UNARY = """abs acos asin atan ceil cos cosh digamma erf erfc exp exp2 expm1 floor is_finite lgamma
log log1p logistic neg round rsqrt sign sin sinh sqrt square tan tanh"""
SHARED = from_lax("add sub mul div rem max min eq ne lt le gt ge", 2) | {
    "clamp": lambda x, y: lax.clamp(y, x, y + y),
    "select": lambda x, y: (jnp.where(x > y, x, y), lax.select_n((x > y).astype(int), x, y, x)),
    "cube": lambda x, y: x**3,
    "convert": lambda x, y: [x.astype(own) for own in (*INTEGERS, np.uint64, bool, np.float64)],
    "narrow": lambda x, y: x.astype(np.float32),
}
OF_FLOATS = (
    SHARED
    | from_lax(UNARY, 1)
    | from_lax("atan2 nextafter pow", 2)
    | {
        "betainc": lambda x, y: lax.betainc(jnp.minimum(x, 50), x * 0 + 2, y),
        "bitcast": lambda x, y: x.view(f"i{x.dtype.itemsize}"),
        "inverse square": lambda x, y: x**-2,
        "log2": lambda x, y: jnp.log2(x),
        "round to even": lambda x, y: jnp.round(x),
        "sign of zero": lambda x, y: 1 / lax.sign(x),
        "whole power": lambda x, y: lax.pow(x, jnp.clip(y, -3, 3).astype(np.int32)),
    }
)
BITS = from_lax("bitwise_and bitwise_or bitwise_xor", 2) | from_lax("bitwise_not", 1)
OF_INTEGERS = (
    SHARED
    | BITS
    | from_lax("neg sign square", 1)
    | from_lax("shift_left shift_right_logical", 2)
    | {"abs": lambda x, y: abs(x), "shift": lambda x, y: x >> y, "floor": lambda x, y: x // y}
)
ELEMENTWISE = [
    *((name, f, dtype) for name, f in OF_FLOATS.items() for dtype in FLOATS),
    *((name, f, dtype) for name, f in OF_INTEGERS.items() for dtype in INTEGERS[1:]),
    *((name, f, bool) for name, f in (BITS | from_lax("max min eq lt", 2)).items()),
]


def edges(dtype):
    """Values at which operations are apt to differ. The first two are harmless."""
    if dtype is bool:
        return np.array([True, False])
    if dtype in INTEGERS:
        limits = np.iinfo(dtype)
        small = np.array([3, 2, 0, 1, -1, -2, -7, 7, 31, 32, 100]).astype(dtype)
        return np.append(small, np.array([limits.min, limits.max], dtype))
    limits, drawn = np.finfo(dtype), np.random.default_rng(0).lognormal(0, 2, 2)
    sizes = [0.75, 0.25, 0, 0.5, 1, 2, 2.5, 27, 95, 720, 2.0**31, 2.0**63, np.inf, *drawn]
    sizes += [limits.tiny / 4, limits.tiny, 1.5 * limits.tiny, limits.max]
    return np.array([*sizes, *np.negative(sizes), np.nan], dtype)


def answer(program, *arguments):
    """What the interpreter gives, or None if it refuses."""
    with contextlib.suppress(Unsupported, FloatingPointError):
        return interpret(program, arguments, Allowance(1e6))


def traced(function, *arguments):
    return jax.jit(function).trace(*arguments).lojax.jaxpr


def agrees(own, expected, floor=0):
    if (own.dtype, own.shape) != (expected.dtype, expected.shape):
        return False
    if own.dtype.kind != "f":
        return np.array_equal(own, expected)
    tolerance = TOLERANCES[own.dtype]
    with np.errstate(all="ignore"):
        return np.allclose(own, expected, tolerance, floor * tolerance, equal_nan=True)


@pytest.mark.parametrize("dtype", [*FLOATS, *INTEGERS[1:], bool])
def test_elementwise_rules_on_every_pair_of_edge_values(dtype):
    cases = {name: function for name, function, own in ELEMENTWISE if own is dtype}
    xs, ys = np.array(list(itertools.product(edges(dtype), repeat=2))).T
    in_xla = jax.device_get(jax.jit(lambda *both: {k: f(*both) for k, f in cases.items()})(xs, ys))
    wrong = {}
    for name, function in cases.items():
        program, expected = traced(function, xs[0], ys[0]), jax.tree.leaves(in_xla[name])
        assert answer(program, xs[1], ys[1]) is not None, name
        floor = name == "lgamma"  # at its roots, XLA's rounding error is absolute
        reads_second = any(program.jaxpr.invars[1] in x.invars for x in program.jaxpr.eqns)
        for k in range(0, len(xs), 1 if reads_second else len(edges(dtype))):
            found = answer(program, xs[k], ys[k]) or []
            if not all(agrees(own, np.asarray(x[k]), floor) for own, x in zip(found, expected)):
                wrong.setdefault(name, []).append((xs[k], ys[k], found, [x[k] for x in expected]))
    assert not wrong, "\n".join(f"{name}: {len(x)}, as {x[:3]}" for name, x in wrong.items())


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, slope: (2 * slope,))


def tame(x):
    return jnp.nan_to_num(x, posinf=7, neginf=-7)


def gram(x):
    return x.T @ x + jnp.eye(3, dtype=x.dtype)


def halving(count, x):
    return lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] / 2), (count, x))


def in_equinox(x, k):
    """The loop of diffrax, which writes to buffers, and the other primitives that it uses."""
    step = lambda s: (eqxi.nonbatchable(s[0] + 1), s[1].at[s[0]].set(x[0]))
    options = {"max_steps": 4, "buffers": lambda s: s[1], "kind": "checkpointed"}
    return (
        eqxi.while_loop(lambda s: s[0] < k[0], step, (0, x), **options),
        (eqxi.unvmap_all(k > 0), eqxi.unvmap_any(k > 0), eqxi.unvmap_max(k)),
        eqxi.nondifferentiable_backward(x),
    )


MODES = "clip", "fill", "promise_in_bounds"
# Functions of a 4 × 3 table `x` and of four indices `k`, which may be out of range or repeated.
STRUCTURAL = {
    "reductions": lambda x, k: (x.sum(0), x.prod(1), x.max(1), x.min(), x[:0].max(initial=0)),
    "of others": lambda x, k: ((x > 0).any(0), (x > 0).all(1), k.sum(), k.max(), k @ k),
    "places": lambda x, k: (x.argmax(0), x.argmin(1), k.argmax(), (x > 0).argmin(0)),
    "running": lambda x, k: (jnp.cumsum(x, 1), lax.cummax(x), lax.cummin(k, reverse=True)),
    "sorting": lambda x, k: (jnp.sort(x, 0), jnp.argsort(x, 0), jnp.lexsort((x[:, 0], k))),
    "searching": lambda x, k: [
        jnp.searchsorted(jnp.sort(x[:, 0]), x[:, 1], side) for side in ("left", "right")
    ],
    "slices": lambda x, k: (x[1::2, :2], x[::-1], x[0], jnp.split(x, [1]), jnp.unstack(x, axis=1)),
    "shapes": lambda x, k: (x.T.reshape(2, 6), jnp.tile(x, (2, 1)), jnp.stack([x, -x], 1)),
    "joins": lambda x, k: (jnp.hstack([x, -x]), lax.pad(x, x[0, 0], [(1, 0, 1), (0, 2, 0)])),
    "windows": lambda x, k: (
        lax.dynamic_slice(x, k[:2], (2, 2)),
        lax.dynamic_update_slice(x, -x[:2, :1], k[2:]),
    ),
    "gathers": lambda x, k: [x.at[k].get(mode=mode) for mode in MODES],
    "sets": lambda x, k: [x.at[k].set(-x, mode=mode) for mode in MODES],
    "adds": lambda x, k: [x.at[k, 1].add(x[:, 0], mode=mode) for mode in MODES],
    "one each": lambda x, k: jax.vmap(lambda row, i: (row[i], row.at[i].add(1)))(x, k),
    "products": lambda x, k: (gram(x), jnp.einsum("bi,bj->bji", x, x), jnp.polyval(x[0], x)),
    "cholesky": lambda x, k: jnp.linalg.cholesky(jnp.stack([gram(tame(x)), -gram(tame(x))])),
    "wild cholesky": lambda x, k: jnp.linalg.cholesky(gram(x)),
    "eigenvalues": lambda x, k: jnp.linalg.eigvalsh(gram(x)),
    "eigenvectors": lambda x, k: (lambda w, v: v * w[None] @ v.T)(*jnp.linalg.eigh(gram(x))),
    "triangular": lambda x, k: [
        lax.linalg.triangular_solve(x[:3], x.T, left_side=True, lower=lower, transpose_a=turns)
        for lower, turns in itertools.product((False, True), repeat=2)
    ],
    "loops": lambda x, k: (
        halving(k[0], x),
        jax.vmap(halving)(k, x),
        lax.scan(lambda total, row: (total / 2 + row, total), x[0], x, reverse=True),
    ),
    "branches": lambda x, k: (
        lax.switch(k[0], [jnp.sin, jnp.cos], x),
        lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
    ),
    "calls": lambda x, k: (doubled(x), jax.nn.relu(x), any_in_batch(k > 0), jnp.frexp(tame(x))),
    "copies": lambda x, k: (jnp.copy(x), lax.stop_gradient(x), lax.optimization_barrier(x)),
    "gradient": lambda x, k: jax.grad(lambda z: jnp.sum(z * z))(x),
    "equinox": lambda x, k: (
        in_equinox(x, k),
        jax.vmap(in_equinox, (0, None))(jnp.stack([x, -x]), k),
    ),
}


def table(seed, dtype):
    """The arguments of the structural cases. Later seeds put in more special values."""
    random = np.random.default_rng(seed)
    x, count = np.round(random.normal(size=(4, 3)) * 8) / 4 + 0.125, seed % 4
    x.flat[random.permutation(12)[:count]] = random.choice([np.nan, np.inf, -np.inf, 0], count)
    return x.astype(dtype), random.integers(-6, 7, 4, dtype=np.int32)


@pytest.mark.parametrize("dtype", FLOATS)
def test_structural_rules_on_seeded_tables(dtype):
    in_xla = jax.jit(lambda x, k: {name: f(x, k) for name, f in STRUCTURAL.items()})
    programs = {name: traced(f, *table(0, dtype)) for name, f in STRUCTURAL.items()}
    assert [name for name, x in programs.items() if answer(x, *table(0, dtype)) is None] == []
    wrong = {}
    for seed in range(60):
        arguments = table(seed, dtype)
        for name, expected in jax.device_get(in_xla(*arguments)).items():
            found = answer(programs[name], *arguments) or []
            for own, x in zip(found, jax.tree.leaves(expected)):
                if not agrees(own, x, floor=1):
                    wrong.setdefault(name, (seed, arguments, own, x))
    assert not wrong, "\n".join(map(str, wrong.items()))


def test_the_tests_above_try_every_rule():
    programs = [traced(f, *np.ones(2, dtype)) for _, f, dtype in ELEMENTWISE]
    programs += [traced(f, *table(0, np.float64)) for f in STRUCTURAL.values()]
    tried = {equation.primitive.name for x in programs for equation in equations(x)}
    not_in_every_jax = {"closed_call", "log2", "polynomial"}
    assert set(RULES) - tried <= not_in_every_jax


REFUSED = {
    "an unknown operation": (jnp.cbrt, 1.0),
    "a scatter that applies a function": (lambda x: x.at[0].apply(jnp.tanh), np.ones(2)),
    "a wider product": (lambda x: lax.mul(x, x, out_dtype=np.int32), np.int8(100)),
    "a reshape that transposes": (lambda x: lax.reshape(x, (6,), (1, 0)), np.ones((2, 3))),
    "half precision": (jnp.exp, np.float16(1)),
    "a complex number": (jnp.abs, np.complex128(1j)),
    "an underflow": (lambda x: jnp.log(jnp.exp(x)), -720.0),
    "an exact underflow": (lambda x: jnp.log(x / 4), np.finfo(float).tiny),
    "an underflow within SciPy": (lambda x: jnp.log(lax.erfc(x)), 26.6),
    "an overflow that XLA may avoid": (lambda x: jnp.exp(x) / jnp.exp(x - 1), 800.0),
    "a subnormal argument": (lambda x: x > 0, 1e-310),
    "a subnormal constant": (lambda x: x < 1e-310, 0.0),
    "a singular triangle": (lambda x: jax.scipy.linalg.solve_triangular(x, x[0]), np.eye(2)[::-1]),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_is_left_to_the_compiler(case):
    function, argument = REFUSED[case]
    assert answer(traced(function, argument), argument) is None


def test_every_rule_refuses_a_parameter_that_it_does_not_name():
    for function in STRUCTURAL.values():
        for equation in equations(traced(function, *table(0, np.float64))):
            changed = equation.replace(params={**equation.params, "novelty": True})
            with pytest.raises(Unsupported, match="novelty"):
                RULES[equation.primitive.name].check(changed)
