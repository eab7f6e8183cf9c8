"""The `Problem` that every method minimises, and a `Point` in it."""

import dataclasses
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._data.experiments import Experiments, Measurements
from .._data.schedule import Schedule
from .._system.system import System
from .comparison import Comparison, compare
from .layout import Layout, Unknowns
from .noise import Costs, Noise
from .relative_noise import least_size

# Empirical.
GREATEST_UNIT = 0.3  # of a state, as a share of its scale
_EQUATIONS_PER_UNKNOWN = 3  # a shared unknown is taken to affect about so many columns
_LEAST_TOLERANCE, _FLOAT32_LEAST_TOLERANCE = 1e-11, 3e-7  # of a step's error, relative to the scale


class Point(NamedTuple):
    """A value for everything that is fitted."""

    unknowns: Unknowns
    states: Float[Array, "m r n"]
    levels: Float[Array, " c"]  # of the noise


class Problem(eqx.Module):
    """Fit `system` to `experiments` over the unknowns in `layout`, by the likelihood of `noise`."""

    system: System  # with the starting values, and whatever is held
    experiments: Experiments
    layout: Layout
    noise: Noise
    scale: Float[Array, " n"]  # how much each component varies
    solver: diffrax.AbstractSolver = eqx.field(static=True)

    @property
    def schedule(self) -> Schedule:
        return self.experiments.schedule

    @property
    def measurements(self) -> Measurements:
        return self.experiments.measurements

    def start(self) -> Point:
        """The user's starting values, with the data for states."""
        return Point(self.layout.read(self.system), self.measurements.ys, self.noise.levels)

    def system_at(self, unknowns: Unknowns) -> System:
        return self.layout.write(self.system, unknowns)

    def compare(self, states: Float[Array, "m r n"]) -> Comparison:
        return compare(self.system, self.measurements, states)

    def costs(self, states: Float[Array, "m r n"], levels: Float[Array, " c"]) -> Costs:
        return self.noise.costs(self.compare(states), levels)

    def objective(self, costs: Costs, levels: Float[Array, " c"]) -> Float[Array, ""]:
        """Minus twice the log likelihood, from the `costs` at `levels`, with the levels updated."""
        updated = lax.stop_gradient(self.updated_levels(levels, costs))
        costs = costs.rescaled(updated / levels)
        return self.noise.minus_twice_log_likelihood(self.measurements, costs, updated)

    def updated_levels(
        self, levels: Float[Array, " c"], costs: Costs, pooled: Array | bool = False
    ) -> Float[Array, " c"]:
        """From the `costs` at `levels`. If `pooled`, they keep their ratios."""
        share = jnp.minimum(_EQUATIONS_PER_UNKNOWN / jnp.sum(self.measurements.counts > 0), 1)
        spent = self.layout.constraints.free.sum() * share + self.layout.per_run.free.sum(0)
        return self.noise.updated_levels(levels, costs, spent, self.scale, pooled)

    def state_units(self, levels: Float[Array, " c"]) -> Float[Array, " n"]:
        """The unit in which the change of a state is measured: its noise level.

        A component without data has the same share of its scale as the best measured one.
        """
        seen = self.measurements.counts > 0
        shares = jnp.minimum(levels / self.scale, GREATEST_UNIT)
        shares = jnp.where(seen, shares, jnp.where(seen, shares, 1).min())
        return lax.stop_gradient(self.scale * shares)

    def tolerance(self, units: Float[Array, " n"], accuracy: float | Array) -> Float[Array, " n"]:
        """The absolute error of an integration step: `accuracy` in `units`, if that can be met."""
        least = _LEAST_TOLERANCE if units.dtype == jnp.float64 else _FLOAT32_LEAST_TOLERANCE
        return lax.stop_gradient(jnp.maximum(accuracy * units, least * self.scale))

    def freeing(self, free: Bool[Array, " all"], places: Int[Array, " x"] | None) -> "Problem":
        """With only the `free` ones of the field's unknowns fitted, which lie at `places`."""
        return dataclasses.replace(self, layout=self.layout.freeing(free).narrowed(places))

    def following(self, states: Float[Array, "m r n"]) -> "Problem":
        """With the weights that relative noise has at these states."""
        if not self.noise.is_relative:
            return self
        predicted, offset = self.compare(states).predicted, least_size(self.experiments)
        noise = self.noise.growing(self.measurements, predicted, offset)
        return dataclasses.replace(self, noise=noise)
