"""Fits from many starts."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.parallel import cores, workers
from .._base.progress import progress_bar
from .._compile.tracing import compiled_lightly, map_batch, under_trace
from .._problem.densities import Shape
from .._problem.layout import Unknowns
from .._problem.problem import Problem
from .fit import Ends, Fit
from .starts import WIDE

# Without bounds, starts lie within this factor either way from the given one.
_FACTOR = 10
# Of the fits whose merits are within this of the best, the earliest wins.
_TIE = 1e-3


def best_of(fit_from: Callable[[Unknowns, Array], Fit], problem: Problem, restarts: int) -> Fit:
    """Return the best fit from the problem's own start and so many others.

    `fit_from` takes a start, and whether it is the problem's own. Outside a trace the fits run on
    all cores, show their progress, and can be interrupted.
    """
    starts = _starts(problem, restarts=restarts), np.arange(restarts + 1) == 0
    if under_trace():
        fits = map_batch(lambda start: fit_from(*start), starts)
        ends = jax.vmap(_end, (None, 0))(problem, fits)
        place = jnp.argmax(ends.merit <= ends.merit.min() + _TIE)
        return jax.tree.map(lambda x: x[place], fits)._replace(ends=ends)
    starts = jax.device_get(starts)

    def one(index: int) -> tuple[Fit, Ends]:
        fit = fit_from(*jax.tree.map(lambda x: x[index], starts))
        return fit, jax.device_get(_end(problem, fit))

    with progress_bar("restarts", restarts + 1, "starts") as bar, workers(cores()) as each:
        best, leader = one(0)  # the first one compiles
        ends = [leader]
        for fit, end in each(one, range(1, restarts + 1)):
            ends.append(end)
            if end.merit < leader.merit - _TIE:
                best, leader = fit, end
            bar.set_postfix_str(f"log likelihood {-leader.objective / 2:.6g}", refresh=False)
            bar.update(len(ends) - bar.n)
    return best._replace(ends=jax.tree.map(lambda *xs: np.stack(xs), *ends))


@compiled_lightly
def _end(problem: Problem, fit: Fit) -> Ends:
    values = problem.layout.values(fit.point.unknowns.shared)
    return Ends(fit.objective, fit.merit(problem), fit.converged, values)


@compiled_lightly
def _starts(problem: Problem, *, restarts: int) -> Unknowns:
    own = problem.start().unknowns
    join = lambda own, others: jnp.concatenate([own[None], others])
    return jax.tree.map(join, own, _scattered(problem, own, restarts))


def _scattered(problem: Problem, start: Unknowns, count: int) -> Unknowns:
    """Return a Latin hypercube, the same on every call. Measured initial values stay."""
    layout, box, random = problem.layout, problem.layout.per_run, np.random.default_rng(0)
    size = len(start.shared) + len(problem.scale)
    strata = random.permuted(np.tile(np.arange(count)[:, None], size), axis=0)
    shares = jnp.asarray((strata + random.random(strata.shape)) / count, start.shared.dtype)
    logs = layout.is_log
    limits = layout.constraints.lower, layout.constraints.upper
    below, above = box.room(start.per_run)
    run_limits = start.per_run - below, start.per_run + above
    is_even = False if layout.starts is None else layout.starts.each.shape == Shape.EVEN

    def one(shares: Float[Array, " all"]) -> Unknowns:
        own, by_run = shares[: len(logs)], shares[None, len(logs) :]
        shared = _placed(own, start.shared, *limits, logs, 1.0, is_even)
        if layout.starts is not None:
            drawn = layout.starts.quantiles(own)
            drawn_x = jnp.where(logs, jnp.log(jnp.maximum(drawn, 0)), drawn / layout.unit)
            shared = jnp.where(jnp.isnan(drawn), shared, jnp.clip(drawn_x, *limits))
        is_log, unit = np.array([problem.logarithmic]), problem.scale[None]
        per_run = _placed(by_run, start.per_run, *run_limits, is_log, unit, False)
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
    is_even: Array | bool,
) -> Array:
    """Return the value at this share of the way between the bounds, or else around the start."""
    exponent = (2 * share - 1) * np.log(_FACTOR).item()
    around = jnp.where(start == 0, (2 * share - 1) * unit, start * jnp.exp(exponent))
    around = jnp.where(is_log, start + exponent, around)
    is_wide = ~is_log & (lower > 0) & (upper > WIDE * lower) & jnp.logical_not(is_even)
    between = jnp.where(is_wide, lower * (upper / lower) ** share, lower + share * (upper - lower))
    return jnp.where(jnp.isfinite(upper - lower), between, around)
