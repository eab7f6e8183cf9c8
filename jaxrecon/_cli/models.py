"""The model that the flags describe: written out, or saved and then added to."""

import dataclasses
import os
from argparse import Namespace
from typing import Any

import numpy as np

from .._data.series import Series, is_dated
from .._model.equations import traits_of
from .._model.initial_time import read_initial_time
from .._model.model import Model, restructured, structure_of
from .._model.parameter import Parameter, read_parameters
from .._model.structure import Structure
from .._system.expression import CONSTANTS, symbols
from .._system.parser import parse
from . import console
from .flags import given


def model_of(args: Namespace) -> Model:
    formulas = formulas_of(args)
    if args.model is not None:
        return _amended(Model.load(os.path.expanduser(args.model)), formulas, args)
    if heads := [x for x in args.equations if x.endswith("(0)") and x[:-3] in args.equations]:
        raise ValueError(f"{heads[0]} is no equation. Give it with --initial-state.")
    parameters = _parameters({}, args)
    return Model.from_equations(
        args.equations,
        parameters=parameters,
        observables=args.observables,
        initial_state=formulas,
        initial_time=args.initial_time,
    )


def check_time_unit(args: Namespace, data: Series | None) -> None:
    """Dates have no unit of their own, and the rates of a saved model do."""
    is_saved = getattr(args, "model", None) is not None
    if is_saved and data is not None and is_dated(data) and not given(args, "time_unit"):
        console.tell(
            f"note: {args.model} holds no units, so its rates are taken to be in "
            f"{data.units['t'].split()[0]}. If it was fitted with a --time-unit, give that again."
        )


def formulas_of(args: Namespace) -> dict[str, str]:
    """The part of `--initial-state` that belongs to the model."""
    state = args.initial_state if isinstance(args.initial_state, dict) else {}
    return {name: text for name, text in state.items() if isinstance(text, str)}


def starting_values(args: Namespace) -> list[float] | dict[str, float] | None:
    """The rest of `--initial-state`."""
    if not isinstance(args.initial_state, dict):
        return args.initial_state
    return {name: x for name, x in args.initial_state.items() if not isinstance(x, str)} or None


def _parameters(saved: dict[str, Parameter], args: Namespace) -> dict[str, Parameter]:
    """What the flags leave unsaid of a parameter stays as it was saved."""
    found = dict(saved)
    for name, value in (args.parameters or {}).items():
        found[name] = dataclasses.replace(saved.get(name, Parameter(value)), value=value)
    for option, named in given(args, "log", "prior", "per_run", "random").items():
        for name in named:
            if name not in found:
                raise ValueError(
                    f"--{option.replace('_', '-')} names {name!r}, but the parameters are "
                    f"{list(found)}. Each needs a value in --parameters."
                )
            setting: Any = named[name] if option == "prior" else True
            found[name] = dataclasses.replace(found[name], **{option: setting})
    return found


def _saved_parameters(model: Model) -> dict[str, Parameter]:
    """Without their bounds, which stay in the model's knowledge."""
    structure = structure_of(model)
    priors = {name: (centre, spread) for name, centre, spread in structure.knowledge.priors}
    return {
        name: Parameter(
            x,
            log=name in structure.logs,
            prior=priors.get(name),
            per_run=name in structure.per_run,
            random=name in structure.random,
        )
        for name, x in model.parameters.items()
    }


def _amended(model: Model, formulas: dict[str, str], args: Namespace) -> Model:
    old, values = structure_of(model), args.parameters or {}
    declared = [*old.names, *old.parameters, *values]
    observed = {
        name: parse(text, [*declared, *old.inputs], is_observable=True)
        for name, text in (args.observables or {}).items()
    }
    initial = {name: parse(text, [*declared, *old.inputs]) for name, text in formulas.items()}
    initial_time = read_initial_time(args.initial_time, declared) or old.initial_time
    used = symbols(*observed.values(), *initial.values(), *filter(None, [initial_time]))
    if strangers := [name for name in values if name not in {*old.parameters, *used}]:
        raise ValueError(
            f"{args.model} has no parameter {strangers[0]!r}. It has {list(model.parameters)}."
        )
    parameters = read_parameters(_parameters(_saved_parameters(model), args))
    traits = traits_of(parameters)
    traits["knowledge"] = dataclasses.replace(old.knowledge, priors=traits["knowledge"].priors)
    structure = Structure.checked(
        old.names,
        old.terms,
        old.known,
        sorted(parameters),
        sorted({*old.inputs, *(used - {*declared, "t", *CONSTANTS})}),
        observables=tuple((dict(old.observables) | observed).items()),
        initial=tuple((dict(old.initial) | initial).items()),
        initial_time=initial_time,
        correlated=old.correlated,
        **traits,
    )
    starts = {name: np.asarray(x.value) for name, x in parameters.items()}
    return restructured(model, structure, starts)
