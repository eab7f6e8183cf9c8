"""JAX's primitive operations in NumPy, for the `interpreter`.

Where XLA and NumPy differ, as over an index that is out of range, a rule either follows XLA or
raises `Unsupported`.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads its parts when they are first used

# NumPy and XLA treat these types alike. They round shorter floats at different points.
_DTYPES = frozenset(map(np.dtype, "?" + np.typecodes["AllInteger"] + "fd"))
# Multiplying by this rounds a subnormal number, which NumPy reports as an underflow.
_PROBE = 1 + 2.0**-23 + 2.0**-52


class Unsupported(Exception):
    """A program has an operation, or an operation has a case, that there is no rule for."""


class Rule(NamedTuple):
    """How NumPy does one operation, and the cases in which it is known to agree with XLA."""

    translate: Callable[[Any], Callable]  # from an equation to the function of its operands
    parameters: str = ""  # those that it obeys, or that cannot change a value
    kinds: str = "biuf"  # of its operands and results, as in `dtype.kind`
    rounds: bool = False  # whether it computes new floats, which could be subnormal

    def check(self, equation: Any) -> None:
        """Refuse an equation with another type, or with a value for another parameter."""
        known = self.parameters.split()
        for name, value in equation.params.items():
            if value is not None and name not in known:
                raise Unsupported(f"{equation.primitive.name} with {name}")
        for variable in (*equation.invars, *equation.outvars):
            dtype = variable.aval.dtype
            if dtype not in _DTYPES or dtype.kind not in self.kinds:
                raise Unsupported(f"{equation.primitive.name} of {dtype}")


def check_normal(values: Any) -> Any:
    """Under `np.errstate(under="raise")`, this raises if one of the floats is subnormal."""
    return values * _PROBE


def without_subnormals(function: Callable) -> Callable:
    """NumPy itself reports no underflow that is exact, nor one within SciPy or LAPACK."""

    def checked(*operands: Any) -> Any:
        check_normal(result := function(*operands))
        return result

    return checked


def _without_overflow(function: Callable) -> Callable:
    """XLA may rewrite `exp(a) / exp(b)` or `log(a**b)`, so that they do not overflow there."""
    return np.errstate(over="raise")(function)


def _always(function: Callable) -> Callable[[Any], Callable]:
    """The translation of an operation whose function is the same for every equation."""
    return lambda equation: function


def _dtype(equation: Any) -> np.dtype:
    return equation.outvars[0].aval.dtype


def _shape(equation: Any, operand: int = 0) -> tuple[int, ...]:
    return equation.invars[operand].aval.shape


def _divide(equation: Any) -> Callable:
    if _dtype(equation).kind == "f":
        return operator.truediv
    return lambda a, b: np.where(b == 0, ~np.zeros_like(a), (a - np.fmod(a, b)) // b)


def _remainder(equation: Any) -> Callable:
    if _dtype(equation).kind == "f":
        return np.fmod
    return lambda a, b: np.where(b == 0, a, np.fmod(a, b))


def _convert(equation: Any) -> Callable:
    dtype = _dtype(equation)
    if dtype.kind not in "iu" or equation.invars[0].aval.dtype.kind != "f":
        return lambda x: x.astype(dtype)
    limits = np.iinfo(dtype)

    def saturate(x: np.ndarray) -> np.ndarray:
        """A float cannot hold the largest integer, so that is put in after the cast."""
        cast = np.maximum(np.where(x == x, x, 0), limits.min).astype(dtype)
        return np.where(x >= float(limits.max), dtype.type(limits.max), cast)

    return saturate


def _next_after(x: np.ndarray, towards: np.ndarray) -> np.ndarray:
    """XLA too steps from zero to a subnormal number. diffrax takes that step, and discards it."""
    with np.errstate(under="ignore"):
        return np.nextafter(x, towards)


def _arcsine(x: np.ndarray) -> np.ndarray:
    """XLA goes by way of half the angle, which underflows sooner."""
    check_normal(x / 2)
    return np.arcsin(x)


def _power(equation: Any) -> Callable:
    """NumPy takes the square root for a single exponent of one half, which differs at -inf."""
    power = _without_overflow(functools.partial(np.power, dtype=_dtype(equation)))
    return lambda x, y: np.where((y == 0.5) & (x == -np.inf), -x, power(x, y))


def _select(equation: Any) -> Callable:
    if equation.invars[0].aval.dtype == bool and len(equation.invars) == 3:
        if not equation.outvars[0].aval.shape:
            return lambda which, otherwise, chosen: chosen if which else otherwise
        return lambda which, otherwise, chosen: np.where(which, chosen, otherwise)
    return lambda which, *cases: np.choose(which, cases, mode="clip")


def _round(equation: Any) -> Callable:
    if equation.params["rounding_method"].name == "TO_NEAREST_EVEN":
        return np.rint
    return lambda x: np.trunc(x) + np.sign(x) * (abs(x - np.trunc(x)) >= 0.5)


def _unsigned_shift(equation: Any) -> Callable:
    dtype = _dtype(equation)
    unsigned = np.dtype(f"u{dtype.itemsize}")
    return lambda x, by: (x.view(unsigned) >> by.view(unsigned)).view(dtype)


def _bitcast(equation: Any) -> Callable:
    dtype = _dtype(equation)
    if dtype.itemsize != equation.invars[0].aval.dtype.itemsize:
        raise Unsupported
    return lambda x: x.view(dtype)


def _horner(x: Any, *coefficients: Any) -> Any:
    """The constant comes first."""
    highest = coefficients[-1] * np.ones_like(x)
    return functools.reduce(lambda total, own: total * x + own, coefficients[-2::-1], highest)


def _special(name: str, is_outside: Callable | None = None) -> Rule:
    """A function of SciPy's. At poles and at the edge of its domain XLA has its own conventions."""

    def function(*operands: np.ndarray) -> np.ndarray:
        if is_outside is not None and np.any(is_outside(*operands)):
            raise Unsupported(name)
        return getattr(scipy.special, name)(*operands)

    return Rule(_always(function), kinds="f", rounds=True)


