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
from .._data.schedule import Schedule
from .._integrate.flow import Places
from .._numerics.linalg import matmul
from .._numerics.quadratic import Constraints, constrained_step
from .._system.field import Field
from .._system.system import System
from .densities import Densities

# Up to so many coefficients, the sensitivities to absent terms cost next to nothing (empirical).
_FEW_COEFFICIENTS = 64
# So many of Newton's steps lead onto equalities among logarithms.
_PROJECTIONS = 16
# In each of them a logarithm changes by at most this much.
_LONGEST = 2


class Unknowns(NamedTuple):
    """What an optimiser moves, or a step in it."""

    shared: Float[Array, " x"]  # coefficients and parameters, in units near one
    per_run: Float[Array, "r n"]  # initial states and per-run parameters, as the states have them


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


class Prior(NamedTuple):
    """Independent normal priors. A precision of zero is none."""

    centre: Float[Array, "*unknowns"]
    precision: Float[Array, "*unknowns"]

    def slope(self, values: Float[Array, "*unknowns"]) -> Float[Array, "*unknowns"]:
        """Half the gradient of `penalty`."""
        return self.precision * (values - self.centre)

    def penalty(self, values: Float[Array, "*unknowns"]) -> Float[Array, ""]:
        """Minus twice its logarithm, up to a constant."""
        return jnp.sum(self.slope(values) * (values - self.centre))


class Tether(NamedTuple):
    """One more residual, `weights · (unknowns − centre) − aim`. It weighs at most one run's own."""

    weights: Unknowns
    centre: Unknowns
    aim: Float[Array, ""]

    def residual(self, unknowns: Unknowns) -> Float[Array, ""]:
        parts = zip(self.weights, unknowns, self.centre)
        return sum((jnp.sum(weights * (x - centre)) for weights, x, centre in parts), -self.aim)


class Layout(eqx.Module):
    """The shared unknowns are x = field.unknowns[places] / unit, or the logarithm of that.

    Their bounds are in x, and the equalities before the logarithm is taken. What the user
    believes is in `densities`. `prior` is a normal one in x, which a search may put beside that.
    """

    chosen: Int[Array, " x"] | None  # the places, or None for all
    unit: Float[Array, " x"]
    logs: Bool[Array, " x"] | None
    constraints: Constraints
    prior: Prior | None
    per_run: Box
    run_prior: Prior | None
    densities: Densities | None = None
    starts: Densities | None = None  # from which restarts are drawn, in place of the bounds
    tether: Tether | None = None  # by which a profile holds a derived quantity
    fits_runs: bool = eqx.field(static=True, default=True)  # False if no per-run one can be free

    @property
    def places(self) -> Places:
        return slice(None) if self.chosen is None else self.chosen

    @property
    def is_curved(self) -> bool:
        """Whether equalities hold unknowns that may be logarithms."""
        return self.logs is not None and len(self.constraints.targets) > 0

    @property
    def is_log(self) -> Bool[Array, " x"]:
        """The shared unknowns that are logarithms."""
        return jnp.zeros(self.unit.shape, bool) if self.logs is None else self.logs

    def read(self, system: System) -> Unknowns:
        x = system.field.unknowns[self.places] / self.unit
        if self.logs is not None:
            x = jnp.where(self.logs, jnp.log(jnp.where(self.logs, x, 1)), x)
        return Unknowns(x, system.initial_state)

    def write(self, system: System, unknowns: Unknowns) -> System:
        values = self.spread_over(system.field.unknowns, self.values(unknowns.shared))
        field = system.field.with_unknowns(values)
        return dataclasses.replace(system, field=field, initial_state=unknowns.per_run)

    def values(self, x: Float[Array, " x"]) -> Float[Array, " x"]:
        """In the user's units."""
        if self.logs is not None:
            x = jnp.where(self.logs, jnp.exp(jnp.where(self.logs, x, 0)), x)
        return x * self.unit

    def slopes(self, unknowns: Unknowns) -> Float[Array, " x"]:
        """The derivative of each value that `write` sets by its shared unknown."""
        if self.logs is None:
            return self.unit
        return jnp.where(self.logs, self.values(unknowns.shared), self.unit)

    def spread_over(self, whole: Float[Array, " all"], values: Float[Array, " x"]) -> Array:
        """A vector over all of a field's unknowns, with `values` at the places."""
        return values if self.chosen is None else whole.at[self.chosen].set(values)

    def limits(self, unknowns: Unknowns) -> Constraints:
        """The constraints, with the equalities linearised here."""
        if not self.is_curved:
            return self.constraints
        x, given = unknowns.shared, self.constraints
        equalities = given.equalities * (self.slopes(unknowns) / self.unit)[None]
        missing = given.targets - matmul(given.equalities, self.values(x) / self.unit)
        targets = missing + matmul(equalities, x)
        return dataclasses.replace(given, equalities=equalities, targets=targets)

    def violated(self, unknowns: Unknowns) -> Bool[Array, ""]:
        return self.constraints.violated(self.values(unknowns.shared) / self.unit)

    def penalty(self, unknowns: Unknowns) -> Float[Array, ""] | float:
        """Minus twice the log of the prior, up to a constant."""
        parts = zip((self.prior, self.run_prior), unknowns)
        total = sum((prior.penalty(x) for prior, x in parts if prior is not None), 0.0)
        if self.tether is not None:
            total += self.tether.residual(unknowns) ** 2
        if self.densities is None:
            return total
        return total + self.densities.penalties(self.values(unknowns.shared)).sum()

    def prior_near(self, unknowns: Unknowns) -> Prior | None:
        """The normal one on the shared unknowns that stands in for `prior` and `densities` here."""
        if self.densities is None:
            return self.prior
        x, slopes = unknowns.shared, self.slopes(unknowns)
        slope, precision = self.densities.local(self.values(x))
        slope, precision = slope * slopes, precision * slopes**2
        if self.prior is not None:
            slope, precision = slope + self.prior.slope(x), precision + self.prior.precision
        return Prior(x - ratio(slope, precision), precision)

    def clip(self, unknowns: Unknowns) -> Unknowns:
        return Unknowns(self.constraints.clip(unknowns.shared), self.per_run.clip(unknowns.per_run))

    def feasible(self, unknowns: Unknowns, unit: Array | float = 1.0) -> Unknowns:
        """The nearest point, with the shared unknowns in this unit, that keeps to all limits."""

        def project(unknowns: Unknowns) -> Unknowns:
            x = unknowns.shared
            metric = jnp.diag(ratio(jnp.ones_like(x), unit) ** 2)
            step = constrained_step(metric, 0 * x, x, self.limits(unknowns))
            if self.logs is not None:
                step /= jnp.maximum(jnp.where(self.logs, abs(step), 0).max() / _LONGEST, 1)
            return self.clip(unknowns._replace(shared=x + step))

        if self.is_curved:
            return lax.fori_loop(0, _PROJECTIONS, lambda _, now: project(now), unknowns)
        return project(unknowns) if len(self.constraints.targets) else self.clip(unknowns)

    def freeing(self, free: Bool[Array, " x"]) -> "Layout":
        """With all other shared unknowns held."""
        return dataclasses.replace(self, constraints=self.constraints.restricted(free))

    def narrowed(self, chosen: Int[Array, " x"] | None) -> "Layout":
        """Only these places, which spares a sparse model the derivatives by its absent terms."""
        if chosen is None:
            return self
        names = "unit", "logs", "prior", "densities", "starts"
        narrow = jax.tree.map(lambda x: x[chosen], {name: getattr(self, name) for name in names})
        constraints = self.constraints.picked(chosen)
        return dataclasses.replace(self, chosen=chosen, constraints=constraints, **narrow)


