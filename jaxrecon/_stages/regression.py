"""Least squares of smoothed slopes on terms: linear, constrained, or with inner parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import choose, ratio, safe_sqrt
from .._numerics.implicit import optimum
from .._numerics.linalg import least_squares, matmul
from .._numerics.quadratic import Constraints, constrained_step
from .._smoothing.points import Points
from .._system.field import Field

# Empirical.
_MAX_STEPS = 200
_FIRST_DAMPING, _MOST_DAMPING, _RISE, _FALL = 1e-2, 1e8, 4, 5


@dataclass(frozen=True)
class Regression:
    """What decides the shape of the computation."""

    # Equations that have the same free terms share a factorisation: (equations, terms).
    groups: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]
    shape: tuple[int, int]
    has_offset: bool  # known parts or fixed coefficients
    is_constrained: bool
    is_nonlinear: bool

    @classmethod
    def plan(cls, field: Field, constraints: Constraints) -> "Regression":
        size, shape = field.coefficients.size, field.coefficients.shape
        free = np.asarray(constraints.free)
        groups: dict[tuple, list[int]] = {}
        for equation, row in enumerate(free[:size].reshape(shape)):
            groups.setdefault(tuple(np.flatnonzero(row).tolist()), []).append(equation)
        touched = np.concatenate([constraints.equalities, constraints.inequalities])[:, :size]
        return cls(
            tuple((tuple(equations), terms) for terms, equations in groups.items() if terms),
            (shape[0], shape[1]),
            any(field.known) or not free[:size].all(),
            bool(touched.any()),
            bool(free[size:].any()),
        )

    def memory(self, rows: int) -> int:
        """Roughly how many numbers are held at once."""
        size, terms = self.shape
        joint = (size * terms) ** 2 if self.is_constrained or self.is_nonlinear else 0
        return rows * (3 * terms + 30 * size) + 8 * joint


class _Problem(NamedTuple):
    field: Field
    constraints: Constraints
    points: Points


def regress(
    plan: Regression, field: Field, constraints: Constraints, points: Points
) -> tuple[Field, Float[Array, " n"], Int[Array, " n"], Bool[Array, ""]]:
    """The fitted field, each equation's residual and rank, and whether the fit converged."""
    converged = jnp.array(True)
    if plan.is_nonlinear:
        search = lambda problem: _search(plan, problem)
        conditions = lambda parameters, problem, _: _conditions(plan, parameters, problem)
        parameters, _, converged = optimum(search, conditions, _Problem(field, constraints, points))
        field = field.with_parameters(parameters)
    field, misfit, rank = _fit_coefficients(plan, _Problem(field, constraints, points))
    unit = 1.0
    if misfit.dtype == jnp.float32:  # whose squares overflow early
        unit = lax.stop_gradient(jnp.abs(misfit).max(1))
        misfit = ratio(misfit, unit[:, None])
    residual = unit * safe_sqrt(jnp.sum(misfit**2, 1) / points.weights.sum())
    return field, residual, rank, converged


def _fit_coefficients(plan: Regression, problem: _Problem) -> tuple[Field, Array, Array]:
    """The best coefficients for the present parameters, the misfit, and the ranks."""
    field, constraints, points = problem
    terms, rest = field.parts(points.ts, points.ys, points.inputs)
    targets = (
        points.slopes - rest - matmul(field.coefficients, terms)
        if plan.has_offset
        else points.slopes
    )
    gram, targets = terms * points.weights[None], targets * points.weights[None]
    size, count = plan.shape
    rows, ranks = [jnp.zeros(count, gram.dtype)] * size, [jnp.int32(0)] * size
    for equations, columns in plan.groups:
        pick = lambda table, index: table if len(index) == len(table) else table[np.array(index)]
        solution, rank = least_squares(pick(gram, columns), pick(targets, equations))
        if len(columns) < count:
            solution = jnp.zeros((len(equations), count), gram.dtype).at[:, columns].set(solution)
        for equation, row in zip(equations, solution):
            rows[equation], ranks[equation] = row, rank
    unknowns = jnp.concatenate([*rows, field.parameters])
    if plan.has_offset:
        unknowns += jnp.pad(field.coefficients.ravel(), (0, len(field.parameters)))
    field = field.with_unknowns(unknowns)
    if plan.is_constrained:
        linear_part = constraints.restricted(jnp.arange(len(unknowns)) < size * count)
        # The model is exactly quadratic, and the second step removes the ridge's bias.
        for _ in range(2):
            step = _step(_Problem(field, linear_part, points), 0.0, by_parameters=False)[0]
            field = field.with_unknowns(linear_part.clip(field.unknowns + step))
    misfit = points.slopes - rest - matmul(field.coefficients, terms)
    return field, misfit * points.weights[None], jnp.stack(ranks)


