"""Least squares of smoothed slopes on terms: linear, constrained, or with inner parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import ratio, safe_sqrt
from .._numerics.implicit import optimum
from .._numerics.linalg import least_squares, matmul
from .._numerics.objective import Evaluation, Objective, Progress, Trial
from .._numerics.quadratic import Constraints, constrained_step
from .._optimise.descent import Limits, descend
from .._optimise.history import History
from .._smoothing.points import Points
from .._system.field import Field

# The most steps in the parameters.
_MAX_STEPS = 200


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
    """Return the step in all unknowns, the fall in cost that it promises, and JᵀJ's diagonal.

    `damping` is added to that diagonal for the parameters.
    """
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
    ridge = (100 * jnp.finfo(misfit.dtype).eps * diagonal).at[count:].add(damping)
    step = constrained_step(hessian + jnp.diag(ridge), gradient, field.unknowns, constraints)
    return step, -matmul(2 * gradient + matmul(hessian, step), step), diagonal


@dataclass
class _Projected(Objective):
    """The cost in the parameters alone, with the coefficients solved for at each trial.

    That is variable projection. The cost is measured in its own present value.
    """

    plan: Regression
    problem: _Problem

    def evaluate(self, trial: Trial, last: Evaluation, progress: Progress) -> Evaluation:
        (field, constraints, points), (before, old_cost) = self.problem, last.record
        field = field.with_parameters(trial.point)
        field, misfit, _ = _fit_coefficients(self.plan, self.problem._replace(field=field))
        cost = jnp.sum((misfit * _importance(points)) ** 2)
        cost += jnp.finfo(cost.dtype).eps * points.weights.sum()
        _, gain, diagonal = _step(self.problem._replace(field=field), 0.0)
        gain = jnp.where(constraints.violated(field.unknowns), 1, abs(gain) / cost)
        return last._replace(
            record=(field, cost),
            # The start may break an equality, and then the cost has to rise.
            fall=jnp.where(constraints.violated(before.unknowns), 1, (old_cost - cost) / cost),
            gain=gain,
            distance=gain,
            scaling=diagonal[field.coefficients.size :] / cost,
            failed=~jnp.isfinite(cost),
            rescale=old_cost / cost,
        )

    def propose(
        self, current: Evaluation, damping: Array, added: Float[Array, "p p"], progress: Progress
    ) -> Trial:
        field, cost = current.record
        step, gain, _ = _step(self.problem._replace(field=field), cost * jnp.diagonal(added))
        parameters = self.problem.constraints.clip(field.unknowns + step)[field.coefficients.size :]
        return Trial.step(parameters, parameters - field.parameters, gain / cost)


def _search(plan: Regression, problem: _Problem) -> tuple[Array, tuple, Array]:
    """Return the best parameters, and whether they have converged."""
    field, eps = problem.field, float(jnp.finfo(problem.points.ts.dtype).eps)
    start = problem.constraints.clip(field.unknowns)[field.coefficients.size :]
    blank = Evaluation.blank((field, jnp.ones((), start.dtype)), start)
    limits = Limits((10 * eps) ** 0.5, _MAX_STEPS)
    end = descend(_Projected(plan, problem), start, blank, limits, History.empty()).current
    return end.record[0].parameters, (), ~end.failed & (end.gain < eps**0.35)


def _conditions(plan: Regression, parameters: Array, problem: _Problem) -> tuple[tuple, Array]:
    given, count = problem.field, problem.field.coefficients.size
    field, _, _ = _fit_coefficients(plan, problem._replace(field=given.with_parameters(parameters)))
    step, _, diagonal = _step(problem._replace(field=field), 0.0)
    step = jnp.where(problem.constraints.free[count:], step[count:], given.parameters - parameters)
    return (step, ()), ratio(1, safe_sqrt(diagonal[count:]), 1.0)
