"""A problem at its optimum, as the plainer one whose error bars it has."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._formulations.sensor import normal_at
from .._numerics.linalg import matmul
from .._optimise.fit import Fit
from .._problem.problem import Problem
from .._system.system import System
from .uncertainty import Uncertainty


def concluded(problem: Problem, fit: Fit) -> tuple[Problem, Fit]:
    """Return the problem with normal priors, no rounded corners, and spreads that are known.

    The normal equations still allow for the errors of spreads that formulas give.
    """
    point, layout, noise = fit.point, problem.layout, problem.noise
    if layout.densities is not None:
        exact = dataclasses.replace(layout.densities, rounding=0.0)
        prior = dataclasses.replace(layout, densities=exact).prior_near(point.unknowns)
        layout = dataclasses.replace(layout, prior=prior, densities=None)
    problem = dataclasses.replace(problem, layout=layout, noise=noise.exact())
    if problem.noise.distributions != noise.distributions:
        fit = fit._replace(normal=normal_at(problem, point, fit.response))
    elif not problem.system.spreads:
        return problem, fit
    factors = problem.compare(point).factors
    spreads = (
        noise.spreads(point.levels)[None, None] * noise.shape * (1 if factors is None else factors)
    )
    system = dataclasses.replace(problem.system, spreads=())
    units = problem.state_units(point.levels)
    noise = problem.noise.given(problem.measurements, spreads)
    problem = dataclasses.replace(problem, system=system, noise=noise)
    problem = eqx.tree_at(lambda x: x.measurements.sigma, problem, spreads)
    point = point._replace(levels=noise.levels)
    # The response is in the units of the states, which follow the levels.
    response = fit.response * (units / problem.state_units(point.levels))[None, None, :, None]
    return problem, fit._replace(point=point, costs=problem.costs(point), response=response)


def from_steady_states(
    problem: Problem, fit: Fit, known: Uncertainty
) -> tuple[System, Uncertainty]:
    """Return the system and its errors, with the steady states in place of its initial ones."""
    system, (by_run, by_shared) = (
        problem.system_at(fit.point.unknowns),
        first_sensitivities(problem, fit),
    )
    is_steady = np.array(False)
    for phase in problem.steady_states:
        is_steady = (is_steady | np.array(phase.settles)[:, None]) & np.array(phase.kept)
    by_formula = None if system.by_formula is None else system.by_formula & ~is_steady
    system = dataclasses.replace(system, initial_state=fit.point.states[0], by_formula=by_formula)
    moments = jnp.moveaxis(known.run_covariance, -1, 0)
    moments = matmul(matmul(by_run[None], moments), by_run.mT[None])
    regression = by_shared + matmul(by_run, known.regression)
    return system, known._replace(
        regression=regression, run_covariance=jnp.moveaxis(moments, 0, -1)
    )


def first_sensitivities(problem: Problem, fit: Fit) -> tuple[Array, Array]:
    """Return those of the states at the first knot, to the per-run and to the shared unknowns."""
    units = problem.state_units(fit.point.levels)
    by_run, by_shared = jnp.split(fit.response[0, ..., 1:] * units[None, :, None], [len(units)], -1)
    return by_run / units[None, None], by_shared
