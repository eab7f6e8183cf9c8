"""`discover`: from its arguments to a search, and from the search to a result."""

import dataclasses
import math
import time
from collections.abc import Mapping

import diffrax
import numpy as np
from jaxtyping import ArrayLike

from .._base.arrays import check_integer
from .._base.progress import progress_bar
from .._compile.tracing import under_trace
from .._data.series import Series, doses_of
from .._data.stacking import Data, as_given, as_list
from .._integrate.solvers import checked_solver
from .._model.knowledge import Bounds, Fixed, Texts
from .._model.template import AnsatzLike
from .._search.fit import Trial
from .._search.passes import Found, search
from .contenders import contenders_of
from .invariants import conserved_totals
from .question import Question
from .result import Discovery, Ranking
from .traced import discovered_in_trace, refuse_untraceable

_MAX_HIDDEN = 6


def discover(
    data: Data,
    ansatz: AnsatzLike | None = None,
    *,
    known: Mapping[str, str] | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    fixed: Fixed = None,
    bounds: Bounds = None,
    constraints: Texts = (),
    conserved: Texts = (),
    noise: str | Mapping[str, str] | None = None,
    process_noise: bool | None = None,
    solver: diffrax.AbstractSolver | None = None,
    time_budget: float | None = None,
    hidden: int | None = None,
) -> Discovery:
    """Find the simplest equations that the data support, refined and with error bars.

    Terms are chosen by the likelihood of the fitted trajectories, so there is no threshold, and
    the choice does not depend on units. The winner is the leading law, as `refine` fits it. The
    same data give the same answer on every run.

    Five or more runs may turn out to share the law but not its coefficients. The result then has a
    `population`, unless the ansatz is `Reactions` or something is known of the coefficients.

    With an ansatz, it also runs under `jit`, `vmap` and `grad`, and compiled in `map_datasets`.
    There it chooses the terms alone, so `noise` is `"component"` unless it is given, and there is
    no process noise and no population. Its derivatives are those of the winner's fit, with its
    terms held.

    Args:
        data: A `Series`, or a list of them for several runs of one system.
        ansatz: The terms on offer. By default, polynomials in the components and inputs (up to
            degree 5 in one or two of them, 3 in up to five, and 2 beyond), and where the data ask
            for it saturation, powers, logarithms, exponentials, angles, dry friction and
            periodic forcing.
        known: Whole equations or their known part. This and the next five are as for `reconstruct`.
        parameters: Starting values of the parameters in `known`.
        fixed: Values to hold, by name.
        bounds: `(lower, upper)` by name.
        constraints: Linear equations in the unknowns.
        conserved: Linear totals that stay constant.
        noise: As for `refine`. By default each component has its own level, which grows with the
            signal or differs by run if the residuals clearly do. It is robust if they have
            outliers.
        process_noise: Whether the state has process noise. By default the data decide.
        solver: A diffrax solver for the fit. Give an implicit one if the law may be stiff: the
            search then uses an implicit method too.
        time_budget: Seconds after which the search stops and returns the best so far. Its first
            sparse laws and the fit of the winner are finished in any case.
        hidden: How many components were not measured. They follow the others in the model, as
            `z1`, `z2`, …, or as `x'` where one is the derivative of `x`. By default there are
            none if an ansatz is given, and else as few as it takes where the model clearly fails.
    """
    if process_noise is not None and not isinstance(process_noise, bool):
        raise TypeError(f"process_noise must be True, False or None, not {process_noise!r}.")
    if time_budget is not None and not time_budget > 0:
        raise ValueError(f"time_budget must be a positive number of seconds, not {time_budget}.")
    deadline = time.monotonic() + (time_budget or math.inf)
    hidden = hidden if hidden is None else check_integer(hidden, "hidden", 0, _MAX_HIDDEN)
    knowledge = {"known": known, "parameters": parameters, "fixed": fixed, "bounds": bounds}
    knowledge |= {"constraints": constraints, "conserved": conserved}
    solver = solver if solver is None else checked_solver(solver)
    items = as_list(data, "discover")
    if any(own.durations is not None for item in items for own in doses_of(item).values()):
        raise ValueError(
            "discover takes only doses that are added at once. Give an infusion as a held input, "
            "or write the model with Model.from_equations and use refine."
        )
    question = Question(items, ansatz, knowledge, noise, process_noise, solver, hidden)
    if under_trace():
        refuse_untraceable(question, time_budget)
        return discovered_in_trace(question, as_given(data))
    with progress_bar("discovering", None, "fits") as bar:

        def show(best: Trial) -> None:
            bar.set_postfix_str(f"best so far: {len(best.candidate.law)} terms", refresh=False)
            bar.update()

        found = search(question.frame, question.goal, deadline, show)
        bar.set_postfix_str("refining the winner", refresh=bar.format_dict["elapsed"] > 1)
        return concluded(question, found, as_given(data))


def concluded(question: Question, found: Found, data: Series | list[Series]) -> Discovery:
    with np.errstate(all="ignore"):
        contenders = contenders_of(question, found, isinstance(data, Series))
        totals = conserved_totals(question.measured, found.frame.recording, found.trials[0])
    ranking = Ranking(contenders, data, totals, found.timed_out)
    return dataclasses.replace(ranking[0], _ranking=ranking)
