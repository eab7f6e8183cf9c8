"""From an ansatz and what is already known to the model whose unknowns are sought."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from .._base.arrays import namespace
from .._numerics.quadratic import Constraints
from .._system.expression import Expression, identity
from .._system.parser import parse
from .ansatz import Ansatz, Expansion, checked_parameters, expand, merge, union
from .knowledge import Bounds, Fixed, Texts, constraints_of, read_knowledge
from .model import Model, structure_of, unknowns_of, up_to_date, with_unknowns
from .structure import Structure

AnsatzLike = Ansatz | Mapping[str, Ansatz]
# This matches the `+ ...` that ends an equation of which only a part is known.
_REMAINDER = re.compile(r"(?:^|\+)\s*(?:\.\.\.|…)\s*$")


class Template(NamedTuple):
    """Coefficients that are sought are zero in `model`, and free in `constraints`."""

    model: Model
    constraints: Constraints


def make_template(
    ansatz: AnsatzLike,
    names: tuple[str, ...],
    inputs: tuple[str, ...],
    *,
    known: Mapping[str, str] | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    fixed: Fixed = None,
    bounds: Bounds = None,
    constraints: Texts = (),
    conserved: Texts = (),
) -> Template:
    values = checked_parameters(parameters)
    if known is not None and not isinstance(known, Mapping):
        raise TypeError('known must be a mapping such as {"x": "v"}.')
    parts = {
        name: _known_part(text, [*names, *inputs, *values]) for name, text in (known or {}).items()
    }
    _check_components(parts, names, "known")
    sought = [name for name in names if name not in parts or parts[name][1]]
    expansions = _expand(ansatz, names, inputs, sought)
    everything = union(list(expansions.values()))
    values = merge("parameter", everything.parameters, values)
    given = tuple(parts[name][0] if name in parts else None for name in names)
    structure = Structure.checked(names, everything.terms, given, sorted(values), inputs)
    knowledge, pinned = read_knowledge(structure, fixed, bounds, constraints, conserved)
    structure = structure.knowing(knowledge)

    columns = {identity(term): column for column, term in enumerate(everything.terms)}
    allowed = np.zeros((len(names), len(columns)), bool)
    for name in sought:
        allowed[names.index(name), [columns[identity(x)] for x in expansions[name].terms]] = True
    for name in knowledge.fixed:
        if structure.position(name) < allowed.size and name not in pinned:
            raise ValueError(f"Give the value of {name!r}, as in fixed={{{name!r}: 1.0}}.")
    zeros: Any = np.zeros(allowed.shape)
    model = up_to_date(Model(zeros, values, dict(everything.functions), None, structure))
    free: Any = np.append(allowed, np.ones(len(values), bool))
    return Template(with_values(model, pinned), constraints_of(structure).restricted(free))


def with_values(model: Model, values: Mapping[str, Any]) -> Model:
    """Set coefficients and parameters by name."""
    if not values:
        return model
    structure, coefficients = structure_of(model), model.coefficients
    places = np.arange(coefficients.size).reshape(coefficients.shape)
    if structure.variation:
        unknowns = [values.get(*pair) for pair in zip(structure.unknowns, unknowns_of(model))]
        model = with_unknowns(model, namespace(unknowns).asarray(unknowns))
    for name in values.keys() - {*structure.parameters, *structure.variation}:
        is_it = places == structure.position(name)
        coefficients = namespace(coefficients, values).where(is_it, values[name], coefficients)
    parameters = {name: values.get(name, value) for name, value in model.parameters.items()}
    return dataclasses.replace(model, coefficients=coefficients, parameters=parameters)


def _known_part(text: str, names: list[str]) -> tuple[Expression | None, bool]:
    """The expression, and whether a closing `+ ...` asks for a remainder to be found."""
    if isinstance(text, str) and (remainder := _REMAINDER.search(text)):
        head = text[: remainder.start()]
        return (parse(head, names) if head.strip() else None), True
    return parse(text, names), False


def _expand(
    ansatz: AnsatzLike, names: tuple[str, ...], inputs: tuple[str, ...], sought: list[str]
) -> dict[str, Expansion]:
    each = ansatz if isinstance(ansatz, Mapping) else dict.fromkeys(names, ansatz)
    _check_components(each, names, "The ansatz")
    for part in each.values():
        if not isinstance(part, Ansatz):
            raise TypeError(
                f'The ansatz must be like Polynomial(2) or Terms("x", "sin(x)"), not {part!r}.'
            )
    if missing := [name for name in sought if name not in each]:
        raise ValueError(f"The equation of {missing[0]!r} has no ansatz and is not known.")
    if isinstance(ansatz, Mapping) and (idle := [name for name in each if name not in sought]):
        raise ValueError(
            f"The equation of {idle[0]!r} is known whole, yet has an ansatz. End its text with "
            "'+ ...' if a remainder is to be found."
        )
    distinct = {id(each[name]): each[name] for name in sought}
    expanded = {key: expand(part, names + inputs) for key, part in distinct.items()}
    return {name: expanded[id(each[name])] for name in sought}


def _check_components(given: Mapping[str, Any], names: tuple[str, ...], what: str) -> None:
    if strangers := [name for name in given if name not in names]:
        raise ValueError(f"{what} names {strangers[0]!r}, but the components are {list(names)}.")
