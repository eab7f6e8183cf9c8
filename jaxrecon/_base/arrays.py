"""Small helpers for arrays that may or may not be traced."""

from types import ModuleType
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np


class NeedsValues(TypeError):
    """A function that looks at its data was called under a trace."""


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_key(value: Any) -> bool:
    """Whether it is an array of typed random keys, or the shape of one."""
    dtype = getattr(value, "dtype", None)
    if dtype is None or isinstance(dtype, np.dtype):  # far quicker to ask than JAX
        return False
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


def namespace(*trees: Any) -> ModuleType:
    """NumPy for concrete values, which compiles nothing and keeps float64; else `jax.numpy`."""
    return jnp if is_traced(*trees) else np


def float_dtype() -> np.dtype:
    """The precision that JAX is set to."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def as_floats(values: Any, what: str) -> Any:
    """`values` as a float array: NumPy's float64 if concrete, JAX's default if traced."""
    if isinstance(values, jax.core.Tracer) or (
        isinstance(values, list | tuple) and is_traced(values)
    ):
        return jnp.asarray(values, float_dtype())
    try:
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(np.float64), np.nan)
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"got {array.dtype}")
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be a rectangular array of real numbers: {error}") from None


def pad_to(array: Any, length: int, fill: float = np.nan) -> Any:
    """Lengthen the first axis."""
    missing = length - array.shape[0]
    if not missing:
        return array
    xp = namespace(array)
    return xp.concatenate([array, xp.full((missing, *array.shape[1:]), fill, array.dtype)])


def bucket(size: int) -> int:
    """Round up to 2^k or 3·2^(k-1), at least 8, so that similar sizes share a compilation.

    From 1024 on, where padding costs more than compiling, it adds at most a sixteenth.
    """
    power = max(8, 1 << (size - 1).bit_length())
    step = power // (32 if size > 1024 else 4 if size > 8 else 1)
    return max(-(-size // step), 1) * step


def check_integer(value: Any, what: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{what} must be a whole number, not {value!r}.")
    if not least <= value <= most:
        raise ValueError(f"{what} must be from {least} to {most:,}, not {value}.")
    return int(value)


def ratio(numerator: Any, denominator: Any, otherwise: Any = 0.0) -> Any:
    """A quotient that is `otherwise`, with a finite gradient, where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def safe_sqrt(square: Any) -> Any:
    """A square root that is zero, with a finite gradient, at and below zero."""
    empty = square <= 0
    return jnp.where(empty, 0, jnp.sqrt(jnp.where(empty, 1, square)))


def choose(condition: Any, first: Any, second: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
