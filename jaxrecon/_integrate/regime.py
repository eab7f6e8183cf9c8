"""Motion between the events of a switching system, and what happens at one.

Within a step every switch g is held on its side, so the slope is smooth. If the slopes on both
sides point at g = 0, the state *slides* along it, with the mixture of the two that keeps g still
(Filippov 1988). An *event* is a switch that changes its sign, or a mixture that needs a weight
outside [0, 1].

The steps' times carry no derivative. An event's movement enters instead through `Regime.crossed`,
whose first derivative is the saltation matrix (di Bernardo et al. 2008, Piecewise-smooth Dynamical
Systems). It is exact to second order, as the derivative of a fit needs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import choose, ratio
from .._numerics.linalg import matmul, solve_positive
from .._system.expression import nodes, switches, symbols
from .scaled_run import ScaledRun

# A sliding weight may leave [0, 1] by this many rounding errors. The equations for the weights get
# a ridge of the same size.
_ROUNDINGS = 100


class Mode(NamedTuple):
    sides: Float[Array, " q"]  # ±1, or 0 for as long as a switch is exactly zero
    sliding: Bool[Array, " q"]
    # Row i: the switches that changed sides with i at its last event, itself included. Differently
    # written ones may be one surface, and then they must slide as one.
    together: Bool[Array, "q q"]

    @classmethod
    def blank(cls, count: int, dtype: jnp.dtype) -> "Mode":
        return cls(jnp.zeros(count, dtype), jnp.zeros(count, bool), jnp.eye(count, dtype=bool))

    def following(self, leaders: Bool[Array, " q"]) -> Bool[Array, " q"]:
        """Return these switches, and those that change sides with them."""
        return jnp.any(leaders[:, None] & self.together, 0)


class Regime(NamedTuple):
    """A regime is one interval of a run, with its switches in one mode."""

    piece: ScaledRun
    mode: Mode

    def slope(self, x: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, " n"]:
        return self._mixture(x, z)[0]

    def margins(self, x: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, " q"]:
        """Return for each switch a margin that turns negative at its next event."""
        values, weights = self.piece.switch_values(x, z, self.mode.sides), self._mixture(x, z)[1]
        held = jnp.where(self.mode.sides == 0, -abs(values), self.mode.sides * values)
        held = jnp.where(self.mode.following(self.mode.sliding), 1, held)
        return jnp.where(self.mode.sliding, _inside(weights), held)

    def reread(self, x: Array, z: Array, which: Bool[Array | np.ndarray, " q"]) -> "Regime":
        """Take the sides of these switches from their values, which may have jumped."""
        sides = self.mode.sides
        for _ in range(1 + self.nested().sum()):
            values = lax.stop_gradient(self.piece.switch_values(x, z, sides))
            sides = jnp.where(which, jnp.sign(values), sides)
        return Regime(
            self.piece, self.mode._replace(sides=sides, sliding=self.mode.sliding & ~which)
        )

    def released(self, x: Array, z: Array, also: Bool[Array, " q"] | bool = False) -> "Regime":
        """No longer sliding where a weight has jumped out of [0, 1], nor on the switches `also`."""
        (sides, sliding, together), weights = self.mode, lax.stop_gradient(self._mixture(x, z)[1])
        leaves = sliding & (also | (_inside(weights) < 0))
        sides = jnp.where(self.mode.following(leaves & (weights > 0.5)), -sides, sides)
        return Regime(self.piece, Mode(sides, sliding & ~leaves, together))

    @jax.jit
    def crossed(
        self, x: Array, z: Array, index: Int[Array, ""], overshoot: Float[Array, ""]
    ) -> tuple[Float[Array, " n"], Mode]:
        """The state and the mode at x, after an event of this switch at most `overshoot` before.

        It goes back to the event in the old mode, and forward again in the new one.
        """
        margin = lambda x, z: self.margins(x, z)[index]
        slope, new = self.slope(x, z), self._after(x, z, index, overshoot)
        value, rate = jax.jvp(margin, (x, z), (jnp.ones_like(x), slope))
        # Other events have a time to move only if their margin has just been zero.
        is_crossing = (self.mode.sides[index] != 0) & ~self.mode.sliding[index]
        moves = (rate < 0) & (is_crossing | (abs(value) <= -overshoot * rate))
        rate = jnp.where(moves, rate, 0)
        near = lambda lag: lag + lax.stop_gradient(jnp.clip(lag, -overshoot, overshoot) - lag)

        def leg(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            """Two legs back, with a Newton correction of the lag between them, and one forward."""
            lag, reached = carry
            lag = jnp.where(number == 1, near(lag - ratio(margin(x + lag, reached), rate)), lag)
            mode, origin, state, length = choose(
                number < 2, (self.mode, x, z, lag), (new.mode, x + lag, reached, -lag)
            )
            return lag, _midpoint_step(Regime(self.piece, mode), origin, state, length)

        return lax.fori_loop(0, 3, leg, (near(-ratio(value, rate)), z))[1], new.mode

    def depends_on(self, kind: str) -> Bool[np.ndarray, " q"]:
        """Which switches have a component ("y") or an input ("u") in them."""
        own = self.piece.system.field.switches
        return np.array([any(name[0] == kind for name in symbols(switch)) for switch in own])

    def oscillating(self) -> Bool[np.ndarray, " q"]:
        """Which switches have a periodic function in them."""
        is_periodic = lambda node: getattr(node, "operation", "") in ("sin", "cos", "tan", "cot")
        return np.array([any(map(is_periodic, nodes(x))) for x in self.piece.system.field.switches])

    def nested(self) -> Bool[np.ndarray, " q"]:
        """Which switches have others within them."""
        return np.array([bool(switches(switch)) for switch in self.piece.system.field.switches])

    @jax.jit  # it is traced many times over
    def _mixture(self, x: Array, z: Array) -> tuple[Float[Array, " n"], Float[Array, " q"]]:
        """The slope, and the weight in it of the other side of each sliding switch."""
        sides, places = self.mode.sides, np.flatnonzero(self.depends_on("y"))
        if not len(places):
            return self.piece.slope(x, z, sides), jnp.zeros_like(sides)
        flips = jnp.pad(self.mode.together[places], ((1, 0), (0, 0)))
        flipped = jnp.where(flips, -sides[None], sides[None])
        slopes = jax.vmap(self.piece.slope, (None, None, 0))(x, z, flipped)
        sliding = self.mode.sliding[places]
        slope, changes = slopes[0], jnp.where(sliding[:, None], slopes[1:] - slopes[:1], 0)
        values = lambda x, z: self.piece.switch_values(x, z, sides)[places]
        by_time, by_state = jax.jacfwd(values, (0, 1))(x, z)
        by_state = jnp.where(sliding[:, None], by_state, 0)
        rates = jnp.where(sliding, by_time, 0) + matmul(by_state, slope)
        weights = _solve(matmul(by_state, changes.T), -rates)
        return slope + matmul(weights, changes), jnp.zeros_like(sides).at[places].set(weights)

    def _after(self, x: Array, z: Array, index: Array, overshoot: Array) -> "Regime":
        """The regime that follows an event of this switch."""
        old, x, z = lax.stop_gradient((self, x, z))
        (sides, sliding, together), own = old.mode, jnp.arange(len(self.mode.sides)) == index
        values = lambda x, z: old.piece.switch_values(x, z, sides)
        beyond = jnp.where(sides == 0, jnp.sign(values(x, z)), -sides)
        crosses = own & ~sliding
        changed = jnp.where(crosses, beyond, sides)
        if self.depends_on("y").sum() > 1:
            factors = _coincidence(values, x, z, old.slope(x, z), index, overshoot)
            partners = crosses.any() & (factors != 0) & ~old.mode.following(sliding)
            changed = jnp.where(partners, beyond[index] * jnp.sign(factors), changed)
            together = jnp.where(crosses[:, None], (partners | own)[None], together)
        new = Regime(old.piece, Mode(changed, sliding, together))
        if self.nested().any():
            new = new.reread(x, z, self.nested() & ~new.mode.following(own | sliding))
        if not self.depends_on("y").any():
            return Regime(self.piece, new.mode)
        new = new.released(x, z, own)
        _, rates = jax.jvp(values, (x, z), (jnp.ones_like(x), new.slope(x, z)))
        pushed_back = crosses & (sides != 0) & (beyond * rates <= 0) & self.depends_on("y")
        new = Regime(old.piece, new.mode._replace(sliding=new.mode.sliding | pushed_back))
        if self.depends_on("y").sum() > 1:  # sticking to one may loosen another
            new = new.released(x, z)
        return Regime(self.piece, new.mode)


def _coincidence(
    values: Callable, x: Array, z: Array, slope: Array, index: Array, overshoot: Array
) -> Float[Array, " q"]:
    """The factor by which each switch is a multiple of this one around (x, z), or else zero."""
    by_time, by_state = jax.jacfwd(values, (0, 1))(x, z)
    normals, rates = jnp.column_stack([by_time, by_state]), by_time + matmul(by_state, slope)
    factors, here = ratio(rates, rates[index]), values(x, z)
    multiples = factors[:, None] * normals[None, index]
    parallel = abs(normals - multiples) <= jnp.finfo(z.dtype).eps ** 0.4 * abs(multiples)
    meets = abs(here - factors * here[index]) <= overshoot * abs(rates)
    return jnp.where(parallel.all(1) & meets, factors, 0)


def _inside(weights: Float[Array, " q"]) -> Float[Array, " q"]:
    """How far they are within [0, 1]."""
    return jnp.minimum(weights, 1 - weights) + _ROUNDINGS * jnp.finfo(weights.dtype).eps


def _midpoint_step(regime: Regime, x: Array, z: Array, length: Array) -> Array:
    def stage(number: Array, change: Array) -> Array:
        return length * regime.slope(x + number * length / 2, z + change / 2)

    return z + lax.fori_loop(0, 2, stage, jnp.zeros_like(z))


def _solve(matrix: Float[Array, "q q"], right: Float[Array, " q"]) -> Float[Array, " q"]:
    """The answer of least norm. Rows may be zero, or depend on each other."""
    diagonal = jnp.diagonal(matrix)
    if len(right) == 1:
        return ratio(right, diagonal)
    matrix, right = ratio(matrix, diagonal[:, None]), ratio(right, diagonal)
    ridge = _ROUNDINGS * jnp.finfo(right.dtype).eps * jnp.eye(len(right), dtype=right.dtype)
    return solve_positive(matmul(matrix.T, matrix) + ridge, matmul(right, matrix))
