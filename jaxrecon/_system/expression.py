"""Expression trees: what they may contain, their value, and their text."""

import functools
import math
import operator
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Symbol:
    name: str


class Extent(NamedTuple):
    """How large an expression is once it is written out, with each shared part repeated."""

    operations: int
    choices: int  # the operations that are a `where`
    depth: int  # in which a `where` counts twice, as it does for the evaluator's recursion


# These limits lie well above any real formula. Evaluation recurses over the depth, and its time
# grows with the operations and the choices.
LIMITS = Extent(operations=200_000, choices=5_000, depth=200)


@dataclass(frozen=True)
class Apply:
    """An operator, one of `FUNCTIONS`, or `where`, whose first argument is one of `COMPARISONS`.

    An `interp` has its variable, its knots and then its values, and `without_interp` replaces it.
    An observable may also hold an `integral`, which becomes a state before it is evaluated.
    """

    operation: str
    arguments: tuple["Expression", ...]

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:  # else each part of a large formula would walk all of its own
        return hash((self.operation, self.arguments))

    @functools.cached_property
    def extent(self) -> "Extent":
        parts = [part.extent for part in self.arguments if isinstance(part, Apply)]
        is_choice = self.operation == "where"
        return Extent(
            operations=1 + sum(part.operations for part in parts),
            choices=is_choice + sum(part.choices for part in parts),
            depth=1 + is_choice + max((part.depth for part in parts), default=0),
        )

    def __reduce__(self) -> tuple:  # string hashes differ between processes
        return Apply, (self.operation, self.arguments)


@dataclass(frozen=True)
class Call:
    """A user's JAX function, which the model holds under `name`."""

    name: str
    arguments: tuple[Symbol, ...]


Expression = Number | Symbol | Apply | Call
# This is the number zero as an expression.
ZERO = Number(0.0)
# This is the number one as an expression.
ONE = Number(1.0)


def real_power(base: Any, exponent: Any) -> Any:
    """Return the power. Its derivative is zero, not infinite, at zero, where many runs start."""
    zero = jnp.asarray(base) == 0
    at_zero = jnp.power(0.0, jax.lax.stop_gradient(exponent))
    return jnp.where(zero, at_zero, jnp.power(jnp.where(zero, 1.0, base), exponent))


# This gives each function's number of arguments and its implementation, by name.
FUNCTIONS: dict[str, tuple[int, Callable]] = {
    "abs": (1, jnp.abs),
    "acos": (1, jnp.arccos),
    "acosh": (1, jnp.arccosh),
    "asin": (1, jnp.arcsin),
    "asinh": (1, jnp.arcsinh),
    "atan": (1, jnp.arctan),
    "atanh": (1, jnp.arctanh),
    "cos": (1, jnp.cos),
    "cosh": (1, jnp.cosh),
    "cot": (1, lambda x: 1 / jnp.tan(x)),
    "erf": (1, lambda x: jax.lax.erf(x * 1.0)),
    "exp": (1, jnp.exp),
    "log": (1, jnp.log),
    "log10": (1, jnp.log10),
    "max": (2, jnp.maximum),
    "min": (2, jnp.minimum),
    "sign": (1, jnp.sign),
    "sin": (1, jnp.sin),
    "sinh": (1, jnp.sinh),
    "sqrt": (1, lambda x: real_power(x, 0.5)),
    "step": (1, lambda x: jnp.heaviside(x * 1.0, 0.0)),
    "tan": (1, jnp.tan),
    "tanh": (1, jnp.tanh),
}
# This gives the implementation of each arithmetic operator.
OPERATORS: dict[str, Callable] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "neg": operator.neg,
}
# This gives the implementation of each comparison.
COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
# This says how tightly each operator binds. A higher number binds more tightly.
PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "neg": 3, "**": 4}
# A formula may use these constants, unless the user has given their names another meaning.
CONSTANTS = {"pi": math.pi}
# This is the precedence of what never needs brackets, such as a symbol or a call.
_ATOM = 5


