"""From the flags of a command to its library calls.

Each planner checks what it can without data, and returns the job for one dataset.
"""

import dataclasses
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._api import (
    Chebyshev,
    Model,
    Polynomial,
    Reactions,
    Terms,
    discover,
    reconstruct,
    refine,
    verify,
)
from .._base.arrays import check_integer
from .._data.stacking import Data, as_list, input_names
from .._model.ansatz import Ansatz
from .._model.model import structure_of, unknowns_of
from .._stages.reconstruct import Reconstruction
from . import console, derived
from .flags import METHODS, POPULATION_PLOTS, given, solver_of
from .models import formulas_of, model_of, starting_values

_KNOWLEDGE = ("bounds", "constraints", "conserved")
_REFINEMENT = (
    "method",
    "noise",
    "process_noise",
    "fit_initial_state",
    "restarts",
    "max_steps",
    "history",
)


class Stages(NamedTuple):
    """The results in the order they came. The last has an `rms`, and decides the exit code."""

    linear: Reconstruction | None
    results: tuple[Any, ...]
    parameter_table: Any = None  # of a PEtab problem
    posterior: Any = None  # of the last result


Job = Callable[[Any], Stages]  # of the data, or of a PEtab problem


def plan_discover(args: Namespace) -> Job:
    if args.time_budget is not None and args.time_budget <= 0:
        raise ValueError(f"--time-budget must be positive, not {args.time_budget:g}.")
    if args.hidden is not None and args.hidden < 0:
        raise ValueError(f"--hidden must be zero or more, not {args.hidden}.")
    ansatz = _ansatz(args, None)
    if args.reactions is not None:
        if ansatz is not None:
            raise ValueError("--reactions takes the place of --degree and --terms. Give only one.")
        ansatz = Reactions(args.reactions)
    options = _template_options(args) | given(
        args, "noise", "process_noise", "time_budget", "hidden"
    )
    return lambda data: Stages(None, (discover(data, ansatz, solver=solver_of(args), **options),))


def plan_reconstruct(args: Namespace) -> Job:
    if not 0 <= args.threshold <= 100:
        raise ValueError(f"--threshold is a percentage from 0 to 100, not {args.threshold:g}.")
    if not args.refine and (idle := given(args, *_REFINEMENT, "intervals", "derive", "sample")):
        raise ValueError(f"--{next(iter(idle)).replace('_', '-')} needs --refine.")
    if not args.refine and args.plot_kind in ("profile", "predicted"):
        raise ValueError(f"--plot-kind {args.plot_kind} needs --refine.")
    ansatz: Any = _ansatz(args, 2)
    refining = refine_options(args)
    options = _template_options(args) | {"smoother": _smoother(args), "points": args.points}

    def job(data: Data) -> Stages:
        linear = reconstruct(data, ansatz, **options)
        check = verify(linear.model, data, solver=solver_of(args), **given(args, "initial_state"))
        if args.refine:
            return Stages(linear, (check, refine(linear.model, data, **refining)))
        # The linear stage knows best why it failed.
        check = check if linear.ok else dataclasses.replace(check, status=linear.status)
        return Stages(linear, (check,))

    return job


def plan_fit(args: Namespace) -> Job:
    if args.equations is None and args.model is None:
        raise ValueError(
            "Give the model with --equations or --model, or a PEtab problem's YAML file."
        )
    model = model_of(args)
    derived.check(args.derive, model)
    options = refine_options(args) | given(args, *_KNOWLEDGE, "correlated") | _fixed(args, model)
    if not structure_of(model).random and (args.individuals or args.plot_kind in POPULATION_PLOTS):
        flag = "--individuals" if args.individuals else f"--plot-kind {args.plot_kind}"
        raise ValueError(f"{flag} needs a population. Name its parameters with --random.")
    if model.observables and args.fit_initial_state is None:
        _note_fitted_zeros(options["initial_state"], model)

    def job(data: Data) -> Stages:
        runs = as_list(data, "fit")
        _check_run_count(model.parameters | options.get("fixed", {}), len(runs))
        present = input_names(runs)
        if missing := [name for name in model.inputs if name not in present]:
            advice = f"If it is a parameter, give its value, as in --parameters {missing[0]}=1. "
            is_written = bool(args.equations or args.observables or formulas_of(args))
            raise ValueError(
                f"The equations use {', '.join(map(repr, missing))}. {advice * is_written}An "
                "input needs a column in the table, named with --inputs."
            )
        return Stages(None, (refine(model, data, **options),))

    return job


def _note_fitted_zeros(state: Any, model: Model) -> None:
    """Who writes `gut=0` mostly means that it is known, and a fit of it may look plausible."""
    named = state if isinstance(state, dict) else dict(zip(model.names, state or ()))
    if zeros := [name for name, x in named.items() if x == 0 and name in model.names]:
        held = ",".join(f"{name}(0)=0" for name in zeros)
        console.tell(
            f'note: a number in --initial-state only starts the fit. To hold it, write "{held}".'
        )


def _check_run_count(parameters: dict[str, Any], runs: int) -> None:
    for name, value in parameters.items():
        if np.ndim(value) and len(value) != runs:
            raise ValueError(
                f"Parameter {name!r} has {len(value)} value(s) for {runs} run(s). Give one for all "
                f"runs, as in --parameters {name}={np.median(value):.3g}."
            )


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


def refine_options(args: Namespace) -> dict[str, Any]:
    check_integer(args.restarts or 0, "--restarts", 0, 10**6)
    if args.plot_kind == "waterfall" and not args.restarts:
        raise ValueError("--plot-kind waterfall needs --restarts.")
    options = given(args, *_REFINEMENT)
    options |= {"initial_state": starting_values(args), "solver": solver_of(args)}
    return options | ({"method": METHODS[args.method]()} if args.method else {})


def _fixed(args: Namespace, model: Model | None) -> dict[str, Any]:
    """An unknown that is named without a value keeps the one it starts with."""

    def start(name: str) -> Any:
        if model is not None and name in model.parameters:
            return model.parameters[name]
        if model is not None:
            return unknowns_of(model)[structure_of(model).position(name)]
        if name not in (args.parameters or {}):
            raise ValueError(f"--fixed needs the value of {name!r}, as in '{name}=1'.")
        return args.parameters[name]

    values = {name: start(name) if x is None else x for name, x in (args.fixed or {}).items()}
    return {"fixed": values} if values else {}
