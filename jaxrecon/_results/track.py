"""Where a system with process noise was, and forecasts from there, whose variance that adds to."""

import dataclasses
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import choose, namespace, safe_sqrt
from .._base.status import Check, Code, Status, first_failure
from .._compile.tracing import compiled
from .._data.schedule import Intervals
from .._formulations.scoring import usual_length
from .._formulations.step import reduce
from .._integrate.flow import MAX_STEPS, Control, advance
from .._integrate.rollout import Anchors, rollout
from .._integrate.tolerance import Proportion, Tolerance
from .._model.simulation import Request, planned
from .._numerics.elimination import state_covariances
from .._numerics.linalg import matmul
from .._optimise.fit import Fit
from .._problem.layout import Unknowns
from .._problem.problem import Problem
from .._problem.process_noise import diffused
from .._system.system import System
from .influence import loose_inverse

# A forecast is cut into so many pieces, so that the Jacobian changes little within each.
_PIECES = 512
# The variance of process noise is shifted by this share of its standard error (empirical).
_SHIFT = 0.6
# A variance of so many standard errors can go unnoticed, so a band allows for no less.
_UNNOTICED = 2
# The error of an integration step, relative to the scale.
_ERROR = {"float64": 1e-9, "float32": 1e-6}


class Belief(NamedTuple):
    """About a state whose mean is known: how that follows the unknowns, and what is left."""

    by_shared: Float[Array, "*knots n x"]
    by_run: Float[Array, "*knots n n"]
    covariance: Float[Array, "*knots n n"]  # in units of the scale


class Track(NamedTuple):
    """The states at the samples, given all the data."""

    offsets: Float[Array, "m r"]  # from the origin of the run's times; NaN for other knots
    states: Float[Array, "m r n"]
    belief: Belief
    diffusion: Float[Array, " n"]
    doubts: Float[Array, " n"]  # the standard errors of their squares
    scale: Float[Array, " n"]


class Forecast(NamedTuple):
    mean: Float[Array, "times c"]
    sensitivities: Unknowns  # of each value
    variance: Float[Array, "times c"]  # were the unknowns known
    status: Status


def track_of(problem: Problem, fit: Fit, diffusion: Float[Array, " n"]) -> Track:
    assert fit.filtered is not None
    (transitions, gaps, sensor, *_), response, size = fit.filtered, fit.response, len(diffusion)
    units, slack = problem.state_units(fit.point.levels), fit.slack
    by_run, shares = response[..., 1 : size + 1], units / problem.scale
    # The errors of the initial states are without their slack.
    covariance = state_covariances(transitions, gaps, sensor)
    covariance += matmul(by_run * slack[None, :, None], by_run.mT)
    belief = Belief(
        by_shared=response[..., size + 1 :] * units[None, None, :, None],
        by_run=by_run * (units[:, None] / units[None])[None, None],
        covariance=covariance * jnp.outer(shares, shares)[None, None],
    )
    offsets = jnp.where(problem.measurements.measured.any(-1), problem.schedule.knots, jnp.nan)
    return Track(offsets, fit.point.states, belief, diffusion, _doubts(problem, fit), problem.scale)


def diffusion_end(track: Track, reach: Array) -> Float[Array, " n"]:
    """Return the size of the process noise so many standard errors above its estimate, or below it.

    The error of a variance grows with it, but does not vanish at zero. So it is the logarithm of
    the variance plus a share of its error that is taken to be normal.
    """
    xp, shift = namespace(track, reach), _SHIFT * track.doubts
    shifted = track.diffusion**2 + shift
    square = shifted * xp.exp(reach * track.doubts / xp.where(shifted > 0, shifted, 1)) - shift
    return xp.where(square <= 0, 0, xp.sqrt(xp.where(square <= 0, 1, square)))


def _doubts(problem: Problem, fit: Fit) -> Float[Array, " n"]:
    """Return them from Fisher's information, with the unknowns and noise levels fitted too."""
    assert fit.filtered is not None
    noise, counts, layout = problem.noise, problem.measurements.counts, problem.layout
    units, size = problem.state_units(fit.point.levels), len(problem.scale)
    levels = jnp.where(noise.pooled, np.arange(len(counts)) == 0, counts > 0)
    free = [layout.constraints.free, levels & ~np.array(noise.held), np.array(problem.diffusing)]
    free = jnp.concatenate(free)
    information = reduce(fit.filtered.normal, layout.per_run.free).hessian
    if layout.prior is not None:
        information += jnp.diag(jnp.pad(layout.prior.precision, (0, len(counts) + size)))
    covariance = loose_inverse(jnp.where(free[None] & free[:, None], information, 0))
    return safe_sqrt(jnp.diagonal(covariance)[-size:]) * units**2 / usual_length(problem)


