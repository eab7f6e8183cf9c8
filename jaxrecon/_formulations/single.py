"""Single shooting: the states follow from the unknowns alone.

It is the cheapest formulation, and the only one for steady states and for noise by formula. But its
cost has many optima far from the data, and it cannot follow a chaotic solution.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arrays import safe_sqrt
from .._integrate.flow import Control, advance
from .._integrate.shot import Directions, Shot, shot
from .._problem.problem import GREATEST_UNIT, Point, Problem
from .interface import Formulation
from .linearisation import Effort, Gaps, Linearisation
from .sensor import normal_at

# Beyond this magnification of an initial state, JᵀJ loses digits that multiple shooting would keep.
_SENSITIVE = {"float64": 1e4, "float32": 30}
# The estimate of a step's error is about so many times too large.
_CAUTION = 10
# Before it is known how large the unmeasured states become, errors must be so many times smaller.
_FIRST_CAUTION = 1e3
# A usual step of the optimiser carries so many sensitivities over one step of the integrator.
_USUAL_WORK = 20_000
# Fewer sensitivities than this at once cost as much as these.
_FEW_SENSITIVITIES = 100


class SingleShooting(Formulation):
    """Each linearisation also fits the noise levels and the scales, which takes no integration.

    Attributes:
        is_wary: Whether it fails where the solution is so sensitive that it would lose digits.
    """

    is_wary: Bool[Array, ""] | bool = False

    def linearise(
        self,
        problem: Problem,
        point: Point,
        gaps: Gaps,
        effort: Effort,
        last: Linearisation | None = None,
        integrator: Callable = advance,
    ) -> Linearisation:
        directions, first_step = _directions(problem), effort.first_step
        tolerance = problem.tolerance(_error_units(problem, point, last), effort.accuracy)
        first_step = first_step.reshape(problem.schedule.knots.shape)
        control = Control(tolerance, effort.steps, first_step, problem.implicit)
        system = problem.layout.write(problem.system, point.unknowns)
        arguments = problem.schedule, problem.steady_states, control, problem.solver
        path = shot(system, *arguments, directions, integrator)

        point = point._replace(states=path.states)
        asked = costs = problem.costs(point)
        if last is not None:
            problem = problem.scaled_by(jnp.where(path.failed, 0, path.states))
        if last is not None and not all(problem.noise.held):
            levels = problem.updated_levels(point.levels, asked, pooled=last.failed)
            point = point._replace(levels=levels)
            costs = problem.costs(point)
        units = problem.state_units(point.levels)
        response = _response(problem, point, path, directions, units)
        failed = path.failed | ~jnp.isfinite(asked.deviance.sum())
        if directions.by_start and self.is_wary is not False:
            failed |= self.is_wary & _is_sensitive(problem, path)
        work = path.steps.sum() * first_step.shape[1]
        work *= max(path.sensitivities[0, 0].size, _FEW_SENSITIVITIES)
        return Linearisation.blank(problem)._replace(
            point=point,
            units=units,
            normal=normal_at(problem, point, response),
            response=response,
            costs=costs,
            cost=asked.deviance.sum(),
            failed=failed,
            effort=Effort(path.first_step.ravel(), path.steps.max(), effort.accuracy),
            load=(work / _USUAL_WORK).astype(units.dtype),
        )


def _directions(problem: Problem) -> Directions:
    """Return the directions in which the states can move, as far as that is known in advance."""
    layout, field = problem.layout, problem.system.field
    if field.terms or problem.dynamic.all() or not problem.dynamic.any():
        return Directions.of(problem.solver, layout.fits_runs, layout.places)
    return Directions.of(problem.solver, layout.fits_runs, np.flatnonzero(problem.dynamic))  # pyright: ignore


def _error_units(problem: Problem, point: Point, last: Linearisation | None) -> Float[Array, " n"]:
    """Return the error in each state that moves a residual by about its present size.

    A relative error in the states acts much as one in the unknowns would. So the unknown to which
    the residuals are most sensitive says how far it can be magnified.
    """
    units = problem.state_units(point.levels)
    at_first = jnp.where(problem.depth < 1, units / _FIRST_CAUTION, units)
    if last is None:
        return at_first
    sizes = jnp.where(problem.layout.is_log, 1, point.unknowns.shared)
    curvature = jnp.where(problem.dynamic, jnp.diagonal(last.normal.shared) * sizes**2, 0)
    share = _CAUTION / safe_sqrt(curvature.max(initial=0))
    misfit = jnp.maximum(last.costs.excess, 1)
    later = jnp.sqrt(misfit) * jnp.minimum(units, share * problem.size)
    return jnp.where(last.failed, at_first, jnp.fmin(later, GREATEST_UNIT * problem.scale))


def _response(
    problem: Problem, point: Point, path: Shot, directions: Directions, units: Float[Array, " n"]
) -> Float[Array, "m r n d"]:
    """Return the sensitivities of a shot as a `Linearisation` has them."""
    size, everywhere = len(units), (None,) * 3
    scaled = path.sensitivities / units[None, None, :, None]
    by_run, by_shared = jnp.split(scaled, [size * directions.by_start], -1)
    if directions.by_start:
        by_run *= units[everywhere]
    if by_shared.shape[-1] < len(problem.dynamic):
        whole = jnp.zeros((*path.states.shape, len(problem.dynamic)), units.dtype)
        by_shared = whole.at[..., directions.places].set(by_shared)
    by_shared *= problem.layout.slopes(point.unknowns)[everywhere]
    response = jnp.concatenate([by_run, by_shared], -1)
    return jnp.pad(response, [(0, 0)] * 3 + [(1 + size - by_run.shape[-1], 0)])


def _is_sensitive(problem: Problem, path: Shot) -> Bool[Array, ""]:
    """Return whether a relative change in an initial value grows too far."""
    size, scale = problem.moving, problem.scale[: problem.moving]
    changes = jnp.minimum(abs(path.states[0, :, :size]), scale[None])
    growth = path.sensitivities[..., :size, :size] * (changes[:, None] / scale[None, :, None])[None]
    return ~(abs(growth).max() < _SENSITIVE[scale.dtype.name])
