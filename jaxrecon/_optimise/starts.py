"""Where the attempt of a stage begins."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import choose
from .._problem.layout import Unknowns
from .._problem.problem import Problem
from .stages import Stage, Start

# Bounds are wide if their ratio exceeds this.
WIDE = 100
# A small hop draws this share of the rates anew (empirical).
_REDRAWN = 1 / 3
# A hop draws from this share of each range, around its middle.
_SPAN = 0.7


class Origin(NamedTuple):
    """The first unknowns of an attempt, and the centre of its prior."""

    unknowns: Unknowns
    centre: Float[Array, " x"]


def has_wide_bounds(problem: Problem) -> Bool[Array, ""]:
    """Return whether all rates are bounded, and some so widely that the start says little."""
    limits, is_rate = problem.layout.constraints, _rates(problem)
    if not len(limits.limits):
        return jnp.array(False)
    is_wide = (limits.lower > 0) & (limits.upper > WIDE * limits.lower)
    is_wide = jnp.where(
        problem.layout.is_log, limits.upper - limits.lower > math.log(WIDE), is_wide
    )
    return jnp.all(jnp.isfinite(limits.upper - limits.lower) | ~is_rate) & jnp.any(
        is_wide & is_rate
    )


def displaced(
    problem: Problem, stage: Stage, unknowns: Unknowns, given: Unknowns, hops: Int[Array, ""]
) -> Origin:
    """Return the unknowns after the stage's factor or hop. The given start seeds the draws."""
    layout = problem.layout
    x = jnp.where(
        layout.is_log, unknowns.shared + jnp.log(stage.factor), unknowns.shared * stage.factor
    )
    x = centre = jnp.where(layout.constraints.free, x, unknowns.shared)
    if len(layout.constraints.limits):
        x, centre = choose(
            stage.start >= Start.MIDDLE, _hop(problem, stage, given, x, hops), (x, x)
        )
    return Origin(unknowns._replace(shared=x), centre)


def _hop(
    problem: Problem, stage: Stage, given: Unknowns, best: Float[Array, " x"], hops: Int[Array, ""]
) -> tuple[Float[Array, " x"], Float[Array, " x"]]:
    """Draw some or all of the rates anew. The centre is that point or the middle, in turns."""
    limits, is_rate = problem.layout.constraints, _rates(problem)
    shares, ranks = _uniform(given.shared.sum(), hops, (2, len(best))).astype(best.dtype)
    ranks, is_middle = jnp.where(is_rate, ranks, 1), stage.start == Start.MIDDLE
    is_drawn = (ranks <= jnp.maximum(_REDRAWN, ranks.min(initial=1))) | (hops % 4 >= 2) | is_middle
    middle = jnp.where(is_rate, (limits.lower + limits.upper) / 2, best)
    drawn = middle + ~is_middle * _SPAN * (shares - 0.5) * (limits.upper - limits.lower)
    point = jnp.where(is_drawn & is_rate, drawn, best)
    return point, jnp.where(hops % 2 == 0, point, middle)


def _uniform(seed: Float[Array, ""], count: Int[Array, ""], shape: tuple[int, int]) -> Array:
    key = jax.random.key(lax.bitcast_convert_type(seed.astype(jnp.float32), jnp.uint32))
    return jax.random.uniform(jax.random.fold_in(key, count), shape, jnp.float32)


def _rates(problem: Problem) -> Bool[Array, " x"]:
    """Return the free unknowns that the states depend on."""
    return problem.layout.constraints.free & problem.dynamic
