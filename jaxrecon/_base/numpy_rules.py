"""JAX's primitive operations in NumPy, for the `interpreter`.

A rule takes an equation of a jaxpr, and returns the function of its operands. Where XLA and NumPy
differ, as over an index that is out of range, the rules follow XLA.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # which loads its parts when they are first used

Rule = Callable[[Any], Callable]


class Unsupported(Exception):
    """A program has an operation that there is no rule for."""


def _dtype(equation: Any) -> np.dtype:
    return equation.outvars[0].aval.dtype


def _shape(equation: Any, operand: int = 0) -> tuple[int, ...]:
    return equation.invars[operand].aval.shape


def _divide(equation: Any) -> Callable:
    if _dtype(equation).kind == "f":
        return operator.truediv
    return lambda a, b: (a - np.fmod(a, b)) // b  # towards zero


def _convert(equation: Any) -> Callable:
    dtype = _dtype(equation)
    if dtype.kind in "iu" and equation.invars[0].aval.dtype.kind == "f":
        limits = np.iinfo(dtype)
        return lambda x: np.clip(np.nan_to_num(np.float64(x)), limits.min, limits.max).astype(dtype)
    return lambda x: x.astype(dtype)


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


def _special(name: str) -> Rule:
    return lambda equation: getattr(scipy.special, name)


_SAME = """ceil cos cosh exp exp2 expm1 floor log log1p log2 nextafter sign sin sinh sqrt square tan
tanh"""
_OPERATORS = "abs add eq ge gt le lt mul ne neg sub xor"
_PLAIN: dict[str, Callable] = {
    **{name: getattr(np, name) for name in _SAME.split()},
    **{name: getattr(operator, name) for name in _OPERATORS.split()},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("acos", "asin", "atan", "atan2")},
    "add_any": operator.add,
    "and": operator.and_,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "is_finite": np.isfinite,
    "le_to": lambda a, b: (a <= b) | (b != b),  # in the total order, where NaN is last
    "lt_to": lambda a, b: (a < b) | (b != b) & (a == a),
    "max": np.maximum,
    "min": np.minimum,
    "not": operator.invert,
    "or": operator.or_,
    "polynomial": _horner,
    "rem": np.fmod,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "shift_left": operator.lshift,
    "shift_right_arithmetic": operator.rshift,
}
# These broadcast their operands.
ELEMENTWISE: dict[str, Rule] = {
    **{name: lambda _, function=function: function for name, function in _PLAIN.items()},
    "bitcast_convert_type": _bitcast,
    "convert_element_type": _convert,
    "digamma": _special("digamma"),
    "div": _divide,
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "integer_pow": lambda equation: lambda x, power=equation.params["y"]: x**power,
    "lgamma": _special("gammaln"),
    "logistic": _special("expit"),
    "pow": lambda equation: functools.partial(np.power, dtype=_dtype(equation)),
    "regularized_incomplete_beta": _special("betainc"),
    "round": _round,
    "select_n": _select,
    "shift_right_logical": _unsigned_shift,
}


def _reshape(equation: Any) -> Callable:
    if equation.params.get("dimensions") is not None and equation.primitive.name == "reshape":
        raise Unsupported
    return operator.methodcaller("reshape", equation.outvars[0].aval.shape)


def _slice(equation: Any) -> Callable:
    first, last, strides = (
        equation.params[x] for x in ("start_indices", "limit_indices", "strides")
    )
    return operator.itemgetter(tuple(map(slice, first, last, strides or [1] * len(first))))


def _window(sizes: tuple[int, ...], shape: tuple[int, ...]) -> Callable:
    """From where it starts to its index."""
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


def _reduction(function: np.ufunc, initial: float | None = None) -> Rule:
    def rule(equation: Any) -> Callable:
        options = {"axis": equation.params["axes"], "dtype": _dtype(equation)}
        if initial is not None and _dtype(equation).kind == "f":
            options["initial"] = initial
        return functools.partial(function.reduce, **options)

    return rule


def _place_of(function: Callable) -> Rule:
    return lambda e: lambda x: function(x, e.params["axes"][0]).astype(_dtype(e))


def _cumulative(function: np.ufunc) -> Rule:
    def rule(equation: Any) -> Callable:
        axis, dtype = equation.params["axis"], _dtype(equation)
        turned = (axis,) if equation.params["reverse"] else ()
        return lambda x: np.flip(function.accumulate(np.flip(x, turned), axis, dtype), turned)

    return rule


def _sort(equation: Any) -> Callable:
    axis, keys = equation.params["dimension"], equation.params["num_keys"]

    def sort(*arrays: np.ndarray) -> list[np.ndarray]:
        order = np.lexsort(arrays[:keys][::-1], axis)
        return [np.take_along_axis(x, order, axis) for x in arrays]

    return sort


def _product(equation: Any) -> Callable:
    (summed, paired), result = equation.params["dimension_numbers"], equation.outvars[0].aval
    if any(x.aval.dtype != result.dtype for x in equation.invars):
        raise Unsupported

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


def _places(equation: Any, outer: tuple[int, ...], sizes: Any, numbers: tuple) -> Callable:
    """For `gather` and `scatter`: from their indices to the place of each entry of the `outer`
    array, in the operand, and whether it lies within that."""
    window_axes, collapsed, indexed, paired, paired_indices = numbers
    shape, grid = _shape(equation), np.indices(outer, sparse=True)
    batch = [grid[axis] for axis in range(len(outer)) if axis not in window_axes]
    spanned = [axis for axis in range(len(shape)) if axis not in (*collapsed, *paired)]
    offsets = {axis: grid[own] for axis, own in zip(spanned, window_axes)}
    sizes = sizes or [offsets[x].size if x in offsets else 1 for x in range(len(shape))]
    offsets |= {axis: batch[own] for axis, own in zip(paired, paired_indices)}

    def places(indices: np.ndarray) -> tuple[tuple, np.ndarray]:
        found, inside = [offsets.get(axis, 0) for axis in range(len(shape))], np.ones(outer, bool)
        for column, axis in enumerate(indexed):
            start = indices[(*batch, column)]
            clipped = np.minimum(np.maximum(start, 0), shape[axis] - sizes[axis])
            found[axis], inside = found[axis] + clipped, inside & (clipped == start)
        return tuple(found), inside | (equation.params["mode"].name != "FILL_OR_DROP")

    return places


def _gather(equation: Any) -> Callable:
    settings, result = equation.params, equation.outvars[0].aval
    places = _places(equation, result.shape, settings["slice_sizes"], settings["dimension_numbers"])
    filler = np.asarray(settings["fill_value"] or 0, result.dtype)

    def gather(x: np.ndarray, indices: np.ndarray) -> np.ndarray:
        found, inside = places(indices)
        return np.where(inside, x[found], filler)

    return gather


def _scatter(combine: Callable) -> Rule:
    def rule(equation: Any) -> Callable:
        places = _places(equation, _shape(equation, 2), None, equation.params["dimension_numbers"])

        def scatter(x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
            (found, inside), updated = places(indices), np.array(x)
            kept = tuple(np.broadcast_to(index, inside.shape)[inside] for index in found)
            combine(updated, kept, updates[inside])
            return updated

        return scatter

    return rule


def _each_matrix(function: Callable, failed: Callable) -> Callable:
    """Where LAPACK fails, XLA gives NaN for that matrix alone."""

    def run(matrices: np.ndarray, *others: np.ndarray) -> Any:
        try:
            return function(matrices, *others)
        except np.linalg.LinAlgError:
            if matrices.ndim == 2:
                return failed(matrices, *others)
        each = list(map(run, matrices, *others))
        return list(map(np.stack, zip(*each))) if isinstance(each[0], tuple) else np.stack(each)

    return run


def _eigh(equation: Any) -> Callable:
    half = "L" if equation.params["lower"] else "U"
    decompose = lambda x: tuple(np.linalg.eigh(x, half))[::-1]
    return _each_matrix(decompose, lambda x: (np.nan * x, np.nan * x[0]))


def _triangular_solve(equation: Any) -> Callable:
    settings = equation.params
    if settings["unit_diagonal"] or not settings["left_side"]:
        raise Unsupported
    half, turns = np.tril if settings["lower"] else np.triu, settings["transpose_a"]
    solve = lambda a, b: np.linalg.solve(half(a).mT if turns else half(a), b)
    return _each_matrix(solve, lambda a, b: np.nan * b)


# These get operands of their full shapes.
STRUCTURAL: dict[str, Rule] = {
    "argmax": _place_of(np.argmax),
    "argmin": _place_of(np.argmin),
    "cholesky": lambda _: _each_matrix(np.linalg.cholesky, lambda x: np.nan * x),
    "concatenate": lambda e: lambda *xs, axis=e.params["dimension"]: np.concatenate(xs, axis),
    "cummax": _cumulative(np.maximum),
    "cummin": _cumulative(np.minimum),
    "cumsum": _cumulative(np.add),
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "eigh": _eigh,
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_max": _reduction(np.maximum, -np.inf),
    "reduce_min": _reduction(np.minimum, np.inf),
    "reduce_or": _reduction(np.bitwise_or),
    "reduce_prod": _reduction(np.multiply),
    "reduce_sum": _reduction(np.add),
    "reshape": _reshape,
    "rev": lambda e: functools.partial(np.flip, axis=e.params["dimensions"]),
    "scatter": _scatter(operator.setitem),
    "scatter-add": _scatter(np.add.at),
    "slice": _slice,
    "sort": _sort,
    "split": _split,
    "squeeze": _reshape,
    "stack": lambda e: (
        lambda *xs, axis=e.params["axis"]: np.stack(xs, axis) if axis else np.array(xs)
    ),
    "tile": lambda e: functools.partial(np.tile, reps=e.params["reps"]),
    "transpose": lambda e: operator.methodcaller("transpose", e.params["permutation"]),
    "triangular_solve": _triangular_solve,
    "unstack": lambda e: lambda x, axis=e.params["axis"]: np.moveaxis(x, axis, 0) if axis else x,
}
