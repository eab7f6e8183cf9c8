"""`discover`: from its arguments to a search, and from the search to a result."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence

import diffrax
import numpy as np
from jaxtyping import ArrayLike

from .._base import parallel
from .._base.arrays import NeedsValues, check_integer
from .._base.progress import progress_bar
from .._base.status import raise_bad_input
from .._compile.tracing import under_trace
from .._data.stacking import (
    Data,
    as_given,
    as_list,
    check_plain,
    component_names,
)
from .._integrate.solvers import checked_solver
from .._model.knowledge import Bounds, Fixed, Texts
from .._model.template import AnsatzLike
from .._problem.noise_models import read_noise
from .hidden.number import with_enough_hidden
from .hidden.search import screened, with_hidden
from .hidden.seeds import seeds
from .kicks import Freedom, Searches, completed
from .offer import Offer, Question
from .outcome import conclude
from .result import Discovery
from .search import Workers
from .strategy import explore

_MAX_HIDDEN, _MAX_WORKERS = 6, 8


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
    the choice does not depend on units. The same data give the same answer on every run. The
    search is driven from Python, so it cannot be traced; `map_datasets` accepts it all the same.

    Args:
        data: A `Series`, or a list of them for several runs of one system.
        ansatz: The terms on offer. By default, polynomials in the components and inputs (up to
            degree 5 in one or two of them, 3 in up to five, and 2 beyond), and where the data ask
            for it saturation, powers, logarithms, exponentials, angles and periodic forcing.
        known: Whole equations or their known part. This and the next five are as for `reconstruct`.
        parameters: Starting values of the parameters in `known`.
        fixed: Values to hold, by name.
        bounds: `(lower, upper)` by name.
        constraints: Linear equations in the unknowns.
        conserved: Linear totals that stay constant.
        noise: As for `refine`. By default each component has its own level, which grows with the
            signal if the residuals clearly do, and the noise is robust if they have outliers.
        process_noise: Whether the state has process noise. By default the data decide.
        solver: A diffrax solver; `Tsit5()` by default.
        time_budget: Seconds after which the search stops and returns the best so far. Compiling
            counts against it, and the result still takes a moment to finish.
        hidden: How many components were not measured. They follow the others in the model, as
            `z1`, `z2`, …, or as `x'` where one is the derivative of `x`. By default there are
            none if an ansatz is given, and else as few as it takes where the model clearly fails.
    """
    if under_trace():
        raise NeedsValues(
            "discover cannot run under jit, vmap or grad. Use map_datasets for many datasets, and "
            "refine its model to differentiate."
        )
    if process_noise is not None and not isinstance(process_noise, bool):
        raise TypeError(f"process_noise must be True, False or None, not {process_noise!r}.")
    if time_budget is not None and not time_budget > 0:
        raise ValueError(f"time_budget must be a positive number of seconds, not {time_budget}.")
    deadline = time.monotonic() + (time_budget or math.inf)
    items = as_list(data, "discover")
    check_plain(items, "discover", takes_limits=True)
    models = read_noise("component" if noise is None else noise, component_names(items), items)
    knowledge = {"known": known, "parameters": parameters, "fixed": fixed, "bounds": bounds}
    knowledge |= {"constraints": constraints, "conserved": conserved}
    # A candidate that turns stiff is given up, which costs far less than integrating it.
    solver = checked_solver(diffrax.Tsit5() if solver is None else solver)
    question = Question(items, ansatz, knowledge, models, solver)
    offer = question.offer(0 if hidden is None else check_integer(hidden, "hidden", 0, _MAX_HIDDEN))
    freedom = Freedom(noise=noise is None, laws=ansatz is None, kicks=process_noise)
    with _workers(min(offer.at_once, parallel.cores(), _MAX_WORKERS)) as each:
        raise_bad_input(status := offer.status())
        found = _search(offer, Workers(each, deadline), freedom)
        if hidden is None and ansatz is None:
            found = with_enough_hidden(found, question, freedom)
        return conclude(found.ranked(), as_given(data), offer.setting, imprecise=not status.ok)


def _search(offer: Offer, workers: Workers, freedom: Freedom) -> Searches:
    if offer.hidden:
        names = offer.template.names
        measured = list(range(len(names) - offer.hidden))
        if not (found := seeds(offer, measured)):
            raise ValueError(
                f"Nothing on offer lets the hidden {', '.join(names[-offer.hidden :])} act on what "
                f"was measured. Give the ansatz a term that is linear in each, such as {names[-1]}."
            )
        return with_hidden(screened(offer, found, workers), freedom)
    return completed(explore(offer.fitter(), workers, freedom.noise), freedom)


@contextlib.contextmanager
def _workers(count: int) -> Iterator[Callable[[Callable, Sequence], list]]:
    """Give a parallel map that shows its progress."""

    def each(function: Callable, items: Sequence) -> list:
        results = []
        for result in in_parallel(function, items):
            results.append(result)
            bar.update()
        return results

    with (
        progress_bar("discovering", None, "fits") as bar,
        np.errstate(all="ignore"),
        parallel.workers(count) as in_parallel,
    ):
        yield each
