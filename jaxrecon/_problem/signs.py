"""What the data and the model say of the sign of each initial value.

Zero is often a state that a model never leaves, with growth on one side of it and an explosion on
the other. A start that noise has moved a little off zero then ruins every forecast.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._compile.tracing import compiled_lightly
from .._data.experiments import Experiments
from .._system.expression import symbols
from .._system.system import System
from .layout import Box
from .problem import Problem

# Values cover a run if they begin and end within this share of its span from its two ends.
_MARGIN = 0.25
# At so many points of each face of the positive orthant, the model's slope is looked at.
_PROBES = 32
# The other states range over so many decades there, from ten times their scale downwards.
_DECADES = 4


def absent(system: System, experiments: Experiments, moving: int) -> Bool[Array, "r n"]:
    """The components that are measured as exactly zero throughout each run.

    They start at zero. Whether they stay there is then for the model to say.
    """
    data, knots = experiments.measurements, experiments.schedule.knots[..., None]
    first = jnp.where(data.measured, knots, jnp.inf).min(0)
    last = jnp.where(data.measured, knots, -jnp.inf).max(0)
    begin, end = first.min(1, keepdims=True), last.max(1, keepdims=True)
    margin = jnp.where(end > begin, _MARGIN * (end - begin), -1)
    is_other = data.ys != 0 if data.censored is None else (data.ys != 0) | (data.censored != 0)
    is_present = jnp.any(data.measured & is_other, 0)
    is_zero = ~is_present & (first <= begin + margin) & (last >= end - margin)
    shows = _shown_by(system, experiments, moving)[None]
    return jnp.any(shows & is_zero[:, None], -1) & ~jnp.any(shows & is_present[:, None], -1)


@compiled_lightly
def never_negative(problem: Problem) -> Bool[Array, " n"]:
    """The measured components that neither the data nor the model take below zero."""
    problem = lax.stop_gradient(problem)
    data, intervals, size = problem.measurements, problem.schedule.intervals, len(problem.scale)
    system = problem.system.started(intervals.start[0], intervals.inputs[:, 0])
    shows = _shown_by(system, problem.experiments, problem.moving)
    in_columns = lambda flags: jnp.any(shows & flags[None], 1)
    possible = ~in_columns(jnp.any(data.ys < 0, (0, 1))) & jnp.all(system.initial_state >= 0, 0)
    possible &= ~np.array(problem.diffusing or [False] * size)
    if (amounts := intervals.amounts()) is not None:
        possible &= jnp.all(amounts >= 0, (1, 2))

    def narrowed(last: _Orthant) -> _Orthant:
        slopes = _slopes_at_zero(problem, last.members)
        members = last.members & ~jnp.any(slopes < 0, 1)
        return _Orthant(members, jnp.all(slopes == 0, 1), jnp.any(members != last.members))

    first = _Orthant(possible, possible, jnp.array(True))
    orthant = lax.while_loop(lambda last: last.changed, narrowed, first)
    # What the model can lift through zero may have been negative before its first sample.
    since = problem.experiments.first_values()[1]
    is_prompt = in_columns(jnp.all(since <= problem.schedule.knots[0, :, None], 0))
    return orthant.members & in_columns(data.counts > 0) & (is_prompt | orthant.is_trapped)


def wrongly_negative(problem: Problem, starts: Float[Array, "r n"]) -> Bool[np.ndarray, "r n"]:
    """Which of these fitted, concrete initial values are negative and cannot be."""
    found = np.asarray(problem.layout.per_run.free) & (np.asarray(starts) < 0)
    found &= np.all(np.asarray(problem.system.initial_state) >= 0, 0)[None]
    if problem.layout.per_run.lower is not None:  # a user's own bound stands
        found &= np.isinf(problem.layout.per_run.lower)
    return found & np.asarray(never_negative(problem))[None] if found.any() else found


@compiled_lightly
def floored(problem: Problem) -> Problem:
    """The problem with a lower bound of zero on what is `never_negative`, and has none yet."""
    components = never_negative(problem)
    box, infinite = problem.layout.per_run, jnp.full_like(problem.scale, jnp.inf)[None]
    lower = -infinite if box.lower is None else box.lower
    upper = infinite if box.upper is None else box.upper
    lower = jnp.where(components[None] & jnp.isinf(lower) & (upper > 0), 0, lower)
    return _with_box(problem, Box(box.free, lower, upper))


def held_at_zero(problem: Problem, which: Bool[np.ndarray, "r n"]) -> Problem:
    """The concrete problem in which these initial values are zero, and are not fitted."""
    box, values = problem.layout.per_run, np.where(which, 0, problem.system.initial_state)
    system = dataclasses.replace(problem.system, initial_state=values)
    problem = dataclasses.replace(problem, system=system)
    return _with_box(problem, box._replace(free=np.asarray(box.free) & ~which))


class _Orthant(NamedTuple):
    """The states that cannot turn negative as long as none of them is."""

    members: Bool[Array, " n"]
    is_trapped: Bool[Array, " n"]  # whether each cannot leave zero at all
    changed: Bool[Array, ""]


def _with_box(problem: Problem, box: Box) -> Problem:
    return dataclasses.replace(problem, layout=dataclasses.replace(problem.layout, per_run=box))


def _slopes_at_zero(problem: Problem, positive: Bool[Array, " n"]) -> Float[Array, "n probes"]:
    """The slope of each state where it is zero, and the others are `positive` or of any sign."""
    system, intervals = problem.system.generic(), problem.schedule.intervals.flattened()
    size, dtype, random = len(positive), problem.scale.dtype, np.random.default_rng(0)
    knots = np.linspace(0, len(intervals.start) - 1, _PROBES).astype(int)
    sizes = 10 ** random.uniform(1 - _DECADES, 1, (size, _PROBES)).astype(dtype)
    signs = random.choice([-1, 1], (size, _PROBES)).astype(dtype)
    states = problem.scale[:, None] * sizes * jnp.where(positive[:, None], 1, signs)
    own = system.initial_state[knots % len(system.initial_state)].T
    states = jnp.where(problem.constant[:, None], own, states)
    faces = jnp.where(np.eye(size, dtype=bool)[..., None], 0, states[:, None])
    on_faces = lambda x: jnp.repeat(x[..., None, knots], size, -2)
    slopes = system.field(on_faces(intervals.start), faces, on_faces(intervals.inputs))
    # A lead-in that runs backwards says nothing of the direction of the flow.
    if system.field.pace is not None:
        where = on_faces(intervals.start), faces, on_faces(intervals.inputs)
        slopes *= system.field.values([system.field.pace], *where)
    return jnp.diagonal(slopes).T


def _shown_by(system: System, experiments: Experiments, moving: int) -> Bool[Array, "n c"]:
    """Whether each column depends on that one component alone, and always has its sign."""
    size = system.initial_state.shape[1]
    if system.observed is None:
        return jnp.eye(size, dtype=bool)
    components = {f"y{k}" for k in range(size) if k < moving or system.field.known[k] is not None}
    used = [symbols(formula) & components for formula in system.observed]
    is_alone = np.array([[k < moving and x == {f"y{k}"} for x in used] for k in range(size)])
    system, intervals = lax.stop_gradient((system.generic(), experiments.schedule.intervals))
    signs = jnp.array([-1, 0, 1], system.initial_state.dtype)[:, None, None]
    own, is_moving = system.initial_state[None], (np.arange(size) < moving)[None, None]
    states = jnp.where(is_moving, signs * abs(own), own)
    thrice = lambda x: jnp.repeat(x[..., -1:, :], len(signs), -2)
    values = system.observe(thrice(intervals.start), states, thrice(intervals.inputs))
    return jnp.all(jnp.sign(values) == signs, (0, 1))[None] & is_alone
