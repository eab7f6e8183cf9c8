"""Finding the first event within a step, on the solver's interpolant."""

from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import ratio
from .regime import Regime
from .scaled_run import SAME_TIME, ScaledRun

# A step is cut into this many cells, at whose ends the switches are looked at (empirical).
_CELLS = 4
# An event's time is found to this share of the time elapsed (empirical).
_PRECISION = 1e-9
# The search for an event's time takes at most this many steps.
_BISECTIONS = 64
# A cell resolves a switch if the trapezoidal rule errs over it by at most this share of the
# greatest change (empirical).
_RESOLVED = 0.25


class Event(NamedTuple):
    """What a step met."""

    at_end: Bool[Array, ""]  # an event just before its end
    index: Int[Array, ""]  # of that event's switch
    cut: Float[Array, ""]  # where it should have ended instead; infinite if it may stand


def rounding(run: ScaledRun) -> Float[Array, ""]:
    """How well a time is known, in terms of x.

    An event belongs to a step only if it comes so long before the end. One that falls on a knot is
    thus counted once, in the interval after it, however the times were rounded.
    """
    size = 1 + abs(ratio(run.start, run.span))
    return lax.stop_gradient(2 * SAME_TIME * jnp.finfo(size.dtype).eps * size)


def precision(run: ScaledRun, x: Float[Array, ""]) -> Float[Array, ""]:
    """How far beyond an event at x a step is made to end."""
    return lax.stop_gradient(jnp.maximum(_PRECISION * x, 4 * rounding(run)))


@eqx.filter_jit  # diffrax traces a step several times
def first_event(regime: Regime, path: diffrax.AbstractLocalInterpolation) -> Event:
    """Find the first event in the step of `path`. Nothing here may carry a derivative."""
    x0, x1 = jnp.asarray(path.t0), jnp.asarray(path.t1)
    margins = lambda x: regime.margins(x, path.evaluate(x))
    shares = jnp.linspace(0, 1, _CELLS + 1, dtype=x0.dtype)
    xs = x0 + shares * jnp.maximum(x1 - rounding(regime.piece) - x0, 0)
    values, rates = jax.vmap(lambda x: jax.jvp(margins, (x,), (jnp.ones_like(x),)))(xs)
    # Sliding leaves a switch a little to either side of zero. It has no event while it recovers.
    floor = jnp.where(regime.mode.sliding, 0, jnp.minimum(values[0], 0))
    passed = values[1:] < floor[None]
    cell, found = jnp.argmax(passed.any(1)), passed.any()
    near = precision(regime.piece, xs[cell + 1])

    def halve(bracket: _Bracket) -> _Bracket:
        middle = (bracket.before + bracket.after) / 2
        there = margins(middle) < floor
        return _Bracket(
            before=jnp.where(there.any(), bracket.before, middle),
            after=jnp.where(there.any(), middle, bracket.after),
            passed=jnp.where(there.any(), there, bracket.passed),
            count=bracket.count + 1,
        )

    wide = lambda now: found & (now.after - now.before > near / 4) & (now.count < _BISECTIONS)
    event = lax.while_loop(
        wide, halve, _Bracket(xs[cell], xs[cell + 1], passed[cell], jnp.int32(0))
    )
    at_end = found & (x1 - event.after <= 2 * near)
    cut = jnp.where(found & ~at_end, event.after + near, jnp.inf)
    dips = _dips(xs, values - floor[None], rates)
    coarse = _unresolved(xs, values, rates) & (regime.oscillating() & ~regime.mode.sliding)[None]
    coarse = coarse.any(1) & (xs[1] - xs[0] > near) & ((jnp.arange(_CELLS) <= cell) | ~found)
    cut = jnp.where(coarse.any(), jnp.minimum(cut, xs[jnp.maximum(jnp.argmax(coarse), 1)]), cut)
    last = jnp.where(found, event.before, x1)
    dips = jnp.where((dips > x0 + near) & (dips < last - near), dips, jnp.inf)
    return Event(at_end, jnp.argmax(event.passed), jnp.minimum(cut, dips.min()))


class _Bracket(NamedTuple):
    before: Float[Array, ""]
    after: Float[Array, ""]
    passed: Bool[Array, " q"]  # the switches that have had an event at `after`
    count: Int[Array, ""]


def _unresolved(
    xs: Float[Array, " p"], values: Float[Array, "p q"], rates: Float[Array, "p q"]
) -> Bool[Array, "cells q"]:
    """The cells in which a margin could reach zero, and does not follow its rates at the ends.

    The solver's steps follow the state alone, and might pass over whole periods of a switch.
    """
    widths = jnp.diff(xs)[:, None]
    reach = widths * jnp.maximum(abs(rates[:-1]), abs(rates[1:]))
    miss = abs(jnp.diff(values, axis=0) - widths * (rates[:-1] + rates[1:]) / 2)
    return (jnp.minimum(values[:-1], values[1:]) < reach) & (miss > _RESOLVED * reach)


def _dips(
    xs: Float[Array, " p"], values: Float[Array, "p q"], rates: Float[Array, "p q"]
) -> Float[Array, "cells q"]:
    """Return where a margin may go below zero and back within one cell, as for a short pulse.

    That is where the tangents at the cell's ends meet below zero; infinite for the other cells.
    """
    widths, falling, rising = jnp.diff(xs)[:, None], rates[:-1], rates[1:]
    meeting = ratio(values[1:] - values[:-1] - rising * widths, falling - rising)
    is_dip = (falling < 0) & (rising > 0) & (values[:-1] + falling * meeting < 0)
    return jnp.where(is_dip, xs[:-1, None] + jnp.clip(meeting, 0, widths), jnp.inf)
