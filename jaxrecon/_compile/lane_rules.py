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

# A product with a shared matrix is left to a library if its sums have more terms than this.
_SHORT_SUM = 6
# A matrix product with more multiplications than this is left to a library (empirical).
_SUMMED = 1 << 15
# One pass adds up this many terms of a sum (empirical).
_WRITTEN_OUT = 8


class Value(NamedTuple):
    array: Any
    varies: bool = False  # whether it has the axis of lanes


def in_lanes(value: Value, width: int, shape: tuple[int, ...] | None = None) -> Array:
    """Return the array with an axis of lanes, and broadcast to one dataset's `shape`."""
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
    """Apply a primitive that counts its axes from the front, so that a further one is harmless."""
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


def _within_dataset(reduce: Callable, equation: Any, operands: list[Value], width: int) -> Array:
    """Reduce each lane by itself. Equinox's rule would let a lane that has stopped hold up all."""
    return reduce(operands[0].array.reshape(-1, width), 0)


def _product(equation: Any, operands: list[Value], width: int) -> Array | None:
    """Multiply small matrices, as a sum of elementwise products."""
    (summed, paired), result = equation.params["dimension_numbers"], equation.outvars[0].aval
    is_plain = all(x.aval.dtype == result.dtype for x in equation.invars)
    if len(summed[0]) != 1 or not (is_plain and jnp.issubdtype(result.dtype, jnp.floating)):
        return None
    count = equation.invars[0].aval.shape[summed[0][0]]
    if count > _SHORT_SUM and not paired[0] and not all(x.varies for x in operands):
        return _shared_product(equation, operands)
    if not 0 < count * result.size <= _SUMMED:
        return None
    stack, arrays = (
        math.prod(result.shape[: len(paired[0])]),
        [in_lanes(x, width) for x in operands],
    )

    def terms(first: Array | int, size: int) -> Array:
        """The sum of so many of them."""

        def factors(side: int) -> Array:
            part = lax.dynamic_slice_in_dim(
                arrays[side], first, size, summed[side][0], allow_negative_indices=False
            )
            leading = *summed[side], *paired[side]
            rest = (axis for axis in range(part.ndim) if axis not in leading)
            return part.transpose(*leading, *rest).reshape(size, stack, -1, width)

        left, right = factors(0)[:, :, :, None], factors(1)[:, :, None]
        return functools.reduce(jnp.add, (left[k] * right[k] for k in range(size)))

    rounds, extra = divmod(count - 1, _WRITTEN_OUT)
    add = lambda index, total: total + terms(1 + extra + index * _WRITTEN_OUT, _WRITTEN_OUT)
    total = lax.fori_loop(0, rounds, add, terms(0, 1 + extra)) if rounds else terms(0, count)
    # Else XLA computes it anew for each entry of whatever it is joined to.
    return lax.optimization_barrier(total).reshape(*result.shape, width)


def _shared_product(equation: Any, operands: list[Value]) -> Array:
    """Multiply by a matrix that all lanes share, in one large product."""
    (left, right), (summed, _) = operands, equation.params["dimension_numbers"]
    product = lambda shared, own, axes: lax.dot_general(
        shared.array,
        lax.optimization_barrier(own.array),
        (axes, ((), ())),
        equation.params["precision"],
    )
    if right.varies:
        return product(left, right, summed)
    turned = product(right, left, summed[::-1])
    first, lanes = np.ndim(right.array) - 1, turned.ndim - 1
    return turned.transpose(*range(first, lanes), *range(first), lanes)


# These primitives act on each entry by itself.
_ELEMENTWISE = """abs acos add add_any and asin atan atan2 ceil clamp convert_element_type copy cos
cosh digamma div eq erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p
log2 logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square
stop_gradient sub tan tanh xor"""
# These primitives count their axes from the front, so that a last axis of lanes changes nothing.
_ALONG_AXES = """argmax argmin concatenate cummax cummin cumsum nonbatchable reduce_and reduce_max
reduce_min reduce_or reduce_prod reduce_sum rev split squeeze stack unstack"""

# These rules run a primitive in lanes. Any other primitive goes through `jax.vmap`.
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
    "unvmap_all": functools.partial(_within_dataset, jnp.all),
    "unvmap_any": functools.partial(_within_dataset, jnp.any),
    "unvmap_max": functools.partial(_within_dataset, jnp.max),
}