def _importance(points: Points) -> Float[Array, "n 1"]:
    """Equations that share unknowns are compared relative to the size of their slopes."""
    size = safe_sqrt(jnp.mean((points.slopes * points.weights[None]) ** 2, 1, keepdims=True))
    return ratio(1, size, ratio(1, size.max(), 1.0))


def _step(
    problem: _Problem, damping: Array | float, by_parameters: bool = True
) -> tuple[Array, Array, Array]:
    """The Gauss-Newton step in all unknowns, the fall in cost it promises, and JᵀJ's diagonal."""
    field, constraints, points = problem
    where, weights = (points.ts, points.ys, points.inputs), _importance(points)
    terms, rest = field.parts(*where)
    gram = terms * points.weights[None]
    misfit = (
        (rest + matmul(field.coefficients, terms) - points.slopes) * points.weights[None] * weights
    )
    inner = jnp.zeros((*misfit.shape, len(field.parameters)), misfit.dtype)
    if by_parameters:
        inner = jax.jacfwd(lambda values: field.with_parameters(values)(*where))(field.parameters)
        inner = jnp.where(points.weights[None, :, None] > 0, inner * weights[..., None], 0)
    count = field.coefficients.size
    cross = (matmul(gram, inner) * weights[..., None]).reshape(count, inner.shape[-1])
    flat = inner.reshape(misfit.size, inner.shape[-1])
    outer = jnp.kron(jnp.diag(weights[:, 0] ** 2), matmul(gram, gram.T))
    hessian = jnp.block([[outer, cross], [cross.T, matmul(flat.T, flat)]])
    gradient = jnp.append(matmul(misfit * weights, gram.T), matmul(misfit.ravel(), flat))
    diagonal = jnp.diagonal(hessian)
    ridge = 100 * jnp.finfo(misfit.dtype).eps + damping * (jnp.arange(len(diagonal)) >= count)
    step = constrained_step(
        hessian + jnp.diag(ridge * diagonal), gradient, field.unknowns, constraints
    )
    return step, -matmul(2 * gradient + matmul(hessian, step), step), diagonal


class _Descent(NamedTuple):
    best: Field
    cost: Float[Array, ""]
    trial: Float[Array, " p"]  # the next parameters
    damping: Float[Array, ""]
    gain: Float[Array, ""]  # that the Gauss-Newton step promises, as a share of the cost
    steps: Int[Array, ""]


def _search(plan: Regression, problem: _Problem) -> tuple[Array, tuple, Array]:
    """Variable projection: damped Gauss-Newton on the parameters, with the coefficients solved for
    at each trial. It has no states and no noise levels, so needs nothing of `refine`'s methods."""
    field, constraints, points = problem
    count, eps = field.coefficients.size, jnp.finfo(points.ts.dtype).eps

    def attempt(now: _Descent) -> _Descent:
        trial = problem._replace(field=field.with_parameters(now.trial))
        fitted, misfit, _ = _fit_coefficients(plan, trial)
        trial_cost = jnp.sum((misfit * _importance(points)) ** 2)
        better = trial_cost < now.cost
        # The start may break an equality, and then the cost has to rise.
        better |= constraints.violated(now.best.unknowns) & jnp.isfinite(trial_cost)
        best, cost = choose(better, (fitted, trial_cost), (now.best, now.cost))
        raised = jnp.maximum(_RISE * now.damping, 1 / _MOST_DAMPING)
        damping = jnp.where(better, now.damping / _FALL, raised)
        both = jax.vmap(_step, (None, 0))(problem._replace(field=best), jnp.stack([damping, 0]))
        (damped, _), (_, gain), _ = both
        gain = jnp.where(constraints.violated(best.unknowns), jnp.inf, abs(gain))
        following = constraints.clip(best.unknowns + damped)[count:]
        share = gain / (cost + eps * points.weights.sum())
        return _Descent(best, cost, following, damping, share, now.steps + 1)

    def going(now: _Descent) -> Array:
        return (now.gain > 10 * eps) & (now.damping < _MOST_DAMPING) & (now.steps < _MAX_STEPS)

    infinite, damping = jnp.array([jnp.inf, _FIRST_DAMPING], points.ts.dtype)
    parameters = constraints.clip(field.unknowns)[count:]
    first = _Descent(field, infinite, parameters, damping, infinite, jnp.int32(0))
    end = lax.while_loop(going, attempt, first)
    return end.best.parameters, (), end.gain < eps**0.35


def _conditions(plan: Regression, parameters: Array, problem: _Problem) -> tuple[tuple, Array]:
    given, count = problem.field, problem.field.coefficients.size
    field, _, _ = _fit_coefficients(plan, problem._replace(field=given.with_parameters(parameters)))
    step, _, diagonal = _step(problem._replace(field=field), 0.0)
    step = jnp.where(problem.constraints.free[count:], step[count:], given.parameters - parameters)
    return (step, ()), ratio(1, safe_sqrt(diagonal[count:]), 1.0)
