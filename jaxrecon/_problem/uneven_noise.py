"""What the residuals say of noise that grows with the signal, or differs from run to run.

Each estimate takes a fixed number of updates from a fixed start. So it is a function of the
residuals alone, which a derivative of the fit can pass through.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import ratio, safe_sqrt
from .comparison import Comparison

_UPDATES = 30
# Beyond so many times the largest value, an offset leaves the noise even.
_EVEN = 30.0
# This damps the update of an offset that the residuals hardly depend on.
_DAMPING = 1.0
# A run's level is drawn towards the typical one as if by so many further values.
_BORROWED = 2.0

Table = Float[Array, "m r c"]
Columns = Bool[np.ndarray, " c"]


def likeliest_offset(
    comparison: Comparison, least: Float[Array, " c"], is_heavy: Columns
) -> Float[Array, " c"]:
    """Return a/b for the variance a² + (b·value)², by Fisher scoring."""
    squares, weights = _squares(comparison)
    size = comparison.measurements.size()
    unit = jnp.where(size > 0, size, 1)
    signal = jnp.where(weights > 0, comparison.predicted / unit[None, None], 0) ** 2
    low, count = jnp.log(least / unit), weights.sum((0, 1))
    mean = lambda values: ratio(jnp.sum(weights * values, (0, 1)), count)[None, None]

    def update(last: tuple[Array, Table], _: None) -> tuple[tuple[Array, Table], None]:
        logarithm, tamed = last
        constant = jnp.exp(2 * logarithm)[None, None]
        growth = constant + signal
        variances = growth * mean(tamed / growth)
        slope = 2 * (constant / growth - mean(constant / growth))
        pull, curvature = mean(slope * ratio(tamed, variances)), mean(slope**2)
        step = count * pull[0, 0] / (count * curvature[0, 0] + _DAMPING)
        moved = jnp.clip(logarithm + jnp.clip(step, -1, 1), low, np.log(_EVEN))
        return (moved.astype(logarithm.dtype), _tamed(squares, variances, is_heavy)), None

    (logarithm, _), _ = lax.scan(update, (low / 2, squares), length=_UPDATES)
    return unit * jnp.exp(logarithm)


def run_factors(comparison: Comparison, is_heavy: Columns) -> Float[Array, "r c"]:
    """Return each run's noise level over the geometric mean of all."""
    squares, weights = _squares(comparison)
    counts = weights.sum(0)

    def typical(variances: Float[Array, "r c"]) -> Float[Array, "1 c"]:
        return jnp.exp(ratio(jnp.sum(counts * jnp.log(variances), 0), counts.sum(0)))[None]

    def update(variances: Float[Array, "r c"], _: None) -> tuple[Array, None]:
        sums = _tamed(squares, variances[None], is_heavy).sum(0)
        return (sums + _BORROWED * typical(variances)) / (counts + _BORROWED), None

    variances, _ = lax.scan(update, jnp.ones_like(counts), length=_UPDATES)
    return safe_sqrt(variances / typical(variances))


def _squares(comparison: Comparison) -> tuple[Table, Table]:
    """Return the squared residuals over their mean, and ones where they count.

    An exact zero, such as a species that was never there, says nothing about the noise.
    """
    data = comparison.measurements
    counts = data.measured & (data.ys != 0)
    counts &= True if data.censored is None else data.censored == 0
    scaled = ratio(comparison.residuals, comparison.errors()[None, None], 1.0)
    return jnp.where(counts, scaled**2, 0), counts.astype(scaled.dtype)


def _tamed(squares: Table, variances: Table, is_heavy: Columns) -> Table:
    """Return the squares with the weights that Student's t gives them, where it is the noise."""
    return squares * jnp.where(is_heavy[None, None], 5 / (4 + ratio(squares, variances)), 1)
