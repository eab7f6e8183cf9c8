"""The `Problem` that every method minimises, and a `Point` in it."""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._data.experiments import Experiments, Measurements
from .._data.schedule import Schedule
from .._data.steady_states import Equilibration
from .._integrate.care import least_steps
from .._integrate.flow import slope_along
from .._integrate.rosenbrock import STIFF, time_scales
from .._integrate.tolerance import Care, Proportion, Tolerance
from .._system.system import System
from .comparison import Comparison, compare
from .layout import Layout, Unknowns
from .noise import Costs, Noise
from .relative_noise import least_size

# The error of an integration step at an optimum, in state units (empirical).
FINE = 4e-6
# The unit of a state is at most this share of its scale.
GREATEST_UNIT = 0.3
# A shared unknown is taken to affect about so many columns.
_EQUATIONS_PER_UNKNOWN = 3
# Implicit steps pay if an interval would need more explicit ones than this (empirical).
_MANY_STEPS = 100
# No step is asked for a smaller error than this share of a state's scale.
_LEAST_TOLERANCE = {"float64": 1e-11, "float32": 3e-7}
# A state that is so many times larger than it should be has blown up.
_BLOWN_UP = 100


class Point(NamedTuple):
    """A value for everything that is fitted."""

    unknowns: Unknowns
    states: Float[Array, "m r n"]
    levels: Float[Array, " c"]  # of the noise
    diffusion: Float[Array, " n"] | Any = None  # the size of the process noise, if any
    # In a population: how much of the noise's variance at a typical value is constant.
    evenness: Float[Array, " c"] | Any = None


