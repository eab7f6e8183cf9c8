"""A user's callable as a pytree of arrays, so that it passes through every transformation."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._base.arrays import float_dtype
from .._compile.fingerprint import Fingerprint, fingerprint_call
from .._compile.first_calls import UserCode


class Function(UserCode):
    arrays: tuple[Array, ...]  # the callable's own leaves, such as a network's weights
    captured: tuple[Array, ...]  # traced values that it closes over
    _skeleton: tuple[Any, tuple] = eqx.field(static=True)
    _shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # of its arguments
    _converted: Callable | None = eqx.field(static=True)
    # Compiled code holds the other values that it closes over, so it must be looked up by them.
    _fingerprint: Fingerprint = eqx.field(static=True)

    def __init__(self, function: Callable, *shapes: tuple[int, ...]):
        leaves, structure = jax.tree.flatten(function)
        self.arrays = tuple(leaf for leaf in leaves if eqx.is_array(leaf))
        skeleton = structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        call = lambda arrays, *args: _rebuild(skeleton, arrays)(*args)
        example = self.arrays, *(np.ones(shape, float_dtype()) for shape in shapes)
        self._skeleton, self._shapes = skeleton, shapes
        self._fingerprint, holds_tracers = fingerprint_call(call, *example)
        converted, captured = jax.closure_convert(call, *example) if holds_tracers else (None, ())
        self.captured = tuple(captured)
        # A converted function is new each time and would defeat the compilation cache.
        self._converted = converted if captured else None

    @property
    def argument_size(self) -> int:
        """The length of the argument, for a function of one vector."""
        return self._shapes[0][0]

    def up_to_date(self) -> "Function":
        """Return the function with the present values of what it closes over."""
        return self if self.captured else Function(self.unwrap(), *self._shapes)

    def __call__(self, *args: Array) -> Array:
        if self._converted is None:
            return self.unwrap()(*args)
        return self._converted(self.arrays, *args, *self.captured)

    def unwrap(self) -> Any:
        return _rebuild(self._skeleton, self.arrays)


def _rebuild(skeleton: tuple[Any, tuple], arrays: tuple[Array, ...]) -> Any:
    structure, others = skeleton
    remaining = iter(arrays)
    return structure.unflatten([next(remaining) if leaf is None else leaf for leaf in others])
