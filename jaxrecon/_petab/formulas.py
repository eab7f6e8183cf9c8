"""PEtab's formulas as expressions. The library parses them by a grammar, and runs no code."""

import functools
import itertools
import math
import re
from collections.abc import Callable
from typing import Any

from .._base.extras import from_extra
from .._sbml.vocabulary import standard
from .._system.algebra import apply, number
from .._system.expression import ONE, ZERO, Expression

# From SymPy's names to MathML's, where they differ by more than case.
_NAMES = {"Add": "plus", "Pow": "power", "log": "ln", "Equality": "eq", "Unequality": "neq"}
_NAMES |= {
    "StrictLessThan": "lt",
    "LessThan": "leq",
    "StrictGreaterThan": "gt",
    "GreaterThan": "geq",
}
_ANGLES = "sin", "cos", "tan", "sec", "csc", "cot"
_NAMES |= {f"a{name}{end}": f"arc{name}{end}" for name in _ANGLES for end in ("", "h")}
# A number, a name, or any other single character.
_TOKEN = re.compile(r"(?P<operand>[\d.]+(?:[eE][-+]?\d+)?|\w+|\))|\S")
# The terms that go into one pair of brackets.
_GROUP = 100


def with_short_sums(text: Any) -> Any:
    """A long sum with its terms in bracketed groups, since the library recurses once for each."""
    cuts, depth, follows_operand = [], 0, False
    for token in _TOKEN.finditer(text if isinstance(text, str) else ""):
        depth += (token[0] == "(") - (token[0] == ")")
        if depth == 0 and token[0] in "<>=!&|":
            return text  # these bind less tightly, so it is no sum
        if depth == 0 and token[0] in "+-" and follows_operand:
            cuts.append(token.start())
        follows_operand = bool(token["operand"])
    if len(cuts) <= _GROUP:
        return text
    first, *others = (text[a:b] for a, b in itertools.pairwise([0, *cuts[::_GROUP], len(text)]))
    return first + "".join(f" + (0 {group})" for group in others)


def read_formula(text: Any, value: Callable[[str], Expression]) -> Expression:
    """`value` says what each name stands for."""
    return _expression(_parsed(str(text)), value)


@functools.lru_cache(maxsize=256)
def _parsed(text: str) -> Any:
    return from_extra("petab.v1.math", "petab").sympify_petab(text)


def _expression(node: Any, value: Callable[[str], Expression]) -> Expression:
    inner, kind = lambda part: _expression(part, value), type(node).__name__
    if kind in ("BooleanTrue", "BooleanFalse"):
        return ONE if node else ZERO
    if node.is_Symbol:
        return value(node.name)
    if not node.args:
        return number(float(node) if node.is_extended_real else math.nan)
    if kind == "Piecewise":
        return standard("piecewise", *(inner(part) for piece in node.args for part in piece.args))
    if kind == "ITE":
        condition, first, second = map(inner, node.args)
        return standard("piecewise", first, condition, second)
    if kind == "Mul":  # SymPy has powers in place of quotients
        below = [part.base for part in node.args if part.is_Pow and part.exp == -1]
        above = [part for part in node.args if not (part.is_Pow and part.exp == -1)]
        return apply("/", *(standard("times", *map(inner, parts)) for parts in (above, below)))
    if kind == "log" and len(node.args) == 2:
        return standard("log", *map(inner, reversed(node.args)))
    return standard(_NAMES.get(kind, kind.lower()), *map(inner, node.args))
