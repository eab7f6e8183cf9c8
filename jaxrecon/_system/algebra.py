"""Building expressions by program. Numbers are folded, so that kernels hold no idle arithmetic."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

from .expression import (
    COMPARISONS,
    ONE,
    OPERATORS,
    ZERO,
    Apply,
    Expression,
    Number,
    Symbol,
    within_limits,
)

# These functions do operations on plain numbers. Any other is looked up in `math`.
_ON_NUMBERS: dict[str, Callable] = OPERATORS | {
    "**": math.pow,
    "abs": abs,
    "cot": lambda x: 1 / math.tan(x),
    "max": max,
    "min": min,
    "sign": lambda x: (x > 0) - (x < 0),
    "step": lambda x: x > 0,
}
# A sum of more terms than this is halved, since evaluation recurses over its depth.
_LONGEST_CHAIN = 16
# A row of operations that the user wrote keeps its form up to this length, and is halved beyond.
_LONGEST_ROW = 100
# This is what a sign becomes when its operand goes into brackets behind a minus or a slash.
_INVERSE = {"+": "-", "-": "+", "*": "/", "/": "*"}


def number(value: float) -> Expression:
    """Infinities and NaN are quotients, because an expression's text has no word for them."""
    if math.isfinite(value):
        return Number(float(value))
    return Apply("/", (ZERO if math.isnan(value) else Number(math.copysign(1, value)), ZERO))


def apply(operation: str, *arguments: Expression) -> Expression:
    """An operator or a function."""
    values = [part.value for part in arguments if isinstance(part, Number)]
    if len(values) == len(arguments):
        try:
            return number((_ON_NUMBERS.get(operation) or getattr(math, operation))(*values))
        except (ArithmeticError, ValueError):
            return Apply(operation, arguments)
    match operation, *arguments:
        case ("+", Number(0.0), x) | ("*", Number(1.0), x) | ("neg", Apply("neg", (x,))):
            return x
        case ("+" | "-", x, Number(0.0)) | ("*" | "/" | "**", x, Number(1.0)):
            return x
        case ("*" | "/", Number(0.0), _) | ("*", _, Number(0.0)):
            return ZERO
        case ("-", Number(0.0), x) | ("*", Number(-1.0), x) | ("*", x, Number(-1.0)):
            return apply("neg", x)
        case "+", x, Apply("neg", (y,)):
            operation, arguments = "-", (x, y)
    return within_limits(Apply(operation, arguments))


def joined(operation: str, parts: Sequence[Expression], empty: Expression = ZERO) -> Expression:
    """A sum, a product, or the least or greatest of any number of parts."""
    if len(parts) < 2:
        return parts[0] if parts else empty
    split = len(parts) // 2 if len(parts) > _LONGEST_CHAIN else len(parts) - 1
    return apply(operation, joined(operation, parts[:split]), joined(operation, parts[split:]))


def in_a_row(
    first: Expression,
    steps: Sequence[tuple[str, Expression]],
    combine: Callable[[str, Expression, Expression], Expression],
) -> Expression:
    """`first`, and then each sign and operand from left to right, as in a - b + c or a*b/c.

    A very long row is cut into bracketed halves, so that its tree is not deep.
    """
    if len(steps) <= _LONGEST_ROW:
        for sign, operand in steps:
            first = combine(sign, first, operand)
        return first
    middle = len(steps) // 2
    (sign, head), rest = steps[middle], steps[middle + 1 :]
    if sign in "-/":
        rest = [(_INVERSE[own], operand) for own, operand in rest]
    return combine(sign, in_a_row(first, steps[:middle], combine), in_a_row(head, rest, combine))


def where(condition: Apply, first: Expression, second: Expression) -> Expression:
    match condition:
        case Apply(sign, (Number(left), Number(right))):
            return first if COMPARISONS[sign](left, right) else second
    return first if first == second else within_limits(Apply("where", (condition, first, second)))


def derivative(expression: Expression, slope_of: Callable[[str], Expression]) -> Expression:
    """Differentiate an expression by the chain rule, given the derivative of each symbol."""
    inner = lambda part: derivative(part, slope_of)
    times = lambda *parts: joined("*", parts)
    match expression:
        case Symbol(name):
            return slope_of(name)
        case Apply("+" | "-" | "neg" as operation, parts):
            return apply(operation, *map(inner, parts))
        case Apply("*", (x, y)):
            return apply("+", times(inner(x), y), times(x, inner(y)))
        case Apply("/", (x, y)):
            return apply("/", apply("-", inner(x), times(expression, inner(y))), y)
        case Apply("**", (x, y)):
            by_base = times(y, apply("**", x, apply("-", y, ONE)), inner(x))
            return apply("+", by_base, times(inner(y), expression, apply("log", x)))
        case Apply("exp", (x,)):
            return times(expression, inner(x))
        case Apply("log", (x,)):
            return apply("/", inner(x), x)
        case Apply("sqrt", (x,)):
            return apply("/", inner(x), times(Number(2.0), expression))
        case Apply("sin", (x,)):
            return times(apply("cos", x), inner(x))
        case Apply("cos", (x,)):
            return apply("neg", times(apply("sin", x), inner(x)))
        case Apply("asinh", (x,)):
            return apply("/", inner(x), apply("cosh", expression))
        case Apply("acosh", (x,)):
            return apply("/", inner(x), apply("sinh", expression))
        case Apply("atanh", (x,)):
            return apply("/", inner(x), times(apply("-", ONE, x), apply("+", ONE, x)))
        case Apply(operation, parts) if any(inner(part) != ZERO for part in _operands(parts)):
            raise ValueError(f"it needs the rate of change of {operation}(…), which is not known")
    return ZERO


def _operands(parts: Sequence[Expression]) -> list[Expression]:
    """Return the parts, with each comparison replaced by its own two operands."""
    is_comparison = lambda part: isinstance(part, Apply) and part.operation in COMPARISONS
    return [x for part in parts for x in (part.arguments if is_comparison(part) else [part])]  # type: ignore[union-attr]


def guarded_power(base: Expression, exponent: Expression, guarded: Callable) -> Expression:
    """Return the power in its usual spelling, with `guarded` around a base that needs a sign."""
    match exponent:
        case Number(value) if value < 0:
            return Apply("/", (ONE, guarded_power(base, Number(-value), guarded)))
        case Number(value) if value.is_integer():
            return apply("**", base, exponent)
        case Number(0.5):
            return apply("sqrt", guarded(base))
        case Number(value) if not (2 * value).is_integer():
            ratio = Fraction(value).limit_denominator(10).as_integer_ratio()
            exponent = Apply("/", tuple(Number(float(part)) for part in ratio))
    return apply("**", guarded(base), exponent)
