"""The record of an optimiser's steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


class History(NamedTuple):
    """The number of steps so far, and a row on each for as long as there is room."""

    rows: Float[Array, "rows columns"]
    steps: Int[Array, ""]

    @classmethod
    def empty(cls, rows: int = 0, columns: int = 0) -> "History":
        return cls(jnp.full((rows, columns), jnp.nan), jnp.int32(0))

    def append(self, *row: Array | float) -> "History":
        if not len(self.rows):
            return History(self.rows, self.steps + 1)
        values = jnp.array(row, self.rows.dtype)
        return History(self.rows.at[self.steps].set(values, mode="drop"), self.steps + 1)
