"""Running a traced program in NumPy, which takes no compiling.

XLA needs about ten milliseconds for each of the several hundred kernels of a fit, however few the
data are. A small fit is done here long before that. `jax.disable_jit` cannot serve, since it
compiles each operation by itself.

It must never decide an answer. Wherever NumPy and XLA could differ by more than rounding it raises,
and the caller compiles instead. XLA takes subnormal numbers for zero, so they are such a case.
"""

import functools
import math
import operator
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.extend.core as core
import numpy as np

from .jaxprs import callee, cpu_branch, opened, scanned
from .numpy_rules import (
    ELEMENTWISE,
    STRUCTURAL,
    Rule,
    Unsupported,
    check_normal,
    without_subnormals,
)

# These primitives return their operands unchanged.
_IDENTITIES = "copy", "optimization_barrier", "stop_gradient"
# These are Equinox's primitives within diffrax, with their parameters. Each is implemented by those
# of JAX.
_IN_JAX = {
    "maybe_set": "i_static i_treedef kwargs makes_false_steps",
    "nonbatchable": "msg allow_constant_across_batch",
    "nondifferentiable_backward": "msg symbolic",
    "vprim": "prim params __axis_size __axis_name __batch_axes",
    **dict.fromkeys(("select_if_vmap", "unvmap_all", "unvmap_any", "unvmap_max"), ""),
}
# This many entries of an array take as long as the call of an operation (empirical).
_ENTRIES = 1000


class Exhausted(Exception):
    """An `Allowance` is used up."""


@dataclass
class Allowance:
    """How many more operations may be run. They take about a microsecond each."""

    left: float


class _Step(NamedTuple):
    function: Callable
    operands: tuple[int, ...]  # registers
    results: int | slice
    cost: float


_Call = tuple[Callable, Callable, int | slice]  # a function, how to fetch its operands, its results


class _Program(NamedTuple):
    """Register 0 holds the allowance, and the next ones the arguments."""

    registers: list[Any]  # with the constants
    held: int  # how many of the first arguments stay the same throughout a loop
    prelude: list[_Call]  # the steps that depend on those alone
    steps: list[_Call]
    results: list[int]
    cost: float

    def holding(self, allowance: Allowance, *held: Any) -> Callable[..., list[Any]]:
        """The function of the other arguments."""
        first = 1 + self.held
        known = _run(self.prelude, [allowance, *held, *self.registers[first:]])

        def call(*arguments: Any) -> list[Any]:
            allowance.left -= self.cost
            if allowance.left < 0:
                raise Exhausted
            known[first : first + len(arguments)] = arguments
            _run(self.steps, known)
            return [known[index] for index in self.results]

        return call


def _run(steps: list[_Call], registers: list[Any]) -> list[Any]:
    for function, fetch, results in steps:
        registers[results] = function(*fetch(registers))
    return registers


def interpret(program: Any, arguments: Sequence[Any], allowance: Allowance) -> list[np.ndarray]:
    """The results of a jaxpr. It may raise `Unsupported`, `Exhausted` or `FloatingPointError`."""
    if len(arguments) != len(opened(program).invars):  # it closes over a tracer
        raise Unsupported
    with np.errstate(all="ignore", under="raise"):
        arrays = list(map(_as_array, arguments, opened(program).invars))
        return list(map(np.asarray, _translated(program).holding(allowance)(*arrays)))


def _as_array(value: Any, variable: Any) -> np.ndarray:
    """An argument or a constant, in the type of its variable."""
    if not isinstance(variable.aval.dtype, np.dtype):
        raise Unsupported(variable.aval.dtype)
    array = np.asarray(value, variable.aval.dtype)
    if array.dtype.kind == "f":
        check_normal(array)
    return array


# This holds the programs written for each jaxpr, for as long as that lives.
_known: "weakref.WeakKeyDictionary[Any, dict[int, _Program]]" = weakref.WeakKeyDictionary()


def _translated(program: Any, held: int = 0) -> _Program:
    if held not in (forms := _known.setdefault(program, {})):
        writer, jaxpr = _Writer(), opened(program)
        results = writer.call(program, [writer.register(x.aval.shape) for x in jaxpr.invars])
        forms[held] = writer.program(list(map(writer.whole, results, jaxpr.outvars)), held)
    return forms[held]


