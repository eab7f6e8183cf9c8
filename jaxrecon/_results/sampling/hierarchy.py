"""Coordinates for the random effects of a population, and for their covariance.

Effects that are sampled as they are make a funnel where their spread is small. Divided by that
spread, they make a curved ridge where their data are precise. So each run's effects are measured
against the normal distribution that they would have if the model were linear in them, given all
other unknowns. The coordinates of the covariance are the entries of its Cholesky factor.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.arrays import ratio
from ..._formulations.mixed.expansion import effects_of
from ..._formulations.mixed.modes import times
from ..._numerics.linalg import matmul, whitening
from ..._numerics.quadratic import Constraints
from ..._problem.layout import Unknowns
from ..._problem.problem import Problem
from ..population import Mixture


class Hierarchy(NamedTuple):
    """This is the quadratic model of each run's data in its effects, at the fit."""

    fitted: Unknowns
    gradient: Float[Array, "r e"]  # at effects of zero
    curvature: Float[Array, "r e e"]
    by_shared: Float[Array, "r e x"]  # these two are derivatives of the gradient
    by_run: Float[Array, "r e n"]

    @classmethod
    def of(
        cls, problem: Problem, fitted: Unknowns, mixture: Mixture, factors: np.ndarray
    ) -> "Hierarchy":
        """`factors` turn a change of the fit's shared unknowns into one of the problem's."""
        size, (gradient, whole) = effects_of(problem).size, mixture.quadratic
        values, vectors = np.linalg.eigh(whole[:, -size:, -size:])
        curvature = (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT
        at_zero = gradient[:, -size:] - np.einsum("rab,rb->ra", curvature, mixture.effects)
        by_run = np.pad(
            whole[:, -size:, :-size], ((0, 0), (0, 0), (len(problem.scale) - whole.shape[1], size))
        )
        arrays: list = [at_zero, curvature, mixture.coupling[:, -size:] / factors, by_run]
        return cls(fitted, *arrays)

    def standardised(self, problem: Problem, errors: Unknowns) -> tuple[Unknowns, Unknowns]:
        """Return the fit and its errors in the coordinates that `natural` takes."""
        effects, (shared, per_run) = effects_of(problem), map(np.array, self.fitted)
        first, (on_shared, on_run) = len(shared) - effects.variation_size, map(np.array, errors)
        own = slice(first, first + effects.size)
        roots = np.sqrt(shared[own])
        on_shared[own] = np.sqrt(shared[own] + on_shared[own]) - roots
        earlier = [pair[0] for pair in effects.pairs]
        shared[own], shared[own.stop :] = roots, shared[own.stop :] * roots[earlier]
        on_shared[own.stop :] *= (roots + on_shared[own])[earlier]
        per_run[:, -effects.size :], on_run[:, -effects.size :] = 0, 1
        arrays: list = [shared, per_run, on_shared, on_run]
        return Unknowns(*arrays[:2]), Unknowns(*arrays[2:])

    def natural(self, problem: Problem, given: Unknowns) -> tuple[Unknowns, Float[Array, ""]]:
        """Return the unknowns, and the log of their prior and of the Jacobian.

        The prior is flat in each spread, and over all matrices of correlation.
        """
        effects, limits = effects_of(problem), problem.layout.constraints
        first = len(given.shared) - effects.variation_size
        roots, entries = jnp.split(given.shared[first:], [effects.size])
        earlier = np.array([pair[0] for pair in effects.pairs], int)
        shared = jnp.concatenate([given.shared[:first], roots**2, ratio(entries, roots[earlier])])
        shared = jnp.where(limits.free, shared, self.fitted.shared)
        root = effects.root(problem.layout.values(shared))

        slope = self.gradient + matmul(self.by_shared, shared - self.fitted.shared)
        slope += times(self.by_run, given.per_run - self.fitted.per_run)
        identity = jnp.eye(effects.size, dtype=root.dtype)[None]
        inverse = whitening(identity + matmul(matmul(root.T, self.curvature), root))
        deviates = given.per_run[:, -effects.size :] - times(inverse, matmul(slope, root))
        standard = times(inverse.mT, deviates)
        per_run = given.per_run.at[:, -effects.size :].set(matmul(standard, root.T))
        density = -jnp.sum(standard**2) / 2 + jnp.log(jnp.diagonal(inverse, axis1=1, axis2=2)).sum()

        block = np.flatnonzero(effects.correlated)
        for later, place in enumerate(block[:0:-1]):
            density += later * jnp.log(root[place, place])
            density -= (len(block) - 1) * jnp.log(jnp.linalg.norm(root[place]))
        is_within = jnp.all(limits.clip(shared)[first:] == shared[first:])
        return Unknowns(shared, per_run), jnp.where(is_within, density, -jnp.inf)


def of_roots(problem: Problem) -> Constraints:
    """Return the bounds in the coordinates that `natural` takes. It checks those of the slopes."""
    effects, limits = effects_of(problem), problem.layout.constraints
    first = len(limits.free) - effects.variation_size

    def turned(bounds: Array, none: float) -> np.ndarray:
        roots = np.sqrt(bounds[first : first + effects.size])
        return np.concatenate([bounds[:first], roots, np.full(len(effects.pairs), none)])

    return dataclasses.replace(
        limits, lower=turned(limits.lower, -np.inf), upper=turned(limits.upper, np.inf)
    )
