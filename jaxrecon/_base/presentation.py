"""How models and results show themselves.

The drawing and formatting code sits above the numerical modules and is imported on first use, so
that `import jaxrecon` loads no plotting, symbolic or table library.
"""

import importlib
from typing import Any

import equinox as eqx
import jax

from .arrays import is_traced
from .status import code_of


def report(module: str) -> Any:
    return importlib.import_module(f"jaxrecon._report.{module}")


class Printable(eqx.Module):
    """Readable as text and as typeset maths, once its values are known."""

    def _is_single(self) -> bool:
        """Whether this is one object, rather than a batch of them."""
        raise NotImplementedError

    def _is_concrete(self) -> bool:
        leaves = jax.tree.leaves(self)
        return bool(leaves) and not is_traced(self) and all(map(eqx.is_array, leaves))

    def __repr__(self) -> str:
        if not self._is_concrete():
            return eqx.tree_pformat(vars(self))
        text = report("text")
        return text.describe(self) if self._is_single() else text.describe_batch(self)

    def _repr_markdown_(self) -> str | None:
        if self._is_concrete() and self._is_single():
            return report("typeset").markdown(self)
        return None


def single(result: Any, asker: str) -> Any:
    """The result with NumPy arrays in it. A batch is refused."""
    if not result._is_single():
        raise ValueError(
            f"{asker} needs one result, and this is a batch. Pick one with "
            "jax.tree.map(lambda x: x[i], results)."
        )
    return jax.device_get(result)


class Result(Printable):
    """What a stage returns."""

    status: eqx.AbstractVar[Any]

    @property
    def ok(self) -> Any:
        """Whether the result can be used. If not, `status` says why."""
        return self.status.ok

    def _is_single(self) -> bool:
        return code_of(self.status).ndim == 0

    def plot(self, kind: str | None = None) -> Any:
        """A Matplotlib figure. Each kind of result lists its kinds of plot."""
        return report("plots").plot(self, kind)

    def to_pandas(self) -> Any:
        """A table: one row per unknown, or for a batch one row per dataset."""
        return report("frames").to_pandas(self)
