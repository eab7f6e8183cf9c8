"""The states of a model's `System`, and its formulas in their terms.

After the components come the per-run parameters, whose slopes are zero, and then the integrals of
the observables. So the integrators and the filter need to know of neither, and the cost of a
parameter for each run is linear in the runs.
"""

import functools
from typing import Any, NamedTuple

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
        own = (columns.index(x) if x in columns else None for x in self.names[self.per_run.stop :])
        return (*[None] * self.per_run.stop, *own)


@functools.lru_cache(maxsize=256)
def states_of(structure: Structure) -> States:
    held = *structure.names, *structure.per_run
    table = slots(held, structure.inputs, structure.shared)
    logs = [Symbol(table[name]) for name in structure.per_run if name in structure.logs]
    natural: Any = {state: Apply("exp", (state,)) for state in logs}
    by_position = lambda part: part and substitute(rename(without_interp(part), table), natural)
    outputs: dict = {name: Symbol(table[name]) for name in structure.names}
    names, known = [*held], [*map(by_position, structure.known), *[None] * len(structure.per_run)]
    for name, formula in structure.observables:
        own = integrals(by_position(formula))
        places: Any = {integral: _state(len(names) + k) for k, integral in enumerate(own)}
        outputs[name] = substitute(by_position(formula), places)
        names += [name] * len(own)
        known += [integral.arguments[0] for integral in own]
    initial = [by_position(dict(structure.initial).get(name)) for name in structure.names]
    return States(
        names=tuple(names),
        per_run=slice(len(structure.names), len(held)),
        terms=tuple(map(by_position, structure.terms)),
        known=tuple(known),
        initial=(*initial, *[None] * (len(names) - len(initial))),
        initial_time=by_position(structure.initial_time),
        outputs=outputs,
    )


def for_states(doses: tuple, structure: Structure) -> tuple:
    """Doses by component, lengthened to all states."""
    return doses and (*doses, *[None] * (len(states_of(structure).names) - len(doses)))


def _state(index: int) -> Symbol:
    return Symbol(f"y{index}")
