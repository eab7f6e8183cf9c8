"""The Kalman filter and the smoother of the spline, sample by sample or in logarithmic depth.

A state is the mean (value, slope, curvature), then L below its diagonal, then D. The covariance is
L D Lᵀ, which stays positive in float32. A `schedule` has a row for each sample, as `spline` says.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.linalg import small_matmul
from .._numerics.scans import (
    advanced,
    affine_scan,
    agree,
    by_platform,
    checked,
    delayed,
    predicted_covariances,
)

Sums = tuple[Array, Array]  # of squared innovations, and of their log variances
# These are the powers of the unit of time in the entries of a state.
_ORDERS = 0, 1, 2, 1, 2, 1, 0, 2, 4
# This many first samples are always taken in turn, since the diffuse prior would cost digits.
_HEAD = 16


def filtered(schedule: Array, intensity: Array) -> tuple[Sums, Float[Array, "m 9 ..."]]:
    """The sums, and the state at each interval's end."""
    intensity = jnp.expand_dims(intensity, range(schedule.ndim - 3))
    parallel = functools.partial(checked, _filter_in_parallel, _filter)
    return by_platform(len(schedule), _filter, parallel, schedule, intensity)


def smoothed(schedule: Array, states: Array, intensity: Array) -> Float[Array, "m 6 ..."]:
    """Each interval's polynomial."""
    return by_platform(len(schedule), _smooth, _smooth_in_parallel, schedule, states, intensity)


def _advance(state: list, step: Array) -> list:
    return [
        state[0] + step * (state[1] + step / 2 * state[2]),
        state[1] + step * state[2],
        state[2],
    ]


def _predict(lower: list, diagonal: list, step: Array, intensity: Array) -> tuple[list, list]:
    """The factors after one interval, by weighted Gram-Schmidt (Thornton and Bierman 1977)."""
    one, zero = jnp.ones_like(lower[0]), jnp.zeros_like(lower[0])
    columns = [[one, lower[0], lower[1]], [zero, one, lower[2]], [zero, zero, one]]
    columns = [_advance(column, step) for column in columns]
    # The noise of the interval, in shifted Legendre polynomials.
    columns += [
        [step**2 / 6, step / 2, one],
        [step**2 / 12, step / 6, zero],
        [step**2 / 60, zero, zero],
    ]
    weights = [*diagonal, *(k * intensity * step for k in (1, 3, 5))]
    rows = [list(row) for row in zip(*columns)]
    lower, diagonal = [], []
    for index, row in enumerate(rows):
        weighted = [weight * entry for weight, entry in zip(weights, row)]
        diagonal.append(sum(a * b for a, b in zip(weighted, row)))
        for later in rows[index + 1 :]:
            lower.append(sum(a * b for a, b in zip(weighted, later)) / diagonal[-1])
            later[:] = [a - lower[-1] * b for a, b in zip(later, row)]
    return lower, diagonal


def _prior(schedule: Array, intensity: Array) -> Float[Array, "9 ..."]:
    times = schedule[0, 5]
    diffuse = jnp.finfo(times.dtype).eps ** -0.65 * (1 + intensity) * jnp.ones_like(times)
    # Two times give a line and one a constant, not the shortest parabola through them.
    variances = [jnp.where(times > order, diffuse, 1e-6) for order in range(3)]
    return jnp.stack([jnp.zeros_like(diffuse)] * 6 + variances)


def _sample(state: Array, row: Array, intensity: Array) -> tuple[Array, Sums]:
    """The state at the end of the interval after a sample, and the sample's part of the sums."""
    y, weight, step, _, informative, _ = row
    mean, lower, diagonal = list(state[:3]), list(state[3:6]), list(state[6:])
    spread, miss = 1 + weight * diagonal[0], y - mean[0]
    diagonal[0] /= spread
    shift = weight * diagonal[0] * miss
    mean = _advance([mean[0] + shift, mean[1] + lower[0] * shift, mean[2] + lower[1] * shift], step)
    lower, diagonal = _predict(lower, diagonal, step, intensity)
    sums = informative * weight * miss**2 / spread, informative * jnp.log(spread)
    return jnp.stack([*mean, *lower, *diagonal]), sums


def _rescaled(state: Array, row: Array) -> Array:
    """Return the state in the next interval's unit of time."""
    return state * jnp.stack([row[3] ** k for k in _ORDERS])


def _filter(schedule: Array, intensity: Array) -> tuple[Sums, Array]:
    def sample(carry: tuple[Array, Sums], row: Array) -> tuple[tuple, Array]:
        state, sums = _sample(carry[0], row, intensity)
        return (_rescaled(state, row), jax.tree.map(jnp.add, carry[1], sums)), state

    prior = _prior(schedule, intensity)
    (_, sums), states = lax.scan(sample, (prior, (prior[0], prior[0])), schedule)
    return sums, states


