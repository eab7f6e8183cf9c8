"""Scales, offsets and noise parameters, fitted to states that stay as they are.

That needs no integration, so it is done for every trial. A trial is then judged by the shape of its
solution alone, as in variable projection.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import choose
from ..._integrate.sweep import Sweep
from ..._problem import swept
from ..._problem.layout import Unknowns
from ..._problem.problem import Problem
from ..._problem.shooting import Effort, Linearisation
from ..step import solve_step

# Empirical: the gain that is not worth a step, and the longest step, in strides.
_NEGLIGIBLE, _LONGEST = 1e-2, 4
_CUT, _SHORTEST = 4, 1e-2


class _State(NamedTuple):
    unknowns: Unknowns
    linear: Linearisation
    cost: Float[Array, ""]
    step: Float[Array, " x"]
    going: Bool[Array, ""]
    count: Int[Array, ""]


def fitted_outputs(
    problem: Problem, unknowns: Unknowns, path: Sweep, effort: Effort, max_steps: Array | int
) -> tuple[Unknowns, Linearisation]:
    """By Gauss-Newton steps that are cut until they help."""
    is_output, strides = ~swept.dynamic(problem.system), problem.layout.strides()
    if not is_output.any():
        return unknowns, swept.linearise(problem, unknowns, path, effort)
    inner = dataclasses.replace(problem, layout=problem.layout.freeing(jnp.asarray(is_output)))

    def advance(now: _State) -> _State:
        trial = inner.layout.clip(now.unknowns._replace(shared=now.unknowns.shared + now.step))
        linear = swept.linearise(problem, trial, path, effort)
        cost = linear.costs.deviance.sum() + problem.layout.penalty(trial)
        newton = solve_step(inner, trial, linear)
        length = abs(newton.change.shared / strides).max()
        step = newton.change.shared / jnp.maximum(length / _LONGEST, 1)
        moved = _State(
            trial, linear, cost, step, ~linear.failed & (newton.gain > _NEGLIGIBLE), now.count
        )
        cut = now._replace(step=now.step / _CUT, going=abs(now.step / strides).max() > _SHORTEST)
        accepted = (now.count == 0) | (cost < now.cost) & ~linear.failed
        return choose(accepted, moved, cut)._replace(count=now.count + 1)

    blank = Linearisation.blank(problem)
    first = _State(unknowns, blank, blank.defect, 0 * strides, jnp.array(True), jnp.int32(0))
    last = lax.while_loop(lambda now: now.going & (now.count <= max_steps), advance, first)
    return last.unknowns, last.linear
