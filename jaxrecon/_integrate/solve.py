"""Whole runs by `diffrax.diffeqsolve`. This is the one place that calls it."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import ratio
from .._base.status import Check, Code
from .._compile.devices import on_cpu
from .._compile.tracing import seldom
from .._data.schedule import Intervals, Schedule
from .._system.system import System
from .care import least_steps, may_pulse
from .dosing import infused
from .piecewise import Controller, Piecewise
from .scaled_run import ScaledRun
from .solvers import attainable, is_split, suited, with_patient_newton
from .tolerance import Care

# A solve may take this many steps (empirical). A blow-up ends within a few hundred, so only a stiff
# model can reach a limit.
_MAX_STEPS = 1_000_000
# A solve inside an optimiser may take this many steps (empirical).
_QUICK_STEPS = 4096
# Each knot adds this many steps to either limit (empirical).
_STEPS_PER_KNOT = 16
# This is the tolerance of a solve in float64.
_TOLERANCE = 1e-10
# This is the tolerance of a solve in float64 inside an optimiser.
_QUICK_TOLERANCE = 1e-8
# This is the tolerance of any solve in float32.
_FLOAT32_TOLERANCE = 1e-6
# The first step is this share of the whole span.
_FIRST_STEP = 1e-3
# Below this share of its initial size, a component's error counts absolutely.
_NEGLIGIBLE = 1e-3
# Reverse mode keeps this many checkpoints of a solve.
_CHECKPOINTS = 256
# A trace keeps this share of the tolerance's digits, however small it is.
_TRACE_DIGITS = 0.7


class Path(NamedTuple):
    """Solutions at given times, and how the solver ended in each run."""

    ys: Float[Array, "m *r n"]  # NaN where the solver did not get
    failed: Bool[Array, "*r"]
    exhausted: Bool[Array, "*r"]  # it failed for want of steps
    reached: Float[Array, "*r"]  # the last time
    steps: Int[Array, "*r"]

    def checks(self) -> list[Check]:
        time = self.reached[jnp.argmax(self.failed)]
        return [
            Check(Code.TOO_MANY_STEPS, self.exhausted, time=time),
            Check(Code.BLOW_UP, self.failed, time=time),
        ]


def integrate(
    system: System,
    schedule: Schedule,
    ts: Float[Array, "times r"],
    solver: diffrax.AbstractSolver,
    adjoint: diffrax.AbstractAdjoint | None = None,
    quick: bool = False,
) -> Path:
    """Each run's solution from its initial state at `ts[0]`. Times rise or fall monotonically.

    They are relative to the schedule's origin. `quick` is for the inside of an optimiser: less
    accurate, and sooner to give up. The schedule must have its restarts `as_doses`.
    """
    assert schedule.intervals.cycle is None
    tolerance = _QUICK_TOLERANCE if quick else _TOLERANCE
    tolerance = attainable(solver, tolerance if ts.dtype == jnp.float64 else _FLOAT32_TOLERANCE)
    knots = max(len(ts), len(schedule.knots))
    steps = (_QUICK_STEPS if quick else _MAX_STEPS) + _STEPS_PER_KNOT * knots

    def one(y0: Array, ts: Array, schedule: Schedule) -> Path:
        run = _scaled(system, y0, ts, schedule)
        xs = (ts - ts[0]) / run.span
        run = run if quick else _careful(run, xs, tolerance)
        solved = lambda: solve(run, y0, xs, tolerance, solver, adjoint, steps)
        # On an H100, a tenth of such solves in a batch had wrong gradients, so the host does them.
        # Probably reverse mode repeats a step with other rounding, and then rejects it.
        return seldom(solved) if ts.dtype == jnp.float32 and not on_cpu() else solved()

    runs = system.initial_state.T, ts, schedule
    axes: Any = Path(1, 0, 0, 0, 0)  # pyright: ignore[reportArgumentType]
    if ts.shape[1] > 1:
        return jax.vmap(one, -1, axes)(*runs)
    path = one(*jax.tree.map(lambda x: x[..., 0], runs))  # a loop is faster without `vmap`
    return Path(*map(jnp.expand_dims, path, axes))


def _scaled(system: System, y0: Array, ts: Array, schedule: Schedule) -> ScaledRun:
    """Scale one run, whose axis the arguments lack."""
    size = jnp.abs(y0)
    if (amounts := schedule.intervals.amounts()) is not None:
        size = jnp.maximum(size, jnp.abs(jnp.nan_to_num(amounts)).max(1))
    size = lax.stop_gradient(size)
    # A component that starts at zero is taken to become a trace of the others.
    size = jnp.where(size > 0, size, 1e-6 * jnp.where(size.max() > 0, size.max(), 1e-3))
    span = lax.stop_gradient(ts[-1] - ts[0])
    span = jnp.where(span == 0, 1, span)
    system, intervals = infused(system, schedule.intervals._replace(start=schedule.knots))
    if not len(intervals.inputs) and not intervals.has_jumps:  # nothing to stop for
        intervals = jax.tree.map(lambda x: x[..., :1], intervals)
    else:
        intervals = jax.tree.map(
            lambda a, b: jnp.where(span > 0, a, b), intervals, _reversed(intervals)
        )
    starts = (intervals.start - ts[0]) / span
    so_far = lambda x: jnp.where(starts[None] < 0, 0, x).cumsum(1)
    jumps = jax.tree.map(so_far, (intervals.doses, intervals.resets))
    intervals = Intervals(
        starts, intervals.length / span, intervals.inputs, intervals.input_slopes * span, *jumps
    )
    return ScaledRun(system, schedule.origin + ts[0], span, _NEGLIGIBLE * size, intervals)


def _careful(run: ScaledRun, xs: Float[Array, " m"], tolerance: Array | float) -> ScaledRun:
    """Return the run with the limits that keep the digits of traces, and miss no pulse."""
    field = run.system.field
    relative = jnp.full_like(run.scale, tolerance**_TRACE_DIGITS)
    longest = jnp.asarray(1 / count, xs.dtype) if (count := least_steps(field)) else None
    samples = lax.stop_gradient(xs) if may_pulse(field) else None
    return run._replace(care=Care(jnp.array(True), relative, longest), samples=samples)


def _reversed(intervals: Intervals) -> Intervals:
    """The same intervals from the last to the first, each entered at its end."""
    start, length, inputs, slopes, *_ = intervals
    ends = intervals._replace(
        start=jnp.append(start[1:], start[-1]),
        length=-length,
        inputs=inputs + slopes * length[None],
    )
    return jax.tree.map(lambda x: x[..., ::-1], ends)


def solve(
    run: ScaledRun,
    y0: Float[Array, " n"],
    xs: Float[Array, " m"],
    tolerance: Float[Array, ""] | float,
    solver: diffrax.AbstractSolver,
    adjoint: diffrax.AbstractAdjoint | None,
    max_steps: int,
    first_step: float = _FIRST_STEP,
) -> Path:
    """Solve one run at the solver's times `xs`. Errors count relative to `run.scale` + |y|."""
    # A power of two scales exactly, so a state that begins on a switch does so here too.
    exponents = jnp.frexp(lax.stop_gradient(run.scale))[1]
    run = run._replace(scale=jnp.ldexp(jnp.ones_like(run.scale), exponents - 1))
    terms: Any = diffrax.ODETerm(lambda x, z, piece: piece.slope(x, z))
    if is_split(solver):
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda x, z, _: jnp.zeros_like(z)), terms)
    # diffrax raises on bad times whatever `throw` says, and one dataset must not stop a batch.
    # They are compared, since a fused multiply-add can make the difference of equal ones negative.
    usable = jnp.all(xs >= jnp.pad(xs[:-1], (1, 0))) & jnp.all(jnp.isfinite(y0))
    xs = jnp.where(usable, xs, 0)
    solution = diffrax.diffeqsolve(
        terms,
        Piecewise(with_patient_newton(suited(solver, run.system.field))),
        jnp.zeros((), xs.dtype),
        xs[-1],
        jnp.asarray(first_step, xs.dtype),
        jnp.where(usable, ratio(y0, run.scale), 0),
        run,
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=xs), diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=Controller(tolerance, tolerance),
        adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=_CHECKPOINTS),
        max_steps=max_steps,
        throw=False,
    )
    assert solution.ys is not None and solution.ts is not None
    valid = usable & jnp.isfinite(solution.ys[0]).all(1, keepdims=True)
    ys = jnp.where(valid, solution.ys[0], 0) * run.scale[None]
    if run.intervals.has_jumps:  # the first step begins after its own
        ys = jnp.where(xs[:, None] == 0, y0[None], ys)
    return Path(
        ys=jnp.where(valid, ys, jnp.nan),
        failed=~valid.all() | (solution.result != diffrax.RESULTS.successful),
        exhausted=solution.result == diffrax.RESULTS.max_steps_reached,
        reached=lax.stop_gradient(run.start + run.span * solution.ts[1][0]),
        steps=jnp.asarray(solution.stats["num_steps"], jnp.int32),
    )
