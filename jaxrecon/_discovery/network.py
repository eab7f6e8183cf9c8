"""Reactions as a chemist writes them, and the ties between the coefficients that they make."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._model.structure import Structure
from .._search.candidate import Summand


class Reaction(NamedTuple):
    text: str
    weights: Mapping[int, float]  # its rate is this sum of the model's unknowns, by their places


class Network(NamedTuple):
    reactions: dict[Summand, Reaction]
    ties: tuple[str, ...]  # the constraints under which the coefficients are those of the reactions


def network_of(
    reactions: Sequence[Summand], structure: Structure, places: Mapping[Summand, int]
) -> Network:
    groups, found, ties = defaultdict(list), {}, []
    for reaction in reactions:
        groups[reaction.term.monomial].append(reaction)
    for group in groups.values():
        parts = sorted({part for reaction in group for part in reaction.parts})
        table = [[reaction.parts.get(part, 0) for part in parts] for reaction in group]
        own = [places[part] for part in parts]
        for reaction, weights in zip(group, np.linalg.pinv(np.array(table, float)).T.tolist()):
            found[reaction] = Reaction(_text(reaction, structure), dict(zip(own, weights)))
        for tie in _null_space(table):
            pairs = [f"({x})*{structure.unknowns[place]}" for x, place in zip(tie, own) if x]
            ties.append(" + ".join(pairs).replace("(1)*", "") + " = 0")
    return Network(found, tuple(ties))


def _null_space(table: list[list[int]]) -> list:
    import sympy

    return sympy.Matrix(table).nullspace()


def _text(reaction: Summand, structure: Structure) -> str:
    """An input stands on both sides, as a catalyst does. No species at all is written as 0."""
    names, reactants = (*structure.names, *reversed(structure.inputs), "t"), Counter()
    reactants.update(reaction.term.monomial)
    products = reactants + Counter(dict(reaction.changes))
    side = lambda own: " + ".join(f"{k} " * (k > 1) + names[x] for x, k in sorted(own.items()))
    return f"{side(reactants) or 0} -> {side(products) or 0}"
