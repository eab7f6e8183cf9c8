"""The states of a model's `System`, and its formulas in their terms.

After the components come the per-run parameters, whose slopes are zero, then the integrals of the
observables, and last the random effects. So the integrators and the filter need to know of none of
them, and the cost of a parameter for each run is linear in the runs.
"""

import functools
from typing import Any, NamedTuple

from .._data.doses import restarts
from .._system.expression import Apply, Expression, Symbol, integrals, rename, substitute
from .._system.field import slots
from .._system.interpolation import without_interp
from .structure import Structure


class States(NamedTuple):
    """These are the states of a model as the integrator sees them.

    The expressions call symbols by position. A state with `log` holds the logarithm.
    """

    names: tuple[str, ...]  # an integral has that of its observable
    per_run: slice
    integrals: range
    terms: tuple[Expression, ...]
    known: tuple[Expression | None, ...]
    initial: tuple[Expression | None, ...]
    initial_time: Expression | None
    outputs: dict[str, Expression]  # of the components and the observables

    def observed(self, columns: tuple[str, ...]) -> tuple[Expression, ...] | None:
        """Return the formulas of these columns, or None if they are just the states."""
        formulas = tuple(self.outputs[name] for name in columns)
        return None if formulas == tuple(map(_state, range(len(self.names)))) else formulas

    def reset_by(self, columns: tuple[str, ...]) -> tuple[int | None, ...]:
        """Return for each integral the column at whose samples it begins anew, and else None."""
        is_reset = lambda state, name: state in self.integrals and name in columns
        return tuple(columns.index(x) if is_reset(k, x) else None for k, x in enumerate(self.names))


@functools.lru_cache(maxsize=256)
def states_of(structure: Structure) -> States:
    held = *structure.names, *structure.per_run
    table = slots(held, structure.inputs, structure.shared)
    logs = [Symbol(table[name]) for name in structure.per_run if name in structure.logs]
    natural: Any = {state: Apply("exp", (state,)) for state in logs}
    count = sum(len(integrals(formula)) for _, formula in structure.observables)
    for state, name in enumerate(structure.random, len(held) + count):
        median, effect = Symbol(table[name]), _state(state)
        is_log = name in structure.logs
        parts = (median, Apply("exp", (effect,)) if is_log else effect)
        natural[median] = Apply("*" if is_log else "+", parts)
    by_position = lambda part: part and substitute(rename(without_interp(part), table), natural)
    outputs: dict = {name: Symbol(table[name]) for name in structure.names}
    names, known = [*held], [*map(by_position, structure.known), *[None] * len(structure.per_run)]
    for name, formula in structure.observables:
        own = list(map(by_position, integrals(formula)))
        places: Any = {integral: _state(len(names) + k) for k, integral in enumerate(own)}
        outputs[name] = substitute(by_position(formula), places)
        names += [name] * len(own)
        known += [integral.arguments[0] for integral in own]
    names += [f"effect({name})" for name in structure.random]
    known += [None] * len(structure.random)
    initial = [by_position(dict(structure.initial).get(name)) for name in structure.names]
    return States(
        names=tuple(names),
        per_run=slice(len(structure.names), len(held)),
        integrals=range(len(held), len(held) + count),
        terms=tuple(map(by_position, structure.terms)),
        known=tuple(known),
        initial=(*initial, *[None] * (len(names) - len(initial))),
        initial_time=by_position(structure.initial_time),
        outputs=outputs,
    )


def for_states(doses: tuple, structure: Structure) -> tuple:
    """Doses by component, lengthened to all states."""
    if restarts(doses) and (
        lacking := [x for x in structure.names if x not in dict(structure.initial)]
    ):
        raise ValueError(
            "A reset or a steady state begins from the model's own initial state, but the model "
            f"gives none for {lacking[0]!r}. Write it into the model, as in {lacking[0]}(0) = 0, "
            "with `initial_state`."
        )
    return doses and (*doses, *[None] * (len(states_of(structure).names) - len(doses)))


def _state(index: int) -> Symbol:
    return Symbol(f"y{index}")
