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
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._compile.devices import on_cpu
from .linalg import UNROLLED, matmul, small_matmul
from .scans import (
    advanced,
    affine_scan,
    agree,
    by_platform,
    checked,
    delayed,
    predicted_covariances,
)

# A CPU takes runs in groups whose arrays have about this many numbers, to stay in its cache.
_CACHED = 1 << 15


class Eliminated(NamedTuple):
    rows: Float[Array, "m r c d"]  # whitened residuals
    response: Float[Array, "m r n d"]  # of the states
    costates: Float[Array, "m r n"]  # a gap before a knot is its variance times this
    scales: Float[Array, "m r c"]  # one over the standard deviation of each innovation


class Sensor(NamedTuple):
    """A residual is by_state @ (the correction of the states) + offset."""

    by_state: Float[Array, "*knots r c n"] | None  # None for the identity
    offset: Float[Array, "*knots r c"] | Float[Array, "*knots r c d"]  # or its constant alone
    weights: Float[Array, "*knots r c"]  # one over the standard deviations


class _Belief(NamedTuple):
    mean: Float[Array, "r n d"]
    covariance: Float[Array, "r n n"]


class _Update(NamedTuple):
    """What the measurements at one knot did."""

    rows: Float[Array, "r c d"]
    gains: Float[Array, "r c n"]
    whitening: Float[Array, "r c k"]  # k = 1 if they were taken in turn

    @property
    def scales(self) -> Float[Array, "r c"]:
        whitening = self.whitening
        return whitening[..., 0] if whitening.shape[-1] == 1 else jnp.diagonal(whitening, 0, -2, -1)


def eliminate(
    transitions: Float[Array, "m r n n"],
    forcing: Float[Array, "m r n d"],
    gap_variance: Float[Array, "m r n"] | Float[Array, "m r n n"],
    sensor: Sensor,
) -> Eliminated:
    """Entry k of the first three leads *to* knot k."""
    parallel = functools.partial(checked, _in_parallel, _filter_and_smooth)
    return by_platform(
        len(forcing), _in_groups, parallel, transitions, forcing, gap_variance, sensor
    )


def _in_groups(
    transitions: Array, forcing: Array, gap_variance: Array, sensor: Sensor
) -> Eliminated:
    arrays = transitions, forcing, gap_variance, sensor
    runs = forcing.shape[1]
    group = max(_CACHED // forcing[:, 0].size, 8)
    if runs < 16 * group or not on_cpu():
        return _filter_and_smooth(*arrays)

    def next_group(index: Array, whole: Eliminated) -> Eliminated:
        first = jnp.minimum(index * group, runs - group)
        own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, group, 1), arrays)
        part = _filter_and_smooth(*own)
        return Eliminated(
            *(lax.dynamic_update_slice_in_dim(*x, first, 1) for x in zip(whole, part))
        )

    rows = jnp.zeros((*sensor.weights.shape, forcing.shape[-1]), forcing.dtype)
    blank = Eliminated(rows, jnp.zeros_like(forcing), jnp.zeros_like(forcing[..., 0]), rows[..., 0])
    return lax.fori_loop(0, -(-runs // group), next_group, blank)


def state_covariances(
    transitions: Float[Array, "m r n n"], gaps: Float[Array, "m r n n"], sensor: Sensor
) -> Float[Array, "m r n n"]:
    """Return the states' covariances given all measurements, with the unknowns held.

    The formulas are those of Durbin and Koopman (2012), section 4.4.3.
    """
    identity = jnp.broadcast_to(jnp.eye(gaps.shape[-1], dtype=gaps.dtype), gaps.shape[1:])
    between = lambda outer, inner: matmul(outer.mT, matmul(inner, outer))

    def forward(covariance: Array, knot: tuple) -> tuple[Array, tuple]:
        transition, gap, own = knot
        predicted = between(transition.mT, (covariance + covariance.mT) / 2) + gap
        # What the measurements leave of each direction, and what they see of it.
        belief, update = _together(_Belief(identity, predicted), own._replace(offset=0.0))
        return belief.covariance, (predicted, belief.mean, update.rows)

    def backward(information: Array, knot: tuple) -> tuple[Array, Array]:
        transition, (predicted, left, seen) = knot
        information = matmul(seen.mT, seen) + between(left, information)
        return between(transition, information), predicted - between(predicted, information)

    _, passed = lax.scan(forward, 0 * identity, (transitions, gaps, sensor))
    return lax.scan(backward, 0 * identity, (transitions, passed), reverse=True)[1]


def _filter_and_smooth(
    transitions: Array, forcing: Array, gap_variance: Array, sensor: Sensor
) -> Eliminated:
    _, count, size, width = forcing.shape
    measure, undo = _formulas(size, sensor)

    def forward(belief: _Belief, knot: tuple) -> tuple[_Belief, tuple]:
        transition, force, gap, own = knot
        covariance = small_matmul(transition, small_matmul(transition, belief.covariance).mT)
        covariance = (covariance + covariance.mT) / 2 + _as_matrices(gap)
        predicted = _Belief(small_matmul(transition, belief.mean) + force, covariance)
        belief, update = measure(predicted, _widened(own, width))
        return belief, (predicted, update)

    def backward(costate: Array, knot: tuple) -> tuple[Array, tuple]:
        transition, predicted, update, by_state = knot
        costate = undo(costate, update, by_state)
        response = predicted.mean + small_matmul(predicted.covariance, costate)
        return small_matmul(transition.mT, costate), (response, costate[..., 0])

    start = _Belief(jnp.zeros_like(forcing[0]), jnp.zeros((count, size, size), forcing.dtype))
    _, (predicted, updates) = lax.scan(forward, start, (transitions, forcing, gap_variance, sensor))
    knots = transitions, predicted, updates, sensor.by_state
    _, (response, costates) = lax.scan(backward, start.mean, knots, reverse=True)
    return Eliminated(updates.rows, response, costates, updates.scales)


@jax.jit
def _in_parallel(
    transitions: Array, forcing: Array, gap_variance: Array, sensor: Sensor
) -> tuple[Eliminated, Bool[Array, ""]]:
    """The same in logarithmic depth, and whether its covariances keep to the filter's recursion.

    With those known, the means and the costates follow affine recursions.
    """
    size, width = forcing.shape[-2:]
    measure, undo = map(jax.vmap, _formulas(size, sensor))
    gaps = jax.vmap(_as_matrices)(gap_variance)
    sensor = jax.vmap(lambda own: _widened(own, width))(sensor)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=forcing.dtype), transitions.shape)
    seen = sensor.weights[..., None] * (identity if sensor.by_state is None else sensor.by_state)
    covariances = predicted_covariances(transitions, gaps, small_matmul(seen.mT, seen))

    # What the measurements leave of each direction, and what they make of a mean of zero.
    centred = sensor._replace(offset=jnp.zeros_like(seen))
    (left, filtered), _ = measure(_Belief(identity, covariances), centred)
    (pull, _), _ = measure(_Belief(jnp.zeros_like(forcing), covariances), sensor)
    onward = lambda x: small_matmul(transitions, delayed(x))
    means = affine_scan(onward(left), onward(pull) + forcing)
    _, updates = measure(_Belief(means, covariances), sensor)
    pulled = undo(jnp.zeros_like(means), updates, sensor.by_state)
    costates = affine_scan(advanced(onward(left)).mT, pulled, reverse=True)
    response = means + small_matmul(covariances, costates)

    expected = small_matmul(transitions, onward(filtered).mT) + gaps
    spreads = jnp.sqrt(abs(jnp.diagonal(expected, axis1=-2, axis2=-1)))
    is_accurate = agree(covariances, expected, spreads[..., None] * spreads[..., None, :])
    return Eliminated(updates.rows, response, costates[..., 0], updates.scales), is_accurate


