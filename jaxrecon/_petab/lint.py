"""The checks of PEtab's own linter that compare the tables with one another and with the model."""

import re
from typing import Any

from .._base.extras import from_extra
from .._sbml.document import check_consistency
from .files import Tables, blaming


def check_problem(tables: Tables, document: Any) -> None:
    """Refuse what `petab.v1.lint_problem` would, which only logs its reasons.

    `document` is the model, as libSBML has it.
    """
    lint = from_extra("petab.v1.lint", "petab")
    model = from_extra("petab.v1.models.sbml_model", "petab").SbmlModel(sbml_document=document)
    _, conditions, observables, measurements, parameters = tables
    observables = _without_own_ids(observables)
    check_consistency(document, tables.sbml.name)
    with blaming("The table of conditions"):
        lint.check_condition_df(conditions, model, observables)
        lint.assert_measurement_conditions_present_in_condition_table(measurements, conditions)
    with blaming("The table of observables"):
        for name in filter(model.has_entity_with_id, observables.index):
            raise ValueError(f"{name!r} is also an id in the model")
    with blaming("The table of parameters"):
        lint.check_parameter_df(parameters, model, observables, measurements, conditions)
        lint.assert_model_parameters_in_condition_or_parameter_table(model, conditions, parameters)


def _without_own_ids(observables: Any) -> Any:
    """The noise may depend on an observable, whose id the linter would take for a parameter."""
    stand_in = lambda word: "time" if word[0] in observables.index else word[0]
    formulas = [re.sub(r"\w+", stand_in, str(text)) for text in observables["noiseFormula"]]
    return observables.assign(noiseFormula=formulas)
