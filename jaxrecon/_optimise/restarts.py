"""Fits from many starts."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.parallel import cores
from .._base.progress import progress_bar
from .._compile.tracing import compiled_lightly, map_batch
from .._problem.layout import Unknowns
from .._problem.problem import Point, Problem
from .fit import Ends, Fit

_FACTOR = 10  # either way from a start that has no bounds
_WIDE = 100  # the ratio of two positive bounds beyond which starts are even in the logarithm
_TIE = 1e-3  # in the objective


def best_of(minimise: Callable[[Point], Fit], problem: Problem, restarts: int) -> Fit:
    """From the problem's own start and so many others. The earliest of the best ones wins."""
    start, starts = problem.start(), _starts(problem, restarts=restarts)
    fits = map_batch(lambda unknowns: minimise(start._replace(unknowns=unknowns)), starts)
    ends = jax.vmap(_end, (None, 0))(problem, fits)
    best = jax.tree.map(lambda x: x[jnp.argmax(ends.merit <= ends.merit.min() + _TIE)], fits)
    return best._replace(ends=ends)


def best_in_turn(optimise: Callable[[Problem], Fit], problem: Problem, restarts: int) -> Fit:
    """The same for fits that take seconds: on all cores, with progress, and open to interrupts."""
    starts = jax.device_get(_starts(problem, restarts=restarts))
    is_wide = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def one(index: int) -> tuple[Fit, Ends]:
        with jax.enable_x64(is_wide):  # a thread does not inherit a local setting
            fit = optimise(_starting_at(problem, jax.tree.map(lambda x: x[index], starts)))
            return fit, jax.device_get(_end(problem, fit))

    with progress_bar("restarts", restarts + 1, "starts") as bar:
        (best, leader), pool = one(0), ThreadPoolExecutor(cores())  # the first one compiles
        ends = [leader]
        try:
            for fit, end in pool.map(one, range(1, restarts + 1)):
                ends.append(end)
                if end.merit < leader.merit - _TIE:
                    best, leader = fit, end
                bar.set_postfix_str(f"log likelihood {-leader.objective / 2:.6g}", refresh=False)
                bar.update(len(ends) - bar.n)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    return best._replace(ends=jax.tree.map(lambda *xs: np.stack(xs), *ends))


@compiled_lightly
def _starting_at(problem: Problem, unknowns: Unknowns) -> Problem:
    return dataclasses.replace(problem, system=problem.layout.write(problem.system, unknowns))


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
    """A Latin hypercube, which is the same on every call. Measured initial values stay."""
    layout, box, random = problem.layout, problem.layout.per_run, np.random.default_rng(0)
    size = len(start.shared) + len(problem.scale)
    strata = random.permuted(np.tile(np.arange(count)[:, None], size), axis=0)
    shares = jnp.asarray((strata + random.random(strata.shape)) / count, start.shared.dtype)
    logs = jnp.zeros(len(start.shared), bool) if layout.logs is None else layout.logs
    limits = layout.constraints.lower, layout.constraints.upper
    below, above = box.room(start.per_run)
    run_limits = start.per_run - below, start.per_run + above
    has_scales = problem.study is not None  # PEtab states the scale on which starts are even

    def one(shares: Float[Array, " all"]) -> Unknowns:
        own, by_run = shares[: len(logs)], shares[None, len(logs) :]
        shared = _placed(own, start.shared, *limits, logs, 1.0, has_scales)
        if problem.study is not None and problem.study.starts is not None:
            drawn = problem.study.starts.quantiles(own)
            drawn_x = jnp.where(logs, jnp.log(jnp.maximum(drawn, 0)), drawn / layout.unit)
            shared = jnp.where(jnp.isnan(drawn), shared, jnp.clip(drawn_x, *limits))
        is_log, unit = np.array([problem.logarithmic]), problem.scale[None]
        per_run = _placed(by_run, start.per_run, *run_limits, is_log, unit, has_scales)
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
    has_scales: bool,
) -> Array:
    """At this share of the way between the bounds, or else of that around the start."""
    exponent = (2 * share - 1) * np.log(_FACTOR).item()
    around = jnp.where(start == 0, (2 * share - 1) * unit, start * jnp.exp(exponent))
    around = jnp.where(is_log, start + exponent, around)
    is_wide = ~is_log & (lower > 0) & (upper > _WIDE * lower) & (not has_scales)
    between = jnp.where(is_wide, lower * (upper / lower) ** share, lower + share * (upper - lower))
    return jnp.where(jnp.isfinite(upper - lower), between, around)
