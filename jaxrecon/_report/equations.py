"""Right-hand sides as plain text."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._model.model import Model, structure_of
from .._model.structure import as_factor
from .._system.expression import Apply, Call, Expression, Number, Symbol, quote, to_text
from .formatting import WIDTH, error_text, number, to_error


class Summand(NamedTuple):
    value: float
    error: float  # zero where there is none to show
    term: Expression


def summands(model: Model, errors: Any = None) -> list[list[Summand]]:
    """The terms that are present in each equation."""
    values = np.asarray(model.coefficients)
    errors = np.zeros(values.shape) if errors is None else np.asarray(errors)
    errors = np.where(np.isnan(errors), 0, errors)
    return [
        [Summand(*entry) for entry in zip(row, spread, structure_of(model).terms) if entry[0]]
        for row, spread in zip(values.tolist(), errors.tolist())
    ]


def signed(known: str | None, parts: list[tuple[bool, str]]) -> list[str]:
    """The pieces of a sum, from its known part and each summand's (is negative, size)."""
    pieces = [known] if known else []
    for negative, size in parts:
        pieces.append(("- " if negative else "+ ") + size if pieces else "-" * negative + size)
    return pieces or ["0"]


def equation_lines(model: Model, errors: Any = None) -> list[str]:
    """`x' = …` for each component, broken between terms."""
    heads = [f"{quote(name)}'" for name in model.names]
    width, lines = max(map(len, heads)), []
    for index, (known, row) in enumerate(zip(structure_of(model).known, summands(model, errors))):
        parts = [(part.value < 0, _size(part) + as_factor(part.term)) for part in row]
        if model.correction is not None:
            parts.append((False, f"correction[{index}]"))
        first, *rest = signed(known and to_text(known), parts)
        lines.append(f"  {heads[index]:<{width}} = {first}")
        for piece in rest:
            if len(lines[-1]) + len(piece) >= WIDTH:
                lines.append(" " * (width + 4))
            lines[-1] += " " + piece
    return lines


def self_contained(model: Model, digits: int | None = None) -> dict[str, str]:
    """Each right-hand side with numbers for its parameters; exact unless `digits` is given."""
    write = repr if digits is None else lambda value: number(value, digits)
    values = {name: float(write(float(value))) for name, value in model.parameters.items()}
    structure = dataclasses.replace(
        structure_of(model),
        terms=tuple(_substituted(term, values) for term in structure_of(model).terms),
        known=tuple(part and _substituted(part, values) for part in structure_of(model).known),
    )
    return structure.equations(np.asarray(model.coefficients), write)


def parameter_values(model: Model) -> str:
    return ", ".join(f"{quote(name)} = {number(x, 6)}" for name, x in model.parameters.items())


def _size(part: Summand) -> str:
    size = to_error(abs(part.value), part.error)
    return f"({size} ± {error_text(part.value, part.error)})" if part.error else size


def _substituted(expression: Expression, values: Mapping[str, float]) -> Any:
    match expression:
        case Symbol(name) if name in values:
            return Number(values[name])
        case Apply("neg", (Symbol(name),)) if name in values:
            return Number(-values[name])
        case Apply(head, arguments) | Call(head, arguments):
            return type(expression)(head, tuple(_substituted(part, values) for part in arguments))
    return expression