def evaluator(
    values: Mapping[str, Any],
    functions: Mapping[str, Callable],
    sides: Mapping[Expression, Any] | None = None,
) -> Callable[[Expression], Any]:
    """Evaluates expressions elementwise, and each shared part only once.

    `sides` gives the sign that each switch is taken to have, whatever its value is.
    """

    @functools.cache
    def holds(choice: Apply) -> Any:
        condition, first, second = choice.arguments
        held = plain(condition)
        if sides is None or not isinstance(condition, Apply):
            return held
        # Beyond its own side, a branch serves only as far as it is defined.
        really = COMPARISONS[condition.operation](*map(plain, condition.arguments))
        return jnp.where(jnp.isnan(jnp.where(held, plain(first), plain(second))), really, held)

    def plain_choice(choice: Apply) -> Any:
        return jnp.where(holds(choice), *map(plain, choice.arguments[1:]))

    def guarded(values: Mapping[str, Any]) -> Callable[[Expression], Any]:
        def branch(node: Expression, taken: Any) -> Any:
            """Evaluate a branch, which must spoil no gradient where it is untaken and undefined."""
            guard = lambda x: jnp.where(taken, x, jax.lax.stop_gradient(x))
            own = {name: guard(values[name]) for name in sorted(symbols(node) & values.keys())}
            return guarded(own)(node)

        def choose(choice: Apply) -> Any:
            taken, (_, first, second) = holds(choice), choice.arguments
            return jnp.where(taken, branch(first, taken), branch(second, jnp.logical_not(taken)))

        return _evaluator(values, functions, sides, choose)

    # Conditions have no gradient, so one evaluation without guards decides them for all branches.
    plain = _evaluator(values, functions, sides, plain_choice)
    return guarded(values)


def _evaluator(
    values: Mapping[str, Any],
    functions: Mapping[str, Callable],
    sides: Mapping[Expression, Any] | None,
    choose: Callable[[Apply], Any],
) -> Callable[[Expression], Any]:
    """An `evaluator` that leaves each `where` to `choose`."""
    known: dict[Expression, Any] = {}

    def compute(node: Expression) -> Any:
        if sides is not None and isinstance(node, Apply) and (found := switch_of(node)):
            side = found.orientation * sides[found.switch]
            compare = COMPARISONS.get(node.operation)
            return compare(side, 0) if compare else FUNCTIONS[node.operation][1](side)
        match node:
            case Number(value):
                return value
            case Symbol(name):
                return CONSTANTS[name] if name not in values else values[name]
            case Call(name, arguments):
                return jnp.vectorize(functions[name])(*map(evaluate, arguments))
            case Apply("**", (base, Number(power))) if power.is_integer() and abs(power) < 2**31:
                return jnp.power(evaluate(base), int(power))  # defined for negative bases too
            case Apply("**", (base, exponent)):
                return real_power(evaluate(base), evaluate(exponent))
            case Apply("where", _):
                return choose(node)
            case Apply("/", (left, right)):
                return jnp.divide(evaluate(left), evaluate(right))  # 1/0 is inf, not an error
            case Apply(operation, arguments):
                function = (OPERATORS | COMPARISONS).get(operation) or FUNCTIONS[operation][1]
                return function(*map(evaluate, arguments))

    def evaluate(node: Expression) -> Any:
        if node not in known:
            known[node] = compute(node)
        return known[node]

    return evaluate


class Oriented(NamedTuple):
    """A switch is an expression on whose sign a right-hand side depends discontinuously."""

    switch: Expression
    orientation: int  # −1 if the node that has it looks at its negative


def switch_of(node: Expression) -> Oriented | None:
    """The same one for `sign(x - 3)`, `step(3 - x)` and `x < 3`; None for a continuous node."""
    match node:
        case Apply("sign" | "step", (left,)):
            right = ZERO
        case Apply(operation, (left, right)) if operation in COMPARISONS:
            pass
        case _:
            return None
    match left, right:
        case Apply("-", (first, second)), Number(0.0):
            left, right = first, second
        case Apply("neg", (second,)), Number(0.0):
            left, right = ZERO, second
    if to_text(left) < to_text(right):
        return Oriented(Apply("-", (right, left)), -1)
    return Oriented(Apply("-", (left, right)), 1)


def switches(*expressions: Expression) -> tuple[Expression, ...]:
    """Each distinct one once. One that lies within another comes before it."""
    found = {x.switch: None for root in expressions for x in map(switch_of, nodes(root)) if x}
    return tuple(sorted(found, key=lambda switch: len(nodes(switch))))


def nodes(expression: Expression) -> list[Expression]:
    """The expression and all its parts."""
    found = [expression]
    for node in found:
        found.extend(getattr(node, "arguments", ()))
    return found


def size_of(expression: Expression) -> int:
    """The number of its operations, which may be far more than it takes room for."""
    return expression.extent.operations if isinstance(expression, Apply) else 0