class Beliefs(NamedTuple):
    """What is known of all of a field's unknowns, in the user's units or their logarithms."""

    constraints: Constraints
    logs: Bool[Array, " all"] | None = None
    priors: Densities | None = None
    starts: Densities | None = None


def make_layout(
    field: Field,
    schedule: Schedule,
    sizes: Float[Array, " n"],
    scale: Float[Array, " n"],
    beliefs: Beliefs,
    per_run: Box,
    run_prior: Prior | None,
) -> Layout:
    """Over all of the field's unknowns. `sizes` are those of the states."""
    unit = lax.stop_gradient(_units(field, schedule, sizes, scale))
    constraints, logs, priors, starts = beliefs
    unit = unit if logs is None else jnp.where(logs, 1, unit)
    constraints = constraints.in_units(unit)
    return Layout(None, unit, logs, constraints, None, per_run, run_prior, priors, starts)


def places_for(present: Bool[np.ndarray, "*coefficients"], parameters: int) -> np.ndarray | None:
    """The places of the present coefficients and of the parameters; None for a small model.

    Absent terms pad them to a number that similar models share.
    """
    width = bucket(int(present.sum()))
    if present.size <= max(_FEW_COEFFICIENTS, width):
        return None
    chosen = np.sort(np.argsort(~present.ravel(), kind="stable")[:width])
    return np.append(chosen, present.size + np.arange(parameters)).astype(np.int32)


def _units(field: Field, schedule: Schedule, size: Array, scale: Array) -> Float[Array, " x"]:
    """Rough sizes, so that no square overflows. Powers of two, so that scaling is exact.

    A coefficient's is that at which its term moves a component by its scale within one run.
    """
    intervals = schedule.intervals
    inputs = jnp.abs(intervals.inputs).max((1, 2))
    terms = jnp.abs(field.parts(intervals.start.max(), jnp.maximum(size, scale), inputs)[0])
    vanishing = 1e-12 * jnp.minimum(scale.min(), 1) ** 8  # as a sine may, at this one point
    changes = schedule.duration() * jnp.where(terms > vanishing, terms, 1)
    sizes = jnp.append(scale[:, None] / changes[None], jnp.abs(field.parameters))
    sizes = jnp.where(jnp.isfinite(sizes) & (sizes > 0), sizes, 1)
    return jnp.ldexp(jnp.ones_like(sizes), jnp.frexp(sizes)[1])
