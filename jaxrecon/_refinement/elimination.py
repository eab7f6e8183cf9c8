"""Eliminating the states from the linearised multiple-shooting problem, in linear time.

Corrections to the states obey d[k+1] = A[k] d[k] + forcing[k] + gap[k], where the gaps are
penalised. That is a linear state-space model, so a Kalman filter whitens the residuals and a
smoother gives the best corrections (Durbin and Koopman 2012, sections 4.4, 6.2.3 and 6.4). Unlike
a banded factorisation this is exact for gaps of zero variance, stays well conditioned on chaotic
systems, and inverts no matrix.

Everything is linear in the unknowns, and carries one column for each. Column 0 is the constant.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._linalg import matmul

_UNROLLED = 6  # components, up to which sums beat matrix products


class Eliminated(NamedTuple):
    rows: Float[Array, "m r n c"]  # whitened residuals
    response: Float[Array, "m r n c"]  # of the states
    costates: Float[Array, "m r n"]  # a gap before a knot is its variance times this


def eliminate(
    transitions: Float[Array, "m r n n"],
    forcing: Float[Array, "m r n c"],
    gap_variance: Float[Array, "m r n"],
    misfit: Float[Array, "m r n"],
    weights: Float[Array, "m r n"],
) -> Eliminated:
    """Entry k of the first three leads *to* knot k.

    `misfit` is state minus data there, and `weights` is one over its standard deviation.
    """
    _, count, size, width = forcing.shape
    identity = jnp.eye(size, dtype=forcing.dtype)
    constant = jnp.arange(width) == 0

    def forward(state: tuple, knot: tuple) -> tuple[tuple, tuple]:
        (mean, covariance), (transition, force, gap, miss, weight) = state, knot
        mean = _times(transition, mean) + force
        covariance = _times(transition, _times(transition, covariance).mT)
        covariance = (covariance + covariance.mT) / 2 + identity * gap[..., None]
        predicted, rows, gains, scales = (mean, covariance), [], [], []
        for i in range(size):  # one measurement at a time
            scale = weight[:, i, None] * lax.rsqrt(
                1 + weight[:, i, None] ** 2 * covariance[:, i, i, None]
            )
            row = scale * (mean[:, i] + jnp.where(constant, miss[:, i, None], 0))
            gain = scale * covariance[:, i]
            mean = mean - gain[..., None] * row[:, None]
            covariance = covariance - gain[..., None] * gain[:, None]
            rows, gains, scales = [*rows, row], [*gains, gain], [*scales, scale]
        return (mean, covariance), (*predicted, *(jnp.stack(x, 1) for x in (rows, gains, scales)))

    def backward(costate: Array, knot: tuple) -> tuple[Array, tuple]:
        transition, mean, covariance, rows, gains, scales = knot
        for i in reversed(range(size)):
            pull = scales[:, i] * (rows[:, i] + _times(gains[:, i, None], costate)[:, 0])
            costate = costate - identity[i, :, None] * pull[:, None]
        response = mean + _times(covariance, costate)
        return _times(transition.mT, costate), (response, costate[..., 0])

    start = jnp.zeros_like(forcing[0]), jnp.zeros((count, size, size), forcing.dtype)
    _, filtered = lax.scan(forward, start, (transitions, forcing, gap_variance, misfit, weights))
    _, (response, costates) = lax.scan(backward, start[0], (transitions, *filtered), reverse=True)
    return Eliminated(filtered[2], response, costates)


def _times(left: Array, right: Array) -> Array:
    size = left.shape[-1]
    if size > _UNROLLED:
        return matmul(left, right)
    return functools.reduce(jnp.add, (left[..., j, None] * right[:, None, j] for j in range(size)))
