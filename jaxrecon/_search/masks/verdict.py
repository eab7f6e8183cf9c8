"""What the best mask must show beyond a good fit: that the data have dynamics, and a law."""

from typing import NamedTuple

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


class Lack(NamedTuple):
    """This is what the data fail to show."""

    of_dynamics: Bool[Array, ""]
    of_a_law: Bool[Array, ""]


def lack_in(problem: Problem, comparison: Comparison, charge: Array, is_fitted: Array) -> Lack:
    """Return it, given the best law. The noise of `problem` has the blur for its floor.

    The data lack dynamics if the law leaves most of the variance in each column that varies. If no
    law `is_fitted`, they do so if even a random walk is no better than a constant. They lack a law
    if a random walk by itself does about as well as the law, with or without one.
    """
    data, varies = comparison.measurements, comparison.measurements.spread() > 0
    misfits = lambda values: _misfits(problem, values, data.measured)
    still, walking = jax.vmap(misfits)(jnp.stack([data.ys, comparison.residuals]))
    alone, beside = jnp.minimum(still, walking)
    leaves_most = jnp.all((comparison.unexplained() > MOSTLY) | ~varies)
    is_noise = jnp.where(is_fitted, leaves_most, still[0] <= walking[0])
    return Lack(varies.any() & is_noise, varies.any() & (alone < beside + charge + TIE))


def _misfits(
    problem: Problem, values: Float[Array, "m r c"], measured: Bool[Array, "m r c"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return those of these values as noise about a constant, and about a walk with its charge."""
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
    return misfits[0].sum(), misfits.min(0).sum() + charge
