"""Ways to read a table of distinct samples at other times."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._base.arrays import ratio
from .samples import FEW, Samples, interval


def nearest(samples: Samples, ts: Float[Array, " p"]) -> Float[Array, " p"]:
    left = interval(samples, ts)
    closer_to_right = ts - samples.ts[left] > samples.ts[left + 1] - ts
    return samples.ys[left + closer_to_right]


def linear(samples: Samples, ts: Float[Array, " p"]) -> Float[Array, " p"]:
    chords = ratio(jnp.diff(samples.ys), jnp.diff(samples.ts))
    if len(chords) > FEW:
        left = interval(samples, ts)
        return samples.ys[left] + chords[left] * (ts - samples.ts[left])

    def overwrite(values: Array, interval: tuple[Array, Array, Array]) -> tuple[Array, None]:
        start, value, chord = interval
        return jnp.where(ts >= start, value + chord * (ts - start), values), None

    first, intervals = (
        jnp.broadcast_to(samples.ys[0], ts.shape),
        (samples.ts[:-1], samples.ys[:-1], chords),
    )
    return lax.scan(overwrite, first, intervals, unroll=True)[0]


def cubic(samples: Samples, ts: Float[Array, " p"]) -> Float[Array, " p"]:
    """The cubic spline with not-a-knot ends, which keeps its order of accuracy there."""
    widths = jnp.diff(samples.ts)
    chords = ratio(jnp.diff(samples.ys), widths)
    slopes = _knot_slopes(widths, chords, samples.count)
    left = interval(samples, ts)
    offset = ts - samples.ts[left]
    x, chord = ratio(offset, widths[left]), chords[left]
    bend = (slopes[left] - chord) * (1 - x) - (slopes[left + 1] - chord) * x
    return samples.ys[left] + offset * (chord + (1 - x) * bend)


def _knot_slopes(widths: Array, chords: Array, count: Array) -> Array:
    index, last = jnp.arange(len(widths) + 1), count - 1
    before, after = jnp.pad(widths, (1, 0)), jnp.pad(widths, (0, 1))
    share = ratio(after, before + after)
    lower, diagonal, upper = share, jnp.full_like(share, 2), 1 - share
    right = 3 * (share * jnp.pad(chords, (1, 0)) + (1 - share) * jnp.pad(chords, (0, 1)))

    def end_row(outer: Array, inner: Array) -> Float[Array, " 3"]:
        """Weights of the end slope and its neighbour, and the right-hand side."""
        part = ratio(widths[inner], widths[outer] + widths[inner])
        knot = jnp.stack(
            [part, 1.0, (3 - part) * part * chords[outer] + (1 - part) ** 2 * chords[inner]]
        )
        parabola, line = (
            jnp.stack([1.0, 1.0, 2 * chords[outer]]),
            jnp.stack([1.0, 0.0, chords[outer]]),
        )
        return jnp.where(count > 3, knot, jnp.where(count == 3, parabola, line))

    top = end_row(jnp.array(0), jnp.minimum(1, len(widths) - 1))
    bottom = end_row(jnp.maximum(last - 1, 0), jnp.maximum(last - 2, 0))
    where = [index > last, index == 0, index == last]
    lower = jnp.select(where, [0.0, 0.0, bottom[1]], lower)
    diagonal = jnp.select(where, [1.0, top[0], bottom[0]], diagonal)
    upper = jnp.select(where, [0.0, top[1], 0.0], upper)
    right = jnp.select(where, [0.0, top[2], bottom[2]], right)
    return _solve_tridiagonal(lower, diagonal, upper, right)


def _solve_tridiagonal(lower: Array, diagonal: Array, upper: Array, right: Array) -> Array:
    # `lax.linalg.tridiagonal_solve` needs three rows on a GPU; two scans need none.
    def eliminate(previous: tuple, row: tuple) -> tuple[tuple, tuple]:
        pivot = row[1] - row[0] * previous[0]
        reduced = row[2] / pivot, (row[3] - row[0] * previous[1]) / pivot
        return reduced, reduced

    def substitute(following: Array, row: tuple) -> tuple[Array, Array]:
        value = row[1] - row[0] * following
        return value, value

    zero = jnp.zeros((), right.dtype)
    _, rows = lax.scan(eliminate, (zero, zero), (lower, diagonal, upper, right))
    return lax.scan(substitute, zero, rows, reverse=True)[1]
