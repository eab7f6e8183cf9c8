"""A study at its optimum, as the ordinary problem whose error bars it has."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._data.settling import Settling
from .._integrate.sweep import Sweep
from .._optimise.fit import Fit
from .._problem import swept
from .._problem.problem import Problem
from .._problem.shooting import Effort
from .._system.system import System


def concluded(problem: Problem, fit: Fit) -> tuple[Problem, Fit]:
    """No corner is rounded, its priors are normal, and its spreads are as if they were known.

    The normal equations still allow for the errors of the spreads.
    """
    point, layout, rounded = fit.point, problem.layout, problem.noise.distributions
    if layout.densities is not None:
        layout = dataclasses.replace(layout, densities=layout.densities._replace(rounding=0.0))
        layout = dataclasses.replace(
            layout, prior=layout.prior_near(point.unknowns), densities=None
        )
    problem = dataclasses.replace(swept.exact(problem), layout=layout)
    if problem.noise.distributions != rounded and fit.slopes is not None:
        slopes = fit.slopes[..., swept.dynamic(problem.system)]
        path = Sweep(point.states, slopes, jnp.array(False), fit.work)
        linear = swept.linearise(problem, point.unknowns, path, Effort.full(problem))
        fit = fit._replace(normal=linear.normal)
    spreads = swept.spreads_at(problem, point)
    problem = dataclasses.replace(problem, noise=problem.noise.given(problem.measurements, spreads))
    problem = eqx.tree_at(lambda x: x.measurements.sigma, problem, spreads)
    point = point._replace(levels=problem.noise.levels)
    return problem, fit._replace(point=point, costs=problem.costs(point))


def settled(system: System, settling: Settling, first: Float[Array, "r n"]) -> System:
    """With these initial states in place of its formulas, where a run carries one over."""
    carried = np.array([run.carried for run in settling.runs])
    by_formula = None if system.by_formula is None else system.by_formula & ~carried
    return dataclasses.replace(system, initial_state=first, by_formula=by_formula)
