"""Running one dataset's program for several at once, with the datasets on the *last* axis.

`jax.vmap` puts them first. A CPU then vectorises along the axes of one dataset, which are two or
ten long, and every loop waits for its slowest member. Here each dataset has a *lane* of every
array, so that all arithmetic vectorises. Only the loops within `in_lockstep` are shared. Any other
loop, and any branch that the datasets disagree on, runs for one of them at a time. So does
a callback, which must not see the lanes that are padding.

An accelerator is too slow at one dataset for that. It shares all loops and branches, and *defers*
the datasets that come to a callback or to work marked `seldom`, or that stay long in a loop.

`python -m bench lanes` measures the gain, which is up to 1.8 times for plain least squares.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .deferral import Deferral, Patience
from .devices import on_cpu
from .jaxprs import callee, constants, cpu_branch, has_callback, opened, scanned, within
from .lane_rules import RULES, Value, in_lanes
from .tracing import any_in_batch, in_lockstep, seldom

# These primitives call LAPACK on a CPU.
_LAPACK = {"cholesky", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"}
# Before 0.12, jaxlib hands parts of such a batch to the pool of threads that it is running on, and
# waits for them. With a block on each core, no thread is left to do them, and the process hangs.
_MAY_DEADLOCK = jax.__version_info__ < (0, 12)


class Lanes(NamedTuple):
    width: int
    live: Int[Array, ""] | int  # the lanes from here on are padding
    lockstep: bool = False
    deferral: Deferral | None = None  # on an accelerator


def has_loop(found: Any) -> bool:
    """Whether among these equations is a loop whose length depends on values."""
    return any(equation.primitive.name == "while" for equation in found)


def has_lockstep(found: Any) -> bool:
    return any(map(_is_lockstep, found))


def map_in_lanes(program: Any, shared: list, stacks: list, live: Int[Array, ""]) -> list[Array]:
    """Map a jaxpr over its last arguments, like `vmap`. Only the first `live` results count."""
    return _mapped(program, shared, stacks, Lanes(len(stacks[0]), live))


def map_or_defer(program: Any, shared: list, stacks: list, live: Int[Array, ""]) -> list[Array]:
    """Do the same for an accelerator. A further result says which datasets it has left undone."""
    deferral = Deferral.of(len(stacks[0]), live)
    results = _mapped(program, shared, stacks, Lanes(len(stacks[0]), live, True, deferral))
    return [*results, deferral.deferred[...]]


def _mapped(program: Any, shared: list, stacks: list, lanes: Lanes) -> list[Array]:
    arguments = [*map(Value, shared), *(Value(jnp.moveaxis(x, 0, -1), True) for x in stacks)]
    return [jnp.moveaxis(x, -1, 0) for x in _as(evaluate(program, arguments, lanes), None, lanes)]


def evaluate(program: Any, arguments: Sequence[Value], lanes: Lanes) -> list[Value]:
    """The results of a jaxpr."""
    jaxpr = opened(program)
    known = dict(zip(jaxpr.constvars, map(Value, constants(program))))
    known |= zip(jaxpr.invars, arguments)

    def read(atom: Any) -> Value:
        is_literal = type(atom) is core.Literal
        return (
            Value(np.asarray(atom.val, cast(Any, atom.aval).dtype)) if is_literal else known[atom]
        )

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _apply(equation, [*map(read, equation.invars)], lanes)))
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, operands: list[Value], lanes: Lanes) -> list[Value]:
    name = equation.primitive.name
    if not any(x.varies for x in operands):
        return [*map(Value, _bound(equation, *(x.array for x in operands)))]
    if platforms := equation.params.get("branches_platforms"):
        return evaluate(equation.params["branches"][cpu_branch(platforms)], operands[1:], lanes)
    if name == "cond" and not operands[0].varies:
        return _cond(equation, operands, lanes)
    if name == "cond":
        return (_select if lanes.deferral else _apart)(equation, operands, lanes)
    if is_seldom(equation):
        return _apart(equation, operands, lanes)
    if not lanes.lockstep and has_loop(within(equation)) and not has_lockstep(within(equation)):
        return _apart(equation, operands, lanes)
    if name == "custom_vmap_call":
        if opened(callee(equation)).debug_info.func_name == any_in_batch.__name__:
            return [Value(jnp.any(_of_active(operands[0].array, lanes)))]
    elif (inner := callee(equation)) is not None:
        lockstep = lanes.lockstep or _is_lockstep(equation)
        return evaluate(inner, operands, lanes._replace(lockstep=lockstep))
    if name == "scan":
        return _scan(equation, operands, lanes)
    if name == "while":
        return (_while if lanes.lockstep else _apart)(equation, operands, lanes)
    # On an accelerator some lanes hold no real values, with which a loop might never end.
    if has_callback(within(equation)) or (lanes.deferral and has_loop(within(equation))):
        return _apart(equation, operands, lanes)
    if name in _LAPACK and _MAY_DEADLOCK and on_cpu() and not lanes.deferral:
        return _apart(equation, operands, lanes)
    results = RULES[name](equation, operands, lanes.width) if name in RULES else None
    if results is None:
        axes = [-1 if x.varies else None for x in operands]
        mapped = jax.vmap(functools.partial(_bound, equation), axes, -1)
        results = mapped(*(x.array for x in operands))
    return [Value(x, True) for x in (results if isinstance(results, list | tuple) else [results])]


def _apart(equation: Any, operands: list[Value], lanes: Lanes) -> list[Value]:
    """Run the equation for one dataset at a time, or leave that to the host."""
    if lanes.deferral:
        lanes.deferral.give_up()
        return [Value(x, True) for x in _blanks(equation, lanes)]
    rows = [jnp.moveaxis(x.array, -1, 0) if x.varies else x.array for x in operands]

    def one(lane: Array, filled: list[Array]) -> list[Array]:
        own = (row[lane] if x.varies else row for row, x in zip(rows, operands))
        results = _bound(equation, *own)
        return [lax.dynamic_update_index_in_dim(*x, lane, 0) for x in zip(filled, results)]

    empty = [jnp.zeros((lanes.width, *x.aval.shape), x.aval.dtype) for x in equation.outvars]
    results = [jnp.moveaxis(x, 0, -1) for x in lax.fori_loop(0, lanes.live, one, empty)]
    # Padding follows a real dataset, since zeros could take a rare branch or never end a loop.
    is_live = lambda x: jnp.broadcast_to(jnp.arange(lanes.width) < lanes.live, x.shape)
    return [Value(jnp.where(is_live(x), x, x[..., :1]), True) for x in results]


def _cond(equation: Any, operands: list[Value], lanes: Lanes) -> list[Value]:
    def branch(program: Any) -> list[Array]:
        return [in_lanes(x, lanes.width) for x in evaluate(program, operands[1:], lanes)]

    branches = [functools.partial(branch, program) for program in equation.params["branches"]]
    return [Value(x, True) for x in lax.switch(operands[0].array, branches)]


def _select(equation: Any, operands: list[Value], lanes: Lanes) -> list[Value]:
    """Run every branch that a lane takes, and keep for each lane the results of its own."""
    index = operands[0].array

    def branch(place: int, program: Any) -> list[Array]:
        own = _among(index == place, lanes)
        run = lambda: _as(evaluate(program, operands[1:], own), None, own)
        is_taken = _of_active(index == place, lanes).any()
        return lax.cond(is_taken, run, lambda: _blanks(equation, lanes))

    branches = [branch(*x) for x in enumerate(equation.params["branches"])]
    select = lambda *cases: lax.select_n(jnp.broadcast_to(index, cases[0].shape), *cases)
    return [Value(x, True) for x in map(select, *branches)]


def _blanks(equation: Any, lanes: Lanes) -> list[Array]:
    return [jnp.zeros((*x.aval.shape, lanes.width), x.aval.dtype) for x in equation.outvars]


def _among(flags: Bool[Array, "... lanes"], lanes: Lanes) -> Lanes:
    """Return the lanes for a part of the program that only the flagged ones take."""
    return lanes._replace(deferral=lanes.deferral and lanes.deferral.among(_by_lane(flags)))


def _of_active(flags: Bool[Array, "... lanes"], lanes: Lanes) -> Bool[Array, "... lanes"]:
    """Return the flags, lowered in the lanes whose results do not count here."""
    return flags & jnp.broadcast_to(lanes.deferral.active, flags.shape) if lanes.deferral else flags


def _by_lane(flags: Bool[Array, "... lanes"]) -> Bool[Array, " lanes"]:
    return flags.any(tuple(range(flags.ndim - 1)))


def _scan(equation: Any, operands: list[Value], lanes: Lanes) -> list[Value]:
    settings, body = equation.params, equation.params["jaxpr"]
    held, first, stacks = (operands[place] for place in scanned(equation))
    count, varies = len(first), _carried(body, held, first, stacks)

    def step(carry: list[Array], items: list[Array]) -> tuple[list[Array], list[Array]]:
        own = [Value(item, x.varies) for item, x in zip(items, stacks)]
        results = evaluate(body, [*held, *map(Value, carry, varies), *own], lanes)
        return _as(results[:count], varies, lanes), _as(results[count:], None, lanes)

    options = {name: settings[name] for name in ("length", "reverse", "unroll")}
    last, outputs = lax.scan(step, _as(first, varies, lanes), [x.array for x in stacks], **options)
    return [*map(Value, last, varies), *(Value(x, True) for x in outputs)]


def _while(equation: Any, operands: list[Value], lanes: Lanes) -> list[Value]:
    """It goes on while any lane does. The others keep what they had when they ended."""
    settings = equation.params
    split, end = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]
    tested, held, first = operands[:split], operands[split:end], operands[end:]
    varies = _carried(settings["body_jaxpr"], held, first, [])
    (parts,) = _varying(settings["cond_jaxpr"], [*(x.varies for x in tested), *varies])
    varies = [parts or flag for flag in varies]

    def tested_at(carry: list[Array], own: Lanes) -> tuple[Array, list[Array]]:
        values = [*tested, *map(Value, carry, varies)]
        (going,) = _as(evaluate(settings["cond_jaxpr"], values, own), [parts], own)
        return _of_active(going, own) if parts else going, carry

    def step(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        going, carry = state
        values, own = [*held, *map(Value, carry, varies)], _among(going, lanes) if parts else lanes
        moved = _as(evaluate(settings["body_jaxpr"], values, own), varies, own)
        return tested_at([_kept(Value(going, parts), *x) for x in zip(moved, carry)], own)

    start = tested_at(_as(first, varies, lanes), lanes)
    if lanes.deferral and parts:
        return list(map(Value, _impatiently(step, start, lanes.deferral), varies))
    return list(map(Value, lax.while_loop(lambda state: state[0].any(), step, start)[1], varies))


def _impatiently(step: Callable, start: tuple[Array, list], deferral: Deferral) -> list[Array]:
    """Return the carry of a loop that defers its last lanes rather than wait for them."""

    def one_round(state: tuple[tuple, Patience]) -> tuple[tuple, Patience]:
        going, carry = step(state[0])
        return (going, carry), state[1].after_round(_by_lane(going))

    goes_on = lambda state: state[0][0].any() & (state[1].rounds_left > 0)
    (going, carry), _ = lax.while_loop(goes_on, one_round, (start, Patience.of(_by_lane(start[0]))))
    deferral.among(_by_lane(going)).give_up()
    return carry


def _kept(going: Value, new: Array, old: Array) -> Array:
    """Keep the old values in lanes that have ended. Under a `vmap`, its axes come first."""
    if not going.array.ndim:
        return new
    axes = *range(going.array.ndim - going.varies), *[new.ndim - 1] * going.varies
    return lax.select(lax.broadcast_in_dim(going.array, new.shape, axes), new, old)


def _as(values: list[Value], varies: list[bool] | None, lanes: Lanes) -> list[Array]:
    """Return the values' arrays, with lanes where `varies` says so, or all with lanes."""
    flags = [True] * len(values) if varies is None else varies
    return [in_lanes(x, lanes.width) if flag else x.array for x, flag in zip(values, flags)]


def _carried(body: Any, held: list[Value], first: list[Value], stacks: list[Value]) -> list[bool]:
    """Which parts of a loop's carry come to differ between the lanes."""
    before, varies, after = ([x.varies for x in values] for values in (held, first, stacks))
    while True:
        reached = [a or b for a, b in zip(varies, _varying(body, before + varies + after))]
        if reached == varies:
            return varies
        varies = reached


def _varying(program: Any, arguments: list[bool]) -> list[bool]:
    """Which results of a jaxpr may depend on the flagged arguments."""
    jaxpr = opened(program)
    reached = {variable for variable, flag in zip(jaxpr.invars, arguments) if flag}
    is_reached = lambda atom: not isinstance(atom, core.Literal) and atom in reached
    for equation in jaxpr.eqns:
        if any(map(is_reached, equation.invars)):
            reached.update(equation.outvars)
    return list(map(is_reached, jaxpr.outvars))


def _bound(equation: Any, *arrays: Any) -> list[Array]:
    primitive = equation.primitive
    results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def _is_lockstep(equation: Any) -> bool:
    return equation.params.get("name") == in_lockstep.__name__


def is_seldom(equation: Any) -> bool:
    return equation.params.get("name") == seldom.__name__
