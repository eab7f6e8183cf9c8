"""Error-oriented Gauss-Newton with adaptive damping, a rank strategy and equality constraints.

This is the paper's method, from the formulas in Deuflhard, *Newton Methods for Nonlinear
Problems* (2004), section 4.3. No JAX library has it. A step is judged by whether the next
correction is shorter, not by whether the residual is.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import choose, ratio, root
from .._numerics.linalg import matmul, pivoted_qr, truncated_inverse
from .._numerics.quadratic import null_projector
from .fit import History, Outcome

COLUMNS = ("Normf", "Normx", "damping", "Normx*", "rank", "accepted")
# First damping factor, least one, and the factor within which it may change.
_DAMPING = {
    "mild": (1.0, 1e-2, jnp.inf),
    "high": (1e-2, 1e-2, jnp.inf),
    "extreme": (1e-4, 1e-8, 10.0),
}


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

    def __post_init__(self) -> None:
        if not 0 < self.tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, not {self.tolerance}.")
        if self.nonlinearity not in _DAMPING:
            raise ValueError(
                f"nonlinearity must be one of {list(_DAMPING)}, not {self.nonlinearity!r}."
            )
        if self.scale is not None and not self.scale > 0:
            raise ValueError(f"scale must be positive, not {self.scale}.")


class Evaluation(NamedTuple):
    """Constraints come first in `values`, then the weighted misfits. NaN means failure."""

    values: Float[Array, " rows"]
    jacobian: Float[Array, "rows x"]
    norm: Float[Array, ""]  # Normf; it is printed, and decides nothing


class Answer(NamedTuple):
    x: Float[Array, " x"]
    outcome: Int[Array, ""]
    kappa: Float[Array, ""]
    accuracy: Float[Array, ""]


class _Iterate(NamedTuple):
    """An accepted point, with what is remembered of the step that led to it."""

    x: Array
    at: Evaluation
    scale: Array
    last_step: Array  # the ordinary correction before; zero at the start
    last_damping: Array
    simplified: Array
    leftover: Array  # of the residual, which the old Jacobian could not remove


class _Correction(NamedTuple):
    solver: Array  # the matrix from residuals to a correction
    step: Array
    rank: Array
    damping: Array
    confident: Array  # whether the estimate was far above one


def gauss_newton(
    evaluate: Callable[[Array], Evaluation],
    x: Float[Array, " x"],
    free: Bool[Array, " x"],
    floor: Float[Array, " x"] | float,
    constraint_count: int,
    method: GaussNewton,
    max_steps: Int[Array, ""] | int,
    history: History,
) -> tuple[Answer, History]:
    """`floor` is the least scale of each unknown."""
    first_damping, least, bound = _DAMPING[method.nonlinearity]
    count = jnp.maximum(free.sum(), 1)
    eps = jnp.finfo(x.dtype).eps
    tolerance = jnp.maximum(method.tolerance, 10 * count * eps)

    def iterate(state: tuple) -> tuple:
        here, correction, trial, calm, answer, steps, history = state
        at, begun = evaluate(trial), steps > 0
        norm = lambda vector: jnp.linalg.norm(vector / here.scale)
        simplified = matmul(correction.solver, at.values)
        length, shorter, damping = norm(correction.step), norm(simplified), correction.damping
        usable = jnp.isfinite(at.values).all() & jnp.isfinite(at.jacobian).all()
        limit = tolerance * jnp.sqrt(count)
        finished = begun & usable & ((length <= limit) | (shorter <= limit) & (calm >= 3))
        accept = usable & (~begun | (shorter <= length))
        row = (
            here.at.norm,
            length / jnp.sqrt(count),
            damping,
            shorter / jnp.sqrt(count),
            correction.rank,
            accept | finished,
        )
        history = choose(begun, history.append(*row), history)
        kappa = ratio(length, norm(here.last_step), jnp.nan)
        accuracy = jnp.maximum(eps, kappa / (1 - kappa) * length / jnp.sqrt(count))

        leftover = at.values + matmul(here.at.jacobian, simplified)
        leftover = jnp.where(jnp.arange(len(leftover)) < constraint_count, 0, leftover)
        scale = jnp.maximum(floor, (abs(trial) + abs(here.x)) / 2)
        arrived = _Iterate(trial, at, scale, correction.step, damping, simplified, leftover)
        # The a-posteriori estimate, or plain halving where there is nothing to estimate from.
        lowered = damping**2 * length / (2 * norm(simplified - (1 - damping) * correction.step))
        lowered = jnp.where(
            usable, jnp.maximum(lowered, damping / bound), jnp.maximum(damping / 2, least)
        )
        here = choose(accept, arrived, here)
        reduce = ~accept & usable & (lowered < least)
        rank = jnp.where(accept, len(x), correction.rank - 1)
        fresh, reduced = _correct(here, free, constraint_count, rank, method, accept)
        calm = jnp.where(accept & ~reduced, calm + fresh.confident, 0)
        correction = choose(accept | reduce, fresh, correction._replace(damping=lowered))

        outcome = jnp.select(
            [
                ~begun & ~usable,
                finished,
                ~usable & (damping <= least) | (correction.damping < least),
                steps >= max_steps,
            ],
            [
                Outcome.NO_START.value,
                Outcome.CONVERGED.value,
                Outcome.STALLED.value,
                Outcome.OUT_OF_STEPS.value,
            ],
            Outcome.RUNNING.value,
        ).astype(jnp.int32)
        answer = Answer(jnp.where(finished, trial + simplified, here.x), outcome, kappa, accuracy)
        trial = here.x + correction.damping * correction.step
        return here, correction, trial, calm, answer, steps + 1, history

    at = jax.tree.map(
        lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(evaluate, x)
    )
    zero, nothing = jnp.zeros((), x.dtype), jnp.zeros_like(x)
    here = _Iterate(x, at, jnp.maximum(floor, abs(x)), nothing, zero, nothing, at.values)
    correction = _Correction(
        at.jacobian.T, nothing, jnp.int32(0), zero + first_damping, jnp.array(False)
    )
    answer = Answer(x, jnp.int32(Outcome.RUNNING), zero, zero)
    start = here, correction, x, jnp.int32(0), answer, jnp.int32(0), history
    end = lax.while_loop(lambda state: state[4].outcome == Outcome.RUNNING, iterate, start)
    return end[4], end[6]


def _correct(
    here: _Iterate, free: Array, constraints: int, most: Array, method: GaussNewton, is_new: Array
) -> tuple[_Correction, Array]:
    """The ordinary correction and its a-priori damping, lowering the rank until that will do."""
    first_damping, least, bound = _DAMPING[method.nonlinearity]
    scale = jnp.where(free, here.scale, 0)
    scaled = here.at.jacobian * scale
    along, lift, data = jnp.diag(free.astype(scale.dtype)), scaled[:0].T, scaled[constraints:]
    if constraints:
        along, lift = null_projector(scaled[:constraints])
        along *= free
    # Pivots below the integration's accuracy are no information.
    q, r = pivoted_qr(matmul(data, along), float(jnp.finfo(scale.dtype).eps) ** 0.7)
    norm = lambda vector: jnp.linalg.norm(vector / here.scale)

    def at_rank(rank: Array) -> _Correction:
        kept = jnp.arange(len(r))[:, None] < rank
        inverse = truncated_inverse(q * kept, r * kept)
        solver = -scale[:, None] * jnp.concatenate(
            [lift - matmul(inverse, matmul(data, lift)), inverse], 1
        )
        step = matmul(solver, here.at.values)
        unseen = matmul(along - matmul(inverse, matmul(data, along)), here.simplified / here.scale)
        a = norm(here.last_step) * norm(here.simplified)
        change = step - here.simplified - matmul(solver, here.leftover)
        b = norm(step) * root(norm(change) ** 2 - jnp.sum(unseen**2))
        linear = b <= least * a
        estimate = here.last_damping * ratio(a, b)
        damping = jnp.where(linear, 1, jnp.minimum(1, estimate))
        damping = jnp.clip(damping, here.last_damping / bound, here.last_damping * bound)
        opening = jnp.where(is_new, first_damping, least)
        begun = jnp.any(here.last_step != 0)
        confident = begun & jnp.where(linear, here.last_damping == 1, estimate > 10)
        return _Correction(
            solver,
            step,
            rank,
            jnp.where(rank < 0, 0, jnp.where(begun, damping, opening)),
            confident,
        )

    full = jnp.minimum(jnp.any(r != 0, 1).sum(dtype=jnp.int32), most)
    blank = _Correction(scaled.T, scale, full + 1, jnp.zeros((), scale.dtype), jnp.array(False))
    too_timid = lambda found: (found.damping < least) & ((found.rank > 1) | (found.rank > full))
    found = lax.while_loop(too_timid, lambda found: at_rank(found.rank - 1), blank)
    exhausted = (found.rank <= 0) & ~is_new
    return found._replace(damping=jnp.where(exhausted, 0, found.damping)), found.rank < full
