"""A result with hidden components, as its reader would write it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._model.model import Model, structure_of
from ..._model.structure import Knowledge
from ..._system.expression import Symbol, rename
from ..relabelling import relabelled


def with_anchors(fields: dict[str, Any], anchors: Sequence[str]) -> dict[str, Any]:
    """The fields of a `Discovery` in which these coefficients were held.

    A component that is the derivative of another is named so, as in `Model.from_equations`. Any
    other anchor stays fixed, so that the model can be refined.
    """
    model: Model = fields["model"]
    old, coefficients = structure_of(model), np.array(model.coefficients)
    names, known, held = {}, list(old.known), []
    for place in map(old.position, anchors):
        row, column = divmod(place, len(old.terms))
        term, parent = old.terms[column], names.get(old.names[row], old.names[row])
        is_alone = np.count_nonzero(coefficients[row]) == 1 == coefficients[row, column]
        may_rename = f"{parent}'" not in (*old.names, *old.inputs) and old.knowledge == Knowledge()
        if isinstance(term, Symbol) and is_alone and may_rename and known[row] is None:
            names[term.name], known[row], coefficients[row, column] = f"{parent}'", term, 0
        else:
            held.append(place)
    new = dataclasses.replace(
        old,
        names=tuple(names.get(name, name) for name in old.names),
        terms=tuple(rename(term, names) for term in old.terms),
        known=tuple(part and rename(part, names) for part in known),
    )
    fixed = Knowledge(fixed=tuple(new.unknowns[place] for place in held))
    new = new.knowing(old.knowledge | fixed)
    model = dataclasses.replace(model, coefficients=coefficients, _structure=new)
    support = np.where(coefficients != 0, fields["support"], 0)
    return relabelled(fields, model, np.asarray(fields["_details"].places)) | {"support": support}
