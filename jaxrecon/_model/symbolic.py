"""Expressions as SymPy objects. SymPy is slow to import, so it is imported on first use."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._system.expression import COMPARISONS, OPERATORS, Apply, Call, Expression, Number, Symbol
from .._system.interpolation import without_interp
from .structure import Structure


def as_sympy(expression: Expression, values: Mapping[str, Any]) -> Any:
    """`values` says what a name stands for; the others become plain symbols."""
    import sympy

    match expression:
        case Number(value):
            return sympy.Integer(int(value)) if value.is_integer() else exact_float(value)
        case Symbol(name):
            return values[name] if name in values else sympy.Symbol(name)
        case Call(name, arguments):
            return sympy.Function(name)(*(as_sympy(part, values) for part in arguments))  # type: ignore
        case Apply("interp", _):
            return as_sympy(without_interp(expression), values)
        case Apply(operation, arguments):
            special: dict[str, Any] = {"abs": sympy.Abs, "max": sympy.Max, "min": sympy.Min}
            special["log10"] = lambda x: sympy.log(x, 10)
            special["step"] = lambda x: sympy.Heaviside(x, 0)  # type: ignore[arg-type]
            special["where"] = lambda test, a, b: sympy.Piecewise((a, test), (b, True))
            table = OPERATORS | COMPARISONS | special
            function = table.get(operation) or getattr(sympy, operation)
            return function(*(as_sympy(part, values) for part in arguments))


def exact_float(value: float) -> Any:
    import sympy

    return sympy.Float(value, 17)  # so that `lambdify`, which prints it, loses no bit


def constants(structure: Structure) -> dict[str, Any]:
    import sympy

    taken = {*structure.names, *structure.parameters, *structure.inputs}
    return {} if "pi" in taken else {"pi": sympy.pi}


def equations_as_sympy(
    structure: Structure,
    coefficients: np.ndarray,
    parameters: Mapping[str, float],
    has_correction: bool,
) -> dict[str, Any]:
    import sympy

    values = constants(structure) | {name: exact_float(x) for name, x in parameters.items()}
    equations = {}
    for name, known, row in zip(structure.names, structure.known, coefficients.tolist()):
        parts = [
            exact_float(c) * as_sympy(term, values) for c, term in zip(row, structure.terms) if c
        ]
        if known is not None:
            parts.append(as_sympy(known, values))
        if has_correction:
            correction: Any = sympy.Function(f"correction_{name}")
            parts.append(correction(*map(sympy.Symbol, structure.names)))
        equations[name] = sympy.Add(*parts)
    return equations