@compiled
def onward(
    system: System,
    request: Request,
    track: Track,
    places: Int[Array, " x"],
    slopes: Float[Array, " x"],
    *,
    solver: diffrax.AbstractSolver,
    kept: int,
) -> Forecast:
    """Each value from the last sample before it. `track` is that of one run, with the request's
    origin, and replaces the first `kept` states. `places` and `slopes` are as in `Details`."""
    ts, scale, size = request.times.offsets, track.scale, len(track.scale)
    # Rounding must not put a sample after a time that is meant to be its own.
    samples = jnp.maximum(track.offsets - 4 * jnp.finfo(ts.dtype).eps * abs(track.offsets), ts[0])
    samples = jnp.where(samples <= ts[-1], samples, jnp.nan)
    pieces = jnp.linspace(jnp.nanmax(jnp.append(samples, ts[0])), ts[-1], _PIECES, endpoint=False)
    schedule, order, checks = planned(request, jnp.concatenate([samples, pieces, ts]))
    intervals, knot_of = schedule.intervals, jnp.argsort(order[0])
    sample = jnp.minimum(order[0], len(samples) - 1)
    is_sample = (order[0] < len(samples)) & jnp.isfinite(samples[sample])
    anchored = is_sample[:, None] & (np.arange(size) < kept)[None]

    def shifted(shift: Unknowns) -> System:
        values = system.field.unknowns.at[places].add(shift.shared * slopes)
        initial = system.initial_state + shift.per_run[None]
        own = dataclasses.replace(
            system, field=system.field.with_unknowns(values), initial_state=initial
        )
        return own.started(intervals.start[0], intervals.inputs[:, 0])

    still = Unknowns(jnp.zeros_like(slopes), jnp.zeros_like(scale))
    here, error = shifted(still), _ERROR[ts.dtype.name]
    tolerance, anchors = Tolerance(error * scale, Proportion.of(scale)), track.states[sample]
    control = Control(tolerance, jnp.int32(MAX_STEPS), jnp.ones_like(intervals.length[0]))
    states, failed = rollout(
        here, intervals, Anchors(anchors[:, None], anchored[:, None]), control, solver
    )
    flat = intervals.flattened()
    control = control._replace(first_step=jnp.ones_like(flat.length))
    jacobian = jnp.moveaxis(
        advance(here, states[:, 0].T, flat, control, solver, places).jacobian, -1, 0
    )
    rates = jnp.maximum(track.diffusion**2, _UNNOTICED * track.doubts) / scale**2
    gaps = diffused(here, intervals, states, rates, scale).covariances[:, 0]
    first = jax.jacfwd(lambda shift: shifted(shift).initial_state[0])(still)
    steps = Belief(jacobian[..., size:] * slopes[None, None], jacobian[..., :size], gaps)
    known = jax.tree.map(lambda x: x[sample], track.belief)
    beliefs = _carried(
        Belief(first.shared, first.per_run, 0 * gaps[0]), steps, known, anchored, scale
    )

    wanted = knot_of[len(samples) + _PIECES :][: len(ts)]
    at: Intervals = jax.tree.map(lambda x: x[..., wanted, :], intervals)
    belief, states = jax.tree.map(lambda x: x[wanted], (beliefs, states))

    def observed(shared: Array, change: Array) -> tuple[Array, Array]:
        own = shifted(still._replace(shared=shared))
        values = own.observe(at.start, states + change[None, None], at.inputs)[:, 0]
        return values, values

    (direct, by_state), mean = jax.jacfwd(observed, (0, 1), has_aux=True)(*still)
    scaled = by_state * scale[None, None]
    status = first_failure(*checks, Check(Code.BLOW_UP, failed, (), request.times.origin + ts[-1]))
    return Forecast(
        mean=jnp.where(status.ok, mean, jnp.nan),
        sensitivities=Unknowns(
            direct + matmul(by_state, belief.by_shared), matmul(by_state, belief.by_run)
        ),
        variance=jnp.sum(matmul(scaled, belief.covariance) * scaled, -1),
        status=status,
    )


def _carried(
    first: Belief, steps: Belief, known: Belief, anchored: Bool[Array, "m n"], scale: Array
) -> Belief:
    """At each knot. `steps` say what each interval adds, with its transition as `by_run`."""

    def step(last: Belief, knot: tuple[Belief, Belief, Array]) -> tuple[Belief, Belief]:
        (forcing, transition, gap), own, is_known = knot
        now = choose(is_known[:, None], own, last)
        now = now._replace(covariance=now.covariance * (is_known[:, None] == is_known[None]))
        scaled = transition * scale[None] / scale[:, None]
        covariance = matmul(matmul(scaled, now.covariance), scaled.T) + gap
        by_shared = matmul(transition, now.by_shared) + forcing
        return Belief(by_shared, matmul(transition, now.by_run), covariance), now

    return lax.scan(step, first, (steps, known, anchored))[1]
