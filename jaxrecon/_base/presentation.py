"""How models and results show themselves.

The drawing and formatting code sits above the numerical modules and is imported on first use, so
that `import jaxrecon` loads no plotting, symbolic or table library.
"""

import importlib
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from .arrays import is_traced
from .status import code_of


def report(module: str) -> Any:
    return importlib.import_module(f"jaxrecon._report.{module}")


class Printable(eqx.Module):
    """A model or a result. It is readable as text and as typeset maths, once its values are known.

    From `vmap` or `map_datasets` it is a batch, which has a length and can be iterated. An index, a
    slice or a mask picks datasets, as in `results[0]` or `results[results.ok]`.
    """

    def _batch_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _is_single(self) -> bool:
        return not self._batch_shape()

    def __len__(self) -> int:
        if self._is_single():
            raise TypeError(f"This is a single {type(self).__name__}, and no batch of them.")
        return self._batch_shape()[0]

    def __getitem__(self, index: Any) -> Self:
        shape = len(self), *self._batch_shape()[1:]
        if any(part is Ellipsis for part in (index if isinstance(index, tuple) else [index])):
            raise IndexError("A batch takes no ellipsis as an index.")
        if not is_traced(index):  # JAX would clip an index that is out of range
            np.broadcast_to(0, shape)[index]
        return jax.tree.map(lambda x: x[index], self)

    def __iter__(self) -> Iterator[Self]:
        leaves, structure = jax.tree.flatten(self if is_traced(self) else jax.device_get(self))
        return (structure.unflatten([x[k] for x in leaves]) for k in range(len(self)))

    def __bool__(self) -> bool:
        return True  # else Python would ask a single one for its length

    def _is_concrete(self) -> bool:
        leaves = jax.tree.leaves(self)
        return bool(leaves) and not is_traced(self) and all(map(eqx.is_array, leaves))

    def __repr__(self) -> str:
        if not self._is_concrete():
            return eqx.tree_pformat(vars(self))
        if self._is_single():
            return report("text").describe(self)
        return report("batches").describe_batch(self)

    def _repr_markdown_(self) -> str | None:
        if self._is_concrete() and self._is_single():
            return report("typeset").markdown(self)
        return None


def single(result: Any, asker: str) -> Any:
    """The result with NumPy arrays in it. A batch is refused."""
    if not result._is_single():
        raise ValueError(f"{asker} needs one result, and this is a batch. Pick one as results[i].")
    return jax.device_get(result)


class Result(Printable):
    """What a stage returns."""

    status: eqx.AbstractVar[Any]

    @property
    def ok(self) -> Any:
        """Whether the result can be used. If not, `status` says why."""
        return self.status.ok

    def _batch_shape(self) -> tuple[int, ...]:
        return code_of(self.status).shape

    def plot(self, kind: str | None = None) -> Any:
        """A Matplotlib figure. Each kind of result lists its kinds of plot."""
        return report("plots").plot(self, kind)

    def to_pandas(self) -> Any:
        """A table: one row per unknown, or for a batch one row per dataset."""
        return report("frames").to_pandas(self)
