"""One fit as the optimisers see it: data, unknowns in units near one, and the noise model."""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import bucket, ratio, root
from .._data.experiments import Timeline
from .._numerics.quadratic import Constraints, constrained_step
from .._system.field import Field
from .noise import Noise, noise_model


class Starts(NamedTuple):
    """The initial states of the runs."""

    values: Float[Array, "r n"]
    free: Bool[Array, "r n"]
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]


class Problem(eqx.Module):
    field: Field
    line: Timeline
    starts: Starts
    noise: Noise
    scale: Float[Array, " n"]  # of each component's variation
    # The optimisers' unknowns are x = field.unknowns[columns] / unit.
    columns: Int[Array, " x"] | None
    unit: Float[Array, " x"]
    constraints: Constraints
    solver: diffrax.AbstractSolver = eqx.field(static=True)

    @property
    def picked(self) -> Any:
        return slice(None) if self.columns is None else self.columns

    @property
    def x(self) -> Float[Array, " x"]:
        return self.field.unknowns[self.picked] / self.unit

    def field_at(self, x: Float[Array, " x"]) -> Field:
        values = x * self.unit
        if self.columns is not None:
            values = self.field.unknowns.at[self.columns].set(values)
        return self.field.with_unknowns(values)

    def feasible(self, x: Float[Array, " x"], unit: Array | float = 1.0) -> Float[Array, " x"]:
        """The nearest point, in this unit, that keeps to the constraints."""
        if len(self.constraints.targets):
            metric = jnp.eye(len(x), dtype=x.dtype) * ratio(1, unit) ** 2
            x += constrained_step(metric, 0 * x, x, self.constraints)
        return self.constraints.clip(x)

    def following(self, states: Float[Array, "m r n"]) -> "Problem":
        """With noise that is relative to these states."""
        return dataclasses.replace(self, noise=self.noise.growing(self.line, states))

    def new_levels(self, levels: Array, costs: Array, pooled: Array | bool) -> Float[Array, " n"]:
        """The levels of greatest likelihood, given each component's cost at the old `levels`."""
        counts, floor = self.line.counts, self.noise.floor
        seen, total = counts > 0, counts.sum()
        least = jnp.max(jnp.where(seen, floor / levels, 0))
        together = levels * jnp.maximum(root(costs.sum() / total), least)
        # A component that the unknowns could all but interpolate would get no noise at all.
        spent = self.constraints.free.sum() * jnp.minimum(3 / seen.sum(), 1) + self.starts.free.sum(
            0
        )
        borrowed = self.scale * root(jnp.sum(costs * (levels / self.scale) ** 2) / total)
        apart = jnp.where(counts > spent + 3, levels * root(ratio(costs, counts)), borrowed)
        return jnp.where(pooled | self.noise.pooled, together, jnp.maximum(apart, floor))


def complete_starts(line: Timeline, given: Starts) -> tuple[Starts, Array]:
    """Fill in from the data. Also returns which components are then still without a value."""
    first, since = line.first_values()
    told = ~jnp.isnan(given.values)
    exists = line.measured.any((0, 2))[:, None]
    free = (given.free | ~told & (since > line.ts[0, :, None])) & exists
    values = jnp.where(told, given.values, first)
    values = jnp.where(free, jnp.clip(values, given.lower, given.upper), values)
    return given._replace(values=values, free=free), jnp.any(~told & jnp.isinf(since) & exists, 0)


def make_problem(
    field: Field,
    line: Timeline,
    starts: Starts,
    constraints: Constraints,
    noise: str,
    solver: diffrax.AbstractSolver,
) -> Problem:
    scale = lax.stop_gradient(component_scale(line, starts.values))
    unit = lax.stop_gradient(_units(field, line, scale))
    constraints = dataclasses.replace(
        constraints,
        lower=constraints.lower / unit,
        upper=constraints.upper / unit,
        equalities=constraints.equalities * unit,
        inequalities=constraints.inequalities * unit,
    )
    model = noise_model(line, noise, scale)
    return Problem(field, line, starts, model, scale, None, unit, constraints, solver)


def narrowed(problem: Problem, columns: Int[Array, " x"] | None) -> Problem:
    """Only these columns, which spares a sparse model the derivatives by its absent terms."""
    if columns is None:
        return problem
    whole = problem.constraints
    constraints = Constraints(
        whole.free[columns],
        whole.lower[columns],
        whole.upper[columns],
        whole.equalities[:, columns],
        whole.targets,
        whole.inequalities[:, columns],
        whole.limits,
    )
    return dataclasses.replace(
        problem, columns=columns, unit=problem.unit[columns], constraints=constraints
    )


def columns_for(
    present: np.ndarray, parameters: int, width: int | None = None
) -> np.ndarray | None:
    """The places of the present coefficients and of the parameters; None for a small model.

    Absent terms pad them to a number that similar models share.
    """
    width = width or bucket(int(present.sum()))
    if present.size <= max(64, width):
        return None
    chosen = np.sort(np.argsort(~present.ravel(), kind="stable")[:width])
    return np.append(chosen, present.size + np.arange(parameters)).astype(np.int32)


def component_scale(line: Timeline, starts: Float[Array, "r n"]) -> Float[Array, " n"]:
    spread, size = line.spread(), jnp.maximum(line.size(), jnp.abs(starts).max(0))
    scale = jnp.where(spread > 100 * jnp.finfo(size.dtype).eps * size, spread, size)
    return jnp.where(scale > 0, scale, jnp.where(scale.max() > 0, scale.max(), 1))


def _units(field: Field, line: Timeline, scale: Array) -> Float[Array, " unknowns"]:
    """Rough sizes, so that no square overflows. Powers of two, so that scaling is exact."""
    inputs = jnp.abs(line.intervals.inputs).max((1, 2))
    terms, _ = field.parts(line.intervals.start.max(), jnp.maximum(line.size(), scale), inputs)
    terms = jnp.where(jnp.abs(terms) > 1e-12 * jnp.minimum(scale.min(), 1) ** 8, jnp.abs(terms), 1)
    duration = line.intervals.length.sum(0).max()
    sizes = jnp.append(scale[:, None] / (duration * terms), jnp.abs(field.parameters))
    sizes = jnp.where(jnp.isfinite(sizes) & (sizes > 0), sizes, 1)
    return jnp.ldexp(jnp.ones_like(sizes), jnp.frexp(sizes)[1])
