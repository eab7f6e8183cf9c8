"""The one place that calls `diffrax.diffeqsolve`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.arrays import ratio
from .._base.status import Check, Code
from .._data.runs import Signal
from .._data.series import Series
from .._system.field import Field

# A blow-up ends within a few hundred steps, so only a stiff model can reach this.
_MAX_STEPS = 1_000_000


class Path(NamedTuple):
    ys: Float[Array, "m n"]  # NaN where the solver did not get
    failed: Bool[Array, ""]
    exhausted: Bool[Array, ""]  # it failed for want of steps
    reached: Float[Array, ""]

    def checks(self, origin: Array) -> list[Check]:
        """Works for one path or for a stack of them."""
        time = jnp.ravel(self.reached + origin)[jnp.argmax(self.failed)]
        return [
            Check(Code.TOO_MANY_STEPS, self.exhausted, time=time),
            Check(Code.BLOW_UP, self.failed, time=time),
        ]


class _Controller(diffrax.PIDController):
    """Gives up once a step no longer moves the time, as near a pole or the edge of a domain.

    A fixed `dtmin` would either miss that, or forbid the tiny first steps of a stiff problem.
    """

    def adapt_step_size(self, *args: Any, **kwargs: Any) -> Any:
        keep, t0, t1, jumped, state, result = super().adapt_step_size(*args, **kwargs)
        eps = jnp.finfo(jnp.result_type(t0)).eps
        stuck = ~keep & ~(t1 - t0 > 8 * eps * (jnp.abs(t0) + eps))
        return (
            keep,
            t0,
            t1,
            jumped,
            state,
            diffrax.RESULTS.where(stuck, diffrax.RESULTS.dt_min_reached, result),
        )


def checked_solver(solver: Any) -> diffrax.AbstractSolver:
    if solver is None:
        return diffrax.Tsit5()
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            f"solver must be a diffrax solver such as diffrax.Kvaerno5(), not {solver}."
        )
    if type(solver) is diffrax.HalfSolver:
        return checked_solver(solver.solver)
    # Without an error estimate, nothing would vouch for the answer.
    adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    return solver if adaptive else diffrax.HalfSolver(solver)


def attainable(solver: diffrax.AbstractSolver, tolerance: float) -> float:
    """A solver of low order would need millions of steps for many digits."""
    order = solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 1
    return max(tolerance, 1e-7) if order <= 2 else tolerance


def integrate(
    field: Field,
    y0: Float[Array, " n"],
    start: Float[Array, ""],
    ts: Float[Array, " m"],
    origin: Float[Array, ""],
    signals: Sequence[Signal],
    solver: diffrax.AbstractSolver,
    adjoint: diffrax.AbstractAdjoint | None = None,
    quick: bool = False,
) -> Path:
    """The solution through `y0` at `start`, at times that lead monotonically away from it.

    `quick` is for the inside of an optimiser: less accurate, and sooner to give up.
    """
    size = lax.stop_gradient(jnp.abs(y0))
    size = jnp.where(size > 0, size, 1e-6 * jnp.where(size.max() > 0, size.max(), 1e-3))
    span = lax.stop_gradient(ts[-1] - start)
    unit = jnp.where(span == 0, 1, jnp.abs(span))
    # Inputs move to the solver's own time, so that it meets their jumps exactly.
    scaled = [Signal((s.knots - start) / unit, s.values, s.slopes * unit) for s in signals]
    knots = None
    if signals:
        knots = jnp.sort(jnp.clip(jnp.concatenate([s.knots for s in scaled]), -2, 2))

    def slope(x: Array, y: Array) -> Array:
        u = jnp.array([signal.at(x)[0] for signal in scaled], y.dtype)
        return unit * field(origin + start + unit * x, y, u)

    tolerance = (1e-8 if quick else 1e-10) if y0.dtype == jnp.float64 else 1e-6
    steps = 4096 + 16 * len(ts) if quick else _MAX_STEPS + 16 * len(ts)
    xs = (ts - start) / unit
    path = solve(
        slope, y0, xs, 1e-3 * size, attainable(solver, tolerance), solver, adjoint, knots, steps
    )
    return path._replace(reached=start + unit * path.reached)


def integrate_runs(
    field: Field,
    y0: Float[Array, "r n"],
    t0: Float[Array, " r"],
    ts: Float[Array, "m r"],
    runs: Series,
    solver: diffrax.AbstractSolver,
    quick: bool = False,
) -> Path:
    """A stack of paths, each under its run's inputs. Before `t0` they stay at `y0`."""

    def one(y0: Array, t0: Array, ts: Array, origin: Array, inputs: dict) -> Path:
        signals = [Signal.of(given) for given in inputs.values()]
        ts = jnp.where(ts < t0, t0, ts)
        return integrate(field, y0, t0, ts, origin, signals, solver, quick=quick)

    return jax.vmap(one)(y0, t0, ts.T, runs._origin, runs._inputs)


def solve(
    slope: Callable[[Any, Array], Array],
    y0: Float[Array, " n"],
    xs: Float[Array, " m"],
    scale: Float[Array, " n"],
    tolerance: Any,
    solver: diffrax.AbstractSolver,
    adjoint: diffrax.AbstractAdjoint | None,
    jumps: Float[Array, " k"] | None,
    max_steps: int,
) -> Path:
    """From x = 0 over a span of about one. Errors count relative to `scale` + |y|."""
    term = diffrax.ODETerm(lambda x, z, _: slope(x, z * scale) / scale)
    terms: Any = term
    if isinstance(getattr(solver, "tableau", None), diffrax.MultiButcherTableau):
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda x, z, _: jnp.zeros_like(z)), term)
    controller: Any = _Controller(tolerance, tolerance)
    if jumps is not None:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=lax.stop_gradient(jumps))
    # diffrax raises on bad times whatever `throw` says, and one dataset must not stop a batch.
    steps = jnp.diff(xs, prepend=0.0) * jnp.sign(xs[-1])
    usable = jnp.all(steps >= 0) & jnp.all(jnp.isfinite(y0)) & (jnp.any(xs[-1] != 0) | ~xs.any())
    xs = jnp.where(usable, xs, 0)
    solution = diffrax.diffeqsolve(
        terms,
        solver,
        jnp.zeros((), xs.dtype),
        xs[-1],
        jnp.where(xs[-1] < 0, -1e-3, 1e-3).astype(xs.dtype),
        jnp.where(usable, ratio(y0, scale), 0),
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=xs), diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=controller,
        adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=256),
        max_steps=max_steps,
        throw=False,
    )
    assert solution.ys is not None and solution.ts is not None
    valid = usable & jnp.isfinite(solution.ys[0]).all(1, keepdims=True)
    ys = jnp.where(valid, jnp.where(valid, solution.ys[0], 0) * scale, jnp.nan)
    failed = ~valid.all() | (solution.result != diffrax.RESULTS.successful)
    exhausted = solution.result == diffrax.RESULTS.max_steps_reached
    return Path(ys, failed, exhausted, lax.stop_gradient(solution.ts[1][0]))
