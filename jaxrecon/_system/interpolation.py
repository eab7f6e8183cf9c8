"""`interp(x, [knots], [values])`: a line from knot to knot, which is constant beyond the ends.

A model keeps it as it was written. Whatever computes with it gets it in terms of `where`, so that
each knot is a switch, to which the solver steps.
"""

import itertools
from collections.abc import Sequence

from .algebra import apply, joined
from .expression import ONE, ZERO, Apply, Expression, Number, knots_and_values, nodes, to_text


def interpolation(
    x: Expression, knots: Sequence[Expression], values: Sequence[Expression]
) -> Apply:
    """Return the expression, or raise an error that says what is wrong with its parts."""
    if len(knots) != len(values) or len(knots) < 2:
        raise ValueError(
            f"interp needs two or more knots and a value for each, but has {len(knots)} knot(s) "
            f"and {len(values)} value(s)"
        )
    numbers = list(map(_folded, knots))
    for knot, number in zip(knots, numbers):
        if not isinstance(number, Number):
            raise ValueError(f"the knots of interp must be numbers, and {to_text(knot)} is none")
    for first, second in itertools.pairwise(numbers):
        if not first.value < second.value:  # type: ignore[union-attr]
            order = f"{to_text(second)} follows {to_text(first)}"
            raise ValueError(f"the knots of interp must rise, but {order}")
    return Apply("interp", (x, *numbers, *values))


def without_interp(expression: Expression) -> Expression:
    """Return the expression with each `interp` as its first value plus a ramp for each piece."""
    if not any(getattr(node, "operation", None) == "interp" for node in nodes(expression)):
        return expression
    assert isinstance(expression, Apply)
    whole = Apply(expression.operation, tuple(map(without_interp, expression.arguments)))
    if whole.operation != "interp":
        return whole
    x, (knots, values) = whole.arguments[0], knots_and_values(whole)
    pieces = zip(itertools.pairwise(knots), itertools.pairwise(values))
    rises = [apply("*", apply("-", b, a), _ramp(x, *ends)) for ends, (a, b) in pieces if a != b]
    return joined("+", [values[0], *rises])


def _ramp(x: Expression, begin: Expression, end: Expression) -> Expression:
    share = apply("/", apply("-", x, begin), apply("-", end, begin))
    upper = Apply("where", (Apply("<", (x, end)), share, ONE))
    return Apply("where", (Apply("<", (x, begin)), ZERO, upper))


def _folded(expression: Expression) -> Expression:
    """Return a formula of numbers, such as 1/3, as one number."""
    if not isinstance(expression, Apply) or expression.operation in ("where", "interp", "integral"):
        return expression
    return apply(expression.operation, *map(_folded, expression.arguments))
