"""Ways in which hidden components could act on the measured ones, each with a guess at them.

At zero a hidden component's coupling has no gradient, and its scale is arbitrary. So each gets an
*anchor*: a term that is linear in it, with a coefficient that is held at one. The slope of the
anchor's equation then shows roughly what the component does.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._model.model import field_of, structure_of
from ..._model.structure import Structure
from ..._smoothing.spline import Smoothed
from ..._system.expression import Expression, Symbol, factors, symbols
from .. import kernels
from ..offer import Offer
from ..terms.fitter import TermFitter

# Empirical.
_SUSPECTS = 3  # the most measured equations in which a first anchor is tried
_MOST_SEEDS = 24
_WEAK = 0.1  # the share of its usual size below which an anchor says little about its component


class Anchor(NamedTuple):
    equation: int
    place: int | None  # among the coefficients; None if the equation's known part has the component
    sign: float = 1.0


class Seed(NamedTuple):
    anchors: tuple[Anchor, ...]  # one for each hidden component
    is_derivative: bool = False  # if so, an anchor's equation has no other term


def seeds(offer: Offer, suspects: Sequence[int]) -> list[Seed]:
    """Derivatives come first. `suspects` are the measured equations, the likeliest first."""
    measured = len(offer.template.names) - offer.hidden
    suspects = list(suspects[: max(_SUSPECTS, offer.hidden)])

    def grown(anchors: tuple[Anchor, ...]) -> Iterator[tuple[Anchor, ...]]:
        if len(anchors) == offer.hidden:
            yield anchors
            return
        # A later component acts on a later equation: that of a measured one, or of a hidden one.
        order = [*suspects, *range(measured, measured + len(anchors))]
        rest = order[order.index(anchors[-1].equation) + 1 :] if anchors else order
        degree = 0 if anchors else 2 if offer.hidden == 1 else 1
        for anchor in _anchors(offer, measured + len(anchors), rest, degree):
            yield from grown((*anchors, anchor))

    general = [Seed(anchors) for anchors in itertools.islice(grown(()), _MOST_SEEDS)]
    exact = (x._replace(is_derivative=True) for x in general if _are_derivatives(offer, x.anchors))
    return [*exact, *general]


def seeded(
    offer: Offer, seed: Seed, states: Float[np.ndarray, "m r n"] | None = None
) -> TermFitter:
    """With the hidden components of these `states`, or else with a guess."""
    coefficients = np.array(offer.template.coefficients)
    free = np.ones(len(offer.limits.free), bool)
    width, places = coefficients.shape[1], []
    for equation, place, sign in seed.anchors:
        if place is not None:
            coefficients.flat[place], free[place] = sign, False
            free[equation * width : (equation + 1) * width] &= not seed.is_derivative
            places.append(place)
    template = dataclasses.replace(offer.template, coefficients=coefficients)
    limits: Any = jax.device_get(offer.limits.restricted(free))  # type: ignore[arg-type]
    anchored = dataclasses.replace(offer, template=template, limits=limits, anchors=tuple(places))
    guess = _guess(offer, anchored, seed, states)
    spreads = np.std(guess.values[_is_real(offer)], 0)
    spreads[: -offer.hidden] = np.nan  # the data give those
    return anchored.fitter(guess, spreads)


def _anchors(offer: Offer, component: int, equations: Sequence[int], degree: int) -> list[Anchor]:
    """In these equations: the component times a monomial, up to this degree, in what is known.

    A monomial above the first degree must hold the equation's own component.
    """
    structure = structure_of(offer.template)
    name, hidden = structure.names[component], set(structure.names[-offer.hidden :])
    for equation, part in enumerate(structure.known):
        if part is not None and equation != component and name in symbols(part):
            return [Anchor(equation, None)] if equation in equations else []
    found = []
    for equation, (column, term) in itertools.product(equations, enumerate(structure.terms)):
        rest, place = factors(term), equation * len(structure.terms) + column
        if rest.pop(Symbol(name), 0) == 1 and not symbols(*rest) & hidden:
            is_own = structure.names[equation] in symbols(*rest)
            is_simple = rest.total() <= (degree if is_own else min(degree, offer.hidden == 1))
            found += [(is_simple, Anchor(equation, place))] * _is_open(offer, place)
    simple = [anchor for is_simple, anchor in found if is_simple]
    return simple or [anchor for _, anchor in found]


def _is_open(offer: Offer, place: int) -> bool:
    """Whether nothing that the user knows keeps this coefficient from being one."""
    limits = offer.limits
    return bool(limits.free[place] and limits.lower[place] <= 1 <= limits.upper[place])


def _are_derivatives(offer: Offer, anchors: Sequence[Anchor]) -> bool:
    structure = structure_of(offer.template)
    is_plain = lambda x: isinstance(_term(structure, x.place), Symbol)
    return all(
        x.place is not None and is_plain(x) and not structure.known[x.equation] for x in anchors
    )


def _term(structure: Structure, place: int) -> Expression:
    return structure.terms[place % len(structure.terms)]


def _guess(
    offer: Offer, anchored: Offer, seed: Seed, states: Float[np.ndarray, "m r n"] | None
) -> Smoothed:
    """Each hidden component in turn makes the whole slope of its anchor's equation."""
    values, slopes = np.array(offer.smoothed.values), np.array(offer.smoothed.slopes)
    field, schedule, is_real = field_of(anchored.template), offer.problem.schedule, _is_real(offer)

    def slope_with(component: int, value: float, equation: int) -> Float[np.ndarray, "m r"]:
        trial: Any = np.where(np.arange(values.shape[-1]) == component, value, values)
        return np.asarray(kernels.slopes(field, schedule, trial))[..., equation]

    for component, anchor in enumerate(seed.anchors, values.shape[-1] - offer.hidden):
        if states is None:
            without, with_one = (slope_with(component, x, anchor.equation) for x in (0.0, 1.0))
            gain = np.nan_to_num(with_one - without)
            missing = slopes[..., anchor.equation] - without
            weak = _WEAK**2 * np.mean(gain[is_real] ** 2)
            values[..., component] = np.nan_to_num(gain * missing / (gain**2 + weak))
        else:
            values[..., component] = states[..., component]
        slopes[..., component] = _differences(values[..., component], schedule.intervals.length)
    return offer.smoothed._replace(values=values, slopes=slopes)


def _is_real(offer: Offer) -> np.ndarray:
    return np.asarray(offer.problem.schedule.intervals.length) > 0


def _differences(values: Float[np.ndarray, "m r"], lengths: Any) -> Float[np.ndarray, "m r"]:
    """Across each knot."""
    lengths = np.asarray(lengths)
    changes = np.where(lengths > 0, np.roll(values, -1, 0) - values, 0)
    rise, run = (x + np.pad(x[:-1], ((1, 0), (0, 0))) for x in (changes, lengths))
    return rise / np.where(run > 0, run, np.inf)
