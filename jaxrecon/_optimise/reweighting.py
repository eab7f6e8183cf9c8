"""Repeating a fit with the weights and the levels that it gives, until they stay.

Relative weights from the measured values would favour those that happen to be low: at 20 % noise
that pulls a level down by 8 %. Weights from the fit's own solution are quasi-likelihood
(Wedderburn 1974), which has no such bias.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._numerics.objective import Outcome
from .._problem.noise import Noise
from .._problem.problem import Point, Problem
from .fit import Fit, with_weights
from .history import History

# A fit is repeated at most so often.
_ROUNDS = 30
# The weights have settled when none changes by more than this share.
_SETTLED = 1e-3


class _Round(NamedTuple):
    fit: Fit
    noise: Noise  # for the next round
    start: Point
    is_unsettled: Bool[Array, ""]
    number: Int[Array, ""]


def reweighted(
    minimise: Callable[[Problem, Point, History], Fit],
    problem: Problem,
    start: Point,
    blank: Fit,
    is_wanted: Array | bool = True,
    holds_levels: bool = False,
) -> Fit:
    """Return `minimise(problem, start, blank.history)` with settled weights, if that `is_wanted`.

    If the method `holds_levels`, they too are updated between the rounds.
    """
    if not problem.is_reweighted and not holds_levels:
        return minimise(problem, start, blank.history)

    def repeat(last: _Round) -> _Round:
        current = dataclasses.replace(problem, noise=last.noise, scale=last.fit.scale)
        current = with_weights(current, last.fit.weights)
        fit = minimise(current, last.start, last.fit.history)
        noise = current.following(fit.point).noise
        levels = current.updated_levels(fit.point.levels, fit.costs)
        change = jnp.abs(jnp.log(noise.shape / last.noise.shape)).max()
        if holds_levels:
            # Its later rounds take too few steps to measure a rate of convergence.
            fit = fit._replace(kappa=jnp.where(last.number == 0, fit.kappa, last.fit.kappa))
            drift = noise.drift(current.measurements, fit.point.levels, levels)
            change = jnp.maximum(change, 2 * drift)  # one may rise as another falls
        is_unsettled = is_wanted & fit.converged & (change > _SETTLED)
        return _Round(fit, noise, fit.point._replace(levels=levels), is_unsettled, last.number + 1)

    blank = blank._replace(scale=problem.scale)
    first = _Round(blank, problem.noise, start, jnp.array(True), jnp.int32(0))
    last = lax.while_loop(lambda now: now.is_unsettled & (now.number < _ROUNDS), repeat, first)
    outcome = jnp.where(last.is_unsettled, jnp.int32(Outcome.OUT_OF_STEPS), last.fit.outcome)
    return last.fit._replace(outcome=outcome)