def _formulas(size: int, sensor: Sensor) -> tuple[Callable, Callable]:
    """Return the filter's and the smoother's functions for the measurements at a knot."""
    is_small = max(size, sensor.weights.shape[-1]) <= UNROLLED
    return (_in_turn, _undo_in_turn) if is_small else (_together, _undo_together)


def _as_matrices(gap: Float[Array, "r n"] | Float[Array, "r n n"]) -> Float[Array, "r n n"]:
    return jnp.eye(gap.shape[1], dtype=gap.dtype)[None] * gap[..., None] if gap.ndim == 2 else gap


def _widened(sensor: Sensor, width: int) -> Sensor:
    """Return the sensor with all directions in the offset of one knot."""
    if sensor.offset.ndim == 3:
        return sensor
    constant = jnp.arange(width)[None, None] == 0
    return sensor._replace(offset=jnp.where(constant, sensor.offset[..., None], 0))


def _in_turn(belief: _Belief, sensor: Sensor) -> tuple[_Belief, _Update]:
    """Take in one measurement at a time, which needs no factorisation."""
    (mean, covariance), (by_state, offset, weights), updates = belief, sensor, []
    for i in range(weights.shape[1]):
        seen = functools.partial(_seen, by_state, i)
        own, along = weights[:, i, None], seen(covariance)
        scale = own * lax.rsqrt(1 + own**2 * seen(along[..., None]))
        row, gain = scale * (seen(mean) + offset[:, i]), scale * along
        mean = mean - gain[..., None] * row[:, None]
        covariance = covariance - gain[..., None] * gain[:, None]
        updates.append((row, gain, scale))
    return _Belief(mean, covariance), _Update(*(jnp.stack(x, 1) for x in zip(*updates)))


def _seen(by_state: Array | None, column: int, x: Array) -> Array:
    return x[:, column] if by_state is None else small_matmul(by_state[:, column, None], x)[:, 0]


def _undo_in_turn(costate: Array, update: _Update, by_state: Array | None) -> Array:
    if by_state is None:
        by_state = jnp.eye(costate.shape[1], dtype=costate.dtype)[None]
    for i in reversed(range(by_state.shape[1])):
        innovation = update.rows[:, i] + small_matmul(update.gains[:, i, None], costate)[:, 0]
        costate = costate - by_state[:, i, :, None] * (update.whitening[:, i] * innovation)[:, None]
    return costate


def _together(belief: _Belief, sensor: Sensor) -> tuple[_Belief, _Update]:
    """The same numbers by a Cholesky factor, so that the wide arrays meet only matrix products."""
    (mean, covariance), (by_state, offset, weight) = belief, sensor
    seen = lambda x: x if by_state is None else matmul(by_state, x)
    identity, along = jnp.eye(weight.shape[1], dtype=mean.dtype)[None], seen(covariance)
    spread = identity + weight[..., None] * seen(along.mT) * weight[:, None]
    factor = lax.linalg.cholesky(spread, symmetrize_input=False)
    whitening = lax.linalg.triangular_solve(
        factor, identity * weight[:, None], left_side=True, lower=True
    )
    rows, gains = matmul(whitening, seen(mean) + offset), matmul(whitening, along)
    belief = _Belief(mean - matmul(gains.mT, rows), covariance - matmul(gains.mT, gains))
    return belief, _Update(rows, gains, whitening)


def _undo_together(costate: Array, update: _Update, by_state: Array | None) -> Array:
    pull = matmul(update.whitening.mT, update.rows + matmul(update.gains, costate))
    return costate - (pull if by_state is None else matmul(by_state.mT, pull))
