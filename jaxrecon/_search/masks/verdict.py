"""What the best mask must show beyond a good fit: that the data have dynamics, and a law."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base.arrays import ratio
from ..._numerics.elimination import Sensor, eliminate
from ..._problem.comparison import MOSTLY, Comparison
from ..._problem.problem import Problem
from ..prior import PRIOR, TIE

# A random walk is tried with these variances over a mean interval, beside that of a sample.
_PACES = np.append(0, np.geomspace(1e-3, 100, 6))


def leaves_most(comparison: Comparison) -> Bool[Array, ""]:
    """Return whether the law leaves most of the variance in each column that varies."""
    varies = comparison.measurements.spread() > 0
    return varies.any() & jnp.all((comparison.unexplained() > MOSTLY) | ~varies)


def is_lawless(problem: Problem, comparison: Comparison, charge: Array) -> Bool[Array, ""]:
    """Return whether a random walk by itself does about as well as the law, with or without one.

    The noise of `problem` has the blur for its floor.
    """
    data = comparison.measurements
    misfit = lambda values: _misfit(problem, values, data.measured)
    alone, beside = jax.vmap(misfit)(jnp.stack([data.ys, comparison.residuals]))
    return (alone < beside + charge + TIE) & jnp.any(data.spread() > 0)


def _misfit(
    problem: Problem, values: Float[Array, "m r c"], measured: Bool[Array, "m r c"]
) -> Float[Array, ""]:
    """Return that of these values as noise about a constant or about a walk, with its charge."""
    scale, length = problem.noise.scale, problem.schedule.intervals.length
    counts, size = measured.sum((0, 1), dtype=scale.dtype), len(scale)
    spans = jnp.roll(length, 1, 0)[..., None] * ratio(jnp.sum(length > 0), length.sum())
    first = jnp.take_along_axis(values, jnp.argmax(measured, 0)[None], 0)
    sensor = Sensor(None, (values - first) / scale[None, None], measured.astype(scale.dtype))
    identity = jnp.broadcast_to(jnp.eye(size, dtype=scale.dtype), (*values.shape, size))
    is_first = (jnp.arange(len(values)) == 0)[:, None, None]

    def at(pace: Float[Array, ""]) -> Float[Array, " c"]:
        variances = jnp.broadcast_to(jnp.where(is_first, _PACES[-1], pace * spans), values.shape)
        rows, _, _, scales = eliminate(identity, 0 * identity[..., :1], variances, sensor)
        squares = jnp.sum(rows[..., 0] ** 2, (0, 1))
        level = jnp.maximum(ratio(squares, counts), (problem.noise.floor / scale) ** 2)
        logs = jnp.log(jnp.where(measured, scales, 1)).sum((0, 1))
        return squares / level + counts * jnp.log(level) - 2 * logs

    misfits = jax.vmap(at)(jnp.asarray(_PACES, scale.dtype))
    charge = PRIOR.diffusion + size * jnp.log(counts.sum())
    return jnp.minimum(misfits[0].sum(), misfits.min(0).sum() + charge)
