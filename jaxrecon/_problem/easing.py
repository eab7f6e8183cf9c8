"""Easier versions of a problem, on which a search from a poor start seldom gets lost.

Each keeps the shapes of the problem and takes traced arguments, so that one compiled descent serves
the eased problems and the true one.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arrays import ratio
from .layout import Prior, Unknowns
from .problem import Point, Problem

# Empirical. A start is trusted to within this in the logarithm, and the data to within this share
# of their scale.
_TETHER, _LEAST_NOISE = 2.0, 0.1
_INITIAL_TETHER = 0.5  # of an initial value, or of this share of its scale if that is more


def tethered(problem: Problem, start: Unknowns, is_on: Bool[Array, ""]) -> Problem:
    """If it `is_on`, the unknowns keep their signs and, loosely, the sizes that they start with.

    The shared ones become logarithms for that, unless they start at zero.
    """
    layout, noise = problem.layout, problem.noise
    logs = jnp.zeros(layout.unit.shape, bool) if layout.logs is None else layout.logs
    turned = is_on & layout.constraints.free & ~logs & (start.shared != 0)
    factor = jnp.where(turned, start.shared, 1)
    sizes = jnp.maximum(abs(start.per_run), _INITIAL_TETHER * _LEAST_NOISE * problem.scale[None])
    spreads = sizes * np.where(problem.constant, _TETHER, _INITIAL_TETHER)[None]
    spreads = jnp.where(np.array([problem.logarithmic]), _TETHER, spreads)
    tether = Prior(jnp.where(turned, 0, start.shared), (logs | turned) / (_TETHER**2 + 0 * factor))
    own = layout.prior and layout.prior._replace(precision=layout.prior.precision * ~turned)
    layout = dataclasses.replace(
        layout,
        unit=layout.unit * factor,
        logs=logs | turned,
        constraints=layout.constraints.in_logarithms(turned, factor),
        prior=_filled(own, tether, is_on),
        run_prior=_filled(layout.run_prior, Prior(start.per_run, spreads**-2), is_on),
    )
    floor = jnp.maximum(noise.floor, is_on * _LEAST_NOISE * noise.scale)
    return dataclasses.replace(
        problem, layout=layout, noise=dataclasses.replace(noise, floor=floor)
    )


def anchored(problem: Problem, centre: Unknowns, is_on: Bool[Array, ""]) -> Problem:
    """Return the problem with a weak prior around `centre`, and with noisy data, if it `is_on`.

    Unlike `tethered` it keeps the unknowns as they are, so it costs next to nothing when off.
    """
    layout, noise, given = problem.layout, problem.noise, problem.start().unknowns.shared
    spreads = jnp.maximum(abs(centre.shared), abs(given))
    is_unit = (spreads == 0) | (False if layout.logs is None else layout.logs)
    anchor = Prior(centre.shared, jnp.where(is_unit, 1, spreads) ** -2)
    floor = jnp.maximum(noise.floor, is_on * _LEAST_NOISE * noise.scale)
    return dataclasses.replace(
        problem,
        layout=dataclasses.replace(layout, prior=_filled(layout.prior, anchor, is_on)),
        noise=dataclasses.replace(noise, floor=floor),
    )


def windowed(problem: Problem, share: Float[Array, ""]) -> Problem:
    """With only the first `share` of each run's samples."""
    measured, length = problem.measurements.measured, problem.schedule.intervals.length
    rank = jnp.cumsum(measured.any(-1), 0, dtype=length.dtype)
    inside = rank <= jnp.ceil(share * rank[-1:])
    kept = measured & inside[..., None], jnp.where(jnp.roll(inside, -1, 0), length, 0)
    return eqx.tree_at(
        lambda x: (x.measurements.measured, x.schedule.intervals.length), problem, kept
    )


def at_rest(problem: Problem, point: Point) -> tuple[Problem, Point]:
    """For open gaps. The states that the observables see stay at their first values, since a shot
    from a poor start is worse than none, and their scales are those that move the observables."""
    if problem.system.observed is None:
        return problem, point

    def seen(change: Float[Array, " n"]) -> Float[Array, "m r c"]:
        states = jnp.broadcast_to(point.states[:1] + change[None, None], point.states.shape)
        return (
            problem.compare(point._replace(states=states)).predicted
            / problem.noise.scale[None, None]
        )

    slopes = abs(jax.jacfwd(seen)(jnp.zeros_like(problem.scale))).max((0, 1, 2))
    is_component = np.arange(len(slopes)) < problem.moving
    rests = (slopes > 0) & jnp.isfinite(slopes) & ~problem.seen & is_component
    states = jnp.where(rests[None, None], point.states[:1], point.states)
    scale = jnp.where(rests, ratio(1, slopes), problem.scale)
    return dataclasses.replace(problem, scale=scale), point._replace(states=states)


def translated(point: Point, source: Problem, target: Problem) -> Point:
    """The same point in the unknowns of another layout."""
    system = source.layout.write(source.system, point.unknowns)
    return point._replace(unknowns=target.layout.read(system))


def _filled(prior: Prior | None, tether: Prior, is_on: Bool[Array, ""]) -> Prior:
    """The tether where there is no other prior."""
    tether = tether._replace(precision=tether.precision * is_on)
    if prior is None:
        return tether
    return jax.tree.map(
        lambda own, other: jnp.where(prior.precision > 0, own, other), prior, tether
    )
