"""The paper's method: error-oriented Gauss-Newton on single shooting, with a dense Jacobian."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._compile.memory import check_memory
from .._formulations.choice import check_plain_shooting
from .._formulations.linearisation import Effort, Gaps
from .._formulations.multiple import shoot, whitened
from .._integrate.flow import MAX_STEPS
from .._numerics.linalg import matmul
from .._numerics.objective import Outcome
from .._problem.layout import Unknowns
from .._problem.problem import Point, Problem
from .error_oriented import CAUTIONS, COLUMNS, Evaluation, gauss_newton
from .fit import Fit
from .history import History
from .method import Attempt, Traits
from .rollouts import closing, ended, opening, settled

# An unknown is measured absolutely below this share of its typical size (empirical).
_LEAST_SCALE = 0.1
# The error of an integration step for the residuals, as a share of each state's scale.
_SHOOTING_ACCURACY = 1e-10
# That error for the Jacobian, in state units.
_JACOBIAN_ACCURACY = 1e-7
# The most integration steps in an interval.
_SHOOTING_STEPS = MAX_STEPS // 10
# So many Jacobians are held in memory at once.
_JACOBIANS_HELD = 8


@dataclass(frozen=True)
class GaussNewton:
    """The paper's error-oriented Gauss-Newton method, on single shooting. It takes no bounds.

    Args:
        tolerance: The relative precision asked of the unknowns.
        nonlinearity: `"mild"`, `"high"` or `"extreme"`: how cautiously steps are damped.
        scale: Unknowns smaller than this are measured absolutely, not relative to themselves.
            By default it follows from the sizes of the data. The paper's run has 1.
    """

    _: KW_ONLY
    tolerance: float = 1e-5
    nonlinearity: Literal["mild", "high", "extreme"] = "high"
    scale: float | None = None
    traits = Traits(100, COLUMNS)

    def __post_init__(self) -> None:
        if not 0 < self.tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, not {self.tolerance}.")
        if self.nonlinearity not in CAUTIONS:
            raise ValueError(
                f"nonlinearity must be one of {list(CAUTIONS)}, not {self.nonlinearity!r}."
            )
        if self.scale is not None and not self.scale > 0:
            raise ValueError(f"scale must be positive, not {self.scale}.")

    def minimise(self, problem: Problem, attempt: Attempt, history: History) -> Fit:
        """Make one attempt for `refine`."""
        _check(problem)
        return settled(self._descend, problem, attempt, history, holds_levels=True)

    def _descend(
        self, problem: Problem, start: Point, max_steps: Int[Array, ""], history: History
    ) -> Fit:
        """Move the shared and the per-run unknowns as one vector, at the given noise levels."""
        problem, point = opening(problem, start)
        layout = problem.layout
        free = jnp.append(layout.constraints.free, layout.per_run.free)
        scales = jnp.broadcast_to(problem.scale, layout.per_run.free.shape)
        floor = _LEAST_SCALE * jnp.append(jnp.ones_like(layout.unit), scales)
        if self.scale is not None:
            floor = self.scale / jnp.append(layout.slopes(point.unknowns), jnp.ones_like(scales))
        best, (outcome, kappa, _), history = gauss_newton(
            lambda vector: _evaluate(problem, vector, point.levels),
            jnp.append(*point.unknowns),
            free,
            floor,
            len(layout.constraints.targets),
            CAUTIONS[self.nonlinearity],
            self.tolerance,
            max_steps,
            history,
        )
        last, stationary = closing(problem, _split(problem, best), point.levels)
        refuted = (outcome == Outcome.CONVERGED) & ~stationary
        outcome = jnp.where(refuted, jnp.int32(Outcome.STALLED), outcome)
        return ended(problem, last, outcome, history)._replace(kappa=kappa)


def _check(problem: Problem) -> None:
    check_plain_shooting(problem)
    layout = problem.layout
    if len(layout.constraints.limits) or layout.per_run.lower is not None:
        raise ValueError("GaussNewton cannot keep to bounds. Use the default method.")
    if layout.densities is not None or layout.run_prior is not None:
        raise ValueError("GaussNewton cannot take a prior. Use the default method.")
    if not problem.noise.is_least_squares:
        raise ValueError(
            "GaussNewton is least squares, so it takes only normal noise and no censored values. "
            "Use the default method."
        )
    jacobian = problem.measurements.ys.size * (len(layout.unit) + layout.per_run.free.size)
    check_memory(_JACOBIANS_HELD * jacobian, "GaussNewton", "the default method")


def _split(problem: Problem, vector: Float[Array, " all"]) -> Unknowns:
    count = len(problem.layout.unit)
    return Unknowns(vector[:count], vector[count:].reshape(problem.layout.per_run.free.shape))


def _evaluate(problem: Problem, vector: Float[Array, " all"], levels: Array) -> Evaluation:
    unknowns = _split(problem, vector)
    constraints = problem.layout.limits(unknowns)
    runs, size = unknowns.per_run.shape
    tolerance = problem.tolerance(problem.scale, _SHOOTING_ACCURACY)
    states, failed = shoot(problem, unknowns, tolerance, _SHOOTING_STEPS)
    effort = Effort.full(problem, _JACOBIAN_ACCURACY)
    effort = effort._replace(steps=jnp.where(failed, 0, effort.steps))
    # With no slack before the first knot, the filter's rows are the plain residuals.
    point = Point(unknowns, states, levels)
    rows, linear = whitened(problem, point, Gaps.closed(levels.dtype), effort, 0 * unknowns.per_run)
    own_run = jnp.eye(runs, dtype=vector.dtype)[:, None, :, None] / linear.units[None, None, None]
    by_run = (rows[..., None, 1 : size + 1] * own_run[None]).reshape(*rows.shape[:3], -1)
    jacobian = jnp.concatenate([rows[..., size + 1 :], by_run], -1).reshape(-1, len(vector))
    equalities = jnp.pad(constraints.equalities, ((0, 0), (0, runs * size)))
    values = jnp.append(matmul(equalities, vector) - constraints.targets, rows[..., 0])
    return Evaluation(
        values=jnp.where(failed | linear.failed, jnp.nan, values),
        jacobian=jnp.concatenate([equalities, jacobian]),
        norm=problem.compare(point).rms(),
    )
