"""`refine`: from its arguments to a problem, on to its optimum, and to a result."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import diffrax
import numpy as np

from .._base.arrays import check_integer, is_traced, namespace
from .._base.status import raise_bad_input
from .._compile.memory import check_memory
from .._compile.tracing import compiled_lightly, under_trace
from .._data.series import Series
from .._data.stacking import Data, as_given, as_list, listed_runs
from .._data.steady_states import Equilibration
from .._integrate.solvers import checked_solver
from .._model.initial_time import overtaken_checks, raise_refusal
from .._model.knowledge import Bounds, Fixed, Texts, as_texts, read_knowledge
from .._model.model import Model, checked_model, columns_of, restructured, structure_of
from .._model.parameter import check_positive
from .._model.states import states_of
from .._model.structure import Structure
from .._model.template import with_values
from .._model.variation import check_run_count, checked_correlated
from .._numerics.objective import Outcome
from .._optimise.continuation import LevenbergMarquardt
from .._optimise.driver import as_method, optimise
from .._optimise.first_order import FirstOrder
from .._optimise.fit import Fit
from .._optimise.runner import Allowance
from .._problem.initial_state import InitialState, read_initial_state
from .._problem.noise_models import read_noise
from .._problem.posing import Posed, Setting, Task, pose
from .._problem.process_noise import read_process_noise
from .._problem.signs import floored, held_at_zero, wrongly_negative
from .._results.refinement import Refinement
from .._results.summary import summarise


def refine(
    model: Model,
    data: Data,
    *,
    method: Any = None,
    solver: diffrax.AbstractSolver | None = None,
    noise: str | Mapping[str, str] = "component",
    process_noise: bool | Sequence[str] | str = False,
    correlated: Sequence[str] | None = None,
    initial_state: Any = None,
    fit_initial_state: bool | Sequence[str] | str = True,
    fixed: Fixed = None,
    bounds: Bounds = None,
    constraints: Texts = (),
    conserved: Texts = (),
    restarts: int = 0,
    max_steps: int | None = None,
    history: bool = False,
) -> Refinement:
    """Fit the model's solution to the data, over its parameters and its present coefficients.

    The result is differentiable, in both modes, with respect to the data and to whatever the
    model holds fixed or closes over.

    Args:
        model: Where to start. Components and observables are matched with the data by name.
        data: A `Series`, or a list of them for several runs with their own initial states.
        method: `LevenbergMarquardt()` (the default), `GaussNewton()` or an optax optimiser.
        solver: A diffrax solver. The default notices stiffness, and deals with it.
        noise: `"component"` estimates one level for each component, so that units do not matter.
            `"equal"` is plain least squares. `"relative"` takes each error to be proportional to
            the fitted value, `"combined"` gives it the variance a² + (b·value)², and `"per_run"`
            gives each run its own level. A `Series` with `sigma` uses that instead. The others are
            `"lognormal"`, `"poisson"`, `"negative_binomial"`, and Student's t as `"robust"`,
            `"robust_combined"` or `"robust_per_run"`. A mapping chooses by column.
        process_noise: Whether the state is disturbed at random between the samples, or the names
            of the components that are. Its size is estimated by the marginal likelihood, and errors
            and forecasts allow for it. It needs the default method.
        correlated: The random parameters whose effects have a full covariance. All others are
            independent. By default they are those that were correlated when the model was fitted.
        initial_state: Values at the model's `initial_time`, or else at the first time, by name or
            in order, once or for each run. They override the model's own. A component that neither
            gives starts from its data, or from zero if it is a derivative such as `x'`. With
            `"steady"`, each run begins at the steady state that it reaches from there under its
            first inputs, before any dose.
        fit_initial_state: Whether the initial state is fitted, or the names of the components for
            which it is. One that is neither given nor measured at the first time always is,
            and one that the model gives never. One that is measured as zero throughout a run starts
            at zero, and none starts below zero if neither its data nor the model can go there.
        fixed: Names of unknowns to hold, or a mapping to their values. A coefficient is named
            `equation[term]`.
        bounds: `(lower, upper)` by name, either of them `None`. A component's name bounds its
            initial value.
        constraints: Linear equations in the unknowns, such as `"a + b = 1"`.
        conserved: Linear totals that stay constant, such as `"S + I + R"`.
        restarts: How many further starts to try, spread over the bounds, or up to ten times to
            either side of the start. They are the same on every call, and the best fit wins.
        max_steps: The most steps of the optimiser from one start: 300 for Levenberg-Marquardt,
            100 for Gauss-Newton and 1000 for optax by default. A fit may make several attempts,
            and a poor one is tried from other starts, so its `steps` can be more.
        history: Whether to keep what `iteration_table` shows.
    """
    model, items = checked_model(model, "refine"), as_list(data, "refine")
    model, columns = _with_correlated(model, correlated), columns_of(model, items)
    structure, models = structure_of(model), read_noise(noise, columns, items)
    diffusing = read_process_noise(process_noise, structure)
    if diffusing and structure.is_stretched:
        raise ValueError("process_noise needs a model whose initial_time is a number.")
    setting = Setting(columns, models, checked_solver(solver), diffusing=diffusing)
    if isinstance(initial_state, str) and initial_state == "steady":
        setting, initial_state = from_steady_states(setting, structure, len(items)), None
    bounds, initial_bounds = _split(bounds, model.names)
    knowledge, values = read_knowledge(structure, fixed, bounds, constraints, conserved)
    task, model = Task(structure.knowledge | knowledge, setting), with_values(model, values)
    structure = structure.knowing(task.knowledge)
    check_run_count(structure, len(items))
    initial = read_initial_state(
        structure, len(items), initial_state, fit_initial_state, initial_bounds
    )
    return fitted(model, data, initial, task, method, restarts, max_steps, history)


def fitted(
    model: Model,
    data: Data,
    initial: InitialState,
    task: Task,
    method: Any,
    restarts: int,
    max_steps: int | None,
    history: bool,
) -> Refinement:
    """`refine`, once its task is set. The last four are its options, as the user gave them."""
    method = as_method(method)
    max_steps = method.traits.usual_steps if max_steps is None else max_steps
    max_steps = check_integer(max_steps, "max_steps", 1, 10**6)
    restarts = check_integer(restarts, "restarts", 0, 10**6)
    for name in structure_of(model).logs:
        check_positive(name, model.parameters[name])
    posed = pose(model, listed_runs(as_given(data)), initial, task)
    raise_refusal(posed.checks)
    problem = posed.problem
    size = (
        problem.schedule.knots.size
        * len(problem.scale)
        * (len(problem.scale) + len(problem.layout.unit))
    )
    check_memory(restarts * size if under_trace() else 0, "refine", "fewer restarts")
    steps = namespace(posed.hopeless).where(posed.hopeless, np.int32(0), np.int32(max_steps))

    def solve(posed: Posed) -> tuple[Posed, Fit]:
        history_steps = max_steps if history else 0
        return posed, optimise(posed.problem, Allowance(steps), method, history_steps, restarts)

    if _fits_a_start(model, initial) and not task.setting.steady_states:
        takes_bounds = isinstance(method, LevenbergMarquardt | FirstOrder)
        posed, fit = _without_negative_starts(solve, posed, takes_bounds)
    else:
        posed, fit = solve(posed)
    labels = {"columns": task.setting.columns, "history_columns": method.traits.history_columns}
    fields = _summarise(model, posed, fit, single=isinstance(data, Series), **labels)
    raise_bad_input(fields["status"])
    return Refinement(**fields, data=as_given(data), _task=task)


def from_steady_states(setting: Setting, structure: Structure, runs: int) -> Setting:
    """Return the setting in which each run begins at a steady state under its first inputs."""
    states = states_of(structure)
    if setting.diffusing or structure.is_stretched or states.integrals:
        raise ValueError(
            'initial_state="steady" cannot be combined with process_noise, with an initial_time '
            "that is fitted, or with an observable that is an integral."
        )
    phase = Equilibration(None, (True,) * runs, ((True,) * len(states.names),) * runs)
    return setting._replace(steady_states=(phase,))


def _with_correlated(model: Model, names: Sequence[str] | None) -> Model:
    if names is None:
        return model
    correlated = checked_correlated(structure_of(model), as_texts(names, "correlated"))
    structure = dataclasses.replace(structure_of(model), correlated=correlated)
    return restructured(model, structure, model.parameters)


def _fits_a_start(model: Model, initial: InitialState) -> bool:
    """Whether the initial value of some component may be fitted by itself."""
    is_left = np.array([name not in model.initial_state for name in model.names])
    is_given = is_traced(initial.values) or ~np.isnan(initial.values)
    is_free = initial.box.free[:, : len(is_left)] | (not under_trace())
    return bool(np.any(is_free & (is_left[None] | is_given)))


def _without_negative_starts(
    solve: Callable[[Posed], tuple[Posed, Fit]], posed: Posed, takes_bounds: bool
) -> tuple[Posed, Fit]:
    """A fit in which no start is negative if neither the data nor the model can be.

    Most fits keep to that by themselves, and are spared the bounds where that can be seen.
    """
    if under_trace():
        posed = posed._replace(problem=floored(posed.problem)) if takes_bounds else posed
        return solve(posed)
    solved, fit = solve(posed)
    is_negative = wrongly_negative(posed.problem, fit.point.unknowns.per_run)
    if not is_negative.any():
        return solved, fit
    if takes_bounds:
        return solve(posed._replace(problem=floored(posed.problem)))
    posed = posed._replace(problem=held_at_zero(posed.problem, is_negative))
    return _without_negative_starts(solve, posed, takes_bounds)


def _split(bounds: Bounds, components: tuple[str, ...]) -> tuple[Bounds, Bounds]:
    """Those on the model's unknowns, and those on the initial state."""
    if not isinstance(bounds, Mapping):
        return bounds, None
    own = {name: pair for name, pair in bounds.items() if name in components}
    return {name: pair for name, pair in bounds.items() if name not in own}, own


@compiled_lightly
def _summarise(
    model: Model,
    posed: Posed,
    fit: Fit,
    *,
    single: bool,
    columns: tuple[str, ...],
    history_columns: tuple[str, ...],
) -> dict[str, Any]:
    never_began = fit.outcome == Outcome.NO_START
    undefined = dataclasses.replace(posed.undefined, failed=posed.undefined.failed & never_began)
    problem, checks = fit.settle(posed.problem), [*posed.checks, undefined]
    labels: Any = {"columns": columns, "history_columns": history_columns}
    system = problem.system_at(fit.point.unknowns)
    verdicts = overtaken_checks(system, posed.latest_start)
    return summarise(model, problem, fit, checks, verdicts, single=single, **labels)
