"""The error and the interval of a derived quantity: linearised, or by profile likelihood."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import ratio
from .._compile.tracing import map_batch
from .._formulations.choice import formulations_of
from .._model.model import extended, unknowns_of
from .._optimise.fit import Fit
from .._problem.layout import Tether, Unknowns
from .._problem.problem import Problem
from .details import Details
from .quantities import Derived, Quantity
from .uncertainty import propagated, quantile
from .walking import FAR, Course, Outcome, Station, first_step, refitted, walked

# A walk holds the quantity to within this share of the way that it has come.
_TIGHTNESS = 1e-3
# A fit that moves it by less than this share of a step has met a bound.
_LEAST_PROGRESS = 0.1


@eqx.filter_jit
def linearly(quantity: Quantity, details: Details, run: int, level: Float[Array, ""]) -> Derived:
    """Return it with the error of the delta method, and Student's interval."""

    def shifted(shift: Float[Array, " x"], states: Float[Array, " n"]) -> tuple[Array, Array]:
        shared = unknowns_of(quantity.model).at[details.places].add(shift * details.slopes)
        value = quantity(shared, states)
        return value, value

    states = extended(quantity.model, jnp.nan_to_num(details.initial.values[run])[None])
    states = details.with_effects(states, np.array([run]))[0]
    slopes, value = jax.jacrev(shifted, (0, 1), has_aux=True)(0 * details.slopes, states)
    slopes = (x.reshape(1, value.size, x.shape[-1]) for x in slopes)
    error, dof = (x.reshape(value.shape) for x in propagated(details.uncertainty, run, *slopes))
    half = quantile(level, dof) * error
    return Derived(value, error, value - half, value + half)


@eqx.filter_jit
def profile_ends(
    quantity: Quantity,
    problem: Problem,
    fit: Fit,
    errors: Float[Array, " all"],
    thresholds: Float[Array, " all"],
    run: int,
    error: Float[Array, ""],
    is_single: bool | None,
) -> tuple[Float[Array, " 2"], Float[Array, "2 trials"]]:
    """Return the ends at which the objective has risen by a threshold, and the rises on the way.

    `errors` and `thresholds` are those of the unknowns, and `error` is the quantity's own. Its
    threshold is a mean of theirs, in which each counts as far as it moves the quantity.
    """
    problem = fit.settle(problem)
    # A gap before the first knot would let an initial value off its hold.
    formulations = formulations_of(problem, has_slack=False)
    searching = formulations.searching(fit.is_single if is_single is None else is_single)
    formulation = formulations.final or searching

    def value_at(unknowns: Unknowns) -> Float[Array, ""]:
        system = problem.layout.write(problem.system, unknowns)
        return quantity(system.field.unknowns, unknowns.per_run[run]).reshape(())

    origin, slopes = jax.value_and_grad(value_at)(fit.point.unknowns)
    slopes, is_lost = jnp.append(*slopes), jnp.isinf(errors)
    parts = jnp.where(is_lost, 0, slopes * errors) ** 2
    # A quantity at its extreme has no slope, and one that is lost no error.
    parts = jnp.where(parts.sum() > 0, parts, errors != 0)
    goal = jnp.sqrt(jnp.where(parts > 0, thresholds * parts, 0).sum() / parts.sum())
    size = jnp.maximum(abs(origin), jnp.where(jnp.isfinite(error), error, origin == 0))
    first, lowest = first_step(error, size), fit.merit(problem)

    def end_at(side: Float[Array, ""]) -> tuple[Array, Array]:
        def attempt(before: Station, here: Station, distance: Float[Array, ""]) -> Outcome:
            unknowns, step = here.point.unknowns, distance - here.distance
            weight = 1 / (_TIGHTNESS * (here.distance + first))
            weights = jax.tree.map(lambda x: side * weight * x, jax.grad(value_at)(unknowns))
            tether = Tether(weights, unknowns, weight * step)
            free = problem.scaled_by(here.point.states)
            held = dataclasses.replace(free, layout=dataclasses.replace(free.layout, tether=tether))
            found = refitted(held, formulation, here.point)
            reached = side * (value_at(found.point.unknowns) - origin)
            is_solved = found.is_solution & (ratio(reached - here.distance, step) > _LEAST_PROGRESS)
            rise = jnp.where(is_solved, found.merit(free) - lowest, jnp.inf)
            return Outcome(found.point, reached, rise, found.converged)

        course = Course(goal, first, jnp.inf, FAR * size, jnp.inf, (error > 0) & errors.any())
        walk = walked(fit.point, course, attempt)
        return origin + side * walk.distance_to(goal), walk.trail[:, 1]

    ends, rises = map_batch(end_at, jnp.array([-1, 1], origin.dtype))
    return jnp.where(error == 0, origin, ends), rises
