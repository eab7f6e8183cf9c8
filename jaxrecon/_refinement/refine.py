"""`refine`: from its arguments to a problem, and on to its optimum."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.arrays import check_integer, check_memory, is_traced
from .._base.status import Check, Code, first_failure, raise_bad_input
from .._base.tracing import compiled
from .._data.experiments import given_states, knot_count, timeline
from .._data.runs import Data, as_list, data_checks, stack_runs
from .._data.series import Series
from .._integrate.solve import checked_solver
from .._model.checks import definition_check, precision_check
from .._model.knowledge import (
    Bounds,
    Fixed,
    Texts,
    as_texts,
    checked_limits,
    constraints_of,
    read_knowledge,
)
from .._model.model import Model, check_model, field_of, with_field
from .._model.template import with_values
from .._numerics.implicit import optimum
from .._numerics.quadratic import Constraints
from .assembly import Settings, assemble, history_columns
from .attempts import fit_from_any_start
from .derivative import Solution, Summary, conditions, solution_of
from .fit import History, Outcome, final_outcome
from .gauss_newton import GaussNewton
from .levenberg_marquardt import LevenbergMarquardt, Plan
from .noise import NOISE_MODELS
from .problem import Problem, Starts, columns_for, complete_starts, make_problem, narrowed
from .result import Refinement
from .reweighting import reweighted
from .single_shooting import by_gauss_newton, by_optax


def refine(
    model: Model,
    data: Data,
    *,
    method: Any = None,
    solver: diffrax.AbstractSolver | None = None,
    noise: Literal["component", "equal", "relative"] = "component",
    initial_state: Any = None,
    fit_initial_state: bool | Sequence[str] | str = True,
    fixed: Fixed = None,
    bounds: Bounds = None,
    constraints: Texts = (),
    conserved: Texts = (),
    max_steps: int | None = None,
    history: bool = False,
) -> Refinement:
    """Fit the model's solution to the data, over its parameters and its present coefficients.

    The result is differentiable, in both modes, with respect to the data and to whatever the
    model holds fixed or closes over.

    Args:
        model: Where to start. Components are matched with the data by name.
        data: A `Series`, or a list of them for several runs with their own initial states.
        method: `LevenbergMarquardt()` (the default), `GaussNewton()` or any optax optimiser.
        solver: Any diffrax solver; `Tsit5()` by default. A stiff model needs an implicit one.
        noise: `"component"` estimates one level for each component, so that units do not matter.
            `"equal"` is plain least squares. `"relative"` takes each error to be proportional to
            the fitted value. A `Series` with `sigma` uses that instead.
        initial_state: Values at the first time, by name or in order, once or for each run. It
            must give the components that were not measured; the others start from the data.
        fit_initial_state: Whether the initial state is fitted, or the names of the components for
            which it is. One that is neither given nor measured at the first time always is.
        fixed: Names of unknowns to hold, or a mapping to their values. A coefficient is named
            `equation[term]`.
        bounds: `(lower, upper)` by name, either of them `None`. A component's name bounds its
            initial value.
        constraints: Linear equations in the unknowns, such as `"a + b = 1"`.
        conserved: Linear totals that stay constant, such as `"S + I + R"`.
        max_steps: The most steps of the optimiser from one start: 300 for Levenberg-Marquardt,
            100 for Gauss-Newton and 1000 for optax by default.
        history: Whether to keep what `iteration_table` shows.
    """
    check_model(model, "refine")
    items = as_list(data, "refine")
    method = LevenbergMarquardt() if method is None else method
    usual_steps = _usual_steps(method)
    max_steps = (
        usual_steps if max_steps is None else check_integer(max_steps, "max_steps", 1, 10**6)
    )
    if noise not in NOISE_MODELS:
        raise ValueError(f"noise must be one of {list(NOISE_MODELS)}, not {noise!r}.")
    if isinstance(method, GaussNewton) and (bounds or model._structure.knowledge.bounds):
        raise ValueError("GaussNewton cannot keep to bounds. Use the default method.")
    starts, bounds = _read_starts(model.names, len(items), initial_state, fit_initial_state, bounds)
    knowledge, values = read_knowledge(model._structure, fixed, bounds, constraints, conserved)
    knowledge = model._structure.knowledge | knowledge
    limits = constraints_of(dataclasses.replace(model._structure, knowledge=knowledge))
    model = with_values(model, values)
    runs = stack_runs(items, model.names, model.inputs)
    present = model.coefficients != 0
    columns = (
        None if is_traced(present) else columns_for(np.asarray(present), len(model.parameters))
    )
    check_size(runs, len(model._structure.unknowns) if columns is None else len(columns), "refine")
    if isinstance(method, GaussNewton):
        width = len(model._structure.unknowns) + starts.values.size
        check_memory(
            8 * knot_count(runs) * starts.values.size * width, "GaussNewton", "the default method"
        )
    settings = Settings(
        method, checked_solver(solver), noise, max_steps, bool(history), isinstance(data, Series)
    )
    result = _refine(model, runs, starts, limits, columns, settings=settings)
    raise_bad_input(result.status)
    return dataclasses.replace(result, data=data if isinstance(data, Series) else items)


def check_size(runs: Series, unknowns: int, stage: str) -> int:
    count, _, size = runs.ys.shape
    width = 1 + size + unknowns
    floats = 9 * count * knot_count(runs) * size * width + 20 * width**2
    return check_memory(floats, stage, "fewer terms, or fewer samples")


def _usual_steps(method: Any) -> int:
    if isinstance(method, LevenbergMarquardt):
        return 300
    if isinstance(method, GaussNewton):
        return 100
    if not isinstance(method, type) and hasattr(method, "init") and hasattr(method, "update"):
        return 1000
    raise TypeError(
        "method must be LevenbergMarquardt(), GaussNewton() or an optax optimiser such as "
        f"optax.adam(1e-2), not {method!r}."
    )


def _read_starts(
    names: tuple[str, ...], runs: int, initial_state: Any, fit: Any, bounds: Bounds
) -> tuple[Starts, Bounds]:
    """The starts as given, NaN where they are not, and the bounds that concern other unknowns."""
    fitted = (
        (names if fit else ())
        if isinstance(fit, bool | np.bool_)
        else as_texts(fit, "fit_initial_state")
    )
    if strangers := [name for name in fitted if name not in names]:
        raise ValueError(
            f"fit_initial_state names {strangers[0]!r}, which is not in {list(names)}."
        )
    limits = np.tile([[-np.inf], [np.inf]], len(names))
    if isinstance(bounds, Mapping):
        for name in bounds.keys() & set(names):
            for side, limit in enumerate(checked_limits(name, bounds[name])):
                if limit is not None:
                    limits[side, names.index(name)] = limit
        bounds = {name: pair for name, pair in bounds.items() if name not in names}
    free: Any = np.tile([name in fitted for name in names], (runs, 1))
    return Starts(given_states(initial_state, names, runs), free, *limits), bounds


@compiled
def _refine(
    model: Model,
    runs: Series,
    given: Starts,
    limits: Constraints,
    columns: Any,
    *,
    settings: Settings,
) -> Refinement:
    field, line = field_of(model), timeline(runs)
    starts, unmeasured = complete_starts(line, given)
    present = field.coefficients != 0
    limits = limits.restricted(jnp.append(present, jnp.ones(len(field.parameters), bool)))
    problem = make_problem(field, line, starts, limits, settings.noise, settings.solver)
    problem = narrowed(problem, columns)
    start = problem.field_at(problem.feasible(problem.x))
    checks = [
        *data_checks(runs),
        Check(Code.NOT_MEASURED, unmeasured, model.names),
        precision_check(model, runs),
        # A model that came from a failed fit is no mistake of the caller's.
        Check(Code.NO_MODEL, ~jnp.isfinite(field.unknowns).all()),
        Check(Code.INFEASIBLE, limits.violated(start.unknowns)),
    ]
    where = line.intervals.start[0], starts.values.T, line.intervals.inputs[:, 0]
    hopeless = ~first_failure(*checks).ok
    undefined = definition_check(with_field(model, start), *where, present.any(0))

    is_relative = settings.noise == "relative" and runs.sigma is None

    def search(arguments: tuple) -> tuple[Solution, Summary, tuple]:
        problem, runs, hopeless = arguments
        optimise = functools.partial(_optimise, settings, runs, hopeless)
        optimise = functools.partial(reweighted, optimise) if is_relative else optimise
        best, history, correction = optimise(problem, _empty_history(settings))
        extras = best.scale, final_outcome(best.fit), best.fit.kappa, history, correction
        return *solution_of(best.fit), extras

    def settled(problem: Problem, solution: Solution, scale: Array) -> Problem:
        problem = dataclasses.replace(problem, scale=scale)
        return problem.following(solution.point.states) if is_relative else problem

    def step(solution: Solution, arguments: tuple, extras: tuple) -> tuple:
        return conditions(solution, settled(arguments[0], solution, extras[0]))

    solution, summary, extras = optimum(search, step, (problem, runs, hopeless))
    scale, outcome, kappa, history, correction = extras
    problem = settled(problem, solution, scale)
    if correction is not None and _is_optax(settings.method):
        problem = eqx.tree_at(lambda p: p.field.correction, problem, correction)
    never_began = outcome == Outcome.NO_START
    checks.append(dataclasses.replace(undefined, failed=undefined.failed & never_began))
    return assemble(
        model, runs, problem, solution, summary, outcome, kappa, history, checks, settings
    )


def _optimise(
    settings: Settings, runs: Series, hopeless: Array, problem: Problem, history: History
) -> tuple:
    method, steps = settings.method, jnp.where(hopeless, 0, settings.max_steps)
    if _is_optax(method):
        return by_optax(problem, runs, method, steps, history)
    if isinstance(method, GaussNewton):
        found = by_gauss_newton(problem, method, steps, history)
    else:
        found = fit_from_any_start(problem, Plan(method.tolerance, steps), history)
    return *found, problem.field.correction


def _is_optax(method: Any) -> bool:
    return not isinstance(method, LevenbergMarquardt | GaussNewton)


def _empty_history(settings: Settings) -> History:
    # The other methods may start afresh, from another point or with new noise levels.
    rows = settings.max_steps * (1 if _is_optax(settings.method) else 4)
    return History.empty(rows if settings.history else 0, len(history_columns(settings.method)))
