"""Text to expression trees.

Python's own parser will not do: `lambda` and `dead animals` must be usable as names, and `x^2`
as a power. Nothing here runs text as code.
"""

import itertools
import math
import re
from collections.abc import Iterable
from typing import NoReturn

from .algebra import in_a_row
from .expression import (
    COMPARISONS,
    FUNCTIONS,
    LIMITS,
    PRECEDENCE,
    Apply,
    Expression,
    Number,
    Symbol,
    integrals,
    within_limits,
)
from .interpolation import interpolation, without_interp

# This maps other spellings of a function's name to the library's own.
_ALIASES = {
    "Abs": "abs",
    "Max": "max",
    "Min": "min",
    "arccos": "acos",
    "arccosh": "acosh",
    "arcsin": "asin",
    "arcsinh": "asinh",
    "arctan": "atan",
    "arctanh": "atanh",
    "ln": "log",
}
# This maps other spellings of an operator to Python's.
_SPELLINGS = {"^": "**", "−": "-", "·": "*", "×": "*", "≤": "<=", "≥": ">="}
# This pattern matches a number without a sign.
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"


def parse(text: str, names: Iterable[str] = (), *, is_observable: bool = False) -> Expression:
    """Parse `text`. Those `names` that hold spaces or symbols are recognised without backticks."""
    if not isinstance(text, str):
        raise TypeError(f"An expression must be text, not {type(text).__name__}.")
    parser = _Parser(text, _tokens(text, names))
    try:
        expression = parser.expression()
    except RecursionError:
        parser.fail(f"it is nested too deeply, and the limit is {LIMITS.depth} levels")
    if parser.tokens:
        parser.unexpected()
    found = integrals(expression)
    if found and not is_observable:
        parser.fail("integral(…) can stand only in an observable. Add a component for it")
    if any(integrals(integral.arguments[0]) for integral in found):
        parser.fail("one integral cannot stand within another. Add a component for the inner one")
    return expression


def derivative_of(head: str) -> str:
    """The name in `x'` or `dx/dt`; any other text as it is."""
    found = re.fullmatch(r"d\s*(.+?)\s*/\s*dt|(.+?)\s*['′]", head)
    return found[1] or found[2] if found else head


def order_of(head: str) -> tuple[str, int]:
    """The name in `x''` or `d2x/dt2`, and the order; order zero for any other text."""
    plain = head.replace("²", "2").replace("³", "3")
    if found := re.fullmatch(r"d\^?([2-9])\s*(.+?)\s*/\s*dt\^?\1", plain):
        return found[2], int(found[1])
    name = _plain_primes(head).rstrip("'")
    return name.strip(), len(_plain_primes(head)) - len(name)


def _plain_primes(text: str) -> str:
    return text.replace("″", "''").replace("′", "'")


def _tokens(text: str, names: Iterable[str]) -> list[tuple[str, str]]:
    # A name that looks like a number stays a number: it needs backticks.
    odd = [name for name in names if not name.isidentifier() and not re.fullmatch(_NUMBER, name)]
    alternatives = "|".join(map(re.escape, sorted(odd, key=len, reverse=True))) or "(?!)"
    pattern = (
        rf"`(?P<quoted>[^`]+)`|(?P<odd>{alternatives})(?!\w)|(?P<number>{_NUMBER})"
        r"|(?P<name>[^\W\d][\w\u0300-\u036f]*['′″]*)|(?P<sign>\*\*|[<>]=|\S)"
    )
    tokens = []
    for found in re.finditer(pattern, text):
        kind = found.lastgroup or ""
        value = _plain_primes(found[kind]) if kind == "name" else found[kind]
        tokens.append((kind, _SPELLINGS.get(value, value) if kind == "sign" else value))
    return tokens[::-1]


