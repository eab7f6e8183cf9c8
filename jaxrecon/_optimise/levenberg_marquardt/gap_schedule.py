"""When the gaps narrow: first the horizon grows to whole intervals, then the width falls."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._problem.problem import Problem
from ..._problem.shooting import Gaps
from ..fit import Iterate
from .trial import Counts

# Empirical. Gaps are done with when this share of the cost is left to gain, or after so many
# steps, or so many rejections in a row.
_LEFT_TO_GAIN, _MOST_STEPS, _MOST_REJECTIONS = 0.02, 12, 5
# The width falls by the first factor while the gaps of a whole run add up to more than the noise,
# and by the second after that. Below the given variance of that sum they close.
_SLOW_FALL, _FAST_FALL, _NEGLIGIBLE_VARIANCE = 0.3, 0.1, 1e-5
_HORIZON_GROWTH, _HORIZON_CUT = 4096, 64


def regression_horizon(dtype: jnp.dtype) -> float:
    """Next to no integration, with the digits that a difference needs."""
    return float(jnp.finfo(dtype).eps) ** 0.45


def is_last(gaps: Gaps, last_width: Array | float) -> Bool[Array, ""]:
    return (gaps.width <= last_width) & (gaps.horizon == 1)


def is_done(
    current: Iterate, distance: Float[Array, ""], counts: Counts, rejections: Array
) -> Bool[Array, ""]:
    """Whether further steps at the present gaps would be wasted."""
    near = distance < _LEFT_TO_GAIN * current.linear.costs.deviance.sum()
    return near | (counts.at_these_gaps >= _MOST_STEPS) | (rejections > _MOST_REJECTIONS)


def narrower(problem: Problem, gaps: Gaps, last_width: Array | float) -> Gaps:
    count = problem.schedule.interval_count()
    width = gaps.width * jnp.where(gaps.width**2 * count < 1, _FAST_FALL, _SLOW_FALL)
    width = jnp.maximum(jnp.where(width**2 * count < _NEGLIGIBLE_VARIANCE, 0, width), last_width)
    horizon = jnp.minimum(_HORIZON_GROWTH * gaps.horizon, 1)
    return Gaps(jnp.where(gaps.horizon == 1, width, gaps.width), horizon)


def after_failure(current: Iterate, tried: Gaps) -> Gaps:
    """A shorter horizon: between the one that failed and the last that worked, if any did."""
    between = jnp.sqrt(current.gaps.horizon * tried.horizon)
    return Gaps(
        tried.width, jnp.where(current.linear.failed, tried.horizon / _HORIZON_CUT, between)
    )
