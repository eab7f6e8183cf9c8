"""Noise in proportion to the fitted values.

Weights from the measured values would favour those that happen to be low: at 20 % noise that
pulls a level down by 8 %. So the fit is repeated with weights from its own solution, which is
quasi-likelihood (Wedderburn 1974) and has no such bias.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from .fit import History, Outcome
from .problem import Problem

_ROUNDS = 30
_SETTLED = 1e-3  # the relative change in any weight


def reweighted(optimise: Callable, problem: Problem, history: History) -> tuple:
    """Repeat `optimise(problem, history)`, which returns `(best, history, correction)`."""

    def repeat(state: tuple) -> tuple:
        current, (_, history, _), _, rounds = state
        found = best, _, correction = optimise(current, history)
        field = dataclasses.replace(current.field_at(best.fit.point.x), correction=correction)
        starts = current.starts._replace(values=best.fit.point.starts)
        following = dataclasses.replace(current, field=field, starts=starts)
        following = following.following(best.fit.at.states(best.fit.point))
        change = jnp.abs(jnp.log(following.noise.shape / current.noise.shape)).max()
        unsettled = (best.fit.outcome == Outcome.CONVERGED) & (change > _SETTLED)
        return following, found, unsettled, rounds + 1

    blank = jax.eval_shape(optimise, problem, history)
    best, _, correction = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank)
    start = problem, (best, history, correction), jnp.array(True), 0
    going = lambda state: state[2] & (state[3] < _ROUNDS)
    _, (best, history, correction), unsettled, _ = lax.while_loop(going, repeat, start)
    outcome = jnp.where(unsettled, Outcome.OUT_OF_STEPS.value, best.fit.outcome)
    return best._replace(fit=best.fit._replace(outcome=outcome)), history, correction
