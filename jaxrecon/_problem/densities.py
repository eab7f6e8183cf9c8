"""The priors of the shared unknowns, and the densities from which their starts are drawn."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .continuous import ROUNDING, rounded_size, rounded_weight


class Shape(enum.IntEnum):
    NONE = 0
    NORMAL = enum.auto()
    LAPLACE = enum.auto()
    UNIFORM = enum.auto()  # from centre − spread to centre + spread; only for starts
    EVEN = enum.auto()  # between the bounds, however wide they are; only for starts


class Density(NamedTuple):
    """The distribution of one parameter, or of its natural logarithm."""

    shape: Shape = Shape.NONE
    centre: float = 0.0
    spread: float = 1.0
    of_logarithm: bool = False
    # Whether it is nevertheless a density in the parameter itself, as a log-normal one is.
    has_jacobian: bool = False


class Densities(eqx.Module):
    """A `Density` for each shared unknown. They take values in the user's units."""

    each: Density  # whose fields are arrays
    rounding: float = eqx.field(static=True, default=ROUNDING)  # as for `Laplace`

    def penalties(self, values: Float[Array, " x"]) -> Float[Array, " x"]:
        """Minus twice their logarithms, up to constants."""
        own, z = self.each, self._standardised(values)
        deviances = jnp.where(own.shape == Shape.LAPLACE, 2 * rounded_size(z, self.rounding), z**2)
        return deviances + 2 * jnp.log(jnp.where(own.has_jacobian, values, 1))

    def local(self, values: Float[Array, " x"]) -> tuple[Float[Array, " x"], Float[Array, " x"]]:
        """Half the slopes of the `penalties`, and half their curvatures by Gauss and Newton."""
        slopes = lambda formula: jax.jvp(formula, (values,), (jnp.ones_like(values),))[1]
        weights = rounded_weight(self._standardised(values), self.rounding)
        weights = jnp.where(self.each.shape == Shape.LAPLACE, weights, 1)
        return slopes(self.penalties) / 2, weights * slopes(self._standardised) ** 2

    def quantiles(self, shares: Float[Array, " x"]) -> Float[Array, " x"]:
        """NaN where there is no density."""
        own, centred = self.each, 2 * shares - 1
        z = jnp.select(
            [own.shape == shape for shape in (Shape.NORMAL, Shape.LAPLACE, Shape.UNIFORM)],
            [
                jax.scipy.special.ndtri(shares),
                -jnp.sign(centred) * jnp.log1p(-abs(centred)),
                centred,
            ],
            jnp.nan,
        )
        values = own.centre + own.spread * z
        return jnp.where(own.of_logarithm, jnp.exp(values), values)

    def _standardised(self, values: Float[Array, " x"]) -> Float[Array, " x"]:
        own = self.each
        values = jnp.where(
            own.of_logarithm, jnp.log(jnp.where(own.of_logarithm, values, 1)), values
        )
        return jnp.where(own.shape == Shape.NONE, 0, (values - own.centre) / own.spread)


def densities_of(each: Sequence[Density]) -> Densities | None:
    """Return these as arrays, or None if none of them has a shape."""
    if not any(density.shape for density in each):
        return None
    return Densities(Density(*map(np.array, zip(*each))))  # type: ignore[arg-type]
