"""Which datasets of a block an accelerator gives up, for the host to do afterwards.

A block has up to hundreds of thousands of lanes, so it nearly always holds a dataset that needs a
rare branch or a long loop. To wait for that one would cost as much as if all needed it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

# A loop is busy while more than this share of the lanes that entered it are still in it.
_QUORUM = 1 / 8
# It goes on for as long again as it was busy, and for so many rounds more (empirical).
_GRACE = 2


class Deferral(NamedTuple):
    """This is what one part of a program knows of the lanes."""

    deferred: Any  # a mutable array, which is true for the lanes that were given up
    reached: Bool[Array, " lanes"]  # the lanes whose own program comes to this part

    @classmethod
    def of(cls, width: int, live: Int[Array, ""]) -> "Deferral":
        return cls(jax.new_ref(jnp.zeros(width, bool)), jnp.arange(width) < live)

    @property
    def active(self) -> Bool[Array, " lanes"]:
        """The lanes whose results count here."""
        return self.reached & ~self.deferred[...]

    def among(self, lanes: Bool[Array, " lanes"]) -> "Deferral":
        """Return the deferral for a branch or a loop's body that only these lanes take."""
        return self._replace(reached=self.reached & lanes)

    def give_up(self) -> None:
        """Defer all lanes that come here."""
        self.deferred[...] = self.deferred[...] | self.reached


class Patience(NamedTuple):
    """This says how long a loop still waits for its last lanes."""

    entered: Int[Array, ""]
    rounds_left: Int[Array, ""]

    @classmethod
    def of(cls, going: Bool[Array, " lanes"]) -> "Patience":
        return cls(going.sum(dtype=jnp.int32), jnp.int32(2 + _GRACE))  # the first round is busy

    def after_round(self, going: Bool[Array, " lanes"]) -> "Patience":
        is_busy = going.sum(dtype=jnp.int32) > _QUORUM * self.entered
        return self._replace(rounds_left=self.rounds_left + jnp.where(is_busy, 1, -1))
