"""Expressions as NumPy functions, for a search that meets too many forms to compile each."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy  # which loads its parts when they are first used

from .expression import COMPARISONS, CONSTANTS, OPERATORS, Call, Expression, Number, Symbol
from .interpolation import without_interp

# These are the operations that NumPy does not have under the same name.
_OPERATIONS: dict[str, Callable] = {
    **OPERATORS,
    **COMPARISONS,
    "cot": lambda x: 1 / np.tan(x),
    "erf": lambda x: scipy.special.erf(x),
    "max": np.maximum,
    "min": np.minimum,
    "step": lambda x: np.heaviside(x, 0.0),
}


def numpy_function(
    node: Expression, places: Mapping[str, int], functions: Mapping[str, Callable] | None = None
) -> Callable[[list], Any]:
    """Return an expression as a function of a list of arrays, in which its symbols have places."""
    if isinstance(node, Number):
        value = np.float64(node.value)
        return lambda _: value
    if isinstance(node, Symbol):
        if (place := places.get(node.name)) is None:
            return lambda _: CONSTANTS[node.name]
        return lambda values: values[place]
    if getattr(node, "operation", None) == "interp":
        return numpy_function(without_interp(node), places, functions)
    if isinstance(node, Call):
        outer = functools.partial(_called, (functions or {})[node.name])
    else:
        outer = _OPERATIONS.get(node.operation) or getattr(np, node.operation)
    parts = [numpy_function(part, places, functions) for part in node.arguments]
    return lambda values: outer(*[part(values) for part in parts])


def _called(function: Callable, *arguments: Any) -> np.ndarray:
    """Call a user's JAX function. Its points are padded, so that few sizes are compiled."""
    arrays = np.broadcast_arrays(*arguments, 0.0)
    size, shape = arrays[0].size, arrays[0].shape
    padded = [np.resize(x, 8 ** -(-size.bit_length() // 3)) for x in arrays[:-1]]
    values = np.asarray(_elementwise(function, *padded), float)
    return np.resize(values.ravel()[:size], shape)


@eqx.filter_jit
def _elementwise(function: Callable, *arguments: Any) -> Any:
    return jnp.vectorize(function)(*arguments)
