"""Coordinates without limits for all that a posterior is about.

In them the optimum lies near zero, and a standard error is about one. An unknown is linear in its
coordinate near zero, and exponential far from zero, since the data mostly tie products and ratios
of unknowns together. It bends away from its bounds only next to them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which loads its parts when they are first used
from jaxtyping import Array, Bool, Float, Int

from ..._formulations.density import NoiseSizes
from ..._numerics.linalg import matmul
from ..._problem.layout import Unknowns
from ..._problem.problem import Problem
from ..details import Details
from ..track import diffusion_end
from ..walking import FAR, FAR_IN_LOG
from .hierarchy import Hierarchy, of_roots

# An unknown is about linear in its coordinate within so many standard errors of zero.
_KNEE = 3.0
# For a logarithm this is that number.
_STRAIGHT = 1e3
# Equalities count as dependent within this share of their size.
_DEPENDENT = 1e-9
# An unknown is the likelier to be the one that an equality determines, by this factor, if it has
# neither a bound nor a prior and is no logarithm.
_PLAINNESS = 1e3


class Values(NamedTuple):
    """All that is sampled, or a number for each of its entries."""

    shared: Float[Array, " x"]
    per_run: Float[Array, "r n"]
    noise: Float[Array, " c"]  # the logarithm of a factor on the fit's level
    diffusion: Float[Array, " n"]

    def flat(self) -> np.ndarray:
        return np.concatenate([np.ravel(x) for x in self])

    def shaped(self, flat: Float[Array, " all"]) -> "Values":
        parts = jnp.split(flat, np.cumsum([x.size for x in self[:-1]]))
        return Values(*(part.reshape(x.shape) for part, x in zip(parts, self)))


class Ties(NamedTuple):
    """The shared unknowns that equalities determine, as `offsets + rows @ (all values)`."""

    places: Int[Array, " e"]
    offsets: Float[Array, " e"]
    rows: Float[Array, "e x"]


class Coordinates(NamedTuple):
    """The arrays of length d are about the entries that have a coordinate."""

    centre: Values
    places: Int[Array, " d"]  # among the entries of `Values`
    scale: Float[Array, " d"]
    knee: Float[Array, " d"]  # beyond this value it grows exponentially
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    far: Float[Array, " d"]  # a coordinate beyond this has run off
    ties: Ties
    level_of: Int[Array, " c"]  # the column whose factor each column has
    sizes: NoiseSizes  # of the fit
    hierarchy: Hierarchy | None  # of a population

    def at(self, problem: Problem, position: Float[Array, " d"]) -> tuple[Values, Float[Array, ""]]:
        """Return the values, and the log of their density's factor, which is −∞ beyond a bound."""
        centre = jnp.concatenate([jnp.ravel(x) for x in self.centre])
        first = centre[self.places]
        angle = jnp.arcsinh(first / self.knee) + position * self.scale / jnp.hypot(first, self.knee)
        free = self.knee * jnp.sinh(angle)
        softplus, limits = jax.nn.softplus, (self.lower, self.upper)
        below, above = (
            jnp.where(
                jnp.isinf(x),
                0,
                softplus(side * (jnp.nan_to_num(x, posinf=0, neginf=0) - free) / self.scale),
            )
            for side, x in zip((1, -1), limits)
        )
        own = jnp.clip(free + self.scale * (below - above), *limits)
        values, layout = self.centre.shaped(centre.at[self.places].set(own)), problem.layout
        tied = self.ties.offsets + matmul(
            self.ties.rows, layout.values(values.shared) / layout.unit
        )
        is_log = layout.is_log[self.ties.places]
        tied = jnp.where(is_log, jnp.log(jnp.where(is_log, tied, 1)), tied)
        shared = values.shared.at[self.ties.places].set(tied)
        is_within = jnp.all((layout.constraints.clip(shared) == shared)[self.ties.places])
        unknowns, factor = Unknowns(shared, values.per_run), 0.0
        if self.hierarchy is not None:
            unknowns, factor = self.hierarchy.natural(problem, unknowns)
        factor += jnp.sum(jnp.log(jnp.cosh(angle)) - below - above)
        values = Values(*unknowns, values.noise[self.level_of], values.diffusion)
        return values, jnp.where(is_within, factor, -jnp.inf)

    def sizes_at(self, values: Values) -> NoiseSizes:
        factors = jnp.exp(values.noise)
        constant, share = self.sizes.constant * factors[None], self.sizes.share * factors
        return NoiseSizes(constant, share, values.diffusion)


