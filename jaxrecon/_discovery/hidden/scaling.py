"""The same models with their hidden components scaled anew.

A search from the wrong anchor can reach the right model all the same, by making that anchor
negligible. With its strongest coupling for an anchor it can then drop the first.
"""

import numpy as np
from jaxtyping import Int

from ..._model.model import structure_of
from ..._model.structure import Knowledge, Structure
from ..._system.expression import Symbol, factors, symbols
from ..fitter import Start, Trial
from ..offer import Offer
from ..search import Proposal
from ..terms.fitter import TermFitter
from .seeds import Anchor, Seed, seeded


def reanchored(
    offer: Offer, seed: Seed, fitter: TermFitter, trials: list[Trial]
) -> tuple[TermFitter, list[Proposal]]:
    """Around the first trial, whose hidden components become mostly positive if they may."""
    structure, first = structure_of(offer.template), trials[0]
    powers, values = _powers(structure), first.x * fitter.exact.layout.unit
    shape, measured = offer.template.coefficients.shape, int(fitter.seen.sum())
    table = values[: fitter.coefficient_count].reshape(shape)
    shares = abs(table) * fitter.sketch.term_sizes
    typical = np.median(first.start.states[fitter.exact.schedule.intervals.length > 0], 0)
    scales, anchors = np.ones(len(table)), []
    for component, anchor in enumerate(seed.anchors, measured):
        if anchor.place is not None and _is_scalable(structure, component):
            is_linear = (powers[:, component] == 1) & (powers[:, measured:].sum(1) == 1)
            row, column = anchor.equation, np.argmax(shares[anchor.equation] * is_linear)
            coupling = table[row, column] * scales[row]
            scales[component] = np.copysign(coupling, typical[component])
            sign = np.copysign(1, coupling * scales[component])
            anchor = Anchor(row, int(row * shape[1] + column), sign)
        anchors.append(anchor)
    other = seeded(offer, Seed(tuple(anchors)), fitter.real(first.start.states * scales))
    change = np.append(
        np.outer(scales, np.prod(scales**-powers, 1)), np.ones(len(structure.parameters))
    )
    change *= fitter.exact.layout.unit / other.exact.layout.unit

    def carried(trial: Trial) -> Proposal:
        terms = {*trial.subset, *fitter.library.anchors} - {*other.library.anchors}
        x, states = fitter.real(trial.x * change), fitter.real(trial.start.states * scales)
        return Proposal(tuple(sorted(terms)), Start(x, states, trial.start.levels), 0, np.inf)

    return other, list(map(carried, trials))


def _powers(structure: Structure) -> Int[np.ndarray, "terms n"]:
    return np.array(
        [[factors(x)[Symbol(name)] for name in structure.names] for x in structure.terms]
    )


def _is_scalable(structure: Structure, component: int) -> bool:
    """Whether it occurs only as a power, and nothing is known that could depend on its scale."""
    functions = (x for term in structure.terms for x in factors(term) if not isinstance(x, Symbol))
    inside = symbols(*functions, *filter(None, structure.known))
    is_free = structure.knowledge == Knowledge() and structure.known[component] is None
    return is_free and structure.names[component] not in inside
