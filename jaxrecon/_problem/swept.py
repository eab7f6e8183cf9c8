"""The objective of a `Study` by single shooting, linearised.

Its states are no variables: a `sweep` gives them, with their derivatives. Since its spreads may
depend on the unknowns, the curvature is Fisher's for the predictions and the spreads together.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._data.schedule import Schedule
from .._data.settling import Settling
from .._integrate.sweep import Sweep, sweep
from .._numerics.linalg import matmul
from .._system.expression import symbols
from .._system.system import System
from . import likelihood
from .layout import Unknowns
from .likelihood import Reading
from .noise import Costs
from .noise_models import by_column
from .normal_equations import NormalEquations
from .problem import Point, Problem
from .shooting import Effort, Linearisation
from .study import Study

# Empirical: the least and the greatest relative error of a step in a fit.
_TOLERANCES = 1e-11, 1e-3
_CAUTION = 10  # the estimate of a step's error is about so many times too large
_EXACT_TOLERANCE, _EXACT_STEPS = 1e-9, 200_000  # for a log likelihood by itself


class _Outputs(NamedTuple):
    predicted: Float[Array, "m r c"]
    log_factors: Float[Array, "m r c"]  # on `sigma`; NaN where a formula gives no positive spread


def study_of(problem: Problem) -> Study:
    assert problem.study is not None
    return problem.study


def dynamic(system: System) -> Bool[np.ndarray, " x"]:
    """The parameters that the states depend on. The others are scales, offsets and noise."""
    used = symbols(*filter(None, (*system.field.known, *system.formulas)))
    return np.array([f"p{k}" in used for k in range(len(system.field.parameters))], bool)


def tolerance_after(problem: Problem, last: Linearisation, accuracy: Array) -> Float[Array, ""]:
    """For this `accuracy` in the residuals, near the `last` point.

    A relative error in the states acts much as one in the rates would, so the most sensitive of
    those says how it is magnified.
    """
    # Logarithms, and all others in their units, change by about one if their values double.
    curvatures = jnp.diagonal(last.normal.shared) * jnp.minimum(problem.layout.strides(), 1) ** 2
    sensitivity = jnp.where(dynamic(problem.system), curvatures, 0).max(initial=0)
    scatter = jnp.maximum(last.costs.scatter.sum() / last.costs.expected.sum(), 1)
    return jnp.clip(_CAUTION * accuracy * jnp.sqrt(scatter / sensitivity), *_TOLERANCES)


def swept(
    problem: Problem, unknowns: Unknowns, tolerance: Array | float, max_steps: Array | int
) -> Sweep:
    """With derivatives by the `dynamic` unknowns."""
    layout, moving = problem.layout, dynamic(problem.system)
    system, strides = layout.write(problem.system, unknowns), layout.strides()
    directions = jnp.diag(layout.slopes(unknowns) * strides)[moving]
    settling = study_of(problem).settling
    found = sweep(system, problem.schedule, settling, directions, tolerance, max_steps)
    return found._replace(slopes=found.slopes / strides[moving][None, None, None])


def linearise(problem: Problem, unknowns: Unknowns, path: Sweep, effort: Effort) -> Linearisation:
    """`path` is the sweep for these unknowns, or for any with the same `dynamic` ones."""
    data, moving = problem.measurements, np.flatnonzero(dynamic(problem.system))

    def outputs(change: Float[Array, " x"]) -> tuple[_Outputs, _Outputs]:
        system = problem.layout.write(
            problem.system, unknowns._replace(shared=unknowns.shared + change)
        )
        found = _outputs(problem, system, path.states + matmul(path.slopes, change[moving]))
        return found, found

    slopes, (predicted, log_factors) = jax.jacfwd(outputs, has_aux=True)(0 * unknowns.shared)

    def cost(log_factors: Array) -> tuple[Array, likelihood.Local]:
        reading = _reading(problem, log_factors)
        local = by_column(problem.noise.distributions, likelihood.local, reading, predicted)
        return local.deviance + 2 * log_factors, local

    ones = jnp.ones_like(log_factors)
    costs, by_spread, local = jax.jvp(cost, (log_factors,), (ones,), has_aux=True)
    scatter = data.total(local.deviance)
    # A spread that is far too small has that much more curvature than is expected.
    of_spread = np.array([own.spread_information for own in problem.noise.distributions])
    of_spread = of_spread * jnp.maximum(scatter / jnp.maximum(data.counts, 1), 1)
    parts = [(slopes.predicted, local.score, local.weight)]
    if any(study_of(problem).spreads):
        parts.append((slopes.log_factors, by_spread / 2, ones * of_spread[None, None]))
    rows, scores, weights = (jnp.stack(x) for x in zip(*parts))
    scores, weights = (jnp.where(data.measured[None], x, 0).ravel() for x in (scores, weights))
    rows = jnp.where(data.measured[None, ..., None], rows, 0).reshape(len(scores), -1)
    normal = NormalEquations.zeros(unknowns)
    normal = normal._replace(
        shared=matmul(rows.T * weights[None], rows),
        gradient=normal.gradient._replace(shared=matmul(scores, rows)),
    )
    blank, total = Linearisation.blank(problem), data.total(costs)
    response = path.slopes / blank.units[None, None, :, None]
    return blank._replace(
        normal=normal,
        response=blank.response.at[..., 1 + len(blank.units) + moving].set(response),
        costs=Costs(total, scatter, data.counts),
        unmoved_cost=total.sum(),
        failed=path.failed | ~jnp.isfinite(total.sum() + normal.shared.sum()),
        effort=effort._replace(steps=path.steps),
    )


def spreads_at(problem: Problem, point: Point) -> Float[Array, "m r c"]:
    system = problem.layout.write(problem.system, point.unknowns)
    return _reading(problem, _outputs(problem, system, point.states).log_factors).spread


def exact(problem: Problem) -> Problem:
    """Without the rounding of corners."""
    distributions = tuple(own.exact() for own in problem.noise.distributions)
    noise = dataclasses.replace(problem.noise, distributions=distributions)
    return dataclasses.replace(problem, noise=noise)


def log_likelihood(problem: Problem) -> Float[Array, ""]:
    """At the values of its system. It is exact however far the predictions are from the data."""
    system, settling = problem.system, study_of(problem).settling
    held = lax.stop_gradient((system, problem.schedule))
    states = _states(settling, system.field.parameters, *held)
    predicted, log_factors = _outputs(problem, system, states)
    observed, _, spread = _reading(problem, log_factors)
    both = lambda own, *xs: own.deviance(*xs) + own.normaliser(xs[0], xs[2])
    costs = by_column(exact(problem).noise.distributions, both, observed, predicted, spread)
    total = problem.measurements.total(costs).sum()
    return jnp.where(jnp.isfinite(total) & ~jnp.isnan(states).all(), -total / 2, -jnp.inf)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _states(
    settling: Settling, parameters: Float[Array, " p"], system: System, schedule: Schedule
) -> Float[Array, "m r n"]:
    """NaN after a failure. Reverse mode could not pass through the loops of a sweep."""
    return _along(settling, parameters, system, schedule, jnp.zeros((0, len(parameters)))).states


@_states.defjvp
def _(settling: Settling, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    parameters, system, schedule = primals
    sizes, moving = lax.stop_gradient(jnp.where(parameters == 0, 1, parameters)), dynamic(system)
    path = _along(settling, parameters, system, schedule, jnp.diag(sizes)[moving])
    return path.states, matmul(path.slopes, (tangents[0] / sizes)[moving])


def _along(
    settling: Settling, parameters: Array, system: System, schedule: Schedule, directions: Array
) -> Sweep:
    system = dataclasses.replace(system, field=system.field.with_parameters(parameters))
    path = sweep(system, schedule, settling, directions, _EXACT_TOLERANCE, _EXACT_STEPS)
    return path._replace(states=path.states * jnp.where(path.failed, jnp.nan, 1))


def _outputs(problem: Problem, system: System, states: Float[Array, "m r n"]) -> _Outputs:
    """Where nothing was measured, a formula may be undefined, and must not spoil a gradient."""
    intervals, measured = problem.schedule.intervals, problem.measurements.measured
    spreads = study_of(problem).spreads
    points = intervals.start, jnp.moveaxis(states, -1, 0), intervals.inputs
    factors = jnp.moveaxis(system.field.values(spreads, *points), 0, -1)
    has_formula = np.array([formula is not None for formula in spreads])[None, None]
    predicted = system.observe(intervals.start, states, intervals.inputs)
    factors = jnp.where(measured & has_formula, factors, 1)
    return _Outputs(jnp.where(measured, predicted, 1), jnp.log(factors))


def _reading(problem: Problem, log_factors: Float[Array, "m r c"]) -> Reading:
    data = problem.measurements
    observed, sigma = (jnp.where(data.measured, x, 1) for x in (data.ys, data.sigma))  # type: ignore[arg-type]
    return Reading(observed, None, sigma * jnp.exp(log_factors))