def coordinates_of(problem: Problem, details: Details) -> tuple[Coordinates, np.ndarray]:
    """Return them, and the covariance in them that the fit expects. `problem` starts at the fit."""
    start, slopes = jax.device_get(_start(problem))
    problem, details = jax.device_get((problem, details))
    layout, noise, known = problem.layout, problem.noise, details.uncertainty
    counts, columns = problem.measurements.measured.sum((0, 1)), np.arange(len(noise.held))
    has_level = (counts > 0) & ~np.array(noise.held) & (problem.measurements.sigma is None)
    level_of = np.where(noise.pooled, has_level.argmax(), columns)
    diffusing = np.array(problem.diffusing or [False] * len(problem.scale))
    diffusion, reach = 0 * problem.scale, 0 * problem.scale
    if details.track is not None:
        diffusion = details.track.diffusion
        reach = np.asarray(diffusion_end(details.track, jnp.ones((), diffusion.dtype)))

    factors = details.slopes / slopes  # the fit's units follow its start
    errors, hierarchy = Unknowns(known.errors.shared * abs(factors), known.errors.per_run), None
    limits, box = layout.constraints, layout.per_run
    if details.mixture is not None:
        hierarchy = Hierarchy.of(problem, start, details.mixture, factors)
        (start, errors), limits = hierarchy.standardised(problem, errors), of_roots(problem)

    centre: Any = Values._make([*start, 0 * noise.scale, diffusion])
    shapes = list(map(np.shape, centre))
    like: Any = lambda *parts: Values._make(map(np.broadcast_to, parts, shapes)).flat()
    lower = like(limits.lower, -np.inf if box.lower is None else box.lower, -np.inf, 0)
    upper = like(limits.upper, np.inf if box.upper is None else box.upper, np.inf, np.inf)
    is_log = like(np.asarray(layout.is_log), np.array([problem.logarithmic]), True, False)
    has_prior = like(*_has_prior(problem), False, False)
    is_plain = np.isinf(lower) & np.isinf(upper) & ~is_log & ~has_prior
    ties = _ties(problem, is_plain[: len(start.shared)])
    is_free = like(limits.free, box.free, has_level & (level_of == columns), diffusing)
    is_free[ties.places] = False

    counted = counts.sum() if noise.pooled else np.maximum(counts, 1)
    errors = like(*errors, (2 * counted) ** -0.5, reach - diffusion)
    size = np.where(is_log, 1, np.maximum(abs(centre.flat()), like(1, problem.scale, 1, reach)))
    is_known = np.isfinite(errors) & (errors > 0)
    scale = np.minimum(np.where(is_known, errors, size), (upper - lower) / 4)
    scale = np.where(is_log, np.minimum(scale, 1), scale)
    knee, unit = np.where(is_log, _STRAIGHT, _KNEE) * scale, np.where(scale > 0, scale, 1)
    far = np.where(is_log, FAR_IN_LOG, np.log(FAR) * np.hypot(centre.flat(), knee)) / unit
    far = np.where(has_prior | np.isfinite(upper - lower), np.inf, far)
    places = np.flatnonzero(is_free & (scale > 0))
    arrays = (x[places].astype(problem.scale.dtype) for x in (scale, knee, lower, upper, far))
    found: Any = centre, places, *arrays, ties, level_of, _sizes(problem, details), hierarchy
    is_known &= like(
        True,
        np.arange(len(problem.scale)) < len(problem.scale) - problem.system.effect_count,
        True,
        True,
    )
    return Coordinates(*found), _correlation(details, factors, is_known)[np.ix_(places, places)]


@jax.jit
def _start(problem: Problem) -> tuple[Unknowns, Float[Array, " x"]]:
    unknowns = problem.start().unknowns
    return unknowns, problem.layout.slopes(unknowns)


def _has_prior(problem: Problem) -> tuple[Any, Any]:
    densities, run_prior = problem.layout.densities, problem.layout.run_prior
    return (
        densities is not None and densities.each.shape > 0,
        run_prior is not None and run_prior.precision > 0,
    )


def _ties(problem: Problem, is_plain: Bool[np.ndarray, " x"]) -> Ties:
    limits = problem.layout.constraints
    rows, targets = np.asarray(limits.equalities), np.asarray(limits.targets)
    norms = np.linalg.norm(rows, axis=1) + np.finfo(rows.dtype).tiny
    rows, targets, places = rows / norms[:, None], targets / norms, np.zeros(0, int)
    if len(rows):
        free = rows * limits.free
        order: Any = scipy.linalg.qr(free * np.where(is_plain, _PLAINNESS, 1), pivoting=True)
        places = order[-1][: np.linalg.matrix_rank(free, _DEPENDENT)]
    inverse = (
        np.linalg.pinv(rows[:, places]) if len(places) else np.zeros((0, len(rows)), rows.dtype)
    )
    others = -inverse @ rows
    others[:, places] = 0
    arrays: Any = places, inverse @ targets, others
    return Ties(*arrays)


def _sizes(problem: Problem, details: Details) -> NoiseSizes:
    noise, (constant, share) = problem.noise, details.spread
    if problem.measurements.sigma is not None:
        return NoiseSizes(noise.spreads(noise.levels)[None], 0 * noise.levels)
    has_spread = np.array([x.has_spread for x in noise.distributions]) & np.isfinite(constant)
    constant = np.where(has_spread, constant * ~np.array(noise.relative), 1) * details.run_factors
    return NoiseSizes(constant, np.where(has_spread, share, 0))  # pyright: ignore


def _correlation(details: Details, factors: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Return that of all entries of `Values`. One without an error is independent of the others."""
    known = details.uncertainty
    through = np.vstack([np.diag(factors), *known.regression])
    own = scipy.linalg.block_diag(np.diag(0 * factors), *known.run_covariance[..., 0])
    covariance = through @ known.covariance[..., 0] @ through.T + own
    covariance = np.nan_to_num(np.pad(covariance, (0, len(is_known) - len(covariance))))
    variances = np.diag(covariance)
    unit = np.where(is_known & (variances > 0), variances, np.inf) ** -0.5
    return covariance * np.outer(unit, unit) + np.diag(unit == 0)