class Problem(eqx.Module):
    """Fit `system` to `experiments` over the unknowns in `layout`, by the likelihood of `noise`."""

    system: System  # with the starting values, and whatever is held
    experiments: Experiments
    layout: Layout
    noise: Noise
    scale: Float[Array, " n"]  # how much each state varies
    moving: int = eqx.field(static=True)  # the first so many states are the components
    logarithmic: tuple[bool, ...] = eqx.field(static=True)  # the states that hold a logarithm
    # How it is integrated.
    solver: diffrax.AbstractSolver = eqx.field(static=True)
    depth: Float[Array, ""]  # the share of its scale down to which a state keeps its digits
    implicit: Bool[Array, ""]  # whether the default solver may take implicit steps
    is_careful: Bool[Array, ""] | None = None  # as in `Care`; None if it never is
    # What else the model may have.
    has_hidden_states: bool = eqx.field(static=True, default=False)  # that no column measures
    diffusing: tuple[bool, ...] = eqx.field(static=True, default=())  # states with process noise
    steady_states: tuple[Equilibration, ...] = eqx.field(static=True, default=())

    @property
    def schedule(self) -> Schedule:
        return self.experiments.schedule

    @property
    def measurements(self) -> Measurements:
        return self.experiments.measurements

    @property
    def seen(self) -> Bool[Array, " n"]:
        """The states that are measured as they are."""
        return self.system.on_states(self.measurements.counts > 0, False)

    @property
    def measures_states(self) -> Bool[Array, ""]:
        """Whether the data can be taken for the states: all are measured, with normal noise."""
        return self.seen.all() & (self.system.observed is None and self.noise.is_least_squares)

    @property
    def is_marginal(self) -> bool:
        """Whether its likelihood has something random integrated out, beside the noise."""
        return bool(self.diffusing or self.system.effects)

    @property
    def is_reweighted(self) -> bool:
        """Whether its fit is repeated with new weights. A population fits the growth of noise."""
        return any(self.noise.per_run) if self.system.effects else self.noise.follows_fit

    @property
    def size(self) -> Float[Array, " n"]:
        """How large each state becomes."""
        return jnp.maximum(self.scale, self.system.on_states(self.measurements.size(), 0))

    @property
    def dynamic(self) -> Bool[np.ndarray, " x"]:
        """The shared unknowns that the states depend on."""
        own = self.system.moves_states
        return np.pad(own, (len(self.layout.unit) - len(own), 0), constant_values=True)

    def anchors(self) -> tuple[Float[Array, "m r n"], Bool[Array, "m r n"]]:
        """The data as states, and where there are any."""
        data, stand_in = self.measurements, self.noise.stand_in
        ys = data.ys if stand_in is None else stand_in.ys
        return self.system.on_states(ys, 0), self.system.on_states(data.measured, False)

    def start(self) -> Point:
        """The user's starting values, with the data for states."""
        diffusion = jnp.zeros_like(self.scale) if self.diffusing else None
        evenness = self.system.effects and self.noise.first_evenness(least_size(self.experiments))
        unknowns, levels = self.layout.read(self.system), self.noise.levels
        return Point(unknowns, self.anchors()[0], levels, diffusion, evenness)

    def at_data(self, unknowns: Unknowns) -> Point:
        """With the data for states, and the initial states where there are none."""
        ys, measured = self.anchors()
        states = jnp.where(measured, ys, self.system_at(unknowns).initial_state[None])
        return Point(unknowns, states, self.noise.levels)

    def system_at(self, unknowns: Unknowns) -> System:
        first = jax.tree.map(lambda x: x[0], self.schedule.intervals.by_knot())
        return self.layout.write(self.system, unknowns).started(first.start, first.inputs)

    def compare(self, point: Point) -> Comparison:
        system = self.layout.write(self.system, point.unknowns)
        return compare(system, self.experiments, point.states)

    def costs(self, point: Point) -> Costs:
        return self.noise.costs(self.compare(point), point.levels)

    def relevelled(self, costs: Costs, point: Point, levels: Float[Array, " c"]) -> Costs:
        """The `costs` of this point at other levels. Only their deviance can be relied on."""
        if self.system.spreads:  # whose levels stay
            return costs
        if self.noise.is_least_squares:
            return costs.rescaled(levels / point.levels)
        change = self.costs(point._replace(levels=levels)).deviance - self.costs(point).deviance
        return costs._replace(deviance=costs.deviance + change)

    def objective(self, costs: Costs, levels: Float[Array, " c"]) -> Float[Array, ""]:
        """Minus twice the log likelihood, from the `costs` at `levels`.

        For least squares it is that at the updated levels, which is exact.
        """
        if self.noise.is_least_squares:
            updated = lax.stop_gradient(self.updated_levels(levels, costs))
            costs, levels = costs.rescaled(updated / levels), updated
        return self.noise.minus_twice_log_likelihood(self.measurements, costs, levels)

    def updated_levels(
        self, levels: Float[Array, " c"], costs: Costs, pooled: Array | bool = False
    ) -> Float[Array, " c"]:
        """From the `costs` at `levels`. If `pooled`, they keep their ratios."""
        share = jnp.minimum(_EQUATIONS_PER_UNKNOWN / jnp.sum(self.measurements.counts > 0), 1)
        own = self.layout.per_run.free.sum(0)
        if self.system.observed is not None:
            own = own.sum() / len(self.system.observed)
        spent = self.layout.constraints.free.sum() * share + own
        return self.noise.updated_levels(levels, costs, spent, pooled)

    def state_units(self, levels: Float[Array, " c"]) -> Float[Array, " n"]:
        """The unit in which the change of a state is measured: its noise level.

        A state without data has the same share of its scale as the best measured column.
        """
        shares = jnp.minimum(levels / self.noise.scale, GREATEST_UNIT)
        least = jnp.where(self.measurements.counts > 0, shares, 1).min()
        shares = jnp.where(self.seen, self.system.on_states(shares, least), least)
        return lax.stop_gradient(self.scale * shares)

    def tolerance(self, units: Float[Array, " n"], accuracy: float | Array) -> Tolerance:
        """Return the error of an integration step: `accuracy` in `units`, if that can be met."""
        absolute = jnp.maximum(accuracy * units, _LEAST_TOLERANCE[units.dtype.name] * self.scale)
        care = None
        if self.is_careful is not None:
            count = least_steps(self.system.field)
            longest = self.schedule.duration() / count if count else None
            care = Care(self.is_careful, absolute / self.scale, longest)
        proportion = Proportion(self.scale, self.size, self.depth)
        return lax.stop_gradient(Tolerance(absolute, proportion, care))

    def blown_up(self, states: Float[Array, "m r n"]) -> Bool[Array, "m r"]:
        """Return where the states are far beyond all that the data and the start suggest."""
        return ~jnp.all(abs(states) < _BLOWN_UP * self.size[None, None], -1)

    def looks_stiff(self, point: Point) -> Bool[Array, ""]:
        """Return whether an explicit solver would need very many steps next to some knot."""
        length, intervals = self.schedule.intervals.length, self.schedule.intervals.flattened()
        slope = slope_along(self.system_at(point.unknowns).field, intervals, 0 * intervals.length)
        states = point.states.reshape(length.size, -1).T
        longer = jnp.maximum(length, jnp.roll(length, 1, 0)).ravel()
        return jnp.any(
            time_scales(slope, states, longer, self.scale[:, None]) > STIFF * _MANY_STEPS
        )

    def freeing(self, free: Bool[Array, " all"], places: Int[Array, " x"] | None) -> "Problem":
        """With only the `free` ones of the field's unknowns fitted, which lie at `places`."""
        return dataclasses.replace(self, layout=self.layout.freeing(free).narrowed(places))

    def following(self, point: Point) -> "Problem":
        """Return the problem with the weights that its noise has at this point."""
        if not self.noise.follows_fit:
            return self
        least = least_size(self.experiments)
        noise = self.noise.following(self.compare(point), least, point.evenness)
        return dataclasses.replace(self, noise=noise)

    def scaled_by(self, states: Float[Array, "m r n"]) -> "Problem":
        """With a scale from these states for those that have no data."""
        reached = jnp.abs(states).max((0, 1))
        if (amounts := self.schedule.intervals.amounts()) is not None:
            reached = jnp.maximum(reached, jnp.abs(amounts).max((1, 2)))
        usable = (reached > 0) & jnp.isfinite(reached) & ~self.seen & ~self.constant
        return dataclasses.replace(self, scale=jnp.where(usable, reached, self.scale))

    @property
    def constant(self) -> Bool[np.ndarray, " n"]:
        """The states that are per-run parameters."""
        known = self.system.field.known
        return np.array([k >= self.moving and part is None for k, part in enumerate(known)])
