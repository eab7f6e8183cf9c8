"""The functions of MathML, which PEtab's formulas share, in terms of our own few.

A truth is the number one or zero, and any number but zero counts as true.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

from .._system.algebra import apply, joined, number, where
from .._system.expression import ONE, ZERO, Apply, Expression, Number

_SAME = "abs", "cos", "cosh", "cot", "exp", "sign", "sin", "sinh", "tan", "tanh"
_RENAMED = {"arccos": "acos", "arcsin": "asin", "arctan": "atan", "ln": "log"}
_RENAMED |= {"arccosh": "acosh", "arcsinh": "asinh", "arctanh": "atanh"}
_ONE_OVER = {"sec": "cos", "csc": "sin", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_OF_ONE_OVER = {f"arc{name}": f"arc{other}" for name, other in (_ONE_OVER | {"cot": "tan"}).items()}
_SIGNS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
# These jump without end, and no integration could follow their derivatives.
_ON_NUMBERS_ONLY: dict[str, Callable] = {
    "ceiling": math.ceil,
    "factorial": lambda x: math.gamma(x + 1),
    "floor": math.floor,
    "quotient": lambda x, y: math.trunc(x / y),
    "rem": math.fmod,
}


def standard(name: str, *arguments: Expression) -> Expression:
    """The function of this name in MathML. `log` and `root` take the base or degree first."""
    match name, *arguments:
        case "plus", *_:
            return joined("+", arguments)
        case "times", *_:
            return joined("*", arguments, ONE)
        case "min" | "max", _, *_:
            return joined(name, arguments)
        case "minus", x:
            return apply("neg", x)
        case "minus" | "divide" | "power", x, y:
            return apply({"minus": "-", "divide": "/", "power": "**"}[name], x, y)
        case ("root", x) | ("root", Number(2.0), x):
            return apply("sqrt", x)
        case "root", degree, x:
            return apply("**", x, apply("/", ONE, degree))
        case ("log", x) | ("log", Number(10.0), x):
            return apply("log10", x)
        case "log", base, x:
            return apply("/", apply("log", x), apply("log", base))
        case _, x if name in _SAME or name in _RENAMED:
            return apply(_RENAMED.get(name, name), x)
        case _, x if name in _ONE_OVER:
            return apply("/", ONE, apply(_ONE_OVER[name], x))
        case _, x if name in _OF_ONE_OVER:
            return standard(_OF_ONE_OVER[name], apply("/", ONE, x))
        case "piecewise", *_:
            return _piecewise(arguments)
    return _on_numbers(name, arguments) if name in _ON_NUMBERS_ONLY else _truth(name, arguments)


def _on_numbers(name: str, arguments: Sequence[Expression]) -> Expression:
    values = [part.value for part in arguments if isinstance(part, Number)]
    if len(values) < len(arguments):
        raise ValueError(f"the function {name!r} is supported only on plain numbers")
    try:
        return number(_ON_NUMBERS_ONLY[name](*values))
    except (ArithmeticError, TypeError, ValueError):
        raise ValueError(f"the function {name!r} is undefined for {values}") from None


def _truth(name: str, arguments: Sequence[Expression]) -> Expression:
    holds = lambda x: _select(x, ONE, ZERO)
    fails = lambda x: _select(x, ZERO, ONE)
    match name, *arguments:
        case "not", x:
            return fails(x)
        case "and", *_:
            return functools.reduce(lambda x, y: _select(x, holds(y), ZERO), arguments, ONE)
        case "or", *_:
            return functools.reduce(lambda x, y: _select(x, ONE, holds(y)), arguments, ZERO)
        case "xor", *_:
            return functools.reduce(lambda x, y: _select(x, fails(y), holds(y)), arguments, ZERO)
        case "implies", x, y:
            return _select(x, holds(y), ONE)
        case "neq", x, y:
            return _if_equal(x, y, ZERO, ONE)
        case "eq", _, _, *_:
            return _truth("and", [_if_equal(*x, ONE, ZERO) for x in itertools.pairwise(arguments)])
        case _, _, _, *_ if name in _SIGNS:
            pairs = itertools.pairwise(arguments)
            return _truth("and", [where(Apply(_SIGNS[name], pair), ONE, ZERO) for pair in pairs])
    raise ValueError(f"the function {name!r} of {len(arguments)} argument(s) is not supported")


def _piecewise(parts: Sequence[Expression]) -> Expression:
    """Values alternate with their conditions. Where none holds, it is undefined."""
    rest = parts[-1] if len(parts) % 2 else number(math.nan)
    for value, condition in reversed(list(zip(parts[::2], parts[1::2]))):
        rest = _select(condition, value, rest)
    return rest


def _select(truth: Expression, first: Expression, second: Expression) -> Expression:
    match truth:
        case Apply("where", (Apply() as condition, *branches)):
            return where(condition, *(_select(branch, first, second) for branch in branches))
    return _if_equal(truth, ZERO, second, first)


def _if_equal(x: Expression, y: Expression, first: Expression, second: Expression) -> Expression:
    return where(Apply("<=", (x, y)), where(Apply(">=", (x, y)), first, second), second)
