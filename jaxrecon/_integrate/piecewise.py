"""A diffrax solver and step-size controller that go through a run one smooth piece at a time.

diffrax's own `jump_ts` will not do. Its time grows with the square of the number of knots, and it
looks inputs up by the time of each Runge-Kutta stage, which for an implicit solver may lie beyond
the end of the step. Here a step ends at the next knot or at the next event of a switch, and sees
only the inputs of its interval. diffrax's events will not do either: they end the solve.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._base.arrays import choose
from .care import allowed_in_traces
from .events import first_event, precision, rounding
from .regime import Mode, Regime
from .scaled_run import SAME_TIME, ScaledRun

# A step may end this many times an event's precision after it, since several events in a row are
# taken one step each.
_OVERSHOOT = 16
# A step that is shorter than this share of the run is not shortened further for a trace. That
# keeps traces from using up the solver's steps.
_SHORTEST_FOR_TRACES = 2.0**-18


class _SolverState(NamedTuple):
    inner: Any
    index: Int[Array, ""]  # the interval of the last step
    jumps: tuple[Float[Array, "n 1"] | None, ...]  # the doses and the resets so far
    mode: Mode | None  # None without switches


class _Error(NamedTuple):
    """What the solver tells the controller."""

    estimate: Any
    cut: Float[Array, ""] | None  # as in `Event`


class Piecewise(diffrax.AbstractAdaptiveSolver, diffrax.AbstractWrappedSolver):
    """Takes a `ScaledRun` as `args`, and hands its solver the present piece, or a `Regime`."""

    solver: diffrax.AbstractSolver

    @property
    def term_structure(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.solver.interpolation_cls

    @property
    def root_finder(self) -> Any:  # diffeqsolve fills in its tolerances
        return self.solver.root_finder  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def scan_kind(self) -> Any:  # and an adjoint this
        return self.solver.scan_kind  # pyright: ignore[reportAttributeAccessIssue]

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.solver.error_order(terms)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: ScaledRun) -> _SolverState:
        piece, mode = args.piece(t0), None
        if count := len(args.system.field.switches):
            blank = Regime(piece, Mode.blank(count, y0.dtype))
            mode = blank.reread(t0 - rounding(args), y0, jnp.ones(count, bool)).mode
        inner = self.solver.init(terms, t0, t1, y0, piece if mode is None else Regime(piece, mode))
        jumps = jax.tree.map(jnp.zeros_like, (piece.intervals.doses, piece.intervals.resets))
        return _SolverState(inner, jnp.int32(-1), jumps, mode)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        args: ScaledRun,
        solver_state: Any,
        made_jump: Any,
    ) -> Any:
        index, piece, inner = args.index_at(t0), args.piece(t0), solver_state.inner
        jumps, has_jumps = (piece.intervals.doses, piece.intervals.resets), args.intervals.has_jumps
        if has_jumps:
            due = jax.tree.map(lambda now, before: (now - before)[:, 0], jumps, solver_state.jumps)
            y0 = args.system.jump(args.scale * y0, *due) / args.scale
        motion: Any = piece
        if solver_state.mode is not None:
            motion = Regime(piece, solver_state.mode)
            if args.has_knots:
                may_jump = motion.depends_on("u") | motion.depends_on("y") & has_jumps
                jumped = (index != solver_state.index) & may_jump
                motion = motion.reread(t0 - rounding(args), y0, jumped).released(t0, y0)
        if made_jump is not False and not isinstance(self.solver, diffrax.AbstractRungeKutta):
            # Such a solver may remember the past, whatever `made_jump` says.
            inner = choose(made_jump, self.solver.init(terms, t0, t1, y0, motion), inner)
        y1, estimate, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, motion, inner, made_jump
        )
        cut = mode = None
        if solver_state.mode is not None:
            still, info, x0, x1 = lax.stop_gradient((motion, dense, t0, t1))
            event = first_event(still, self.interpolation_cls(t0=x0, t1=x1, **info))
            cross = lambda y: motion.crossed(t1, y, event.index, _OVERSHOOT * precision(args, t1))
            y1, mode = lax.cond(event.at_end, cross, lambda y: (y, motion.mode), y1)
            cut = event.cut
        return y1, _Error(estimate, cut), dense, _SolverState(inner, index, jumps, mode), result

    def func(self, terms: Any, t0: Any, y0: Any, args: ScaledRun) -> Any:
        return self.solver.func(terms, t0, y0, args.piece(t0))


class _ControllerState(NamedTuple):
    inner: Any
    wanted: Float[Array, ""]  # the length of the step before it was cut short
    steps: Int[Array, ""]


class Controller(diffrax.PIDController):
    """Ends steps at knots and events, and gives up once a step no longer moves the time.

    That happens at a pole. A fixed `dtmin` would either miss it, or forbid the tiny first steps of
    a stiff problem.
    """

    def init(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: ScaledRun, *rest: Any
    ) -> Any:
        end, inner = super().init(terms, t0, t1, y0, dt0, args, *rest)
        state = _ControllerState(inner, lax.stop_gradient(end - t0), jnp.int32(0))
        return jnp.minimum(jnp.minimum(end, t0 + args.longest_step(t0)), args.next_knot(t0)), state

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1: Any,
        args: ScaledRun,
        error: Any,
        order: Any,
        state: Any,
    ) -> Any:
        estimate = self._with_traces(error.estimate, t0, t1, y0, y1, args)
        accurate, start, end, _, inner, result = super().adapt_step_size(
            t0, t1, y0, y1, args, estimate, order, state.inner
        )
        start, length = jnp.asarray(start), lax.stop_gradient(jnp.asarray(end - start))
        eps, results = jnp.finfo(length.dtype).eps, diffrax.RESULTS
        stuck = ~accurate & ~(length > SAME_TIME * eps * (abs(start) + eps))
        result = results.where(stuck, results.dt_min_reached, result)
        if args.max_steps is not None:
            result = results.where(state.steps >= args.max_steps, results.max_steps_reached, result)
        keep, jumped, limit = accurate, False, jnp.inf
        if args.has_knots or error.cut is not None:
            # A step that was cut short says nothing against the length that was wanted.
            length = jnp.where(accurate, jnp.maximum(length, state.wanted), length)
        if error.cut is not None:
            is_cut = accurate & jnp.isfinite(error.cut)
            keep, jumped, limit = accurate & ~is_cut, True, jnp.where(is_cut, error.cut, jnp.inf)
            start, length = jnp.where(keep, t1, t0), jnp.where(is_cut, state.wanted / 2, length)
        if args.has_knots:
            jumped |= args.index_at(start) != args.index_at(t0)
            limit = jnp.minimum(limit, args.next_knot(start))
        length = jnp.minimum(length, args.longest_step(start))
        end = jnp.where(start + length < limit, start + length, limit)
        return keep, start, end, jumped, _ControllerState(inner, length, state.steps + 1), result

    def _with_traces(
        self, estimate: Any, t0: Any, t1: Any, y0: Any, y1: Any, args: ScaledRun
    ) -> Any:
        """Return the error estimate, magnified where a trace allows less than the usual error."""
        if args.care is None:
            return estimate
        t0, t1, y0, y1, args, rtol, atol = lax.stop_gradient(
            (t0, t1, y0, y1, args, self.rtol, self.atol)
        )
        assert args.care is not None
        ordinary = jnp.maximum(abs(y0), abs(y1)) * rtol + atol
        increment = lambda z: (t1 - t0) * args.piece(t0).slope(t0, z)
        applies = args.care.is_on & (t1 - t0 > _SHORTEST_FOR_TRACES)
        allowed = allowed_in_traces(ordinary, args.care.relative, y0, y1, increment, applies)
        return jnp.where(
            allowed < ordinary, lax.stop_gradient(estimate) / allowed * ordinary, estimate
        )
