"""The default smoother: a quintic smoothing spline that picks its own bandwidth.

The spline is the posterior mean of a curve whose third derivative is white noise (Wahba 1978).
A Kalman filter computes it in linear time on any spacing, and gives the likelihood of each
bandwidth on the way.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base.arrays import ratio, safe_sqrt
from .._compile.tracing import compiled_lightly
from .._data.runs import Runs, sample_times
from .samples import Samples, in_order, interval
from .spline_filter import filtered, smoothed

# This is the smallest bandwidth that is tried, in sample spacings. It all but interpolates.
_NARROWEST = 0.1
# Each bandwidth that is tried is this many times the one before.
_GROWTH = 1.4
# The local spacing is taken over this many neighbours on each side.
_NEIGHBOURS = 3


class Spline(NamedTuple):
    samples: Samples
    # On each interval: coefficients of the powers of (t − start) / unit.
    pieces: Float[Array, "r n m 6"]
    units: Float[Array, "r n m"]
    noise: Float[Array, " n"]  # the standard deviation of a measurement of typical weight

    def __call__(self, ts: Float[Array, "r p"]) -> tuple[Array, Array]:
        """Values and slopes, each `(r, n, p)`. Beyond its samples a component stays level."""
        over_components = jax.vmap(_evaluate, (0, 0, 0, None))
        return jax.vmap(over_components)(self.samples, self.pieces, self.units, ts)


def measurements(runs: Runs) -> tuple[Array, Array, Array, Array]:
    """Times, values, relative weights and the mask of measured values, each `(r, n, m)`."""
    ts, measured = sample_times(runs)
    weights = jnp.ones_like(runs.ys)
    if runs.sigma is not None:
        sigma = jnp.where(measured, runs.sigma, 0)
        weights = ratio(ratio(sigma.sum((0, 1)), measured.sum((0, 1)))[None, None], sigma) ** 2
    ts, ys, weights, measured = (x.swapaxes(1, 2) for x in (ts, runs.ys, weights, measured))
    return ts, ys, weights, measured


def fit_spline(runs: Runs) -> Spline:
    """Smooth each component. The runs share its bandwidth and noise level."""
    samples = jax.vmap(jax.vmap(in_order))(*measurements(runs))
    level = samples.ys[..., :1]
    scale = lax.stop_gradient(jnp.abs(samples.ys - level).max((0, 2)))
    scale = jnp.where(scale > 0, scale, 1)
    ys = (samples.ys - level) / scale[None, :, None]

    # A bandwidth is either a fixed time, or follows the local spacing. The second suits data
    # that are sampled densely where they change fast, as over several decades of time.
    widths = jnp.diff(samples.ts, append=samples.ts[..., -1:])
    choices = _time_units(widths)
    count = math.ceil(math.log(2 * ys.shape[-1] / _NARROWEST, _GROWTH))
    grid = _NARROWEST * _GROWTH ** jnp.arange(count, dtype=ys.dtype)
    schedule = _schedule(ys, samples.weights, widths, choices)
    (squares, logs), _ = filtered(schedule[..., None], grid**-6)
    informative = schedule[:, 4, 0].sum((0, 1))[None, :, None]
    variances = squares.sum(1) / jnp.maximum(informative, 1) + jnp.finfo(ys.dtype).eps ** 2
    evidence = -0.5 * (informative * jnp.log(variances) + logs.sum(1))
    widest = 2 * jnp.maximum(samples.count.max(0), 1)
    evidence = jnp.where((grid[None] <= widest[:, None])[None], evidence, -1e30)
    local = evidence[1].max(-1) > evidence[0].max(-1) + 3
    # The posterior mean, unlike the best grid point, is a smooth function of the data.
    posterior = jax.nn.softmax(jnp.where(local[:, None], evidence[1], evidence[0]))
    intensity = jnp.exp(-6 * jnp.sum(posterior * jnp.log(grid)[None], -1))

    schedule = jnp.where(local, schedule[:, :, 1], schedule[:, :, 0])
    (squares, _), states = filtered(schedule, intensity)
    pieces = smoothed(schedule, states, intensity[None]).transpose(2, 3, 0, 1)
    pieces = pieces * scale[None, :, None, None]
    pieces += level[..., None] * (jnp.arange(6) == 0)[None, None, None]
    noise = scale * safe_sqrt(squares.sum(0) / jnp.maximum(informative.ravel(), 1))
    return Spline(samples, pieces, jnp.where(local[:, None], choices[1], choices[0]), noise)


class Smoothed(NamedTuple):
    values: Float[Array, "m r n"]
    slopes: Float[Array, "m r n"]
    noise: Float[Array, " n"]


@compiled_lightly
def smooth(runs: Runs, ts: Float[Array, "m r"]) -> Smoothed:
    """The spline at these times. The stages share its compilation."""
    spline = fit_spline(runs)
    values, slopes = (x.transpose(2, 0, 1) for x in spline(ts.T))
    return Smoothed(values, slopes, spline.noise)


def _time_units(widths: Float[Array, "r n m"]) -> Float[Array, "2 r n m"]:
    """The mean spacing, and the local one, for each interval."""
    real = (widths > 0).astype(widths.dtype)
    mean = ratio(widths.sum((0, 2)), real.sum((0, 2)), 1.0)[:, None]

    def nearby(values: Array) -> Array:
        padded = jnp.pad(values, ((0, 0), (0, 0), (_NEIGHBOURS, _NEIGHBOURS)))
        shifted = (padded[..., k : k + values.shape[-1]] for k in range(2 * _NEIGHBOURS + 1))
        return functools.reduce(jnp.add, shifted)

    local = ratio(nearby(widths), nearby(real), mean)
    return jnp.stack([jnp.broadcast_to(mean, local.shape), local])


def _schedule(ys: Array, weights: Array, widths: Array, units: Array) -> Float[Array, "m 6 2 r n"]:
    """Return what the filter needs of each sample.

    That is its value, its weight, the next interval in its unit, the ratio of the next unit to this
    one, whether it informs the likelihood, and the number of distinct times in its run.
    """
    is_new = (weights > 0) & (
        jnp.pad(widths[..., :-1], ((0, 0), (0, 0), (1, 0)), constant_values=1) > 0
    )
    seen = jnp.cumsum(is_new, -1)
    # The first three distinct times only fix the parabola that the prior leaves free.
    informative = (weights > 0) & ~(is_new & (seen <= 3))
    growth = jnp.concatenate([units[..., 1:], units[..., -1:]], -1) / units
    rows = jnp.broadcast_arrays(
        ys, weights, widths[None] / units, growth, informative, seen[..., -1:]
    )
    return jnp.moveaxis(jnp.stack([row.astype(ys.dtype) for row in rows]), -1, 0)


def _evaluate(samples: Samples, pieces: Array, units: Array, ts: Array) -> tuple[Array, Array]:
    inside = jnp.where(ts < samples.ts[0], samples.ts[0], ts)
    inside = jnp.where(ts > samples.ts[-1], samples.ts[-1], inside)
    index = interval(samples, inside)
    x, coefficients = (inside - samples.ts[index]) / units[index], pieces[index].T
    value, slope = coefficients[5], jnp.zeros_like(x)
    for power in reversed(range(5)):
        value, slope = value * x + coefficients[power], slope * x + value
    return value, slope / units[index]
