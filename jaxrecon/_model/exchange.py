"""A model's structure and parameters to and from SBML."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from .._sbml.network import Network, NoValue
from .._sbml.writing import write_equations
from .._system.algebra import apply, joined, number
from .._system.expression import ZERO, Expression, Number, Symbol, symbols, to_text
from .structure import Structure


def read_sbml(path: str | os.PathLike) -> tuple[Structure, dict[str, np.ndarray]]:
    values: dict[str, float] = {}

    def given(name: str, stated: Callable[[], Expression]) -> Expression:
        if not network.is_parameter(name):
            return stated()
        with contextlib.suppress(NoValue):
            if not isinstance(value := stated(), Number):
                return value
            values[network.own_name(name)] = value.value
        return Symbol(network.own_name(name))

    network, initial = Network(path, given), {}
    for state in network.states:
        with contextlib.suppress(NoValue):  # it is then left to the data, or to the caller
            initial[network.own_name(state)] = network.initial(state)
    observables = {network.own_name(name): network.value(name) for name in network.assigned}
    structure = structure_from(network, initial, observables, values)
    structure = dataclasses.replace(structure, initial_time=ZERO)
    return structure, {name: np.asarray(values[name]) for name in structure.parameters}


def structure_from(
    network: Network,
    initial: Mapping[str, Expression],
    observables: Mapping[str, Expression],
    parameters: Mapping[str, object],
) -> Structure:
    """Return a network's structure, with the `parameters` it uses. Other symbols are inputs."""
    names = tuple(map(network.own_name, network.states))
    known = tuple(map(network.slope, network.states))
    used = symbols(*known, *initial.values(), *observables.values()) - {*names, "t"}
    return Structure.checked(
        names,
        (),
        known,
        sorted(used & parameters.keys()),
        sorted(used - parameters.keys()),
        observables=tuple(observables.items()),
        initial=tuple(initial.items()),
    )


def write_sbml(
    path: str | os.PathLike,
    structure: Structure,
    coefficients: Float[np.ndarray, "n terms"],
    parameters: Mapping[str, np.ndarray],
) -> None:
    if several := [name for name, value in parameters.items() if value.size > 1]:
        raise ValueError(f"SBML has one value for a parameter, and {several[0]!r} has one per run.")
    if structure.initial_time not in (None, ZERO):
        raise ValueError(
            "In SBML the initial state holds at time zero, and this model's initial_time is "
            f"{to_text(structure.initial_time)}. Count time from then, or keep the model with save."
        )
    slopes = {}
    for name, known, row in zip(structure.names, structure.known, coefficients.tolist()):
        terms = [apply("*", number(value), term) for value, term in zip(row, structure.terms)]
        slopes[name] = joined("+", [known or ZERO, *terms])
    constants = {name: x.item() for name, x in parameters.items()} | dict.fromkeys(structure.inputs)
    write_equations(path, slopes, dict(structure.initial), constants, dict(structure.observables))
