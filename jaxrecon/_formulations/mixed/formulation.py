"""The formulation of a population: Fisher scoring in the shared unknowns and the noise.

The inner unknowns follow from those, as the states do in single shooting.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._base.arrays import choose
from ..._integrate.flow import Control, advance
from ..._integrate.shot import shot
from ..._numerics.linalg import matmul
from ..._numerics.quadratic import Constraints, constrained_step
from ..._problem.layout import Box, Unknowns
from ..._problem.noise import Costs
from ..._problem.normal_equations import NormalEquations
from ..._problem.problem import Point, Problem
from ..._problem.relative_noise import least_size
from ..interface import Formulation, Opening, Summary, typical_sizes, with_held
from ..linearisation import Effort, Gaps, Linearisation
from ..scoring import explained
from ..step import Step, ridge_for, ridge_on
from .expansion import Expansion, inner_of, with_bends
from .laplace import Laplace, laplace, varied
from .modes import Inner, modes, shortened, stepped

# A variance of the noise falls by at most this factor in one step.
_STRIDE = 10
# The error of a step in the first trajectory, in state units that cannot be trusted yet.
_FIRST_ACCURACY = 1e-6
# The first noise is at most this share of a typical value. More, if it grows with the predictions,
# would reward those for vanishing.
_FIRST_NOISE = 0.5


class MixedEffects(Formulation):
    """Its normal equations are those of the shared unknowns alone, with the noise at its best."""

    fits_levels = True

    def linearise(
        self,
        problem: Problem,
        point: Point,
        gaps: Gaps,
        effort: Effort,
        last: Linearisation | None = None,
        integrator: Callable = advance,
    ) -> Linearisation:
        tolerance = problem.tolerance(problem.state_units(point.levels), effort.accuracy)
        first_step = effort.first_step.reshape(problem.schedule.knots.shape)
        control = Control(tolerance, effort.steps, first_step, problem.implicit)
        if last is not None:
            per_run, control = modes(*lax.stop_gradient((problem, point, control, effort.accuracy)))
            point = point._replace(unknowns=point.unknowns._replace(per_run=per_run))
        found, bends = with_bends(problem, point.unknowns, control, integrator)
        path, size = found.path, found.path.states.shape[-1]
        effects = jnp.tile(point.unknowns.per_run[None, :, size:], (len(path.states), 1, 1))
        point = point._replace(states=jnp.concatenate([path.states, effects], -1))
        here = laplace(problem, point, found, bends)
        if last is not None:
            problem = problem.scaled_by(jnp.where(path.failed, 0, point.states))
        units, counts = problem.state_units(point.levels), problem.measurements.counts
        return Linearisation.blank(problem)._replace(
            point=point,
            units=units,
            normal=_profiled(here, point, _limits(problem, point, here).free),
            response=_response(problem, found, here, units),
            costs=Costs(counts, counts, counts),  # as they are at the likeliest variances
            cost=here.cost,
            correction=here.newton.gain.sum(),
            failed=path.failed | ~jnp.isfinite(here.cost + here.gradient.sum()),
            effort=Effort(path.first_step.ravel(), path.steps.max(), effort.accuracy),
            filtered=here,
        )

    def blank(self, problem: Problem) -> Linearisation:
        blank = Laplace.blank(problem, len(problem.scale[inner_of(problem)]))
        return Linearisation.blank(problem)._replace(filtered=blank)

    def trajectory(self, problem: Problem, start: Point, gaps: Gaps, max_steps: Array) -> Opening:
        """Take what the start misses for noise, so that the first steps are like pooled ones."""
        tolerance = problem.tolerance(problem.state_units(start.levels), _FIRST_ACCURACY)
        control = Control(
            tolerance, max_steps, jnp.ones_like(problem.schedule.knots), problem.implicit
        )
        system = problem.layout.write(problem.system, start.unknowns)
        path = shot(system, problem.schedule, problem.steady_states, control, problem.solver)
        point = start._replace(states=path.states)
        problem = problem.scaled_by(path.states).following(point)
        levels = problem.updated_levels(point.levels, problem.costs(point))
        most = jnp.maximum(_FIRST_NOISE * problem.noise.typical, point.levels)
        point = point._replace(levels=jnp.minimum(levels, most))
        is_usable = ~path.failed & jnp.isfinite(point.levels).all()
        return Opening(choose(is_usable, point, start), problem.scale, jnp.array(False))

    def coordinates(self, point: Point) -> Float[Array, " outer"]:
        return jnp.concatenate([point.unknowns.shared, 2 * jnp.log(point.levels), point.evenness])

    def cost(self, problem: Problem, linear: Linearisation, levels: Array) -> Float[Array, ""]:
        return linear.cost

    def step(
        self,
        problem: Problem,
        linear: Linearisation,
        damping: Array | float = 0.0,
        added: Float[Array, "outer outer"] | float = 0.0,
    ) -> Step:
        """Its `further` part is the change of the noise. The runs follow, and need no damping."""
        here, point, layout = linear.filtered, linear.point, problem.layout
        count, size = len(layout.unit), 2 * len(point.levels)
        prior = NormalEquations.zeros(point.unknowns).with_prior(
            layout, point.unknowns, linear.units
        )
        hessian = here.information + jnp.pad(prior.shared, (0, size))
        gradient = here.gradient + jnp.pad(prior.gradient.shared, (0, size))
        ridge = jnp.diag(ridge_on(jnp.diagonal(hessian), jnp.pad(layout.is_log, (0, size))))
        limits = layout.limits(point.unknowns).beside(_limits(problem, point, here))
        start = jnp.pad(point.unknowns.shared, (0, size))
        change = constrained_step(hessian + ridge + added, gradient, start, limits)
        gain = -matmul(2 * gradient + matmul(hessian, change), change)
        real_gain = gain - 2 * ridge_for(gain.dtype) * jnp.sum(jnp.diagonal(hessian) * change**2)

        after = point.unknowns._replace(shared=point.unknowns.shared + change[:count])
        moved = here.quadratic.gradient + matmul(here.coupling, change)
        inner = Inner.at(problem, after).within_bounds(here.quadratic.gradient)
        onward = inner.newton(here.quadratic._replace(gradient=moved)).step
        onward = jnp.pad(jnp.nan_to_num(onward), ((0, 0), (inner_of(problem).start, 0)))
        return Step(
            Unknowns(change[:count], onward), gain, real_gain, hessian, gradient, change[count:]
        )

    def moved(self, problem: Problem, linear: Linearisation, step: Step, share: Array) -> Point:
        still = step._replace(change=step.change._replace(per_run=0 * step.change.per_run))
        point = super().moved(problem, linear, still, 0 * share)
        onward = shortened(problem, step.change.per_run[:, inner_of(problem)])
        point = point._replace(unknowns=stepped(problem, point.unknowns, onward))
        point = varied(problem, point, step.further)
        return point._replace(evenness=jnp.minimum(point.evenness, 1))

    def summary(self, problem: Problem, linear: Linearisation) -> Summary:
        parts = linear.normal, linear.costs, linear.response, linear.slack, linear.filtered
        return Summary(linear.cost, *parts)

    def stationarity(self, problem: Problem, linear: Linearisation) -> tuple[Point, Point]:
        point, step, given = linear.point, self.step(problem, linear), problem.start()
        aim, noise = varied(problem, point, step.further), problem.noise
        levels = jnp.where(np.array(noise.held), given.levels, aim.levels)
        evenness = jnp.where(np.array(noise.combined), aim.evenness, given.evenness)
        change = with_held(problem, linear, step)
        whole = Point(
            change, 0 * point.states, levels - point.levels, None, evenness - point.evenness
        )
        return whole, typical_sizes(linear)._replace(evenness=point.evenness)


def without_runs(problem: Problem) -> Problem:
    """Return the problem with all per-run unknowns held, to suit the normal equations of this."""
    box = Box(jnp.zeros_like(problem.layout.per_run.free))
    layout = dataclasses.replace(problem.layout, per_run=box, run_prior=None)
    return dataclasses.replace(problem, layout=layout)


def _limits(problem: Problem, point: Point, here: Laplace) -> Constraints:
    """Return those on a change of the noise. What presses against a bound is not free."""
    noise, counts = problem.noise, problem.measurements.counts
    floors = jnp.where(counts > 0, (noise.floor / point.levels) ** 2, 0)
    floors = jnp.clip(jnp.where(noise.pooled, floors.max(), floors), 1 / _STRIDE, 2)
    least = jnp.maximum(
        noise.least_evenness(least_size(problem.experiments)), point.evenness / _STRIDE
    )
    lower = jnp.append(floors - 1, least - point.evenness)
    upper = jnp.append(jnp.full_like(floors, _STRIDE**3), 1 - point.evenness)
    has_level = jnp.where(noise.pooled, np.arange(len(counts)) == 0, counts > 0)
    free = jnp.append(has_level & ~np.array(noise.held), (counts > 0) & np.array(noise.combined))
    # Rounding may leave it a little off a bound that it has reached.
    near = jnp.append(jnp.ones_like(floors), point.evenness) * ridge_for(lower.dtype) ** 0.5
    is_pressed = jnp.where(here.gradient[-len(free) :] > 0, abs(lower), upper) <= near
    return Constraints.box(free & ~is_pressed, *lax.stop_gradient((lower, upper)))


def _profiled(here: Laplace, point: Point, free: Bool[Array, " noise"]) -> NormalEquations:
    """Return the normal equations of the shared unknowns, if the `free` noise follows them."""
    count, zeros = len(point.unknowns.shared), NormalEquations.zeros(point.unknowns)
    both = jnp.column_stack([here.gradient, here.information[:, :count]])
    taken = explained(here.information[count:, count:], both[count:], free)
    gradient, shared = jnp.split(both[:count] - taken[1:], [1], 1)
    return zeros._replace(shared=shared, gradient=zeros.gradient._replace(shared=gradient[:, 0]))


def _response(
    problem: Problem, found: Expansion, here: Laplace, units: Float[Array, " n"]
) -> Float[Array, "m r n d"]:
    """Return the sensitivities as a `Linearisation` has them."""
    carried, inner = found.path.sensitivities, inner_of(problem)
    knots, runs, size, directions = carried.shape
    own = jnp.eye(len(units) - size, directions, size - inner.start, carried.dtype)
    carried = jnp.concatenate([carried, jnp.tile(own[None, None], (knots, runs, 1, 1))], 2)
    by_run, by_shared = jnp.split(carried / units[None, None, :, None], [len(units[inner])], -1)
    correction = jnp.sum(by_run * here.newton.step[None, :, None], -1, keepdims=True)
    widened = lambda x, *ends: jnp.pad(x, [(0, 0)] * 3 + [ends])
    by_run = widened(by_run * units[None, None, None, inner], inner.start, 0)
    by_shared = widened(by_shared, 0, len(problem.layout.unit) - by_shared.shape[-1])
    return jnp.concatenate([correction, by_run, by_shared], -1)
