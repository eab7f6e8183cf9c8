"""Running a method: until the noise has settled, and so that the result can be differentiated."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._compile.tracing import any_in_batch, compiled, in_lockstep, is_mapping
from .._problem.noise import Noise
from .._problem.problem import Point, Problem
from .derivative import differentiable
from .first_order import FirstOrder
from .fit import Fit, History, Outcome, weights_of
from .levenberg_marquardt import LevenbergMarquardt, can_sprint, sprint
from .method import Method
from .restarts import best_of
from .second_look import audited, with_second_look

# Empirical.
_ROUNDS = 30
_SETTLED = 1e-3  # the relative change in any weight
_STARTS_IN_HISTORY = 4  # a method may start afresh, from another point or with new weights


def as_method(given: Any) -> Method:
    """The `method` argument of `refine`."""
    offers = lambda *names: all(hasattr(given, x) for x in names) and not isinstance(given, type)
    if given is None:
        return LevenbergMarquardt()
    if offers("minimise", "traits"):
        return given
    if offers("init", "update"):
        return FirstOrder(given)
    raise TypeError(
        "method must be LevenbergMarquardt(), GaussNewton() or an optax optimiser such as "
        f"optax.adam(1e-2), not {given!r}."
    )


@compiled
def optimise(
    problem: Problem,
    max_steps: Int[Array, ""],
    *,
    method: Method,
    history_steps: int,
    restarts: int,
) -> Fit:
    """The optimum from the problem's own start, with a history of about so many steps."""
    room = _STARTS_IN_HISTORY * history_steps, len(method.traits.history_columns)

    def search(problem: Problem, max_steps: Array) -> Fit:
        history = History.empty(*room)

        def from_start(start: Point) -> Fit:
            arguments = problem, start, max_steps, history
            if problem.diffusing or problem.study is not None:
                return minimise(*arguments)
            if type(method) is not LevenbergMarquardt:
                return audited(problem, minimise(*arguments))
            # Restarts are other starts already, so only the user's own leads to further ones.
            is_own = jnp.all(start.unknowns.shared == problem.start().unknowns.shared)
            return with_second_look(minimise, *arguments, is_own if restarts else True)

        return best_of(from_start, problem, restarts) if restarts else from_start(problem.start())

    def minimise(problem: Problem, start: Point, max_steps: Array, history: History) -> Fit:
        if any(problem.noise.relative) or method.traits.holds_levels:
            return _reweighted(method, problem, start, max_steps, history)
        return method.minimise(problem, start, max_steps, history)

    if (
        is_mapping.value
        and not restarts
        and type(method) is LevenbergMarquardt
        and can_sprint(problem)
    ):
        fast = lambda problem, steps: sprint(problem, method.tolerance, steps, History.empty(*room))
        return differentiable(functools.partial(_fast_first, fast, search), problem, max_steps)
    return differentiable(search, problem, max_steps)


def _fast_first(fast: Callable, full: Callable, problem: Problem, max_steps: Array) -> Fit:
    """The fit by the fast route, or where that fails by the full one."""
    problem = dataclasses.replace(problem, unrolls=True)
    fit = fast(problem, max_steps)
    fit = in_lockstep(lambda: audited(problem, fit, fit.converged))
    fit = fit._replace(is_careful=jnp.array(False))
    failed = ~fit.converged | (fit.penalty > 0)
    again = lambda: full(problem, jnp.where(failed, max_steps, 0))
    # The outer test spares a block of datasets, and the inner one a dataset within it.
    each = lambda: lax.cond(failed, again, lambda: fit)
    return lax.cond(any_in_batch(failed), each, lambda: fit)


class _Round(NamedTuple):
    fit: Fit
    noise: Noise  # for the next round
    start: Point
    unsettled: Bool[Array, ""]
    number: Int[Array, ""]


def _reweighted(
    method: Method, problem: Problem, start: Point, max_steps: Array, history: History
) -> Fit:
    """Repeat the fit with the weights and levels that it gives, until they stay.

    Relative weights from the measured values would favour those that happen to be low: at 20 %
    noise that pulls a level down by 8 %. Weights from the fit's own solution are quasi-likelihood
    (Wedderburn 1974), which has no such bias.
    """

    def repeat(last: _Round) -> _Round:
        current = dataclasses.replace(last.fit.settle(problem), noise=last.noise)
        fit = method.minimise(current, last.start, max_steps, last.fit.history)
        noise = current.following(fit.point).noise
        levels = current.updated_levels(fit.point.levels, fit.costs)
        change = jnp.abs(jnp.log(noise.shape / last.noise.shape)).max()
        if method.traits.holds_levels:
            # Its later rounds take too few steps to measure a rate of convergence.
            fit = fit._replace(kappa=jnp.where(last.number == 0, fit.kappa, last.fit.kappa))
            drift = noise.drift(current.measurements, fit.point.levels, levels)
            change = jnp.maximum(change, 2 * drift)  # one may rise as another falls
        return _Round(
            fit=fit,
            noise=noise,
            start=fit.point._replace(levels=levels),
            unsettled=fit.converged & (change > _SETTLED),
            number=last.number + 1,
        )

    weights = weights_of(problem) if method.traits.trains_correction else ()
    blank = Fit.blank(problem, history, weights)
    first = _Round(blank, problem.noise, start, jnp.array(True), jnp.int32(0))
    last = lax.while_loop(lambda now: now.unsettled & (now.number < _ROUNDS), repeat, first)
    outcome = jnp.where(last.unsettled, jnp.int32(Outcome.OUT_OF_STEPS), last.fit.outcome)
    return last.fit._replace(outcome=outcome)