@jax.jit
def _filter_in_parallel(
    schedule: Array, intensity: Array
) -> tuple[tuple[Sums, Array], Bool[Array, ""]]:
    """Filter as `_filter` does, and say whether each state follows from the one before it."""
    head_sums, head = _filter(schedule[:_HEAD], intensity)
    prior, schedule = _rescaled(head[-1], schedule[_HEAD - 1]), schedule[_HEAD:]
    y, weight, step, growth, _, _ = schedule.swapaxes(0, 1)
    one = jnp.ones((len(schedule), *prior.shape[1:]), prior.dtype)
    matrix = lambda entry: jnp.stack(
        [jnp.stack([one * entry(i, j) for j in range(3)], -1) for i in range(3)], -2
    )
    taylor = lambda power: step**power / math.factorial(power) if power >= 0 else 0
    transitions = delayed(matrix(lambda i, j: growth**i * taylor(j - i)))
    driven = lambda i, j: taylor(2 - i) * taylor(2 - j) * step / (5 - i - j)
    noises = delayed(matrix(lambda i, j: intensity[None] * growth ** (i + j) * driven(i, j)))
    lower = [[1, 0, 0], [prior[3], 1, 0], [prior[4], prior[5], 1]]
    first = lambda i, j: sum(lower[i][k] * lower[j][k] * prior[6 + k] for k in range(3)) * one[0]
    noises = noises.at[0].set(matrix(lambda i, j: first(i, j)[None])[0])
    informations = matrix(lambda i, j: weight * (i == j == 0))
    covariances = predicted_covariances(transitions, noises, informations)

    gains = covariances[..., :1] * (weight / (1 + weight * covariances[..., 0, 0]))[..., None, None]
    kept = matrix(lambda i, j: (i == j) - gains[..., i, 0] * (j == 0))
    onward = lambda x: small_matmul(transitions, delayed(x))
    pulls = onward(gains * y[..., None, None]).at[0].set(jnp.moveaxis(prior[:3], 0, -1)[..., None])
    means = affine_scan(onward(kept), pulls)
    before = jnp.stack([*(means[..., k, 0] for k in range(3)), *_factors(covariances)], 1)
    states, parts = jax.vmap(_sample, (0, 0, None))(before, schedule, intensity)
    expected = jax.vmap(_rescaled)(states, schedule)[:-1, 6:]
    is_accurate = agree(before[1:, 6:], expected, expected)
    sums = head_sums[0] + parts[0].sum(0), head_sums[1] + parts[1].sum(0)
    return (sums, jnp.concatenate([head, states])), is_accurate


def _factors(covariance: Float[Array, "*batch 3 3"]) -> list[Array]:
    """L below its diagonal, then D."""
    (d0, _, _), (c10, c11, _), (c20, c21, c22) = jnp.moveaxis(covariance, (-2, -1), (0, 1))
    l10, l20 = c10 / d0, c20 / d0
    d1 = c11 - l10 * c10
    l21 = (c21 - l20 * c10) / d1
    return [l10, l20, l21, d0, d1, c22 - l20 * c20 - l21**2 * d1]


def _piece(following: Array, row: Array, state: Array, intensity: Array) -> tuple[Array, Array]:
    """From the next sample's smoothed mean, compute this one's and the polynomial between."""
    _, _, step, growth, _, _ = row
    end = [following[0], following[1] / growth, following[2] / growth**2]
    l10, l20, l21, d0, d1, d2 = state[3:]
    a, b, c = (end[k] - state[k] for k in range(3))
    b = b - l10 * a
    c = (c - l20 * a - l21 * b) / d2
    b = b / d1 - l21 * c
    a = a / d0 - l10 * b - l20 * c
    # The third derivative is intensity · (a s²/2 + b s + c), at distance s from the end.
    high = [c + step * (b + step / 2 * a), -(b + step * a), a]
    high = [intensity * value for value in high]
    for order in range(3):
        powers = range(3 - order, 6 - order)
        end[order] -= sum(x * step**k / math.factorial(k) for x, k in zip(high, powers))
    start = _advance(end, -step)
    taylor = [x / math.factorial(k) for k, x in enumerate([*start, *high])]
    return jnp.stack(start), jnp.stack(taylor)


def _smooth(schedule: Array, states: Array, intensity: Array) -> Array:
    piece = lambda following, entry: _piece(following, entry[0], entry[1], intensity)
    return lax.scan(piece, states[-1, :3], (schedule, states), reverse=True)[1]


@jax.jit
def _smooth_in_parallel(schedule: Array, states: Array, intensity: Array) -> Array:
    """The smoothed means differ from the predicted ones by an affine recursion."""
    pieces = lambda following: jax.vmap(_piece, (0, 0, 0, None))(
        following, schedule, states, intensity
    )
    predicted = jax.vmap(_rescaled)(states, schedule)[:, :3]
    starts, linear = jax.linearize(lambda following: pieces(following)[0], predicted)
    columns = [linear(jnp.zeros_like(predicted).at[:, k].set(1)) for k in range(3)]
    # Entry k leads from sample k + 1 to sample k.
    matrices = jnp.moveaxis(jnp.stack(columns, -1), 1, -2)
    offsets = jnp.moveaxis(starts - delayed(predicted), 1, -1)[..., None]
    changes = jnp.moveaxis(affine_scan(matrices, offsets, reverse=True)[..., 0], -1, 1)
    return pieces(predicted + advanced(changes))[1]
