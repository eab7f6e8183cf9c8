"""Equations as an SBML file."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from .._base.files import replacing
from .._base.markup import writable
from .._system.expression import Expression, Number
from .document import libsbml
from .mathml import to_mathml


def write_equations(
    path: str | os.PathLike,
    slopes: Mapping[str, Expression],
    initial: Mapping[str, Expression],
    constants: Mapping[str, float | None],
    assigned: Mapping[str, Expression],
) -> None:
    """Level 3 version 2: each slope is the rate rule of a species in a compartment of size one."""
    library, ids = libsbml(), _ids([*slopes, *constants, *assigned, ""])
    document = library.SBMLDocument(3, 2)
    model = document.createModel()
    formula = lambda expression: to_mathml(expression, ids)
    _set(model.createCompartment(), Id=ids[""], Size=1.0, Constant=True, SpatialDimensions=3)
    for name, slope in slopes.items():
        species = _set(
            model.createSpecies(), Id=ids[name], Name=writable(name), Compartment=ids[""]
        )
        _set(species, HasOnlySubstanceUnits=False, BoundaryCondition=False, Constant=False)
        _set(model.createRateRule(), Variable=ids[name], Math=formula(slope))
        if isinstance(first := initial.get(name), Number):
            species.setInitialConcentration(first.value)
        elif first is not None:
            _set(model.createInitialAssignment(), Symbol=ids[name], Math=formula(first))
    for name, value in constants.items():
        parameter = _set(model.createParameter(), Id=ids[name], Name=writable(name), Constant=True)
        if value is not None:
            parameter.setValue(value)
    for name, expression in assigned.items():
        _set(model.createParameter(), Id=ids[name], Name=writable(name), Constant=False)
        _set(model.createAssignmentRule(), Variable=ids[name], Math=formula(expression))
    with replacing(path) as scratch:
        scratch.write_text(library.writeSBMLToString(document), encoding="utf-8")


def _set(element: Any, **attributes: Any) -> Any:
    """libSBML reports a refusal only by a code."""
    for name, value in attributes.items():
        if getattr(element, f"set{name}")(value) != libsbml().LIBSBML_OPERATION_SUCCESS:
            raise ValueError(f"libSBML refuses the {name} of a {element.getElementName()}.")
    return element


def _ids(names: Iterable[str]) -> dict[str, str]:
    """SBML allows only ASCII letters, digits and underscores. A name that it allows is kept."""
    plain = {x: re.sub(r"^(?=\d)|\W", "_", x, flags=re.ASCII) or "compartment" for x in names}
    ids = {name: name for name in plain if plain[name] == name}
    for name, own in plain.items():
        while name not in ids and own in ids.values():
            own += "_"
        ids.setdefault(name, own)
    return ids
