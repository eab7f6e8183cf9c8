"""Eliminating the states from the linearised multiple-shooting problem, in linear time.

Corrections to the states obey d[k+1] = A[k] d[k] + forcing[k] + gap[k], where the gaps are
penalised. That is a linear state-space model, so a Kalman filter whitens the residuals and a
smoother gives the best corrections (Durbin and Koopman 2012, sections 4.4, 6.2.3 and 6.4). Unlike
a banded factorisation this is exact for gaps of zero variance, stays well conditioned on chaotic
systems, and inverts no covariance.

Everything is linear in the unknowns, and carries one direction for each, on the last axis d.
Direction 0 is the constant.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .linalg import UNROLLED, matmul

_CACHED = 1 << 15  # numbers in the arrays of runs that a CPU takes together, to stay in its cache


class Eliminated(NamedTuple):
    rows: Float[Array, "m r n d"]  # whitened residuals
    response: Float[Array, "m r n d"]  # of the states
    costates: Float[Array, "m r n"]  # a gap before a knot is its variance times this


class _Belief(NamedTuple):
    mean: Float[Array, "r n d"]
    covariance: Float[Array, "r n n"]


class _Update(NamedTuple):
    """What the measurements at one knot did."""

    rows: Float[Array, "r n d"]
    gains: Float[Array, "r n n"]
    whitening: Float[Array, "r n k"]  # k = 1 if they were taken in turn


def eliminate(
    transitions: Float[Array, "m r n n"],
    forcing: Float[Array, "m r n d"],
    gap_variance: Float[Array, "m r n"],
    residuals: Float[Array, "m r n"],
    weights: Float[Array, "m r n"],
) -> Eliminated:
    """Entry k of the first three leads *to* knot k.

    `residuals` are those of the states there, and `weights` one over their standard deviations.
    """
    arrays = transitions, forcing, gap_variance, residuals, weights
    runs = forcing.shape[1]
    group = max(_CACHED // forcing[:, 0].size, 8)
    if runs < 16 * group or jax.default_backend() != "cpu":
        return _filter_and_smooth(*arrays)

    def next_group(index: Array, whole: Eliminated) -> Eliminated:
        first = jnp.minimum(index * group, runs - group)
        part = _filter_and_smooth(*(lax.dynamic_slice_in_dim(x, first, group, 1) for x in arrays))
        return Eliminated(
            *(lax.dynamic_update_slice_in_dim(*x, first, 1) for x in zip(whole, part))
        )

    blank = Eliminated(*(jnp.zeros_like(x) for x in (forcing, forcing, residuals)))
    return lax.fori_loop(0, -(-runs // group), next_group, blank)


def _filter_and_smooth(
    transitions: Array, forcing: Array, gap_variance: Array, residuals: Array, weights: Array
) -> Eliminated:
    _, count, size, width = forcing.shape
    identity = jnp.eye(size, dtype=forcing.dtype)[None]
    measure, undo = (_in_turn, _undo_in_turn) if size <= UNROLLED else (_together, _undo_together)

    def forward(belief: _Belief, knot: tuple) -> tuple[_Belief, tuple]:
        transition, force, gap, residual, weight = knot
        covariance = _times(transition, _times(transition, belief.covariance).mT)
        covariance = (covariance + covariance.mT) / 2 + identity * gap[..., None]
        predicted = _Belief(_times(transition, belief.mean) + force, covariance)
        residual = jnp.where(jnp.arange(width)[None, None] == 0, residual[..., None], 0)
        belief, update = measure(predicted, residual, weight)
        return belief, (predicted, update)

    def backward(costate: Array, knot: tuple) -> tuple[Array, tuple]:
        transition, predicted, update = knot
        costate = undo(costate, update)
        response = predicted.mean + _times(predicted.covariance, costate)
        return _times(transition.mT, costate), (response, costate[..., 0])

    start = _Belief(jnp.zeros_like(forcing[0]), jnp.zeros((count, size, size), forcing.dtype))
    knots = transitions, forcing, gap_variance, residuals, weights
    _, (predicted, updates) = lax.scan(forward, start, knots)
    _, (response, costates) = lax.scan(
        backward, start.mean, (transitions, predicted, updates), reverse=True
    )
    return Eliminated(updates.rows, response, costates)


def _in_turn(belief: _Belief, residual: Array, weight: Array) -> tuple[_Belief, _Update]:
    """One measurement at a time, which needs no factorisation."""
    (mean, covariance), updates = belief, []
    for i in range(mean.shape[1]):
        own = weight[:, i, None]
        scale = own * lax.rsqrt(1 + own**2 * covariance[:, i, i, None])
        row, gain = scale * (mean[:, i] + residual[:, i]), scale * covariance[:, i]
        mean = mean - gain[..., None] * row[:, None]
        covariance = covariance - gain[..., None] * gain[:, None]
        updates.append((row, gain, scale))
    return _Belief(mean, covariance), _Update(*(jnp.stack(x, 1) for x in zip(*updates)))


def _undo_in_turn(costate: Array, update: _Update) -> Array:
    identity = jnp.eye(costate.shape[1], dtype=costate.dtype)
    for i in reversed(range(len(identity))):
        innovation = update.rows[:, i] + _times(update.gains[:, i, None], costate)[:, 0]
        costate = (
            costate - identity[None, i, :, None] * (update.whitening[:, i] * innovation)[:, None]
        )
    return costate


def _together(belief: _Belief, residual: Array, weight: Array) -> tuple[_Belief, _Update]:
    """The same numbers by a Cholesky factor, so that the wide arrays meet only matrix products."""
    mean, covariance = belief
    identity = jnp.eye(mean.shape[1], dtype=mean.dtype)[None]
    spread = identity + weight[..., None] * covariance * weight[:, None]
    factor = lax.linalg.cholesky(spread, symmetrize_input=False)
    whitening = lax.linalg.triangular_solve(
        factor, identity * weight[:, None], left_side=True, lower=True
    )
    rows, gains = matmul(whitening, mean + residual), matmul(whitening, covariance)
    belief = _Belief(mean - matmul(gains.mT, rows), covariance - matmul(gains.mT, gains))
    return belief, _Update(rows, gains, whitening)


def _undo_together(costate: Array, update: _Update) -> Array:
    return costate - matmul(update.whitening.mT, update.rows + matmul(update.gains, costate))


def _times(left: Array, right: Array) -> Array:
    size = left.shape[-1]
    if size > UNROLLED:
        return matmul(left, right)
    return functools.reduce(jnp.add, (left[..., j, None] * right[:, None, j] for j in range(size)))
