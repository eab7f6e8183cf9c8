"""One fit as the optimisers see it: data, unknowns in units near one, and the noise model."""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import bucket, namespace, ratio, root
from .._model.field import Field
from .._quadratic import Constraints, constrained_step
from .._timeline import Timeline

NOISE_MODELS = ("component", "equal", "relative")


class Starts(NamedTuple):
    """The initial states of the runs."""

    values: Float[Array, "r n"]
    free: Bool[Array, "r n"]
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]


class Noise(NamedTuple):
    """A value's standard deviation is its component's level times its own `shape`."""

    shape: Float[Array, "m r n"]
    levels: Float[Array, " n"]  # as given by `sigma`, or a first guess
    pooled: Bool[Array, ""]  # whether the ratios of the levels are known
    floor: Float[Array, " n"]  # the least level; below it, residuals are numerical error
    # Without `sigma`, the shape at a state y is hypot(constant, slope · y).
    constant: Float[Array, " n"]
    slope: Float[Array, " n"]

    def growing(self, line: Timeline, states: Any, offset: Any = None) -> "Noise":
        """In proportion to hypot(offset, state), with a geometric mean of one in each component.

        The default offset only keeps a state near zero from taking all the weight.
        """
        xp, sizes = namespace(line, states), abs(line.ys)
        if offset is None:
            smallest = xp.where(sizes > 0, sizes, np.inf).min((0, 1))
            offset = xp.where(xp.isinf(smallest), 1, smallest / 4)
        # An exact zero, such as a species that was never there, says nothing about the noise.
        sigma, telling = xp.where(line.measured, xp.hypot(offset, states), 1), sizes > 0
        logs = xp.where(telling, xp.log(sigma), 0).sum((0, 1))
        mean = xp.exp(logs / xp.maximum(telling.sum((0, 1), dtype=logs.dtype), 1))
        shape = xp.where(line.measured, sigma / mean, 1)
        return self._replace(shape=shape, constant=offset / mean, slope=1 / mean)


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


def noise_model(line: Timeline, kind: str, scale: Float[Array, " n"]) -> Noise:
    least = 1e-8 if scale.dtype == jnp.float64 else 2e-5
    floor = least * jnp.maximum(line.size(), scale)
    ones, zeros = jnp.ones_like(scale), jnp.zeros_like(scale)
    if line.sigma is not None:
        sigma = jnp.where(line.measured, line.sigma, 1)
        levels = jnp.where(line.counts > 0, jnp.exp(line.mean(jnp.log(sigma))), 0.1 * scale)
        shape = jnp.where(line.measured, sigma / levels, 1)
        return Noise(shape, levels, jnp.array(True), floor, ones, zeros)
    levels = 0.1 * (scale.max() * ones if kind == "equal" else scale)
    noise = Noise(jnp.ones_like(line.ys), levels, jnp.array(kind == "equal"), floor, ones, zeros)
    if kind != "relative":
        return noise
    noise = noise.growing(line, _guarded_sizes(line))  # until there is a fit to follow
    return noise._replace(levels=jnp.where(line.size() > 0, 0.1 / noise.slope, levels))


def _guarded_sizes(line: Timeline) -> Float[Array, "m r n"]:
    """The size of each value, but not far below a neighbour's: it may be a faulty reading."""
    sizes, count = jnp.abs(line.ys), len(line.ys)
    knots = jnp.arange(count)[:, None, None]
    before = lax.cummax(jnp.roll(jnp.where(line.measured, knots, 0), 1, 0).at[0].set(0))
    after = jnp.roll(jnp.where(line.measured, knots, count - 1), -1, 0).at[-1].set(count - 1)
    near = (jnp.take_along_axis(sizes, k, 0) for k in (before, lax.cummin(after, reverse=True)))
    return jnp.maximum(sizes, jnp.maximum(*near) / 4)


def _units(field: Field, line: Timeline, scale: Array) -> Float[Array, " unknowns"]:
    """Rough sizes, so that no square overflows. Powers of two, so that scaling is exact."""
    inputs = jnp.abs(line.intervals.inputs).max((1, 2))
    terms, _ = field.parts(line.intervals.start.max(), jnp.maximum(line.size(), scale), inputs)
    terms = jnp.where(jnp.abs(terms) > 1e-12 * jnp.minimum(scale.min(), 1) ** 8, jnp.abs(terms), 1)
    duration = line.intervals.length.sum(0).max()
    sizes = jnp.append(scale[:, None] / (duration * terms), jnp.abs(field.parameters))
    sizes = jnp.where(jnp.isfinite(sizes) & (sizes > 0), sizes, 1)
    return jnp.ldexp(jnp.ones_like(sizes), jnp.frexp(sizes)[1])
