"""Terms as data: a tape of operations, so that one compilation serves every right-hand side.

A step of a tape costs far more than compiled arithmetic, and far less than compiling.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .expression import (
    FUNCTIONS,
    OPERATORS,
    Apply,
    Expression,
    Number,
    Symbol,
    nodes,
    real_power,
)
from .field import Field

# A tape can hold these operations on two operands.
_BINARY = {sign: OPERATORS[sign] for sign in "+-*/"} | {"**": real_power}
# A tape can hold these operations on one operand.
_UNARY = {name: FUNCTIONS[name][1] for name in ("abs", "cos", "exp", "log", "sin", "sqrt", "tanh")}
_UNARY["neg"] = OPERATORS["neg"]
# A tape names an operation by its place in this tuple.
_OPERATIONS = (*_BINARY, *_UNARY)


class Capacity(NamedTuple):
    """The sizes of a tape, which are all that a compilation knows of it."""

    terms: int
    steps: int
    numbers: int


class Tape(NamedTuple):
    """Registers hold the symbols, then the `numbers`, then the result of each step."""

    code: Int[Array, "steps 3"]  # an operation, and the registers of its operands
    length: Int[Array, ""]
    numbers: Float[Array, " numbers"]
    outputs: Int[Array, " terms"]  # the register of each term

    def __call__(self, symbols: Float[Array, " symbols *points"]) -> Float[Array, " terms *points"]:
        points, known = symbols.shape[1:], len(symbols) + len(self.numbers)
        results = jnp.zeros((len(self.code), *points), symbols.dtype)
        registers = jnp.concatenate([symbols, _spread(self.numbers, points), results])
        ignoring = lambda function: lambda left, _: function(left)
        branches: list[Callable] = [*_BINARY.values(), *map(ignoring, _UNARY.values())]
        code = jnp.asarray(self.code)

        def step(index: Array, registers: Array) -> Array:
            operation, left, right = code[index]
            result = lax.switch(operation, branches, registers[left], registers[right])
            return lax.dynamic_update_index_in_dim(registers, result, known + index, 0)

        return lax.fori_loop(0, self.length, step, registers)[self.outputs]


def record(
    terms: Sequence[Expression], symbols: Sequence[str], capacity: Capacity, dtype: Any
) -> Tape | None:
    """The tape of these terms, with zeros for further ones. None if they exceed the capacity."""
    found = (x.value for term in terms for x in nodes(term) if isinstance(x, Number))
    numbers, code = list(dict.fromkeys([0.0, *found])), []
    leaves = [*map(Symbol, symbols), *map(Number, numbers)]
    registers: dict[Expression, int] = {leaf: index for index, leaf in enumerate(leaves)}

    def register(node: Any) -> int:
        match node:
            case _ if node in registers:
                return registers[node]
            case Apply("**", (base, Number(power))) if power.is_integer() and power > 0:
                lower = Apply("**", (base, Number(power - 1)))
                return register(base if power == 1 else Apply("*", (lower, base)))
        operands = [register(part) for part in node.arguments]
        registers[node] = len(symbols) + capacity.numbers + len(code)
        code.append((_OPERATIONS.index(node.operation), operands[0], operands[-1]))
        return registers[node]

    outputs = [register(term) for term in terms]
    if any(map(int.__gt__, map(len, (terms, code, numbers)), capacity)):
        return None
    arrays: Any = (
        np.array(code + [(0, 0, 0)] * (capacity.steps - len(code)), np.int32),
        np.int32(len(code)),
        np.array(numbers + [0.0] * (capacity.numbers - len(numbers)), dtype),
        np.array(outputs + [len(symbols)] * (capacity.terms - len(terms)), np.int32),
    )
    return Tape(*arrays)


class TapedField(Field):
    """A `Field` whose terms are on a tape, in the symbols t, y, u and the parameters."""

    tape: Tape

    @property
    def is_polynomial(self) -> bool:
        return False

    @property
    def is_written_out(self) -> bool:
        return False

    def _evaluate(
        self, t: Array, y: Array, u: Array, sides: Array | None = None
    ) -> tuple[list[Any], Array]:
        _, rest = super()._evaluate(t, y, u, sides)
        points = y.shape[1:]
        times, inputs = jnp.broadcast_to(t, points)[None], jnp.broadcast_to(u, (len(u), *points))
        symbols = jnp.concatenate([times, y, inputs, _spread(self.parameters, points)])
        return list(self.tape(symbols)), rest


def _spread(values: Float[Array, " k"], points: tuple[int, ...]) -> Float[Array, " k *points"]:
    return lax.broadcast_in_dim(values, (len(values), *points), (0,))
