"""A system of ODEs with all that decides its solution, and what is seen of it."""

import equinox as eqx
from jaxtyping import Array, Float

from .field import Field


class System(eqx.Module):
    """y(t₀) = initial_state, y' = field(t, y, u) between knots, and y ← jump(y) at a knot.

    The columns of the data measure observe(y).
    """

    field: Field
    initial_state: Float[Array, "r n"]

    def jump(
        self, states: Float[Array, " n *points"], doses: Float[Array, " n *points"] | None
    ) -> Float[Array, " n *points"]:
        """The state just after a knot, from the state that a sample there sees."""
        return states if doses is None else states + doses

    def observe(self, states: Float[Array, "m r n"]) -> Float[Array, "m r c"]:
        """What the columns would hold without noise. Column i measures component i."""
        return states
