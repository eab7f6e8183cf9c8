"""What makes a fit differentiable: its optimality conditions, and an integrator to suit them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._base.arrays import ratio, root
from .._data.experiments import Intervals
from .._integrate.flow import Control, Flow, advance
from .._system.field import Field
from .fit import Fit
from .problem import Problem
from .shooting import Linearisation, Normal, Point, Stage, first_effort, linearise, solve_step


class Solution(NamedTuple):
    point: Point
    log_levels: Float[Array, " n"]


class Summary(NamedTuple):
    """What the statistics need."""

    normal: Normal
    costs: Float[Array, " n"]
    states: Float[Array, "m r n"]

    @classmethod
    def of(cls, point: Point, at: Linearisation) -> "Summary":
        return cls(at.normal, at.costs, at.states(point))


def solution_of(fit: Fit) -> tuple[Solution, Summary]:
    return Solution(fit.point, jnp.log(fit.stage.levels)), Summary.of(fit.point, fit.at)


def conditions(solution: Solution, problem: Problem) -> tuple[tuple[Solution, Summary], Solution]:
    """The Gauss-Newton step in everything that was fitted, and a typical size for it."""
    point, levels = solution.point, jnp.exp(solution.log_levels)
    stage = Stage.closed(levels)
    at = linearise(problem, point, stage, first_effort(problem), integrator=_transposable_advance)
    step = solve_step(problem, point, at.normal, 0.0, 0.0)
    # What is held follows its given value.
    dx = jnp.where(problem.constraints.free, step.x, problem.x - point.x)
    ds = jnp.where(
        problem.starts.free, at.units * step.starts, problem.starts.values - point.starts
    )
    size = len(levels)
    change = at.response[..., 0] + jnp.sum(at.response[..., size + 1 :] * dx, -1)
    change += jnp.sum(at.response[..., 1 : size + 1] * (ds / at.units)[:, None], -1)
    drift = jnp.log(problem.new_levels(levels, at.costs, False)) - solution.log_levels
    # Levels of known ratio follow `sigma` in that ratio, and the residuals in size.
    offset = jnp.log(problem.noise.levels) - solution.log_levels
    drift += jnp.where(
        problem.noise.pooled, offset - jnp.average(offset, weights=problem.line.counts), 0
    )
    sizes = Point(
        ratio(1, root(jnp.diagonal(at.normal.xx)), 1.0),
        jnp.broadcast_to(at.units, ds.shape),
        jnp.broadcast_to(at.units, change.shape),
    )
    move = Solution(Point(dx, ds, at.units * change), drift)
    return (move, Summary.of(point, at)), Solution(sizes, jnp.ones_like(levels))


def _transposable_advance(
    field: Field, starts: Array, intervals: Intervals, control: Control, solver: Any, columns: Any
) -> Flow:
    """`advance`, with a derivative that reverse mode can transpose.

    Its loops allow forward mode only. But intervals are independent and have few inputs, so
    forward mode gives each one's whole Jacobian at little cost.
    """
    everything = isinstance(columns, slice)

    def plain(
        field: Field, pointwise: tuple[Array, Intervals], control: Control, picked: Any
    ) -> Flow:
        return advance(field, *pointwise, control, solver, slice(None) if everything else picked)

    run = eqx.filter_custom_jvp(plain)

    @run.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[Flow, Flow]:
        (*given, control, picked), changes = primals, list(tangents[:2])
        # One direction for each shared input, and one for that input of all intervals at once.
        shape = [changes[0], jax.tree.map(lambda x: x[..., :1], changes[1])]
        origin, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shape))

        def shifted(shift: Array) -> tuple[tuple, Flow]:
            field, pointwise = eqx.apply_updates(given, unravel(shift))
            flow = plain(field, pointwise, control, picked)
            return (flow.ends, flow.jacobian), flow

        jacobians, flow = jax.jacfwd(shifted, has_aux=True)(origin)
        count = flow.failed.size
        shared = [jnp.broadcast_to(x.ravel(), (count, x.size)) for x in jax.tree.leaves(changes[0])]
        own = [x.reshape(-1, count).T for x in jax.tree.leaves(changes[1])]
        amounts = jnp.concatenate(shared + own, 1)
        ends, jacobian = (jnp.sum(part * amounts, -1) for part in jacobians)
        still: Any = lambda x: np.zeros(x.shape, jax.dtypes.float0)
        return flow, Flow(
            ends, jacobian, still(flow.failed), still(flow.steps), jnp.zeros_like(flow.first_step)
        )

    return run(field, (starts, intervals), control, None if everything else columns)
