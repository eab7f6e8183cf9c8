"""Error-oriented Gauss-Newton with adaptive damping, a rank strategy and equality constraints.

This is the paper's method, from the formulas in Deuflhard, *Newton Methods for Nonlinear
Problems* (2004), section 4.3. No JAX library has it. A step is judged by whether the next
correction is shorter, not by whether the residual is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import choose, ratio, safe_sqrt
from .._numerics.linalg import matmul, pivoted_qr, truncated_inverse
from .._numerics.objective import Outcome, first_outcome
from .._numerics.quadratic import null_projector
from .history import History

COLUMNS = ("Normf", "Normx", "damping", "Normx*", "rank", "accepted")
# An estimate of the damping factor is confident if it exceeds this.
_CONFIDENT = 10
# After so many confident steps the iteration is local, and a short simplified correction ends it.
_LOCAL_STEPS = 3


class Caution(NamedTuple):
    """Limits on the damping factor, the share of a correction that is taken."""

    first: float
    least: float
    change: float  # the factor within which it may change in one step


CAUTIONS = {
    "mild": Caution(1.0, 1e-2, jnp.inf),
    "high": Caution(1e-2, 1e-2, jnp.inf),
    "extreme": Caution(1e-4, 1e-8, 10.0),
}


class Evaluation(NamedTuple):
    """Constraints come first in `values`, then the weighted misfits. NaN means failure."""

    values: Float[Array, " rows"]
    jacobian: Float[Array, "rows x"]
    norm: Float[Array, ""]  # Normf; it is printed, and decides nothing


class Convergence(NamedTuple):
    outcome: Int[Array, ""]
    kappa: Float[Array, ""]  # the ratio of the last two corrections
    accuracy: Float[Array, ""]  # the relative error that is estimated to remain


class _Iterate(NamedTuple):
    """An accepted point, with what is remembered of the step that led to it."""

    x: Array
    evaluation: Evaluation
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


class _State(NamedTuple):
    here: _Iterate
    correction: _Correction
    trial: Float[Array, " x"]
    confident_steps: Int[Array, ""]  # in a row
    best: Float[Array, " x"]
    convergence: Convergence
    steps: Int[Array, ""]
    history: History


def gauss_newton(
    evaluate: Callable[[Array], Evaluation],
    x: Float[Array, " x"],
    free: Bool[Array, " x"],
    floor: Float[Array, " x"] | float,
    constraint_count: int,
    caution: Caution,
    tolerance: Any,
    max_steps: Int[Array, ""] | int,
    history: History,
) -> tuple[Float[Array, " x"], Convergence, History]:
    """`floor` is the least scale of each unknown."""
    first_damping, least, bound = caution
    count = jnp.maximum(free.sum(), 1)
    eps = jnp.finfo(x.dtype).eps
    tolerance = jnp.maximum(tolerance, 10 * count * eps)

    def iterate(state: _State) -> _State:
        here, correction, trial, confident_steps, _, _, steps, history = state
        evaluation, begun = evaluate(trial), steps > 0
        norm = lambda vector: jnp.linalg.norm(vector / here.scale)
        simplified = matmul(correction.solver, evaluation.values)
        length, shorter, damping = norm(correction.step), norm(simplified), correction.damping
        usable = jnp.isfinite(evaluation.values).all() & jnp.isfinite(evaluation.jacobian).all()
        limit = tolerance * jnp.sqrt(count)
        finished = (
            begun
            & usable
            & ((length <= limit) | (shorter <= limit) & (confident_steps >= _LOCAL_STEPS))
        )
        accept = usable & (~begun | (shorter <= length))
        row = (
            here.evaluation.norm,
            length / jnp.sqrt(count),
            damping,
            shorter / jnp.sqrt(count),
            correction.rank,
            accept | finished,
        )
        history = choose(begun, history.append(*row), history)
        kappa = ratio(length, norm(here.last_step), jnp.nan)
        accuracy = jnp.maximum(eps, kappa / (1 - kappa) * length / jnp.sqrt(count))

        leftover = evaluation.values + matmul(here.evaluation.jacobian, simplified)
        leftover = jnp.where(jnp.arange(len(leftover)) < constraint_count, 0, leftover)
        scale = jnp.maximum(floor, (abs(trial) + abs(here.x)) / 2)
        arrived = _Iterate(trial, evaluation, scale, correction.step, damping, simplified, leftover)
        # The a-posteriori estimate, or plain halving where there is nothing to estimate from.
        lowered = damping**2 * length / (2 * norm(simplified - (1 - damping) * correction.step))
        lowered = jnp.where(
            usable, jnp.maximum(lowered, damping / bound), jnp.maximum(damping / 2, least)
        )
        here = choose(accept, arrived, here)
        reduce = ~accept & usable & (lowered < least)
        rank = jnp.where(accept, len(x), correction.rank - 1)
        fresh, reduced = _correct(here, free, constraint_count, rank, caution, accept)
        confident_steps = jnp.where(accept & ~reduced, confident_steps + fresh.confident, 0)
        correction = choose(accept | reduce, fresh, correction._replace(damping=lowered))

        outcome = first_outcome(
            (~begun & ~usable, Outcome.NO_START),
            (finished, Outcome.CONVERGED),
            (~usable & (damping <= least) | (correction.damping < least), Outcome.STALLED),
            (steps >= max_steps, Outcome.OUT_OF_STEPS),
        )
        return _State(
            here=here,
            correction=correction,
            trial=here.x + correction.damping * correction.step,
            confident_steps=confident_steps,
            best=jnp.where(finished, trial + simplified, here.x),
            convergence=Convergence(outcome, kappa, accuracy),
            steps=steps + 1,
            history=history,
        )

    evaluation = jax.tree.map(
        lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(evaluate, x)
    )
    zero, nothing = jnp.zeros((), x.dtype), jnp.zeros_like(x)
    here = _Iterate(
        x, evaluation, jnp.maximum(floor, abs(x)), nothing, zero, nothing, evaluation.values
    )
    correction = _Correction(
        evaluation.jacobian.T, nothing, jnp.int32(0), zero + first_damping, jnp.array(False)
    )
    running = Convergence(jnp.int32(Outcome.RUNNING), zero, zero)
    first = _State(here, correction, x, jnp.int32(0), x, running, jnp.int32(0), history)
    end = lax.while_loop(lambda state: state.convergence.outcome == Outcome.RUNNING, iterate, first)
    return end.best, end.convergence, end.history


def _correct(
    here: _Iterate, free: Array, constraints: int, most: Array, caution: Caution, is_new: Array
) -> tuple[_Correction, Array]:
    """The ordinary correction and its a-priori damping, lowering the rank until that will do."""
    first_damping, least, bound = caution
    scale = jnp.where(free, here.scale, 0)
    scaled = here.evaluation.jacobian * scale[None]
    along, lift, data = jnp.diag(free.astype(scale.dtype)), scaled[:0].T, scaled[constraints:]
    if constraints:
        along, lift = null_projector(scaled[:constraints])
        along *= free[None]
    # Pivots below the integration's accuracy are no information.
    q, r = pivoted_qr(matmul(data, along), float(jnp.finfo(scale.dtype).eps) ** 0.7)
    norm = lambda vector: jnp.linalg.norm(vector / here.scale)

    def at_rank(rank: Array) -> _Correction:
        kept = jnp.arange(len(r))[:, None] < rank
        inverse = truncated_inverse(q * kept, r * kept)
        solver = -scale[:, None] * jnp.concatenate(
            [lift - matmul(inverse, matmul(data, lift)), inverse], 1
        )
        step = matmul(solver, here.evaluation.values)
        unseen = matmul(along - matmul(inverse, matmul(data, along)), here.simplified / here.scale)
        a = norm(here.last_step) * norm(here.simplified)
        change = step - here.simplified - matmul(solver, here.leftover)
        b = norm(step) * safe_sqrt(norm(change) ** 2 - jnp.sum(unseen**2))
        linear = b <= least * a
        estimate = here.last_damping * ratio(a, b)
        damping = jnp.where(linear, 1, jnp.minimum(1, estimate))
        damping = jnp.clip(damping, here.last_damping / bound, here.last_damping * bound)
        opening = jnp.where(is_new, first_damping, least)
        begun = jnp.any(here.last_step != 0)
        confident = begun & jnp.where(linear, here.last_damping == 1, estimate > _CONFIDENT)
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
