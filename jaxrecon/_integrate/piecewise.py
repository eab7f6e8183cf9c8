"""A diffrax solver and step-size controller that go through a run one interval at a time.

diffrax's own `jump_ts` will not do. Its time grows with the square of the number of knots, and it
looks inputs up by the time of each Runge-Kutta stage, which for an implicit solver may lie beyond
the end of the step. Here a step ends at the next knot, and sees only the inputs of its interval.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._data.schedule import Intervals
from .._system.system import System

_SAME_TIME = 8  # roundings within which two times count as one


class Course(NamedTuple):
    """One run in the solver's terms: the time is start + span · x, and the state is scale · z.

    x rises from zero to about one. The intervals are in the order of travel, and their `start`
    and `input_slopes` are in terms of x. Their `doses` are running totals.
    """

    system: System
    start: Float[Array, ""]
    span: Float[Array, ""]
    scale: Float[Array, " n"]
    intervals: Intervals

    def index_at(self, x: Float[Array, ""]) -> Int[Array, ""]:
        """The interval in which a step from x lies."""
        if len(self.intervals.start) == 1:
            return jnp.int32(0)
        ahead = x + _SAME_TIME * jnp.finfo(x.dtype).eps * abs(x)
        passed = jnp.searchsorted(self.intervals.start, ahead, side="right")
        return jnp.maximum(passed - 1, 0).astype(jnp.int32)

    def next_knot(self, x: Float[Array, ""]) -> Float[Array, ""]:
        knots, following = self.intervals.start, self.index_at(x) + 1
        return jnp.where(following < len(knots), knots.at[following].get(mode="clip"), jnp.inf)

    def piece(self, x: Float[Array, ""]) -> "Course":
        """The course cut down to the interval of a step from x."""
        index = self.index_at(x)
        return self._replace(intervals=jax.tree.map(lambda a: a[..., index, None], self.intervals))

    def slope(self, x: Float[Array, ""], z: Float[Array, " n"]) -> Float[Array, " n"]:
        """dz/dx under the inputs of the first interval."""
        start, _, inputs, slopes, _ = jax.tree.map(lambda a: a[..., 0], self.intervals)
        t, u = self.start + self.span * x, inputs + slopes * (x - start)
        return self.span * self.system.field(t, self.scale * z, u) / self.scale


class _SolverState(NamedTuple):
    inner: Any
    dosed: Float[Array, "n 1"] | None  # the total so far


class Piecewise(diffrax.AbstractAdaptiveSolver, diffrax.AbstractWrappedSolver):
    """Takes a `Course` as `args`, and hands the solver within it the present piece of it."""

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

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Course) -> _SolverState:
        dosed = jax.tree.map(jnp.zeros_like, args.piece(t0).intervals.doses)
        return _SolverState(self.solver.init(terms, t0, t1, y0, args.piece(t0)), dosed)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Course, solver_state: Any, made_jump: Any
    ) -> Any:
        piece = args.piece(t0)
        if (dosed := piece.intervals.doses) is not None:
            due = (dosed - solver_state.dosed)[:, 0]
            y0 = args.system.jump(args.scale * y0, due) / args.scale
        y1, error, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, piece, solver_state.inner, made_jump
        )
        return y1, error, dense, _SolverState(inner, dosed), result

    def func(self, terms: Any, t0: Any, y0: Any, args: Course) -> Any:
        return self.solver.func(terms, t0, y0, args.piece(t0))


class _ControllerState(NamedTuple):
    inner: Any
    wanted: Float[Array, ""]  # the length of the step before it was cut at a knot


class Controller(diffrax.PIDController):
    """Ends steps at the knots, and gives up once a step no longer moves the time, as at a pole.

    A fixed `dtmin` would either miss that, or forbid the tiny first steps of a stiff problem.
    """

    def init(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Course, *rest: Any
    ) -> Any:
        end, inner = super().init(terms, t0, t1, y0, dt0, args, *rest)
        state = _ControllerState(inner, lax.stop_gradient(end - t0))
        return jnp.minimum(end, args.next_knot(t0)), state

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Course, error: Any, order: Any, state: Any
    ) -> Any:
        keep, start, end, _, inner, result = super().adapt_step_size(
            t0, t1, y0, y1, args, error, order, state.inner
        )
        start, length = jnp.asarray(start), lax.stop_gradient(jnp.asarray(end - start))
        eps = jnp.finfo(length.dtype).eps
        stuck = ~keep & ~(length > _SAME_TIME * eps * (abs(start) + eps))
        result = diffrax.RESULTS.where(stuck, diffrax.RESULTS.dt_min_reached, result)
        if len(args.intervals.start) == 1:
            return keep, start, start + length, False, _ControllerState(inner, length), result
        at_knot = keep & (args.index_at(start) != args.index_at(t0))
        length = jnp.where(at_knot, jnp.maximum(length, state.wanted), length)
        knot = args.next_knot(start)
        end = jnp.where(start + length < knot, start + length, knot)
        return keep, start, end, at_knot, _ControllerState(inner, length), result
