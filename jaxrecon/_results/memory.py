"""How alike the errors of a column are in a row, from its residuals.

Errors that are k samples apart in a run get the correlation share · persistenceᵏ. With a share of
one that is a first-order autoregression, with less it is a drift under independent noise, and with
more it is like errors that were smoothed.

A fit takes the slow part out of the errors, so even independent ones leave residuals whose
autocorrelation is negative. The hat matrix says by how much, and the estimates allow for it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import ratio
from .influence import Influence

# Evidence begins to count at this many standard errors, which chance exceeds once in 70 times.
_SUGGESTIVE = 2.2
# Evidence counts in full from this many standard errors on. The ramp keeps the error bars
# continuous.
_CONVINCING = 2.6
# Autocorrelation below this changes an error bar by less than a twentieth, and is ignored.
_NEGLIGIBLE = 0.05
# A column with no more degrees of freedom than this cannot show autocorrelation.
_FEW_DOF = 3
# In the sum that shows a slow drift, each lag has this share of the weight of the one before.
_FADING = 0.8
# The persistence and the bias that it brings are estimated in turn this many times.
_ROUNDS = 3


class Memory(NamedTuple):
    """The correlation of each column's errors."""

    share: Float[Array, " c"]
    persistence: Float[Array, " c"]  # zero where the residuals are independent within chance
    credence: Float[Array, " c"]  # as the function gives it

    @property
    def autocorrelation(self) -> Float[Array, " c"]:
        """The correlation between neighbouring errors."""
        return self.share * self.persistence

    def times(
        self, rows: Float[Array, "m r c d"], measured: Bool[Array, "m r c"]
    ) -> Float[Array, "m r c d"]:
        """The product of the matrix of correlations with these rows."""

        def step(carried: Array, knot: tuple[Array, Array]) -> tuple[Array, Array]:
            onward = self.persistence[None, :, None] * (carried + knot[0])
            return jnp.where(knot[1][..., None], onward, carried), carried

        sweep = lambda reverse: lax.scan(step, 0 * rows[0], (rows, measured), reverse=reverse)[1]
        return rows + self.share[None, None, :, None] * (sweep(False) + sweep(True))


def credence(evidence: Float[Array, " c"]) -> Float[Array, " c"]:
    """How far a finding of so many standard errors is believed, from 0 to 1."""
    return jnp.clip((evidence - _SUGGESTIVE) / (_CONVINCING - _SUGGESTIVE), 0, 1)


def memory_of(
    residuals: Float[Array, "m r c"], kept: Bool[Array, "m r c"], influence: Influence
) -> Memory:
    """Estimate the autocorrelation of the errors from the weighted residuals that are `kept`."""
    sums = _lagged_sums(residuals, kept, influence)
    found, by_chance = sums.neighbours, sums.neighbours_by_chance
    # Errors that stay alike for longer than a run lasts cannot be told from its trajectory.
    most = sums.length / (sums.length + 2)
    # An autoregression with ρ leaves about ρ + by_chance · (1 + ρ) − 2 ρ / n.
    size = (found - by_chance) / jnp.maximum(1 + by_chance - ratio(2, sums.pairs), 0.1)
    size = jnp.clip(size, 0, most)
    believed = credence((found - by_chance) * jnp.sqrt(sums.dof + 2))
    believed *= jnp.clip(size / _NEGLIGIBLE - 1, 0, 1) * (sums.dof > _FEW_DOF)

    def unbiased(neighbours: Array, persistence: Array) -> tuple[Array, Array]:
        """Return both sums for the errors themselves, if those have about this correlation."""
        redundancy = 1 + 2 * neighbours / (1 - persistence)
        left = jnp.clip(1 + redundancy * by_chance, 0.5, 1)
        lacking = ratio(1 - left, -by_chance)
        return found * left + 1 - left, sums.fading * left - lacking * sums.fading_by_chance

    # The share departs from one if the longer lags differ from those of the autoregression.
    neighbours, fading = unbiased(size, size)
    beyond = fading - neighbours / (1 - _FADING * neighbours)
    error = (1 - size**2) / (1 - _FADING * size) ** 2 * _FADING / (1 - _FADING**2) ** 0.5
    departs = believed * credence(abs(beyond) / error * jnp.sqrt(sums.dof))
    other = size
    for _ in range(_ROUNDS):
        # No process has a persistence below 2 ρ − 1.
        least = jnp.clip(2 * neighbours - 1, neighbours / 2, most)
        other = jnp.clip(
            (1 - ratio(neighbours, jnp.maximum(fading, 0), 1.0)) / _FADING, least, most
        )
        other = jnp.maximum(other, 0)
        neighbours, fading = unbiased(neighbours, other)
    persistence = size + departs * (other - size)
    share = ratio(size + departs * (neighbours - size), persistence, 1.0)
    share = jnp.clip(share, _NEGLIGIBLE, ratio(1 + persistence, 2 * persistence, 1.0))
    return Memory(share, believed * persistence, believed)


class _Sums(NamedTuple):
    """Autocorrelations of the residuals, and what independent errors would give for them."""

    neighbours: Float[Array, " c"]
    neighbours_by_chance: Float[Array, " c"]
    fading: Float[Array, " c"]  # the sum over all lags, with fading weights
    fading_by_chance: Float[Array, " c"]
    pairs: Float[Array, " c"]  # of neighbours
    dof: Float[Array, " c"]  # of those
    length: Float[Array, " c"]  # the mean number of values in a run


def _lagged_sums(
    residuals: Float[Array, "m r c"], kept: Bool[Array, "m r c"], influence: Influence
) -> _Sums:
    leverages = influence.leverages
    own = jnp.stack([jnp.ones_like(residuals), residuals, leverages], -1)
    rows = jnp.concatenate([own, influence.jacobian], -1)

    def step(last: Array, knot: tuple[Array, Array]) -> tuple[Array, Array]:
        onward = jnp.stack([knot[0], knot[0] + _FADING * last[1]])
        return jnp.where(knot[1][None, ..., None], onward, last), last

    earlier = lax.scan(step, jnp.zeros((2, *rows.shape[1:]), rows.dtype), (rows, kept))[1]
    before, faded = earlier[:, 0], earlier[:, 1]
    has_pair = kept & (before[..., 0] > 0)
    total = lambda x: jnp.where(has_pair, x, 0).sum((0, 1))
    pairs, squares = total(before[..., 0]), total(residuals**2 + before[..., 1] ** 2) / 2
    dof = jnp.maximum(pairs - total(leverages + before[..., 2]) / 2, 1)
    found = lambda past: ratio(total(residuals * past[..., 1]), squares)
    by_chance = lambda past: -total(jnp.sum(influence.duals * past[..., 3:], -1)) / dof
    length = ratio(pairs, has_pair.any(0).sum(0, dtype=pairs.dtype)) + 1
    return _Sums(
        found(before), by_chance(before), found(faded), by_chance(faded), pairs, dof, length
    )