class _Writer:
    """It turns equations into steps, without calls, repeats or what is constant or unused.

    A register may hold less than its variable's shape, if NumPy would broadcast it to that.
    """

    def __init__(self) -> None:
        self._constants: list[Any] = [None]
        self._shapes: list[tuple[int, ...]] = [()]
        self._steps: list[_Step] = []
        self._seen: dict[Any, Any] = {}

    def register(self, shape: tuple[int, ...], constant: Any = None) -> int:
        self._constants.append(constant)
        self._shapes.append(shape)
        return len(self._shapes) - 1

    def call(self, program: Any, arguments: list[int]) -> list[int]:
        jaxpr = opened(program)
        constants = map(self._constant, getattr(program, "consts", ()), jaxpr.constvars)
        known = dict(zip(jaxpr.constvars, constants)) | dict(zip(jaxpr.invars, arguments))
        read = lambda x: self._constant(x.val, x) if isinstance(x, core.Literal) else known[x]
        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            known.update(zip(equation.outvars, self._equation(equation, operands)))
        return list(map(read, jaxpr.outvars))

    def whole(self, register: int, variable: Any) -> int:
        """A register with this one broadcast to the variable's shape."""
        shape = variable.aval.shape
        if self._shapes[register] == shape:
            return register
        return self._step(("whole", shape), functools.partial(_filled, shape), [register], [shape])[
            0
        ]

    def program(self, results: list[int], held: int) -> _Program:
        needed, steps, everything = set(results), [], range(len(self._shapes))
        for step in reversed(self._steps):
            own = everything[step.results]
            if own in needed if isinstance(own, int) else not needed.isdisjoint(own):
                needed.update(step.operands)
                steps.insert(0, step)
        steady = {k for k in everything if 0 < k <= held or self._constants[k] is not None}
        prelude, others, cost = [], [], 1.0
        for step in steps:
            call, own = (
                (step.function, _fetcher(step.operands), step.results),
                everything[step.results],
            )
            if steady.issuperset(step.operands):
                prelude.append(call)
                steady.update([own] if isinstance(own, int) else own)
            else:
                others.append(call)
                cost += step.cost
        return _Program(self._constants, held, prelude, others, results, cost)

    def _constant(self, value: Any, variable: Any) -> int:
        array = _as_array(value, variable)
        key = array.dtype, array.shape, array.tobytes()
        if key not in self._seen:
            self._seen[key] = self.register(array.shape, array[()])
        return self._seen[key]

    def _equation(self, equation: Any, operands: list[int]) -> list[int]:
        name, settings = equation.primitive.name, equation.params
        if name not in RULES:
            raise Unsupported(name)
        RULES[name].check(equation)
        if (inner := callee(equation)) is not None:
            return self.call(inner, operands)
        if name in _IDENTITIES:
            return operands
        if name in _IN_JAX:
            shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]
            implementation = functools.partial(equation.primitive.impl, **settings)
            return self.call(jax.make_jaxpr(implementation)(*shapes), operands)
        if name == "platform_index":
            return [self._constant(cpu_branch(settings["platforms"]), equation.outvars[0])]
        if name == "cond" and (index := self._constants[operands[0]]) is not None:
            return self.call(settings["branches"][index], operands[1:])
        if name == "broadcast_in_dim":
            return self._spread(settings["broadcast_dimensions"], len(settings["shape"]), *operands)
        key = name, *settings.items()
        if (
            name == "convert_element_type"
            and equation.invars[0].aval.dtype == settings["new_dtype"]
        ):
            return operands
        function = RULES[name].translate(equation)
        if RULES[name].rounds and equation.outvars[0].aval.dtype.kind == "f":
            function = without_subnormals(function)
        if name in ELEMENTWISE:
            shape = np.broadcast_shapes(*(self._shapes[x] for x in operands))
            return self._step(key, function, operands, [shape])
        operands = list(map(self.whole, operands, equation.invars))
        if name in _CONTROL:
            operands = [0, *operands]
        shapes = [x.aval.shape for x in equation.outvars]
        return self._step(key, function, operands, shapes, equation.primitive.multiple_results)

    def _spread(self, axes: tuple[int, ...], rank: int, register: int) -> list[int]:
        if not self._shapes[register]:
            return [register]
        sizes = dict(zip(axes, self._shapes[register]))
        shape = tuple(sizes.get(axis, 1) for axis in range(rank))
        return self._step(shape, operator.methodcaller("reshape", shape), [register], [shape])

    def _step(
        self, key: Any, function: Callable, operands: list[int], shapes: list, many: bool = False
    ) -> list[int]:
        key = key, *operands
        if key in self._seen:
            return self._seen[key]
        values = [self._constants[x] for x in operands]
        if all(value is not None for value in values):
            found = function(*values)
            results = list(map(self.register, shapes, found if many else [found]))
        else:
            results, first = list(map(self.register, shapes)), len(self._shapes) - len(shapes)
            largest = max(math.prod(self._shapes[x]) for x in (*operands, *results))
            place = slice(first, first + len(shapes)) if many else first
            self._steps.append(_Step(function, tuple(operands), place, 1 + largest / _ENTRIES))
        self._seen[key] = results
        return results


