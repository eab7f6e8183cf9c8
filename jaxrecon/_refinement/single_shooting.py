"""The methods that integrate each run in one go: Gauss-Newton and the optax optimisers."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array

from .._base.arrays import choose, ratio, root
from .._data.series import Series
from .._integrate.flow import MAX_STEPS, advance
from .._integrate.solve import integrate_runs
from .._numerics.linalg import matmul
from .._numerics.quadratic import null_projector
from .attempts import Best, first_point, misfit
from .fit import Fit, History, Outcome, unevaluated
from .gauss_newton import Evaluation, GaussNewton, gauss_newton
from .problem import Problem
from .shooting import (
    Stage,
    first_effort,
    linearise,
    shoot,
    solve_step,
    state_units,
    tolerance,
    whitened,
)

OPTAX_COLUMNS = ("rms", "gradient")
_REWEIGHTINGS = 30


def by_gauss_newton(
    problem: Problem, method: GaussNewton, max_steps: Array, history: History
) -> tuple[Best, History]:
    """Gauss-Newton over x and the starts together, repeated while the noise levels change."""
    problem, point, levels, _ = first_point(problem, problem.x, False)
    count, (runs, size) = len(point.x), point.starts.shape
    constraints = problem.constraints
    # With no slack before the first knot, the filter's rows are the plain residuals.
    pinned = eqx.tree_at(lambda p: p.starts.free, problem, jnp.zeros_like(problem.starts.free))
    allowed = tolerance(problem, problem.scale, 1e-10)
    free = jnp.append(constraints.free, problem.starts.free)
    floor = jnp.append(jnp.full(count, 0.1), jnp.broadcast_to(0.1 * problem.scale, (runs, size)))
    if method.scale is not None:
        floor = method.scale / jnp.append(problem.unit, jnp.ones(runs * size))

    def evaluate(z: Array, levels: Array) -> Evaluation:
        point, failed = shoot(
            problem, z[:count], z[count:].reshape(runs, size), False, allowed, MAX_STEPS // 10
        )
        effort = first_effort(problem)._replace(steps=jnp.where(failed, 0, jnp.int32(MAX_STEPS)))
        stage = Stage.closed(levels)
        rows, at = whitened(pinned, point, stage, effort, 1e-7, advance)
        by_start = (
            rows[..., None, 1 : size + 1]
            / at.units
            * jnp.eye(runs, dtype=z.dtype)[:, None, :, None]
        )
        jacobian = jnp.concatenate(
            [rows[..., size + 1 :], by_start.reshape(*rows.shape[:3], -1)], -1
        )
        equalities = jnp.pad(constraints.equalities, ((0, 0), (0, runs * size)))
        values = jnp.append(matmul(equalities, z) - constraints.targets, rows[..., 0])
        return Evaluation(
            jnp.where(failed | at.failed, jnp.nan, values),
            jnp.concatenate([equalities, jacobian.reshape(-1, len(z))]),
            problem.line.scores(point.states)[0],
        )

    def fit_once(state: tuple) -> tuple:
        z, fit, _, rounds, history = state
        levels = problem.new_levels(fit.stage.levels, fit.at.costs, False)
        levels = jnp.where(rounds == 0, fit.stage.levels, levels)
        answer, history = gauss_newton(
            lambda z: evaluate(z, levels),
            z,
            free,
            floor,
            len(constraints.targets),
            method,
            max_steps,
            history,
        )
        fit, stale = _judge(
            problem, answer.x[:count], answer.x[count:].reshape(runs, size), levels, answer.outcome
        )
        fit = fit._replace(kappa=jnp.where(rounds == 0, answer.kappa, state[1].kappa))
        return answer.x, fit, stale & (answer.outcome == Outcome.CONVERGED), rounds + 1, history

    fit = unevaluated(problem, point, Stage.closed(levels))
    start = jnp.append(point.x, point.starts), fit, jnp.array(True), 0, history
    _, fit, _, _, history = lax.while_loop(
        lambda state: state[2] & (state[3] < _REWEIGHTINGS), fit_once, start
    )
    return Best(fit, problem.scale, misfit(problem, fit)), history


def by_optax(
    problem: Problem, runs: Series, optimiser: Any, max_steps: Array, history: History
) -> tuple[Best, History, Any]:
    """Descend the log likelihood by reverse mode. Also returns the trained correction."""
    problem, point, levels, _ = first_point(problem, problem.feasible(problem.x), False)
    line, starts, correction = problem.line, problem.starts, problem.field.correction
    weights = jnp.where(line.measured, 1 / (levels * problem.noise.shape), 0)

    def unpack(values: tuple) -> tuple[Problem, Array, Array]:
        dx, ds, network = values
        own = problem
        if correction is not None:
            own = eqx.tree_at(lambda p: p.field.correction.arrays, problem, network)
        return own, point.x + along(dx) * x_unit, point.starts + ds * start_unit

    def simulate(values: tuple) -> Array:
        own, x, y0 = unpack(values)
        paths = integrate_runs(own.field_at(x), y0, line.ts[0], line.ts, runs, own.solver, True)
        return paths.ys.swapaxes(0, 1)

    def loss(values: tuple) -> tuple[Array, tuple]:
        states = simulate(values)
        costs = jnp.sum((weights * jnp.where(line.measured, states - line.ys, 0)) ** 2, (0, 1))
        fitted = lax.stop_gradient(problem.new_levels(levels, costs, False))
        value = jnp.sum(2 * line.counts * jnp.log(fitted / levels) + costs * (levels / fitted) ** 2)
        return value / line.counts.sum(), (line.scores(lax.stop_gradient(states))[0], fitted)

    # A change of one moves the solution by about the size of the signal.
    stage = Stage.closed(levels)
    sensitivity = jnp.diagonal(linearise(problem, point, stage, first_effort(problem)).normal.xx)
    signal = jnp.sum((weights * problem.scale) ** 2)
    x_unit = jnp.where(problem.constraints.free, root(ratio(signal, sensitivity, 1.0)), 0)
    x_unit = jnp.where(jnp.isfinite(x_unit), x_unit, 1)
    start_unit = jnp.where(starts.free, 0.3 * problem.scale, 0)
    # Equalities are built into the unknowns: most optimisers stray if their steps are projected.
    along = lambda dx: dx
    if len(problem.constraints.targets):
        along = functools.partial(
            matmul, null_projector(problem.constraints.equalities * x_unit)[0]
        )
    optimiser = optax.with_extra_args_support(optimiser)

    def project(values: tuple) -> tuple:
        _, x, y0 = unpack(values)
        y0 = jnp.clip(y0, starts.lower, starts.upper)
        return (
            ratio(problem.feasible(x, x_unit) - point.x, x_unit),
            ratio(y0 - point.starts, start_unit),
            values[2],
        )

    def descend(state: tuple) -> tuple:
        values, inner, best, caution, _, steps, history = state
        (value, (rms, fitted)), gradient = jax.value_and_grad(loss, has_aux=True)(values)
        slope = optax.tree.norm(gradient)
        sound = jnp.isfinite(value + slope)
        best = choose(
            sound & (value <= best[1]), (values, value, fitted, optax.tree.norm(gradient[2])), best
        )
        updates, moved = optimiser.update(
            gradient,
            inner,
            values,
            value=value,
            grad=gradient,
            value_fn=lambda values: loss(values)[0],
        )
        ahead = project(jax.tree.map(lambda old, change: old + caution * change, values, updates))
        # After a blow-up, go back to the best point and take shorter steps for a while.
        values, inner = choose(sound, (ahead, moved), (best[0], inner))
        caution = jnp.where(sound, jnp.minimum(1.05 * caution, 1), caution / 4)
        done = (slope < jnp.finfo(slope.dtype).eps ** 0.45) | (caution < 1e-8) | jnp.isinf(best[1])
        return values, inner, best, caution, done, steps + 1, history.append(rms, slope)

    network = () if correction is None else correction.arrays
    values = jnp.zeros_like(point.x), jnp.zeros_like(point.starts), network
    infinite, one = jnp.array([jnp.inf, 1], levels.dtype)
    start = (
        values,
        optimiser.init(values),
        (values, infinite, levels, infinite),
        one,
        jnp.array(False),
        0,
        history,
    )
    end = lax.while_loop(lambda state: ~state[4] & (state[5] < max_steps), descend, start)
    values, value, levels, network_slope = end[2]
    trained, x, y0 = unpack(values)
    outcome = jnp.where(network_slope < 1e-4, Outcome.CONVERGED.value, Outcome.OUT_OF_STEPS.value)
    outcome = jnp.where(jnp.isinf(value), Outcome.NO_START.value, outcome)
    fit, _ = _judge(trained, x, y0, levels, outcome, Outcome.OUT_OF_STEPS)
    fit = fit._replace(kappa=jnp.full_like(fit.kappa, jnp.nan))
    return Best(fit, problem.scale, misfit(trained, fit)), end[6], trained.field.correction


def _judge(
    problem: Problem,
    x: Array,
    starts: Array,
    levels: Array,
    outcome: Array,
    otherwise: Outcome = Outcome.STALLED,
) -> tuple[Fit, Array]:
    """Believe a method's claim to have converged only at a stationary point.

    Also returns whether the noise levels have yet to settle.
    """
    allowed = tolerance(problem, state_units(problem, levels), 1e-6)
    point, failed = shoot(problem, x, starts, False, allowed, MAX_STEPS)
    stage = Stage.closed(levels)
    at = linearise(problem, point, stage, first_effort(problem))
    settled = problem.new_levels(levels, at.costs, False)
    drift = jnp.where(problem.line.counts > 0, settled / levels, jnp.nan)
    stale = jnp.nanmax(drift) > 1.001 * jnp.nanmin(drift)
    distance = (
        abs(solve_step(problem, point, at.normal, 0.0, 0.0).gain) + at.defect
    ) / jnp.nanmean(drift) ** 2
    stationary = (distance < 1e-3) & ~stale & ~failed & ~at.failed & ~at.leaks
    outcome = jnp.where((outcome == Outcome.CONVERGED) & ~stationary, otherwise.value, outcome)
    return Fit(
        point, stage, at, outcome.astype(jnp.int32), jnp.zeros((), x.dtype), at.effort.steps
    ), stale