def _is_not_positive(x: np.ndarray) -> np.ndarray:
    """Whether it is zero, negative or infinite. Both back ends pass NaN on."""
    return (x <= 0) | (x == np.inf)


def _has_extreme_shape(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Whether a parameter of the beta distribution is infinite, or all but zero."""
    least = np.finfo(x.dtype).eps
    return _is_not_positive(a - least) | _is_not_positive(b - least)


def _arithmetic(function: Callable, kinds: str = "f") -> Rule:
    """The rule of an operation that has no parameters and rounds its result."""
    return Rule(_always(function), kinds=kinds, rounds=True)


def _exact(function: Callable, kinds: str = "biuf") -> Rule:
    """The rule of an operation that has no parameters and rounds nothing."""
    return Rule(_always(function), kinds=kinds)


# These functions have the same name in NumPy as in XLA.
_SAME = "cos cosh exp2 expm1 log log1p log2 sin sinh sqrt tan tanh"
# These rules broadcast their operands.
ELEMENTWISE: dict[str, Rule] = {
    **{name: _arithmetic(getattr(np, name)) for name in _SAME.split()},
    **{x: _arithmetic(getattr(np, f"arc{x[1:]}")) for x in ("acos", "atan", "atan2")},
    **{name: _arithmetic(getattr(operator, name), "iuf") for name in ("add", "mul", "sub")},
    **{name: _exact(getattr(operator, name)) for name in ("eq", "ge", "gt", "le", "lt", "ne")},
    "abs": _exact(operator.abs, "if"),
    "add_any": _arithmetic(operator.add),
    "and": _exact(operator.and_, "biu"),
    "asin": _arithmetic(_arcsine),
    "bitcast_convert_type": Rule(_bitcast, "new_dtype", "iuf", rounds=True),
    "ceil": _exact(np.ceil, "f"),
    "clamp": _exact(lambda low, x, high: np.minimum(np.maximum(x, low), high), "iuf"),
    "convert_element_type": Rule(_convert, "new_dtype weak_type sharding", rounds=True),
    "digamma": _special("digamma", _is_not_positive),
    "div": Rule(_divide, kinds="iuf", rounds=True),
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "exp": _arithmetic(_without_overflow(np.exp)),
    "floor": _exact(np.floor, "f"),
    "integer_pow": Rule(lambda e: lambda x, y=e.params["y"]: x**y, "y", "iuf", rounds=True),
    "is_finite": _exact(np.isfinite, "bf"),
    # In the total order, as `searchsorted` uses it: with one zero, and NaN last.
    "le_to": _exact(lambda a, b: (a <= b) | (b != b)),
    "lgamma": _special("gammaln", _is_not_positive),
    "logistic": _special("expit"),
    "lt_to": _exact(lambda a, b: (a < b) | (b != b) & (a == a)),
    "max": _exact(np.maximum),
    "min": _exact(np.minimum),
    "neg": _exact(operator.neg, "iuf"),
    "nextafter": _exact(_next_after, "f"),
    "not": _exact(operator.invert, "biu"),
    "or": _exact(operator.or_, "biu"),
    "polynomial": Rule(_always(_horner), "unroll", "f", rounds=True),
    "pow": Rule(_power, kinds="if", rounds=True),
    "regularized_incomplete_beta": _special("betainc", _has_extreme_shape),
    "rem": Rule(_remainder, kinds="iuf", rounds=True),
    "round": Rule(_round, "rounding_method", "f"),
    "rsqrt": _arithmetic(lambda x: 1 / np.sqrt(x)),
    "select_n": Rule(_select),
    "shift_left": _exact(operator.lshift, "iu"),
    "shift_right_arithmetic": _exact(operator.rshift, "i"),
    "shift_right_logical": Rule(_unsigned_shift, kinds="iu"),
    "sign": _exact(lambda x: np.where(x == 0, x, np.sign(x)), "iuf"),
    "square": _arithmetic(np.square, "iuf"),
    "xor": _exact(operator.xor, "biu"),
}


def _reshape(equation: Any) -> Callable:
    return operator.methodcaller("reshape", equation.outvars[0].aval.shape)


def _slice(equation: Any) -> Callable:
    first, last, strides = (
        equation.params[x] for x in ("start_indices", "limit_indices", "strides")
    )
    return operator.itemgetter(tuple(map(slice, first, last, strides or [1] * len(first))))


def _window(sizes: tuple[int, ...], shape: tuple[int, ...]) -> Callable:
    """Return a function from where a window starts to its index."""
    cut = [
        (k, size, whole - size) for k, (size, whole) in enumerate(zip(sizes, shape)) if size < whole
    ]

    def index(starts: tuple) -> tuple[slice, ...]:
        found = [slice(None)] * len(shape)
        for axis, size, last in cut:
            first = min(max(int(starts[axis]), 0), last)
            found[axis] = slice(first, first + size)
        return tuple(found)

    return index


def _dynamic_slice(equation: Any) -> Callable:
    window = _window(equation.params["slice_sizes"], _shape(equation))
    return lambda x, *starts: x[window(starts)]


def _dynamic_update(equation: Any) -> Callable:
    window = _window(_shape(equation, 1), _shape(equation))

    def update(x: np.ndarray, part: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        updated = np.array(x)
        updated[window(starts)] = part
        return updated

    return update


def _pad(equation: Any) -> Callable:
    config, shape = equation.params["padding_config"], equation.outvars[0].aval.shape
    if any(min(low, high) < 0 for low, high, _ in config):
        raise Unsupported
    inside = tuple(
        slice(low, size - high, gap + 1) for (low, high, gap), size in zip(config, shape)
    )

    def pad(x: np.ndarray, filler: np.ndarray) -> np.ndarray:
        padded = np.full(shape, filler)
        padded[inside] = x
        return padded

    return pad


def _iota(equation: Any) -> Callable:
    shape, axis = equation.params["shape"], equation.params["dimension"]
    return lambda: np.indices(shape, _dtype(equation))[axis]


def _split(equation: Any) -> Callable:
    ends, axis = np.cumsum(equation.params["sizes"])[:-1], equation.params["axis"]
    return lambda x: np.split(x, ends, axis)


def _reduction(function: np.ufunc, kinds: str, initial: float | None = None) -> Rule:
    def translate(equation: Any) -> Callable:
        options = {"axis": equation.params["axes"], "dtype": _dtype(equation)}
        if initial is not None and _dtype(equation).kind == "f":
            options["initial"] = initial
        return functools.partial(function.reduce, **options)

    return Rule(translate, "axes", kinds, rounds=function in (np.add, np.multiply))


def _place_of(function: Callable) -> Rule:
    translate = lambda e: lambda x: function(x, e.params["axes"][0]).astype(_dtype(e))
    return Rule(translate, "axes index_dtype")


def _cumulative(function: np.ufunc) -> Rule:
    def translate(equation: Any) -> Callable:
        axis, dtype = equation.params["axis"], _dtype(equation)
        turned = (axis,) if equation.params["reverse"] else ()
        return lambda x: np.flip(function.accumulate(np.flip(x, turned), axis, dtype), turned)

    return Rule(translate, "axis reverse", "iuf", rounds=function is np.add)


def _sort(equation: Any) -> Callable:
    axis, keys = equation.params["dimension"], equation.params["num_keys"]
    if not equation.params["is_stable"] and len(equation.invars) > keys:
        raise Unsupported("the order of ties")

    def sort(*arrays: np.ndarray) -> list[np.ndarray]:
        order = np.lexsort(arrays[:keys][::-1], axis)
        return [np.take_along_axis(x, order, axis) for x in arrays]

    return sort


def _product(equation: Any) -> Callable:
    (summed, paired), result = equation.params["dimension_numbers"], equation.outvars[0].aval
    if any(x.aval.dtype != result.dtype for x in equation.invars):
        raise Unsupported
    if not isinstance(equation.params["precision"], tuple | None):
        raise Unsupported("an algorithm that rounds its operands")

    def layout(side: int) -> tuple[list[int], list[int]]:
        shape = _shape(equation, side)
        free = [x for x in range(len(shape)) if x not in (*summed[side], *paired[side])]
        groups = paired[side], *((summed[side], free) if side else (free, summed[side]))
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        return [axis for group in groups for axis in group], sizes

    (left, rows), (right, columns) = layout(0), layout(1)
    return lambda a, b: (
        a.transpose(left).reshape(rows) @ b.transpose(right).reshape(columns)
    ).reshape(result.shape)


def _clips(equation: Any) -> bool:
    """Whether an index out of range is moved into it. If not, its entry is filled or dropped."""
    is_gather = equation.primitive.name == "gather"
    modes = {"CLIP": True, "FILL_OR_DROP": False, "PROMISE_IN_BOUNDS": is_gather}
    if (mode := equation.params["mode"].name) not in modes:
        raise Unsupported(mode)
    return modes[mode]


def _places(equation: Any, outer: tuple[int, ...], sizes: Any, numbers: tuple) -> Callable:
    """Return a function of the indices of a `gather` or a `scatter`.

    It gives the place in the operand of each entry of the `outer` array, and whether that lies
    within the operand.
    """
    window_axes, collapsed, indexed, paired, paired_indices = numbers
    shape, grid = _shape(equation), np.indices(outer, sparse=True)
    batch = [grid[axis] for axis in range(len(outer)) if axis not in window_axes]
    spanned = [axis for axis in range(len(shape)) if axis not in (*collapsed, *paired)]
    offsets = {axis: grid[own] for axis, own in zip(spanned, window_axes)}
    sizes = sizes or [offsets[x].size if x in offsets else 1 for x in range(len(shape))]
    offsets |= {axis: batch[own] for axis, own in zip(paired, paired_indices)}
    clips = _clips(equation)

    def places(indices: np.ndarray) -> tuple[tuple, np.ndarray]:
        found, inside = [offsets.get(axis, 0) for axis in range(len(shape))], np.ones(outer, bool)
        for column, axis in enumerate(indexed):
            start = indices[(*batch, column)]
            clipped = np.minimum(np.maximum(start, 0), shape[axis] - sizes[axis])
            found[axis], inside = found[axis] + clipped, inside & (clipped == start)
        return tuple(found), inside | clips

    return places


def _gather(equation: Any) -> Callable:
    settings, result = equation.params, equation.outvars[0].aval
    places = _places(equation, result.shape, settings["slice_sizes"], settings["dimension_numbers"])
    filler = np.asarray(settings["fill_value"] or 0, result.dtype)

    def gather(x: np.ndarray, indices: np.ndarray) -> np.ndarray:
        found, inside = places(indices)
        return np.where(inside, x[found], filler)

    return gather


def _scatter(combine: Callable) -> Callable[[Any], Callable]:
    def translate(equation: Any) -> Callable:
        places = _places(equation, _shape(equation, 2), None, equation.params["dimension_numbers"])

        def scatter(x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
            (found, inside), updated = places(indices), np.array(x)
            kept = tuple(np.broadcast_to(index, inside.shape)[inside] for index in found)
            combine(updated, kept, updates[inside])
            return updated

        return scatter

    return translate


def _check_finite(*matrices: np.ndarray) -> None:
    """How far NaN and infinity spread through a matrix depends on the build of LAPACK."""
    if not all(np.isfinite(x).all() for x in matrices):
        raise Unsupported("a matrix that is not finite")


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    """Factor each matrix. Where LAPACK fails, XLA gives NaN for that matrix alone."""
    _check_finite(matrices)
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return np.nan * matrices if matrices.ndim == 2 else np.stack([*map(_cholesky, matrices)])


def _eigh(equation: Any) -> Callable:
    half = "L" if equation.params["lower"] else "U"

    def decompose(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _check_finite(matrices)
        values, vectors = np.linalg.eigh(matrices, half)
        check_normal(values)
        return vectors, values

    return decompose


def _triangular_solve(equation: Any) -> Callable:
    """It substitutes, as BLAS does. Pivoting could lose the small entries of a graded matrix."""
    settings = equation.params
    if settings["unit_diagonal"] or not settings["left_side"]:
        raise Unsupported
    is_lower = settings["lower"] != settings["transpose_a"]

    def solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        _check_finite(a, b)
        if not np.diagonal(a, 0, -2, -1).all():
            raise Unsupported("a singular triangular matrix")
        a, x, size = a.mT if settings["transpose_a"] else a, np.array(b), a.shape[-1]
        for k in range(size) if is_lower else reversed(range(size)):
            row, solved = slice(k, k + 1), slice(k) if is_lower else slice(k + 1, size)
            x[..., row, :] -= a[..., row, solved] @ x[..., solved, :]
            x[..., row, :] /= a[..., row, row]
        return x

    return solve


def _stack(equation: Any) -> Callable:
    axis = equation.params["axis"]
    return lambda *xs: np.stack(xs, axis) if axis else np.array(xs)


def _unstack(equation: Any) -> Callable:
    axis = equation.params["axis"]
    return lambda x: np.moveaxis(x, axis, 0) if axis else x


# These are the parameters that `gather` and `scatter` share.
_INDEXING = "dimension_numbers indices_are_sorted unique_indices mode"
# These rules get operands of their full shapes.
STRUCTURAL: dict[str, Rule] = {
    "argmax": _place_of(np.argmax),
    "argmin": _place_of(np.argmin),
    "cholesky": _arithmetic(_cholesky),
    "concatenate": Rule(
        lambda e: lambda *xs, axis=e.params["dimension"]: np.concatenate(xs, axis), "dimension"
    ),
    "cummax": _cumulative(np.maximum),
    "cummin": _cumulative(np.minimum),
    "cumsum": _cumulative(np.add),
    "dot_general": Rule(
        _product, "dimension_numbers precision preferred_element_type", "iuf", rounds=True
    ),
    "dynamic_slice": Rule(_dynamic_slice, "slice_sizes"),
    "dynamic_update_slice": Rule(_dynamic_update),
    "eigh": Rule(_eigh, "lower sort_eigenvalues", "f"),
    "gather": Rule(_gather, f"{_INDEXING} slice_sizes fill_value"),
    "iota": Rule(_iota, "dtype shape dimension"),
    "pad": Rule(_pad, "padding_config"),
    "reduce_and": _reduction(np.bitwise_and, "biu"),
    "reduce_max": _reduction(np.maximum, "biuf", -np.inf),
    "reduce_min": _reduction(np.minimum, "biuf", np.inf),
    "reduce_or": _reduction(np.bitwise_or, "biu"),
    "reduce_prod": _reduction(np.multiply, "iuf"),
    "reduce_sum": _reduction(np.add, "iuf"),
    "reshape": Rule(_reshape, "new_sizes"),
    "rev": Rule(lambda e: functools.partial(np.flip, axis=e.params["dimensions"]), "dimensions"),
    # With an `update_jaxpr`, as from `x.at[i].apply`, it would not simply set the entries.
    "scatter": Rule(_scatter(operator.setitem), f"{_INDEXING} update_consts"),
    "scatter-add": Rule(
        _scatter(np.add.at), f"{_INDEXING} update_consts update_jaxpr", "iuf", rounds=True
    ),
    "slice": Rule(_slice, "start_indices limit_indices strides"),
    "sort": Rule(_sort, "dimension is_stable num_keys"),
    "split": Rule(_split, "sizes axis"),
    "squeeze": Rule(_reshape, "dimensions"),
    "stack": Rule(_stack, "axis"),
    "tile": Rule(lambda e: functools.partial(np.tile, reps=e.params["reps"]), "reps"),
    "transpose": Rule(
        lambda e: operator.methodcaller("transpose", e.params["permutation"]), "permutation"
    ),
    "triangular_solve": Rule(
        _triangular_solve, "left_side lower transpose_a conjugate_a unit_diagonal", "f", rounds=True
    ),
    "unstack": Rule(_unstack, "axis"),
}
