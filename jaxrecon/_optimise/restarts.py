"""Fits from many starts, as one batch."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.tracing import map_batch
from .._problem.layout import Unknowns
from .._problem.problem import Point, Problem
from .fit import Ends, Fit

_FACTOR = 10  # either way from a start that has no bounds
_WIDE = 100  # the ratio of two positive bounds beyond which starts are even in the logarithm
_TIE = 1e-3  # in the objective


def best_of(minimise: Callable[[Point], Fit], problem: Problem, restarts: int) -> Fit:
    """From the problem's own start and so many others. The earliest of the best ones wins."""
    start, layout = problem.start(), problem.layout
    starts = jax.tree.map(
        lambda own, others: jnp.concatenate([own[None], others]),
        start.unknowns,
        _scattered(problem, start.unknowns, restarts),
    )
    fits = map_batch(lambda unknowns: minimise(start._replace(unknowns=unknowns)), starts)
    merits = jax.vmap(lambda fit: fit.merit(problem))(fits)
    best = jax.tree.map(lambda x: x[jnp.argmax(merits <= merits.min() + _TIE)], fits)
    values = jax.vmap(layout.values)(fits.point.unknowns.shared)
    return best._replace(ends=Ends(fits.objective, merits, fits.converged, values))


def _scattered(problem: Problem, start: Unknowns, count: int) -> Unknowns:
    """A Latin hypercube, which is the same on every call. Measured initial values stay."""
    layout, box, random = problem.layout, problem.layout.per_run, np.random.default_rng(0)
    size = len(start.shared) + len(problem.scale)
    strata = random.permuted(np.tile(np.arange(count)[:, None], size), axis=0)
    shares = jnp.asarray((strata + random.random(strata.shape)) / count, start.shared.dtype)
    logs = jnp.zeros(len(start.shared), bool) if layout.logs is None else layout.logs
    limits = layout.constraints.lower, layout.constraints.upper
    below, above = box.room(start.per_run)
    run_limits = start.per_run - below, start.per_run + above

    def one(shares: Float[Array, " all"]) -> Unknowns:
        own, by_run = shares[: len(logs)], shares[None, len(logs) :]
        shared = _placed(own, start.shared, *limits, logs, 1.0)
        is_log, unit = np.array([problem.logarithmic]), problem.scale[None]
        per_run = _placed(by_run, start.per_run, *run_limits, is_log, unit)
        return Unknowns(
            jnp.where(layout.constraints.free, shared, start.shared),
            jnp.where(box.free & ~problem.seen[None], per_run, start.per_run),
        )

    return jax.vmap(one)(shares)


def _placed(
    share: Array,
    start: Array,
    lower: Array,
    upper: Array,
    is_log: Array | np.ndarray,
    unit: Array | float,
) -> Array:
    """At this share of the way between the bounds, or else of that around the start."""
    exponent = (2 * share - 1) * np.log(_FACTOR).item()
    around = jnp.where(start == 0, (2 * share - 1) * unit, start * jnp.exp(exponent))
    around = jnp.where(is_log, start + exponent, around)
    is_wide = ~is_log & (lower > 0) & (upper > _WIDE * lower)
    between = jnp.where(is_wide, lower * (upper / lower) ** share, lower + share * (upper - lower))
    return jnp.where(jnp.isfinite(upper - lower), between, around)
