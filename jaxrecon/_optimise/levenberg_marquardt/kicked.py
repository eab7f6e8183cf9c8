"""The attempts on a problem with kicks. Each opens the gaps, and leaves the rest to `Scoring`.

Large kicks let any model follow the data, so no fit shows by itself that it is the best, and every
attempt is made.
"""

import dataclasses
import enum

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._base.arrays import choose
from ..._problem import easing
from ..._problem.marginal import diffusion_for
from ..._problem.problem import Point, Problem
from ..._problem.shooting import Gaps
from ..fit import UNSOLVED, Fit, History
from ..rollouts import opening
from . import indirect
from .descent import BRIEF, COARSE, Descent
from .gap_schedule import regression_horizon
from .scoring import Scoring
from .stopping import AGREEMENT

# Empirical. The width of the gaps from which scoring takes over, and the tolerance up to there.
_WIDTH, _TOLERANCE = 0.3, 0.3


class _Attempt(enum.IntEnum):
    OPEN = 0
    REGRESSION = enum.auto()
    UNKICKED = enum.auto()  # from the fit without kicks, if the data cannot supply the states


def minimise(
    problem: Problem, start: Point, tolerance: float, max_steps: Int[Array, ""], history: History
) -> Fit:
    plain, start, dtype = problem.unkicked(), start._replace(diffusion=None), problem.scale.dtype
    unkicked, count = None, _Attempt.UNKICKED + (not problem.is_direct)
    if not problem.is_direct:
        unkicked = indirect.minimise(plain, start, _TOLERANCE, max_steps, history)
        history = unkicked.history
    plain, opened, _ = opening(plain, start, True, BRIEF)
    plain, opened = easing.at_rest(plain, opened)
    plain = dataclasses.replace(plain, noise=plain.noise.standing_in(jnp.array(True)))

    def attempt(kind: Int[Array, ""], best: Fit) -> Fit:
        point, scale = opened, plain.scale
        if unkicked is not None:
            is_due = (kind == _Attempt.UNKICKED) & (unkicked.objective < UNSOLVED)
            point, scale = choose(is_due, (unkicked.point, unkicked.scale), (point, scale))
        horizon = jnp.where(kind == _Attempt.REGRESSION, regression_horizon(dtype), 1)
        width = jnp.where(kind == _Attempt.UNKICKED, _WIDTH, 1)
        descent = Descent(
            _TOLERANCE, Gaps(width.astype(dtype), horizon.astype(dtype)), _WIDTH, COARSE
        )
        near = descent.minimise(
            dataclasses.replace(plain, scale=scale), point, max_steps, best.history
        )
        own = dataclasses.replace(problem, scale=scale)
        point = near.point._replace(diffusion=diffusion_for(own, near.point.levels, _WIDTH))
        steps = jnp.where(jnp.isfinite(near.objective), max_steps, 0)
        fit = Scoring(tolerance).minimise(own, point, steps, near.history)
        lead = best.merit(problem) - fit.merit(problem)
        is_better = lead > jnp.where(fit.converged & ~best.converged, -AGREEMENT, AGREEMENT)
        return choose(is_better, fit, best)._replace(history=fit.history)

    return lax.fori_loop(0, int(count), attempt, Fit.blank(problem, history))
