"""Array operations with a last axis of lanes, which they leave where it is.

A rule takes an equation of a jaxpr, its operands and the number of lanes. Where there is no rule,
or it returns None, `jax.vmap` serves: as right, but slower.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

_SUMMED = 1 << 15  # empirical: multiplications in a matrix product, beyond which a library wins
_UNROLLED = 16  # terms of a sum


class Value(NamedTuple):
    array: Any
    varies: bool = False  # whether it has the axis of lanes


def in_lanes(value: Value, width: int, shape: tuple[int, ...] | None = None) -> Array:
    """With an axis of lanes, and broadcast to one dataset's `shape`."""
    own = np.shape(value.array)[: -1 if value.varies else None]
    shape = own if shape is None else shape
    axes = (*range(len(own)), *[len(shape)] * value.varies)
    return lax.broadcast_in_dim(value.array, (*shape, width), axes)


def _elementwise(equation: Any, operands: list[Value], width: int) -> Any:
    shape = equation.outvars[0].aval.shape
    return equation.primitive.bind(
        *(in_lanes(x, width, shape) for x in operands), **equation.params
    )


def _along_axes(equation: Any, operands: list[Value], width: int) -> Any:
    """Its axes are counted from the front, so that a further one changes nothing."""
    return equation.primitive.bind(*(in_lanes(x, width) for x in operands), **equation.params)


def _broadcast(equation: Any, operands: list[Value], width: int) -> Array:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(operands[0].array, (*shape, width), (*axes, len(shape)))


def _reshape(equation: Any, operands: list[Value], width: int) -> Array:
    order = equation.params["dimensions"]
    order = None if order is None else (*order, len(order))
    return lax.reshape(operands[0].array, (*equation.params["new_sizes"], width), order)


def _transpose(equation: Any, operands: list[Value], width: int) -> Array:
    order = equation.params["permutation"]
    return lax.transpose(operands[0].array, (*order, len(order)))


def _slice(equation: Any, operands: list[Value], width: int) -> Array:
    first, last, strides = (
        equation.params[x] for x in ("start_indices", "limit_indices", "strides")
    )
    return lax.slice(operands[0].array, (*first, 0), (*last, width), strides and (*strides, 1))


def _pad(equation: Any, operands: list[Value], width: int) -> Array | None:
    padded, filler = operands
    if filler.varies:
        return None
    return lax.pad(padded.array, filler.array, (*equation.params["padding_config"], (0, 0, 0)))


def _dynamic(equation: Any, operands: list[Value], width: int) -> Array | None:
    """`dynamic_slice` and `dynamic_update_slice`, at the same place in all lanes."""
    count = len(operands) - equation.invars[0].aval.ndim
    arrays, starts = operands[:count], operands[count:]
    if any(x.varies for x in starts) or not starts:
        return None
    sizes = {name: (*size, width) for name, size in equation.params.items()}
    places = *(x.array for x in starts), np.zeros((), starts[0].array.dtype)
    return equation.primitive.bind(*(in_lanes(x, width) for x in arrays), *places, **sizes)


def _product(equation: Any, operands: list[Value], width: int) -> Array | None:
    """Of small matrices, as a sum of elementwise products."""
    (summed, paired), result = equation.params["dimension_numbers"], equation.outvars[0].aval
    count = math.prod(equation.invars[0].aval.shape[axis] for axis in summed[0])
    is_plain = all(x.aval.dtype == result.dtype for x in equation.invars)
    if not (is_plain and jnp.issubdtype(result.dtype, jnp.floating)):
        return None
    if not 0 < count * result.size <= _SUMMED:
        return None
    stack = math.prod(result.shape[: len(paired[0])])

    def arranged(side: int) -> Array:
        array, first = in_lanes(operands[side], width), (*summed[side], *paired[side])
        rest = (axis for axis in range(array.ndim) if axis not in first)
        return array.transpose(*first, *rest).reshape(count, stack, -1, width)

    left, right = arranged(0)[:, :, :, None], arranged(1)[:, :, None]
    if count <= _UNROLLED:
        total = functools.reduce(jnp.add, (left[k] * right[k] for k in range(count)))
    else:
        first = jnp.zeros((stack, left.shape[2], right.shape[3], width), result.dtype)
        add = lambda total, pair: (total + pair[0] * pair[1], None)
        total, _ = lax.scan(add, first, (left, right), unroll=14)
    return lax.optimization_barrier(total).reshape(*result.shape, width)


_ELEMENTWISE = """abs acos add add_any and asin atan atan2 ceil clamp convert_element_type copy cos
cosh digamma div eq erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p
log2
logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square
stop_gradient sub tan tanh xor"""
_ALONG_AXES = """argmax argmin concatenate cummax cummin cumsum nonbatchable reduce_and reduce_max
reduce_min reduce_or reduce_prod reduce_sum rev split squeeze stack unstack"""

RULES: dict[str, Callable] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(_ALONG_AXES.split(), _along_axes),
    "broadcast_in_dim": _broadcast,
    "dot_general": _product,
    "dynamic_slice": _dynamic,
    "dynamic_update_slice": _dynamic,
    "pad": _pad,
    "reshape": _reshape,
    "slice": _slice,
    "transpose": _transpose,
}
