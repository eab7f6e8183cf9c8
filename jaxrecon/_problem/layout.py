"""Every unknown of a fit: where it sits in the system, its unit, its bounds and its prior.

Optimisers see only `Unknowns`. `Layout.read` and `Layout.write` are the way to and from a system.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import bucket, ratio
from .._data.experiments import Experiments
from .._integrate.flow import Places
from .._numerics.quadratic import Constraints, constrained_step
from .._system.field import Field
from .._system.system import System

_FEW_COEFFICIENTS = 64  # empirical: up to so many, derivatives by absent terms cost next to nothing


class Unknowns(NamedTuple):
    """What an optimiser moves, or a step in it."""

    shared: Float[Array, " x"]  # coefficients and parameters, in units near one
    per_run: Float[Array, "r n"]  # initial states, in the user's units


class Box(NamedTuple):
    """Limits on the per-run unknowns. The bounds are None if there are none at all."""

    free: Bool[Array, "r n"]
    lower: Float[Array, "1 n"] | None = None
    upper: Float[Array, "1 n"] | None = None

    def clip(self, values: Float[Array, "r n"]) -> Float[Array, "r n"]:
        if self.lower is None:
            return values
        return jnp.where(self.free, jnp.clip(values, self.lower, self.upper), values)

    def room(self, values: Float[Array, "r n"]) -> tuple[Float[Array, "r n"], Float[Array, "r n"]]:
        """The distances down to the lower bound, and up to the upper one."""
        if self.lower is None or self.upper is None:
            return jnp.full_like(values, jnp.inf), jnp.full_like(values, jnp.inf)
        return values - self.lower, self.upper - values


class Layout(eqx.Module):
    """The shared unknowns are x = field.unknowns[places] / unit, and their limits are in x."""

    chosen: Int[Array, " x"] | None  # the places, or None for all
    unit: Float[Array, " x"]
    constraints: Constraints
    precision: Float[Array, " x"] | None  # of a normal prior around zero
    per_run: Box

    @property
    def places(self) -> Places:
        return slice(None) if self.chosen is None else self.chosen

    def read(self, system: System) -> Unknowns:
        return Unknowns(system.field.unknowns[self.places] / self.unit, system.initial_state)

    def write(self, system: System, unknowns: Unknowns) -> System:
        values = self.spread_over(system.field.unknowns, unknowns.shared * self.unit)
        return System(system.field.with_unknowns(values), unknowns.per_run)

    def slopes(self, unknowns: Unknowns) -> Float[Array, " x"]:
        """The derivative of each value that `write` sets by its shared unknown."""
        return self.unit

    def spread_over(self, whole: Float[Array, " all"], values: Float[Array, " x"]) -> Array:
        """A vector over all of a field's unknowns, with `values` at the places."""
        return values if self.chosen is None else whole.at[self.chosen].set(values)

    def penalty(self, unknowns: Unknowns) -> Float[Array, ""] | float:
        """Minus twice the log of the prior, up to a constant."""
        return 0.0 if self.precision is None else jnp.sum(self.precision * unknowns.shared**2)

    def prior_quadratic(self, unknowns: Unknowns) -> tuple[Array, Array]:
        """Half the gradient of `penalty`, and half the diagonal of its Hessian."""
        precision = jnp.zeros_like(self.unit) if self.precision is None else self.precision
        return precision * unknowns.shared, precision

    def clip(self, unknowns: Unknowns) -> Unknowns:
        return Unknowns(self.constraints.clip(unknowns.shared), self.per_run.clip(unknowns.per_run))

    def feasible(self, unknowns: Unknowns, unit: Array | float = 1.0) -> Unknowns:
        """The nearest point, with the shared unknowns in this unit, that keeps to all limits."""
        x = unknowns.shared
        if len(self.constraints.targets):
            metric = jnp.diag(ratio(jnp.ones_like(x), unit) ** 2)
            x += constrained_step(metric, 0 * x, x, self.constraints)
        return self.clip(unknowns._replace(shared=x))

    def freeing(self, free: Bool[Array, " x"]) -> "Layout":
        """With all other shared unknowns held."""
        return dataclasses.replace(self, constraints=self.constraints.restricted(free))

    def narrowed(self, chosen: Int[Array, " x"] | None) -> "Layout":
        """Only these places, which spares a sparse model the derivatives by its absent terms."""
        if chosen is None:
            return self
        unit, precision = jax.tree.map(lambda x: x[chosen], (self.unit, self.precision))
        return Layout(chosen, unit, self.constraints.picked(chosen), precision, self.per_run)


def make_layout(
    field: Field,
    experiments: Experiments,
    scale: Float[Array, " n"],
    constraints: Constraints,
    per_run: Box,
) -> Layout:
    """Over all of the field's unknowns, to which the `constraints` refer in the user's units."""
    unit = lax.stop_gradient(_units(field, experiments, scale))
    return Layout(None, unit, constraints.in_units(unit), None, per_run)


def places_for(present: Bool[np.ndarray, "*coefficients"], parameters: int) -> np.ndarray | None:
    """The places of the present coefficients and of the parameters; None for a small model.

    Absent terms pad them to a number that similar models share.
    """
    width = bucket(int(present.sum()))
    if present.size <= max(_FEW_COEFFICIENTS, width):
        return None
    chosen = np.sort(np.argsort(~present.ravel(), kind="stable")[:width])
    return np.append(chosen, present.size + np.arange(parameters)).astype(np.int32)


def _units(field: Field, experiments: Experiments, scale: Array) -> Float[Array, " x"]:
    """Rough sizes, so that no square overflows. Powers of two, so that scaling is exact.

    A coefficient's is that at which its term moves a component by its scale within one run.
    """
    intervals, size = experiments.schedule.intervals, experiments.measurements.size()
    inputs = jnp.abs(intervals.inputs).max((1, 2))
    terms = jnp.abs(field.parts(intervals.start.max(), jnp.maximum(size, scale), inputs)[0])
    vanishing = 1e-12 * jnp.minimum(scale.min(), 1) ** 8  # as a sine may, at this one point
    changes = experiments.schedule.duration() * jnp.where(terms > vanishing, terms, 1)
    sizes = jnp.append(scale[:, None] / changes[None], jnp.abs(field.parameters))
    sizes = jnp.where(jnp.isfinite(sizes) & (sizes > 0), sizes, 1)
    return jnp.ldexp(jnp.ones_like(sizes), jnp.frexp(sizes)[1])
