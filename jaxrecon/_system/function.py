"""A user's callable as a pytree of arrays, so that it passes through every transformation."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array


class Function(eqx.Module):
    arrays: tuple[Array, ...]  # the callable's own leaves, such as a network's weights
    captured: tuple[Array, ...]  # traced values that it closes over
    _skeleton: tuple[Any, tuple] = eqx.field(static=True)
    _converted: Callable | None = eqx.field(static=True)

    def __init__(self, function: Callable, *example: Array):
        leaves, structure = jax.tree.flatten(function)
        self.arrays = tuple(leaf for leaf in leaves if eqx.is_array(leaf))
        skeleton = structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        converted, captured = jax.closure_convert(
            lambda arrays, *args: _rebuild(skeleton, arrays)(*args), self.arrays, *example
        )
        self._skeleton = skeleton
        self.captured = tuple(captured)
        # A converted function is new each time and would defeat the compilation cache.
        self._converted = converted if captured else None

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
