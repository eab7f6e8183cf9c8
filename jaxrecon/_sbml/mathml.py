"""libSBML's formula trees to and from expressions."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from .._system.algebra import apply, in_a_row, number
from .._system.expression import LIMITS, ONE, ZERO, Apply, Call, Expression, Number, Symbol
from .._system.interpolation import without_interp
from .document import libsbml
from .vocabulary import standard

_PREFIXES = "AST_FUNCTION_", "AST_LOGICAL_", "AST_RELATIONAL_", "AST_CONSTANT_", "AST_"
_CONSTANTS = {"e": Number(math.e), "pi": Number(math.pi), "true": ONE, "false": ZERO}
_CONSTANTS["name_avogadro"] = Number(6.02214179e23)  # as SBML fixes it
_WRITTEN = {"+": "plus", "-": "minus", "neg": "minus", "*": "times", "/": "divide", "**": "power"}
_WRITTEN |= {"<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "log": "ln"}
_WRITTEN |= {"acos": "arccos", "asin": "arcsin", "atan": "arctan"}
_WRITTEN |= {"acosh": "arccosh", "asinh": "arcsinh", "atanh": "arctanh"}
# The operations that follow one another in a row, with their signs.
_ROWS = {"plus": "+", "minus": "-"}, {"times": "*", "divide": "/"}


class Scope(NamedTuple):
    """What the names in a formula stand for."""

    value: Callable[[str], Expression]
    time: Expression
    rate_of: Callable[[Expression], Expression]
    functions: Mapping[str, Any]  # libSBML's definitions


def from_mathml(node: Any, scope: Scope) -> Expression:
    """With the file's own functions written out."""
    kind = _kinds().get(node.getType(), "unknown")
    if node.isNumber():
        return number(node.getValue())
    if kind in ("name", "name_time"):
        return scope.value(node.getName()) if kind == "name" else scope.time
    if kind in _CONSTANTS:
        return _CONSTANTS[kind]
    if kind == "delay":
        raise ValueError("delays are not supported")
    for signs in _ROWS:
        if kind in signs and node.getNumChildren() == 2:
            return _row(node, signs, scope)
    arguments = [from_mathml(node.getChild(k), scope) for k in range(node.getNumChildren())]
    if kind == "function":
        return _called(node.getName(), arguments, scope)
    return scope.rate_of(*arguments) if kind == "rate_of" else standard(kind, *arguments)


def _row(node: Any, signs: Mapping[str, str], scope: Scope) -> Expression:
    """A sum or a product, which libSBML nests in pairs however flat the file has it."""
    steps = []
    while (sign := signs.get(_kinds().get(node.getType(), ""))) and node.getNumChildren() == 2:
        steps.append((sign, from_mathml(node.getChild(1), scope)))
        node = node.getChild(0)
    return in_a_row(from_mathml(node, scope), steps[::-1], apply)


def check_functions(functions: Mapping[str, Any]) -> None:
    """Refuse a function that would take too long to write out, before any is."""
    sizes: dict[str, int] = {}

    def size(name: str) -> int:
        if name not in sizes:
            sizes[name] = 0  # a function that calls itself is refused where it is used
            body = functions[name].getBody() if name in functions else None
            nodes = [] if body is None else [body]
            for node in nodes:
                nodes.extend(map(node.getChild, range(node.getNumChildren())))
            calls = [node.getName() for node in nodes if node.isUserFunction()]
            sizes[name] = sum(node.getNumChildren() > 0 for node in nodes) + sum(map(size, calls))
        return sizes[name]

    for name in functions:
        if size(name) > LIMITS.operations:
            raise ValueError(
                f"written out, the function {name!r} has over {LIMITS.operations:,} operations, "
                "the limit"
            )


def _called(name: str, arguments: list[Expression], scope: Scope) -> Expression:
    definition = scope.functions.get(name)
    if definition is None or definition.getBody() is None:
        raise ValueError(f"the function {name!r} is not defined, or calls itself")
    own = [definition.getArgument(k).getName() for k in range(definition.getNumArguments())]
    if len(own) != len(arguments):
        raise ValueError(f"the function {name!r} takes {len(own)} argument(s)")
    values, others = dict(zip(own, arguments)), {**scope.functions, name: None}
    value = lambda symbol: values.get(symbol) or scope.value(symbol)
    return from_mathml(definition.getBody(), scope._replace(value=value, functions=others))


def to_mathml(expression: Expression, ids: Mapping[str, str]) -> Any:
    """`ids` has every name but those of time and of π."""
    inner = lambda part: to_mathml(part, ids)
    match expression:
        case Number(value):
            node = _node("real")
            node.setValue(float(value))
        case Symbol(name) if name in ids or name == "t":
            node = _node("name" if name in ids else "name_time")
            node.setName(ids.get(name, "time"))
        case Symbol():
            node = _node("pi")
        case Apply("interp", _):
            node = inner(without_interp(expression))
        case Apply("where", (condition, first, second)):
            node = _node("piecewise", *map(inner, (first, condition, second)))
        case Apply("step" | "sign" as operation, (x,)):
            below = Apply("where", (Apply("<", (x, ZERO)), Number(-1.0), ZERO))
            rest = ZERO if operation == "step" else below
            node = inner(Apply("where", (Apply(">", (x, ZERO)), ONE, rest)))
        case Apply("sqrt", (x,)):
            node = _node("root", inner(Number(2.0)), inner(x))
        case Apply("log10", (x,)):
            node = _node("log", inner(Number(10.0)), inner(x))
        case Apply(operation, parts) if _WRITTEN.get(operation, operation) in _kinds().values():
            node = _node(_WRITTEN.get(operation, operation), *map(inner, parts))
        case Apply(head, _) | Call(head, _):
            raise ValueError(f"SBML has nothing like {head}(…), so the model cannot be written.")
    return node


def _node(kind: str, *children: Any) -> Any:
    node = libsbml().ASTNode(next(code for code, name in _kinds().items() if name == kind))
    for child in children:
        node.addChild(child)
    return node


@functools.cache
def _kinds() -> dict[int, str]:
    """MathML's name for each of libSBML's types of node."""
    library = libsbml()
    stripped = lambda name: next(name.removeprefix(x) for x in _PREFIXES if name.startswith(x))
    names = (name for name in dir(library) if name.startswith("AST_"))
    return {getattr(library, name): stripped(name).lower() for name in names}
