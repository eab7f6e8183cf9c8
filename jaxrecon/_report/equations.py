"""Right-hand sides as plain text."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._model.model import Model, structure_of
from .._model.structure import as_factor
from .._system.expression import Apply, Expression, Number, Symbol, quote, substitute, to_text
from .formatting import WIDTH, error_text, number, to_error

# A parameter's values are written out for at most this many runs.
_RUNS = 4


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


def shown_equations(model: Model) -> list[int]:
    """Return the places of the equations to show. One for `x''` implies that of `x`."""
    structure, is_plain = structure_of(model), ~np.any(np.asarray(model.coefficients) != 0, 1)
    implied = structure.derivatives.values() if model.correction is None else ()
    return [k for k, name in enumerate(model.names) if not (name in implied and is_plain[k])]


def definitions(model: Model) -> list[tuple[str, str, Expression]]:
    """The observables and the initial state, each as a name, what follows it, and a formula."""
    structure = structure_of(model)
    observed = [(name, "", formula) for name, formula in structure.observables]
    return observed + [(name, "(0)", formula) for name, formula in structure.initial]


def equation_lines(model: Model, errors: Any = None) -> list[str]:
    """`x' = …` for each component, broken between terms, and then the `definitions`."""
    heads = [f"{quote(name)}'" for name in model.names]
    defined = {quote(name) + end: to_text(formula) for name, end, formula in definitions(model)}
    width, lines, rows = max(map(len, [*heads, *defined])), [], summands(model, errors)
    for index in shown_equations(model):
        known, row = structure_of(model).known[index], rows[index]
        parts = [(part.value < 0, _size(part) + as_factor(part.term)) for part in row]
        if model.correction is not None:
            parts.append((False, f"correction[{index}]"))
        first, *rest = signed(known and to_text(known), parts)
        lines.append(f"  {heads[index]:<{width}} = {first}")
        for piece in rest:
            if len(lines[-1]) + len(piece) >= WIDTH:
                lines.append(" " * (width + 4))
            lines[-1] += " " + piece
    return lines + [f"  {head:<{width}} = {text}" for head, text in defined.items()]


def self_contained(model: Model, digits: int | None = None) -> dict[str, str]:
    """The right-hand sides with numbers for shared parameters; exact unless `digits` is given."""
    write = repr if digits is None else lambda value: number(value, digits)
    values: dict = {
        Symbol(name): Number(float(write(float(value))))
        for name, value in model.parameters.items()
        if not np.ndim(value)
    }
    values |= {Apply("neg", (name,)): Number(-x.value) for name, x in values.items()}
    structure = dataclasses.replace(
        structure_of(model),
        terms=tuple(substitute(term, values) for term in structure_of(model).terms),
        known=tuple(part and substitute(part, values) for part in structure_of(model).known),
    )
    return structure.equations(np.asarray(model.coefficients), write)


def parameter_values(model: Model) -> str:
    return ", ".join(f"{quote(name)} = {value_text(x, 6)}" for name, x in model.parameters.items())


def value_text(value: Any, digits: int) -> str:
    """Write the value of a parameter, which may have one for each run."""
    if not np.ndim(value):
        return number(value, digits)
    shown = [number(x, digits) for x in value[:_RUNS]] + ["..."] * (len(value) > _RUNS)
    return f"[{', '.join(shown)}]"


def _size(part: Summand) -> str:
    size = to_error(abs(part.value), part.error)
    return f"({size} ± {error_text(part.value, part.error)})" if part.error else size
