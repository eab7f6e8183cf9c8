"""From the tables to the model, the runs and the task that `refine` would be given."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._data.series import Series
from .._data.stacking import component_names
from .._integrate.automatic import Rosenbrock
from .._model.equations import traits_of
from .._model.exchange import structure_from
from .._model.model import Model
from .._model.parameter import checked_limits
from .._model.states import states_of
from .._problem.posing import Labels, Setting, Task
from .conditions import Conditions
from .files import Tables
from .lint import check_problem
from .names import Names
from .observables import column_names, read_rows
from .parameters import Estimated, read_parameter_table
from .runs import read_samples, series_of, steady_states_of


class Assembly(NamedTuple):
    model: Model  # with those of the estimated parameters that it uses
    runs: list[Series]
    task: Task
    estimated: dict[str, Estimated]  # by their ids in the table
    own_names: dict[str, str]  # from those ids to the model's names


def assemble(tables: Tables) -> Assembly:
    estimated, held = read_parameter_table(tables.parameters)
    samples = read_samples(tables.measurements)
    setups = list(dict.fromkeys(sample.setup for sample in samples))
    used = dict.fromkeys(x for setup in setups for x in (setup.before, setup.condition) if x)
    conditions = Conditions(tables.conditions, used)
    names = Names(tables.sbml, conditions, estimated, held)
    names.check_columns(tables.observables)
    network = names.network
    initial = {network.own_name(state): network.initial(state) for state in network.states}
    readings = read_rows(tables.measurements, tables.observables, names.value)
    labels = column_names(readings)
    spreads = {name: f"noise of {name}" for column, name in labels.items() if column.spread}
    observables = {name: column.formula for column, name in labels.items()}
    observables |= {spreads[name]: x.spread for x, name in labels.items() if x.spread}
    own_names = {name: network.own_name(name) for name in estimated}
    by_own_name = {own_names[name]: entry for name, entry in estimated.items()}
    structure = structure_from(network, initial, observables, by_own_name)

    # It comes after our own reading, whose limits keep the library from a model that is too large.
    check_problem(tables, network.document)

    fitted = {name: by_own_name[name] for name in structure.parameters}
    limited = lambda name, x: dataclasses.replace(x, bounds=checked_limits(name, x.bounds))
    parameters = {name: limited(name, entry.parameter) for name, entry in fitted.items()}
    structure = dataclasses.replace(structure, **traits_of(parameters))
    values = {name: np.asarray(parameter.value) for name, parameter in parameters.items()}
    model = Model(np.zeros((len(structure.names), 0)), values, {}, None, structure)  # type: ignore[arg-type]

    runs = []
    for setup in setups:
        rows = [row for row in zip(samples, readings) if row[0].setup == setup]
        inputs = {name: conditions.inputs[name][setup.condition] for name in structure.inputs}
        runs.append(series_of(rows, labels, inputs))
    by_name = {name: column for column, name in labels.items()}
    columns = {name: by_name[name] for name in component_names(runs)}
    formulas = tuple(states_of(structure).outputs.get(spreads.get(x, "")) for x in columns)
    setting = Setting(
        columns=tuple(columns),
        noise=tuple(column.noise for column in columns.values()),
        solver=Rosenbrock(),
        steady_states=steady_states_of(setups, conditions, network.states, structure.inputs),
        spreads=formulas if any(formulas) else (),
        trusts_sigma=True,
        is_vetted=True,
    )
    task = Task(
        knowledge=structure.knowledge,
        setting=setting,
        priors=tuple((name, x.prior) for name, x in fitted.items() if x.prior.shape),
        starts=tuple((name, x.start) for name, x in fitted.items() if x.start.shape),
        labels=Labels(tuple(map(str, setups)), tuple(x.observable for x in columns.values())),
    )
    return Assembly(model, runs, task, estimated, own_names)
