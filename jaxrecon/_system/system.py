"""A system of ODEs with all that decides its solution, and what is seen of it."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .effects import Effects
from .expression import Expression, Symbol, nodes, symbols
from .field import Field


class System(eqx.Module):
    """y(t₀) = initial_state, y' = field(t, y, u) between knots, and y ← jump(y) at a knot.

    The columns of the data measure observe(t, y, u).
    """

    field: Field
    initial_state: Float[Array, "r n"]
    by_formula: Bool[Array, "r n"] | None = None  # which initial values `started` sets
    formulas: tuple[Expression | None, ...] = eqx.field(static=True, default=())
    # What each column measures; None if column i measures state i.
    observed: tuple[Expression, ...] | None = eqx.field(static=True, default=None)
    # For each column, a formula that multiplies the spread of its noise, if any column has one.
    spreads: tuple[Expression | None, ...] = eqx.field(static=True, default=(), kw_only=True)
    # The formula of t₀, if the field is `stretched` to start then.
    initial_time: Expression | None = eqx.field(static=True, default=None)
    effects: Effects | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def effect_count(self) -> int:
        return self.effects.size if self.effects else 0

    @property
    def sources(self) -> tuple[int | None, ...]:
        """For each state, the column that measures it as it is, if any does."""
        states = range(self.initial_state.shape[-1])
        if self.observed is None:
            return tuple(states)
        columns = {formula: column for column, formula in enumerate(self.observed)}
        return tuple(columns.get(Symbol(f"y{state}")) for state in states)

    @property
    def has_corners(self) -> bool:
        """Whether its solution may fail to be smooth in the unknowns."""
        formulas = (
            node
            for x in (*filter(None, self.formulas), *(self.observed or ()))
            for node in nodes(x)
        )
        is_kinked = lambda node: getattr(node, "operation", "") in ("abs", "max", "min", "where")
        # A switch at a given time is at the same place whatever the unknowns are.
        is_moving = any(name[0] in "yp" and name != "pi" for name in symbols(*self.field.switches))
        return is_moving or any(map(is_kinked, formulas))

    @property
    def moves_states(self) -> Bool[np.ndarray, " p"]:
        """The parameters that the states depend on. The others are scales, offsets and noise."""
        used = symbols(*self.field.terms, *filter(None, (*self.field.known, *self.formulas)))
        return np.array([f"p{k}" in used for k in range(len(self.field.parameters))], bool)

    def on_states(
        self, values: Float[Array, "*points c"], otherwise: Array | float | bool
    ) -> Array:
        """From the columns to the states that they measure as they are."""
        if self.observed is None:
            return values
        sources, lead = self.sources, (None,) * (values.ndim - 1)
        picked = values[..., jnp.array([column or 0 for column in sources])]
        return jnp.where(jnp.array([x is not None for x in sources])[lead], picked, otherwise)

    def started(self, t: Float[Array, " r"], inputs: Float[Array, "k r"]) -> "System":
        """With its formulas evaluated, at the first time of each run."""
        if self.by_formula is None:
            return self
        values = self.field.values(self.formulas, t, self.initial_state.T, inputs).T
        initial = jnp.where(self.by_formula, values, self.initial_state)
        return dataclasses.replace(self, initial_state=initial)

    def initial_times(self) -> Float[Array, " r"]:
        """The value of the formula of t₀ in each run."""
        states = self.initial_state.T
        return self.field.values([self.initial_time], states[0], states, states[:0])[0]

    def generic(self) -> "System":
        """The same system at values that hide no dependence, for probing its structure.

        Each parameter and initial value is moved by its own odd share, and away from zero.
        """
        field = self.field.with_parameters(_unremarkable(self.field.parameters))
        states = _unremarkable(jnp.nan_to_num(self.initial_state))
        return dataclasses.replace(self, field=field, initial_state=states)

    def jump(
        self,
        states: Float[Array, " n *points"],
        doses: Float[Array, " n *points"] | None,
        resets: Float[Array, " n *points"] | None,
    ) -> Float[Array, " n *points"]:
        """The state just after a knot, from the state that a sample there sees."""
        states = states if resets is None else jnp.where(resets > 0, 0, states)
        return states if doses is None else states + doses

    def observe(
        self, t: Float[Array, "m r"], states: Float[Array, "m r n"], inputs: Float[Array, "k m r"]
    ) -> Float[Array, "m r c"]:
        """What the columns would hold without noise."""
        if self.observed is None:
            return states
        values = self.field.values(self.observed, t, jnp.moveaxis(states, -1, 0), inputs)
        return jnp.moveaxis(values, 0, -1)


def _unremarkable(values: Float[Array, "*rows size"]) -> Float[Array, "*rows size"]:
    """Values a little nearer to zero, of the same signs, and positive in place of zero."""
    shares = 1 - 0.01 * (np.sqrt(2) * np.arange(1, values.shape[-1] + 1) % 1)
    shares = np.broadcast_to(shares, values.shape).astype(values.dtype)
    return jnp.where(values == 0, 0.5, values) * shares
