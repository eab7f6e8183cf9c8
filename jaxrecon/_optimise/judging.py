"""From the fit of an attempt to the few numbers by which it is compared with the others."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._compile.tracing import any_in_batch
from .._formulations.choice import formulations_of
from .._numerics.linalg import matmul
from .._numerics.objective import Outcome
from .._problem.audit import haste, strays
from .._problem.layout import Unknowns
from .._problem.problem import Problem
from .._problem.verdict import Verdict
from .fit import Audit, Fit
from .stages import Stage
from .standing import Result

# A start was an optimum already if each unknown moved by about so many standard errors, or fewer.
_NEAR_START = 2
# This is what one unit of `haste` adds to minus twice the log likelihood when fits are compared.
_HASTE_PENALTY = 3


def judged(
    problem: Problem,
    stage: Stage,
    start: Unknowns,
    fit: Fit,
    steps: Int[Array, ""],
    may_stiffen: bool,
) -> tuple[Fit, Result]:
    """Return the fit with its audit, and what it came to.

    Args:
        problem: As the attempt integrated it.
        stage: That of the attempt.
        start: The user's own.
        fit: Where the attempt ended.
        steps: How many it took.
        may_stiffen: Whether a later attempt could change to implicit steps.
    """
    settled = fit.settle(problem)
    verdict, states = Verdict.at(settled, fit.point), fit.point.states
    has_blown_up = problem.scaled_by(jnp.zeros_like(states)).blown_up(states).any()  # by its doses
    is_far = jnp.where(jnp.isfinite(fit.objective), ~verdict.follows(), has_blown_up)
    is_far &= stage.must_follow
    fit = fit._replace(
        objective=jnp.where(is_far, jnp.inf, fit.objective),
        outcome=jnp.where(is_far, jnp.int32(Outcome.NO_START), fit.outcome),
    )
    # States that are not meant to be a solution may follow the data whatever the model is.
    solves_model = formulations_of(problem).exact.solves_model
    audit = _audit(settled, fit) if solves_model else Audit.passed(fit.objective)
    fit, is_solution = fit._replace(audit=audit), fit.is_solution

    is_stiff = jnp.array(False)
    if may_stiffen:
        is_held_back = ~fit.converged & ~stage.is_rough & ~has_blown_up
        is_held_back &= is_solution | stage.must_follow
        is_stiff = _if_any(is_held_back, lambda: settled.looks_stiff(fit.point))
    is_clean = is_solution & verdict.leaves_only_noise()
    return fit, Result(
        merit=fit.merit(problem),
        steps=jnp.maximum(steps, fit.load),
        is_solution=is_solution,
        converged=fit.converged,
        is_far=is_far,
        is_stiff=is_stiff,
        strays=audit.strays,
        is_hasty=audit.penalty > 0,
        was_start=_was_start(problem, start, fit) & solves_model,
        is_poor=~is_solution | _if_any(is_solution & ~is_clean, lambda: verdict.poor().any()),
        explains=is_solution & verdict.explains(),
        leaves_only_noise=is_clean & solves_model,
    )


def _audit(problem: Problem, fit: Fit) -> Audit:
    penalty = _HASTE_PENALTY * jnp.where(fit.is_solution, haste(problem, fit.point), 0)
    return Audit(strays(problem, fit.point, fit.is_solution & fit.has_ended), penalty)


def _was_start(problem: Problem, start: Unknowns, fit: Fit) -> Bool[Array, ""]:
    way, count = fit.point.unknowns.shared - start.shared, problem.layout.constraints.free.sum()
    return matmul(matmul(fit.normal.shared, way), way) <= _NEAR_START**2 * count


def _if_any(is_due: Bool[Array, ""], test: Callable[[], Array]) -> Bool[Array, ""]:
    """Return `is_due & test()`, without the cost of the test where no dataset needs it."""
    return is_due & lax.cond(any_in_batch(is_due), test, lambda: is_due)
