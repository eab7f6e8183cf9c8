"""When the gaps narrow: first the horizon grows to whole intervals, then the width falls."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._formulations.linearisation import Gaps, Linearisation
from .._numerics.objective import Progress
from .._problem.problem import Problem

# The gaps narrow once no more than this share of the cost is left to gain (empirical).
_LEFT_TO_GAIN = 0.02
# They also narrow after so many steps.
_MOST_STEPS = 12
# The width falls by this factor while the gaps of a whole run add up to more than the noise.
_SLOW_FALL = 0.3
# After that it falls by this one.
_FAST_FALL = 0.1
# The gaps close when the variance of their sum over a run is below this.
_NEGLIGIBLE_VARIANCE = 1e-5
# The horizon grows by this factor at a time.
_HORIZON_GROWTH = 4096
# It is cut by this factor if not even the first point can be integrated.
_HORIZON_CUT = 64


def regression_horizon(dtype: jnp.dtype) -> float:
    """Return a horizon with next to no integration, but with the digits that a difference needs."""
    return float(jnp.finfo(dtype).eps) ** 0.45


def is_last(gaps: Gaps, last_width: Array | float) -> Bool[Array, ""]:
    return (gaps.width <= last_width) & (gaps.horizon == 1)


def is_done(linear: Linearisation, gain: Float[Array, ""], progress: Progress) -> Bool[Array, ""]:
    """Return whether further steps at the present gaps would be wasted."""
    is_near = abs(gain) + linear.correction < _LEFT_TO_GAIN * linear.cost
    return is_near | (progress.since_reform >= _MOST_STEPS)


def narrower(problem: Problem, gaps: Gaps, last_width: Array | float) -> Gaps:
    count = problem.schedule.interval_count()
    width = gaps.width * jnp.where(gaps.width**2 * count < 1, _FAST_FALL, _SLOW_FALL)
    width = jnp.maximum(jnp.where(width**2 * count < _NEGLIGIBLE_VARIANCE, 0, width), last_width)
    horizon = jnp.minimum(_HORIZON_GROWTH * gaps.horizon, 1)
    return Gaps(jnp.where(gaps.horizon == 1, width, gaps.width), horizon)


def after_failure(current: Linearisation, tried: Gaps) -> Gaps:
    """Return a horizon between the one that failed and the last that worked, if any did."""
    between = jnp.sqrt(current.gaps.horizon * tried.horizon)
    return Gaps(tried.width, jnp.where(current.failed, tried.horizon / _HORIZON_CUT, between))
