"""`refine`: from its arguments to a problem, on to its optimum, and to a result."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import diffrax
import numpy as np

from .._base.arrays import check_integer, is_traced, namespace
from .._base.status import raise_bad_input
from .._base.tracing import compiled_lightly
from .._data.series import Series
from .._data.stacking import Data, as_given, as_list, stack_runs
from .._integrate.solvers import checked_solver
from .._model.knowledge import Bounds, Fixed, Texts, constraints_of, read_knowledge
from .._model.model import Model, checked_model, structure_of
from .._model.template import with_values
from .._optimise.driver import as_method, optimise
from .._optimise.fit import Fit, Outcome
from .._problem.initial_state import read_initial_state
from .._problem.layout import places_for
from .._problem.noise_models import noise_model_named
from .._problem.posing import Posed, check_size, pose
from .._results.refinement import Refinement
from .._results.summary import summarise


def refine(
    model: Model,
    data: Data,
    *,
    method: Any = None,
    solver: diffrax.AbstractSolver | None = None,
    noise: str = "component",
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
        method: `LevenbergMarquardt()` (the default), `GaussNewton()` or an optax optimiser.
        solver: A diffrax solver; `Tsit5()` by default. A stiff model needs an implicit one.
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
    model = checked_model(model, "refine")
    items, structure = as_list(data, "refine"), structure_of(model)
    method, noise_model, solver = (
        as_method(method),
        noise_model_named(noise),
        checked_solver(solver),
    )
    max_steps = method.traits.usual_steps if max_steps is None else max_steps
    max_steps = check_integer(max_steps, "max_steps", 1, 10**6)
    initial, bounds = read_initial_state(
        model.names, len(items), initial_state, fit_initial_state, bounds
    )
    knowledge, values = read_knowledge(structure, fixed, bounds, constraints, conserved)
    limits = constraints_of(
        dataclasses.replace(structure, knowledge=structure.knowledge | knowledge)
    )
    model = with_values(model, values)
    runs = stack_runs(items, model.names, model.inputs)
    present = model.coefficients != 0
    places = None if is_traced(present) else places_for(np.asarray(present), len(model.parameters))
    check_size(runs, len(structure.unknowns if places is None else places), "refine")

    posed = pose(model, runs, initial, limits, places, noise=noise_model, solver=solver)
    steps = namespace(posed).where(posed.hopeless, np.int32(0), np.int32(max_steps))
    fit = optimise(posed.problem, steps, method=method, history_steps=max_steps if history else 0)
    single, columns = isinstance(data, Series), method.traits.history_columns
    fields = _summarise(model, posed, fit, single=single, history_columns=columns)
    raise_bad_input(fields["status"])
    return Refinement(**fields, data=as_given(data))


@compiled_lightly
def _summarise(
    model: Model, posed: Posed, fit: Fit, *, single: bool, history_columns: tuple[str, ...]
) -> dict[str, Any]:
    never_began = fit.outcome == Outcome.NO_START
    undefined = dataclasses.replace(posed.undefined, failed=posed.undefined.failed & never_began)
    problem, checks = fit.settle(posed.problem), [*posed.checks, undefined]
    return summarise(model, problem, fit, checks, single=single, history_columns=history_columns)