class _Parser:
    """Precedence climbing over a stack of (kind, text) tokens."""

    def __init__(self, text: str, tokens: list[tuple[str, str]]):
        self.text, self.tokens = text, tokens

    def expression(self, at_least: int = 1) -> Expression:
        left = self.operand()
        while (level := self.next_level()) >= at_least:
            steps = []
            while self.next_level() == level:
                sign = self.tokens.pop()[1]
                steps.append((sign, self.expression(level + (sign != "**"))))
            left = in_a_row(left, steps, lambda sign, *pair: self.checked(Apply(sign, pair)))
        return self.checked(left)

    def next_level(self) -> int:
        """The precedence of the operator that comes next, or zero if none does."""
        kind, sign = self.tokens[-1] if self.tokens else ("", "")
        return PRECEDENCE.get(sign, 0) if kind == "sign" else 0

    def checked(self, expression: Expression) -> Expression:
        try:
            return within_limits(expression)
        except ValueError as error:
            self.fail(str(error))

    def operand(self) -> Expression:
        if self.take("+"):
            return self.expression(PRECEDENCE["neg"])
        if self.take("-"):
            inner = self.expression(PRECEDENCE["neg"])
            return Number(-inner.value) if isinstance(inner, Number) else Apply("neg", (inner,))
        if self.take("("):
            return self.closed(self.expression())
        if not self.tokens or self.tokens[-1][0] == "sign":
            self.unexpected()
        kind, value = self.tokens.pop()
        if kind == "number":
            if math.isinf(float(value)):
                self.fail(f"{value} is too large")
            return Number(float(value))
        return self.call(value) if kind == "name" and self.take("(") else Symbol(value)

    def call(self, written: str) -> Expression:
        name = _ALIASES.get(written, written)
        if name == "where":
            return self.where()
        if name == "interp":
            return self.interp()
        if name == "integral":
            return self.closed(Apply(name, (self.expression(),)))
        if name not in FUNCTIONS:
            self.fail(
                f"{written!r} is not a known function. Write {written}*(…) for a product, or use "
                f"one of {', '.join(FUNCTIONS)}, where, interp"
            )
        arguments = [self.expression()]
        while self.take(","):
            arguments.append(self.expression())
        if len(arguments) != FUNCTIONS[name][0]:
            self.fail(f"{written} takes {FUNCTIONS[name][0]} argument(s), not {len(arguments)}")
        return self.closed(Apply(name, tuple(arguments)))

    def where(self) -> Expression:
        """The rest of `where(a < b, c, d)`. A chain such as `a < t < b` becomes nested ones."""
        operands, signs = [self.expression()], []
        while sign := next((x for x in COMPARISONS if self.take(x)), None):
            signs.append(sign)
            operands.append(self.expression())
        branches = []
        while self.take(","):
            branches.append(self.expression())
        if not signs or len(branches) != 2:
            self.fail(
                "where takes a comparison by <, <=, > or >= and two values: where(a < b, c, d)"
            )
        inner, otherwise = branches
        for sign, pair in reversed(list(zip(signs, itertools.pairwise(operands)))):
            inner = self.checked(Apply("where", (Apply(sign, pair), inner, otherwise)))
        return self.closed(inner)

    def interp(self) -> Expression:
        """The rest of `interp(x, [knots], [values])`."""
        x, lists = self.expression(), []
        while self.take(",") and self.take("["):
            lists.append([self.expression()])
            while self.take(","):
                lists[-1].append(self.expression())
            if not self.take("]"):
                self.unexpected()
        if len(lists) != 2:
            self.fail("interp takes a variable and two lists: interp(x, [0, 1, 3], [a, b, c])")
        try:
            whole = interpolation(x, *lists)
            within_limits(without_interp(whole))
        except ValueError as error:
            self.fail(str(error))
        return self.closed(whole)

    def closed(self, inner: Expression) -> Expression:
        if not self.take(")"):
            self.unexpected()
        return inner

    def take(self, sign: str) -> bool:
        found = bool(self.tokens) and self.tokens[-1] == ("sign", sign)
        if found:
            self.tokens.pop()
        return found

    def unexpected(self) -> NoReturn:
        if not self.tokens:
            self.fail("it ends too early")
        if self.tokens[-1][1] in COMPARISONS:
            self.fail("a comparison can stand only first in where(a < b, c, d)")
        self.fail(
            f"unexpected {self.tokens[-1][1]!r}. Write products with *, and put a name that has "
            "spaces or symbols in `backticks`"
        )

    def fail(self, cause: str) -> NoReturn:
        raise ValueError(f"Cannot read {self.text[:200]!r}: {cause}.") from None
