"""The first few small fits of a kind are interpreted, since compiling would take far longer.

Once that has cost a part of what compiling does, the kind is compiled after all. The two differ in
rounding, so the interpreted results are kept: the same call always gives the same digits.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.arrays import float_dtype
from .._base.interpreter import Allowance
from .._base.tracing import interpreting, is_small, under_trace

_OPERATIONS = 2.5e6  # empirical: about half the time of compiling a fit


class _Record(NamedTuple):
    allowance: Allowance
    results: dict[Hashable, Any]  # by the values of the arguments


def soonest(fit: Callable[..., Any], options: Hashable, *arguments: Any) -> Any:
    """`fit(*arguments)`. The `options` are all else that it depends on."""
    if under_trace() or not is_small(arguments) or jax.default_backend() != "cpu":
        return fit(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    arrays = list(map(np.asarray, leaves))
    allowance, results = _record(options, structure, float_dtype(), *(x.shape for x in arrays))
    values = tuple((x.dtype, x.tobytes()) for x in arrays)
    if values in results:
        return results[values]
    if allowance.left <= 0:
        return fit(*arguments)
    with interpreting(allowance):
        results[values] = fit(*arguments)
    return results[values]


@functools.lru_cache(maxsize=256)
def _record(*kind: Hashable) -> _Record:
    return _Record(Allowance(_OPERATIONS), {})
