"""Opening an SBML file, and refusing by name what no `Model` can hold."""

import os
from pathlib import Path
from typing import Any

from .._base.extras import from_extra
from .screening import screened_text

_HARMLESS_PACKAGES = "layout", "render", "groups", "l3v2extendedmath"


def libsbml() -> Any:
    return from_extra("libsbml", "petab")


def read_document(path: str | os.PathLike) -> Any:
    """The `libsbml.SBMLDocument`. Its parts live only as long as it does."""
    document = libsbml().readSBMLFromString(screened_text(path))
    _refuse_errors(document, Path(path).name)
    if document.getModel() is None:
        raise ValueError(f"{Path(path).name} holds no SBML model.")
    if found := _unsupported(document):
        raise ValueError(f"{Path(path).name} has what is not supported: {'; '.join(found)}.")
    return document


def check_consistency(document: Any, name: str) -> None:
    """Refuse a model that breaks one of SBML's own rules, other than those about units."""
    document.setConsistencyChecks(libsbml().LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    _refuse_errors(document, name)


def _refuse_errors(document: Any, name: str) -> None:
    errors = (document.getError(k) for k in range(document.getNumErrors()))
    if error := next((x for x in errors if x.getSeverity() >= libsbml().LIBSBML_SEV_ERROR), None):
        raise ValueError(
            f"{name} is not valid SBML, in line {error.getLine()}: "
            f"{' '.join(error.getMessage().split())}"
        )


def _unsupported(document: Any) -> list[str]:
    model, reactions = document.getModel(), document.getModel().getListOfReactions()
    plugins = (document.getPlugin(k) for k in range(document.getNumPlugins()))
    packages = [x.getPackageName() for x in plugins]
    has_law = lambda reaction: reaction.isSetKineticLaw() and reaction.getKineticLaw().isSetMath()
    kinds = {
        "events": [x.getId() for x in model.getListOfEvents()],
        "algebraic rules": [x.getId() for x in model.getListOfRules() if x.isAlgebraic()],
        "constraints": [x.getId() for x in model.getListOfConstraints()],
        "fast reactions": [x.getId() for x in reactions if x.isSetFast() and x.getFast()],
        "reactions without a kinetic law": [x.getId() for x in reactions if not has_law(x)],
        "packages": [
            x for x in packages if x not in _HARMLESS_PACKAGES and document.getPackageRequired(x)
        ],
    }
    listed = lambda names: ", ".join(filter(None, names)) or str(len(names))
    return [f"{kind} ({listed(names)})" for kind, names in kinds.items() if names]