def within_limits(expression: Expression) -> Expression:
    """The same expression, unless it is beyond the `LIMITS`."""
    operations, choices, depth = expression.extent if isinstance(expression, Apply) else (0, 0, 0)
    if depth > LIMITS.depth:
        raise ValueError(f"it is nested too deeply, and the limit is {LIMITS.depth} levels")
    if operations > LIMITS.operations:
        raise ValueError(f"written out, it has over {LIMITS.operations:,} operations, the limit")
    if choices > LIMITS.choices:
        raise ValueError(
            f"written out, it has over {LIMITS.choices:,} conditions, the limit. A condition of "
            "several comparisons repeats what is nested in it, so nest single comparisons"
        )
    return expression


def is_polynomial(expression: Expression) -> bool:
    def is_plain(node: Expression) -> bool:
        match node:
            case Apply("**", (_, Number(power))):
                return power.is_integer() and power >= 0
            case Apply(operation, _):
                return operation in ("+", "-", "*", "neg")
        return not isinstance(node, Call)

    return all(map(is_plain, nodes(expression)))


def symbols(*expressions: Expression) -> set[str]:
    return {node.name for root in expressions for node in nodes(root) if isinstance(node, Symbol)}


def rename(expression: Expression, names: Mapping[str, str]) -> Any:
    match expression:
        case Number():
            return expression
        case Symbol(name):
            return Symbol(names.get(name, name))
        case Apply(head, arguments) | Call(head, arguments):
            return type(expression)(head, tuple(rename(part, names) for part in arguments))


def substitute(expression: Expression, replacements: Mapping[Expression, Expression]) -> Any:
    if expression in replacements:
        return replacements[expression]
    if isinstance(expression, Apply):
        parts = (substitute(part, replacements) for part in expression.arguments)
        return Apply(expression.operation, tuple(parts))
    return expression


def integrals(expression: Expression) -> tuple[Apply, ...]:
    """Each distinct one once."""
    found = (x for x in nodes(expression) if isinstance(x, Apply) and x.operation == "integral")
    return tuple(dict.fromkeys(found))


def knots_and_values(interp: Apply) -> tuple[tuple[Expression, ...], tuple[Expression, ...]]:
    middle = 1 + len(interp.arguments) // 2
    return interp.arguments[1:middle], interp.arguments[middle:]


def factors(expression: Expression) -> Counter[Expression]:
    """A product as {factor: power}."""
    powers: Counter[Expression] = Counter()
    match expression:
        case Apply("*", (left, right)):
            powers = factors(left)
            powers.update(factors(right))
        case Apply("**", (base, Number(power))) if power.is_integer() and power > 0:
            powers = Counter({part: k * int(power) for part, k in factors(base).items()})
        case _ if expression != ONE:
            powers[expression] = 1
    return powers


def product(powers: Mapping[Expression, int]) -> Expression:
    result: Expression = ONE
    for factor, power in powers.items():
        if power:
            part = factor if power == 1 else Apply("**", (factor, Number(float(power))))
            result = part if result == ONE else Apply("*", (result, part))
    return result


def identity(term: Expression) -> frozenset:
    """Equal for terms that differ only in the order and grouping of their factors."""
    return frozenset(factors(term).items())


def quote(name: str) -> str:
    return name if re.sub("'+$", "", name).isidentifier() else f"`{name}`"


def precedence(expression: Expression) -> int:
    if isinstance(expression, Number) and expression.value < 0:
        return PRECEDENCE["neg"]
    return PRECEDENCE.get(expression.operation, _ATOM) if isinstance(expression, Apply) else _ATOM


def to_text(expression: Expression, at_least: int = 0) -> str:
    """Text that parses to the same tree; in brackets if it binds less tightly than `at_least`."""
    own = precedence(expression)
    match expression:
        case Number(value):
            text = repr(value).removesuffix(".0")
        case Symbol(name):
            text = quote(name)
        case Apply("neg", (operand,)):
            text = "-" + to_text(operand, own)
        case Apply("**", (base, power)):
            text = f"{to_text(base, own + 1)}**{to_text(power, own)}"
        case Apply(operation, (left, right)) if operation in COMPARISONS:
            text = f"{to_text(left)} {operation} {to_text(right)}"
        case Apply(operation, (left, right)) if operation in OPERATORS:
            joint = f" {operation} " if own == 1 else operation
            text = to_text(left, own) + joint + to_text(right, own + 1)
        case Apply("interp", (x, *_)):
            lists = (f"[{', '.join(map(to_text, own))}]" for own in knots_and_values(expression))
            text = f"interp({to_text(x)}, {', '.join(lists)})"
        case Apply(head, arguments) | Call(head, arguments):
            text = f"{head}({', '.join(map(to_text, arguments))})"
    return f"({text})" if own < at_least else text
