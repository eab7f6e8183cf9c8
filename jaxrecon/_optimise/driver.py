"""Running a method: from any restarts, and so that its result can be differentiated."""

import functools
from typing import Any

from jaxtyping import Array

from .._compile.tracing import compiled, compiled_lightly, one_at_a_time, under_trace
from .._formulations.choice import formulations_of
from .._formulations.interface import Summary
from .._formulations.linearisation import Effort, Gaps
from .._integrate.reverse_mode import transposable_advance
from .._numerics.implicit import optimum
from .._problem.layout import Unknowns
from .._problem.problem import Point, Problem
from .continuation import LevenbergMarquardt
from .first_order import FirstOrder
from .fit import Fit
from .method import Method
from .restarts import best_of
from .runner import Allowance, run
from .stages import Need

# A history has room for so many times `max_steps`, since a fit may make several attempts.
_ATTEMPTS_IN_HISTORY = 4


def as_method(given: Any) -> Method:
    """Return the method that the `method` argument of `refine` asks for."""
    offers = lambda *names: all(hasattr(given, x) for x in names) and not isinstance(given, type)
    if given is None:
        return LevenbergMarquardt()
    if offers("minimise", "traits"):
        return given
    if offers("init", "update"):
        return FirstOrder(given)
    raise TypeError(
        "method must be LevenbergMarquardt(), GaussNewton() or an optax optimiser such as "
        f"optax.adam(1e-2), not {given!r}."
    )


def optimise(
    problem: Problem,
    allowance: Allowance,
    method: Method,
    history_steps: int = 0,
    restarts: int = 0,
) -> Fit:
    """Return the optimum from the problem's own start, with a history of about so many steps."""
    options = {"method": method, "rows": _ATTEMPTS_IN_HISTORY * history_steps, "restarts": restarts}
    return (_differentiable if under_trace() else _search)(problem, allowance, **options)


def _search(
    problem: Problem, allowance: Allowance, *, method: Method, rows: int, restarts: int
) -> Fit:
    if not restarts:
        return run(problem, _own_start(problem), allowance, method, rows)

    def fit_from(start: Unknowns, is_own: Array) -> Fit:
        # Restarts are other starts already, so only the user's own leads to further ones.
        return run(
            problem, start, allowance.without(method, Need.DOUBTFUL, where=~is_own), method, rows
        )

    return best_of(fit_from, problem, restarts)


@compiled_lightly
def _own_start(problem: Problem) -> Unknowns:
    return problem.start().unknowns


@compiled
def _differentiable(
    problem: Problem, allowance: Allowance, *, method: Method, rows: int, restarts: int
) -> Fit:
    """Return the same as `_search`, with the derivatives of its point and of its `Summary`."""
    options: Any = {"method": method, "rows": rows, "restarts": restarts}

    def search(given: tuple[Problem, Allowance]) -> tuple[Point, Summary, Fit]:
        fit = one_at_a_time(functools.partial(_search, **options))(*given)
        return fit.point, Summary._make(fit[: len(Summary._fields)]), fit

    def conditions(point: Point, given: tuple[Problem, Allowance], fit: Fit) -> tuple:
        problem = fit._replace(point=point).settle(given[0])
        formulation = formulations_of(problem, has_slack=fit.slack.any()).exact
        gaps, effort = Gaps.closed(problem.scale.dtype), Effort.full(problem)
        linear = formulation.linearise(problem, point, gaps, effort, None, transposable_advance)
        step, sizes = formulation.stationarity(problem, linear)
        step = step._replace(states=step.states + linear.point.states - point.states)
        return (step, formulation.summary(problem, linear)), sizes

    point, summary, fit = optimum(search, conditions, (problem, allowance))
    return fit._replace(point=point, **summary._asdict())
