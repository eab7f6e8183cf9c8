"""The objective of a `Study` by single shooting, linearised.

Its states are no variables: a `sweep` gives them, with their derivatives. Since its spreads may
depend on the unknowns, the curvature is Fisher's for the predictions and the spreads together.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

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
    return _log_likelihood(problem.system.field.parameters, lax.stop_gradient(exact(problem)))


@jax.custom_jvp
def _log_likelihood(parameters: Float[Array, " p"], problem: Problem) -> Float[Array, ""]:
    path = _along(problem, parameters, jnp.zeros((0, len(parameters))))
    return _log_density(problem, parameters, path)


@_log_likelihood.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By forward mode. Reverse mode could pass neither the loops of a sweep, nor a formula that is
    undefined where nothing was measured."""
    (parameters, problem), moving = primals, dynamic(primals[1].system)
    sizes = lax.stop_gradient(jnp.where(parameters == 0, 1, parameters))
    path = _along(problem, parameters, jnp.diag(sizes)[moving])

    def moved(change: Float[Array, " p"]) -> tuple[Array, Array]:
        states = path.states + matmul(path.slopes, (change / sizes)[moving])
        value = _log_density(problem, parameters + change, path._replace(states=states))
        return value, value

    gradient, value = jax.jacfwd(moved, has_aux=True)(jnp.zeros_like(parameters))
    return value, jnp.sum(gradient * tangents[0])


def _along(problem: Problem, parameters: Float[Array, " p"], directions: Array) -> Sweep:
    system, settling = _with(problem.system, parameters), study_of(problem).settling
    return sweep(system, problem.schedule, settling, directions, _EXACT_TOLERANCE, _EXACT_STEPS)


def _log_density(problem: Problem, parameters: Float[Array, " p"], path: Sweep) -> Float[Array, ""]:
    predicted, log_factors = _outputs(problem, _with(problem.system, parameters), path.states)
    observed, _, spread = _reading(problem, log_factors)
    both = lambda own, *xs: own.deviance(*xs) + own.normaliser(xs[0], xs[2])
    costs = by_column(problem.noise.distributions, both, observed, predicted, spread)
    total = problem.measurements.total(costs).sum()
    return jnp.where(jnp.isfinite(total) & ~path.failed, -total / 2, -jnp.inf)


def _with(system: System, parameters: Float[Array, " p"]) -> System:
    return dataclasses.replace(system, field=system.field.with_parameters(parameters))


def _outputs(problem: Problem, system: System, states: Float[Array, "m r n"]) -> _Outputs:
    """With harmless values where nothing was measured."""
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