def _filled(shape: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    filled = np.empty(shape, values.dtype)
    filled[...] = values
    return filled


def _fetcher(registers: tuple[int, ...]) -> Callable:
    """`itemgetter` of one index would give no sequence."""
    first, *others = registers
    return (
        operator.itemgetter(*registers) if others else operator.itemgetter(slice(first, first + 1))
    )


def _cond(equation: Any) -> Callable:
    """A branch that is never taken need not be supported."""
    branches = equation.params["branches"]
    return lambda allowance, index, *xs: _translated(branches[index]).holding(allowance)(*xs)


def _while(equation: Any) -> Callable:
    settings = equation.params
    test, body = (
        _translated(settings[f"{x}_jaxpr"], settings[f"{x}_nconsts"]) for x in ("cond", "body")
    )
    split, end = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]

    def loop(allowance: Allowance, *operands: Any) -> Sequence[Any]:
        going, carry = test.holding(allowance, *operands[:split]), operands[end:]
        step = body.holding(allowance, *operands[split:end])
        while np.count_nonzero(flags := going(*carry)[0]):
            moved = step(*carry)
            # Under `vmap` there is a flag for each member, on the first axes.
            own = lambda new, old: np.where(flags.T, new.T, old.T).T
            carry = list(map(own, moved, carry)) if flags.ndim else moved
        return carry

    return loop


def _scan(equation: Any) -> Callable:
    settings, places = equation.params, scanned(equation)
    body, count = (
        _translated(settings["jaxpr"], places.held.stop),
        len(equation.invars[places.carried]),
    )
    order = range(settings["length"])[:: -1 if settings["reverse"] else 1]
    outputs = [x.aval for x in equation.outvars[count:]]

    def loop(allowance: Allowance, *operands: Any) -> Sequence[Any]:
        if len(order) * body.cost > allowance.left:
            raise Exhausted
        held, carry, stacks = (operands[place] for place in places)
        step = body.holding(allowance, *held)
        filled = [np.empty(x.shape, x.dtype) for x in outputs]
        for index in order:
            results = step(*carry, *[x[index] for x in stacks])
            carry = results[:count]
            for stack, result in zip(filled, results[count:]):
                stack[index] = result
        return [*carry, *filled]

    return loop


def _in_place(equation: Any) -> Callable:
    """`_Writer` replaces these operations by others, so they have no function of their own."""
    raise Unsupported(equation.primitive.name)


# These are the rules for control flow, whose functions take the allowance first.
_CONTROL = {
    "cond": Rule(_cond, "branches branches_platforms"),
    "scan": Rule(_scan, "jaxpr length reverse unroll num_consts num_carry ft_in ft_out"),
    "while": Rule(_while, "cond_jaxpr cond_nconsts body_jaxpr body_nconsts"),
}
# These are the parameters of the operations that `_Writer` replaces.
_REPLACED = {
    **dict.fromkeys(_IDENTITIES, ""),
    **_IN_JAX,
    "broadcast_in_dim": "shape broadcast_dimensions sharding",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "call_jaxpr fwd_jaxpr_thunk bwd num_consts out_trees symbolic_zeros",
    "custom_vmap_call": "call rule in_tree out_tree",
    "jit": """jaxpr name in_shardings out_shardings in_layouts out_layouts donated_invars ctx_mesh
        keep_unused inline compiler_options_kvs""",
    "platform_index": "platforms",
}
# This has a rule for every operation that can be interpreted.
RULES: dict[str, Rule] = {
    **ELEMENTWISE,
    **STRUCTURAL,
    **_CONTROL,
    **{name: Rule(_in_place, parameters) for name, parameters in _REPLACED.items()},
}
