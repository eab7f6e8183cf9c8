"""From the flags of a command to its library calls.

Each planner checks what it can without data, and returns the job for one dataset.
"""

import dataclasses
import os
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._api import Chebyshev, Model, Polynomial, Terms, discover, reconstruct, refine, verify
from .._data.stacking import Data, as_list, input_names
from .._model.ansatz import Ansatz
from .._model.model import structure_of
from .._stages.reconstruct import Reconstruction
from .flags import METHODS, given, solver_of

_KNOWLEDGE = ("bounds", "constraints", "conserved")
_REFINEMENT = ("method", "noise", "fit_initial_state", "max_steps", "history")


class Stages(NamedTuple):
    """The results in the order they came. The last has an `rms`, and decides the exit code."""

    linear: Reconstruction | None
    results: tuple[Any, ...]


Job = Callable[[Data], Stages]


def plan_discover(args: Namespace) -> Job:
    if args.time_budget is not None and args.time_budget <= 0:
        raise ValueError(f"--time-budget must be positive, not {args.time_budget:g}.")
    ansatz = _ansatz(args, None)
    options = _template_options(args) | given(args, "noise", "time_budget")
    return lambda data: Stages(None, (discover(data, ansatz, solver=solver_of(args), **options),))


def plan_reconstruct(args: Namespace) -> Job:
    if not 0 <= args.threshold <= 100:
        raise ValueError(f"--threshold is a percentage from 0 to 100, not {args.threshold:g}.")
    if not args.refine and (idle := given(args, *_REFINEMENT)):
        raise ValueError(f"--{next(iter(idle)).replace('_', '-')} needs --refine.")
    ansatz: Any = _ansatz(args, 2)
    options = _template_options(args) | {"smoother": _smoother(args), "points": args.points}

    def job(data: Data) -> Stages:
        linear = reconstruct(data, ansatz, **options)
        check = verify(linear.model, data, solver=solver_of(args), **given(args, "initial_state"))
        if args.refine:
            return Stages(linear, (check, refine(linear.model, data, **_refine_options(args))))
        # The linear stage knows best why it failed.
        check = check if linear.ok else dataclasses.replace(check, status=linear.status)
        return Stages(linear, (check,))

    return job


def plan_fit(args: Namespace) -> Job:
    model = model_of(args)
    options = _refine_options(args) | given(args, *_KNOWLEDGE) | _fixed(args, model)

    def job(data: Data) -> Stages:
        present = input_names(as_list(data, "fit"))
        if missing := [name for name in model.inputs if name not in present]:
            advice = f"If it is a parameter, give its value, as in --parameters {missing[0]}=1. "
            raise ValueError(
                f"The equations use {', '.join(map(repr, missing))}. {advice * (not args.model)}An "
                "input needs a column in the table, named with --inputs."
            )
        return Stages(None, (refine(model, data, **options),))

    return job


def model_of(args: Namespace) -> Model:
    if args.model is None:
        return Model.from_equations(args.equations, parameters=args.parameters)
    model, values = Model.load(os.path.expanduser(args.model)), args.parameters or {}
    if strangers := [name for name in values if name not in model.parameters]:
        raise ValueError(
            f"{args.model} has no parameter {strangers[0]!r}. It has {list(model.parameters)}."
        )
    changed = {name: np.asarray(value) for name, value in values.items()}
    return dataclasses.replace(model, parameters=model.parameters | changed)


def _ansatz(args: Namespace, default: int | None) -> Ansatz | None:
    degree = default if args.degree is None and not args.terms else args.degree
    if degree is None and args.constant is not None:
        raise ValueError(f"--{'' if args.constant else 'no-'}constant needs --degree.")
    terms = Terms(*args.terms) if args.terms else None
    if degree is None:
        return terms
    polynomial = Polynomial(degree, **given(args, "constant"))
    return polynomial if terms is None else polynomial + terms


def _smoother(args: Namespace) -> Chebyshev | None:
    flags = given(args, "chebyshev_order", "chebyshev_degree", "chebyshev_resample")
    if flags and args.smoother == "spline":
        raise ValueError("--smoother spline takes none of the --chebyshev flags.")
    settings = {name.removeprefix("chebyshev_"): value for name, value in flags.items()}
    return Chebyshev(**settings) if flags or args.smoother == "chebyshev" else None


def _template_options(args: Namespace) -> dict[str, Any]:
    return given(args, "known", "parameters", *_KNOWLEDGE) | _fixed(args, None)


def _refine_options(args: Namespace) -> dict[str, Any]:
    options = given(args, "initial_state", *_REFINEMENT) | {"solver": solver_of(args)}
    return options | ({"method": METHODS[args.method]()} if args.method else {})


def _fixed(args: Namespace, model: Model | None) -> dict[str, Any]:
    """An unknown that is named without a value keeps the one it starts with."""

    def start(name: str) -> float:
        if model is not None:
            values = [model.parameters[key] for key in structure_of(model).parameters]
            return float(np.append(model.coefficients, values)[structure_of(model).position(name)])
        if name not in (args.parameters or {}):
            raise ValueError(f"--fixed needs the value of {name!r}, as in '{name}=1'.")
        return args.parameters[name]

    values = {name: start(name) if x is None else x for name, x in (args.fixed or {}).items()}
    return {"fixed": values} if values else {}
