"""Smoothed values and slopes at the times where the regression compares them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.status import Check, Code
from .._data.runs import Runs, inputs_at, sample_times, spans
from .chebyshev import Chebyshev, chebyshev_curves
from .spline import fit_spline

# On each interval these two points average a slope to the difference across it.
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
# Standard deviations count as equal within this ratio.
_EVEN = 1.001


class Points(NamedTuple):
    """All runs, one after another."""

    ts: Float[Array, " p"]
    ys: Float[Array, "n p"]
    slopes: Float[Array, "n p"]
    inputs: Float[Array, "k p"]
    weights: Float[Array, " p"]  # one, or zero for padding


def window(runs: Runs) -> tuple[Float[Array, " r"], Float[Array, " r"]]:
    """Start and length of the time that a run's components share. Nothing is extrapolated."""
    first, last = spans(runs)
    start, end = first.max(1), last.min(1)
    shared = end > start
    return jnp.where(shared, start, 0), jnp.where(shared, end, 0) - jnp.where(shared, start, 0)


def span_checks(
    first: Float[Array, "r n"], last: Float[Array, "r n"], names: tuple[str, ...]
) -> list[Check]:
    """Whether each component has a span of time, and in some run all have one in common."""
    empty = ~jnp.any(last.min(1) > first.max(1))
    overlaps = jnp.minimum(last[..., None], last[:, None]) > jnp.maximum(
        first[..., None], first[:, None]
    )
    partners = overlaps.sum((0, 2))
    loneliest = jnp.arange(len(partners)) == len(partners) - 1 - jnp.argmin(partners[::-1])
    return [
        Check(Code.NOT_MEASURED, ~jnp.any(last > first, 0), names),
        Check(Code.NO_COMMON_TIME, empty & loneliest, names),
    ]


def weight_checks(runs: Runs, smoother: Chebyshev | None, names: tuple[str, ...]) -> list[Check]:
    """A curve through every sample cannot believe one less than another."""
    if runs.sigma is None or smoother is None or smoother.resample == "smoothing":
        return []
    _, measured = sample_times(runs)
    highest = jnp.where(measured, runs.sigma, 0).max((0, 1))
    lowest = jnp.where(measured, runs.sigma, jnp.inf).min((0, 1))
    return [Check(Code.UNEVEN_SIGMA, highest > _EVEN * lowest, names)]


def sample_curves(runs: Runs, smoother: Chebyshev | None, count: int | None) -> Points:
    """Sample the curves at `count` equidistant times per run, or else twice between samples."""
    start, length = window(runs)
    if count is None:
        end = (start + length)[:, None]
        knots = runs.times
        knots = jnp.sort(jnp.clip(jnp.where(jnp.isfinite(knots), knots, end), start[:, None], end))
        widths = jnp.repeat(jnp.diff(knots), 2, 1)
        shares = np.tile(_GAUSS, knots.shape[1] - 1).astype(knots.dtype)
        ts, used = jnp.repeat(knots[:, :-1], 2, 1) + widths * shares[None], widths > 0
    else:
        ts = start[:, None] + length[:, None] * np.linspace(0, 1, count, dtype=start.dtype)[None]
        used = jnp.broadcast_to(length[:, None] > 0, ts.shape)
    if smoother is None:
        ys, slopes = fit_spline(runs)(ts)
    else:
        assert count is not None
        ys, slopes = chebyshev_curves(smoother, runs, start, length, count)
    columns = [
        ts + runs.origin[:, None],
        ys.swapaxes(0, 1),
        slopes.swapaxes(0, 1),
        inputs_at(runs.inputs, ts)[0],
    ]
    columns, used = [x.reshape(*x.shape[:-2], ts.size) for x in columns], used.ravel()
    weights = jnp.ones(ts.size, ts.dtype)
    if count is None or len(start) > 1:
        # Padding repeats a real point, so that no term is undefined on it.
        columns = [
            jnp.where(jnp.broadcast_to(used, x.shape), x, x[..., jnp.argmax(used), None])
            for x in columns
        ]
        weights = used.astype(ts.dtype)
    return Points._make([*columns, weights])
