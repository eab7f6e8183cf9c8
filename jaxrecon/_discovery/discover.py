"""`discover`: from its arguments to a search, and from the search to a result."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import diffrax
import jax
import numpy as np
from jaxtyping import ArrayLike

from .._base.arrays import NeedsValues, bucket, cores
from .._base.progress import progress_bar
from .._base.status import raise_bad_input
from .._base.tracing import under_trace
from .._data.runs import padded_inputs
from .._data.stacking import (
    Data,
    as_given,
    as_list,
    check_plain,
    component_names,
    input_names,
    stack_runs,
)
from .._integrate.solvers import checked_solver
from .._model.ansatz import Polynomial
from .._model.knowledge import Bounds, Fixed, Texts
from .._model.model import field_of, structure_of
from .._model.template import AnsatzLike, make_template
from .._problem.continuous import Normal
from .._problem.noise_models import noise_model_named
from .._problem.posing import Setting, check_size
from . import kernels
from .laws.entry import beyond_polynomials
from .outcome import conclude
from .result import Discovery
from .search import Workers
from .strategy import explore, settled
from .terms.fitter import TermFitter
from .terms.library import Library
from .terms.search import TermSearch

_MAX_UNKNOWNS, _MAX_WORKERS = 6000, 8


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
    noise: str | None = None,
    solver: diffrax.AbstractSolver | None = None,
    time_budget: float | None = None,
) -> Discovery:
    """Find the simplest equations that the data support, refined and with error bars.

    Terms are chosen by the likelihood of the fitted trajectories, so there is no threshold, and
    the choice does not depend on units. The same data give the same answer on every run. The
    search is driven from Python, so it cannot be traced; `map_datasets` accepts it all the same.

    Args:
        data: A `Series`, or a list of them for several runs of one system.
        ansatz: The terms on offer. By default, polynomials in the components and inputs: up to
            degree 5 in one or two of them, 3 in up to five, and 2 beyond.
        known, parameters, fixed, bounds, constraints, conserved: As for `reconstruct`.
        noise: `"component"`, `"equal"` or `"relative"`, as for `refine`. By default each component
            has its own level, which grows with the signal if the residuals clearly do.
        solver: A diffrax solver; `Tsit5()` by default.
        time_budget: Seconds after which the search stops and returns the best so far. Compiling
            counts against it, and the result still takes a moment to finish.
    """
    if under_trace():
        raise NeedsValues(
            "discover cannot run under jit, vmap or grad. Use map_datasets for many datasets, and "
            "refine its model to differentiate."
        )
    noise_model = noise_model_named("component" if noise is None else noise)
    if noise_model.distribution != Normal():
        raise ValueError(
            f"discover takes only normal noise, not {noise!r}. Refine the model that it finds "
            "with that noise."
        )
    if time_budget is not None and not time_budget > 0:
        raise ValueError(f"time_budget must be a positive number of seconds, not {time_budget}.")
    deadline = time.monotonic() + (time_budget or math.inf)
    items = as_list(data, "discover")
    check_plain(items, "discover")
    names, inputs = component_names(items), input_names(items)
    model, limits = make_template(
        _default_ansatz(len(names), len(inputs)) if ansatz is None else ansatz,
        names,
        inputs,
        known=known,
        parameters=parameters,
        fixed=fixed,
        bounds=bounds,
        constraints=constraints,
        conserved=conserved,
    )
    if len(limits.free) > _MAX_UNKNOWNS:
        raise ValueError(
            f"The ansatz has {len(limits.free):,} coefficients, and discover takes up to "
            f"{_MAX_UNKNOWNS:,}. Lower the degree, or list the terms that could occur."
        )
    runs = padded_inputs(
        stack_runs(items, names, model.inputs, bucket(max(len(x.ys) for x in items)))
    )
    at_once = min(check_size(runs, len(limits.free), "discover"), cores(), _MAX_WORKERS)
    # A candidate that turns stiff is given up, which costs far less than integrating it.
    solver = checked_solver(diffrax.Tsit5() if solver is None else solver)
    setting = Setting(names, (noise_model,) * len(names), solver)
    with _workers(at_once) as each:
        problem, sketch, status = kernels.prepare(model, runs, limits, setting)
        raise_bad_input(status)
        field = field_of(model)
        given = np.append(field.coefficients, field.parameters)
        library = Library.of(structure_of(model), limits, given, np.isfinite(runs.ys).sum())
        search = TermSearch(TermFitter.of(problem, sketch, model, library), Workers(each, deadline))
        adapt_noise = noise is None and runs.sigma is None
        explore(search)
        search = settled(search, adapt_noise)
        if ansatz is None:
            search = beyond_polynomials(search, adapt_noise)
        return conclude(search, as_given(data), setting, imprecise=not status.ok)


def _default_ansatz(components: int, inputs: int) -> Polynomial:
    variables = components + inputs
    degree = 5 if variables <= 2 else 3 if variables <= 5 else 2
    if components * math.comb(variables + degree, degree) > _MAX_UNKNOWNS:
        raise ValueError(
            f"With {components} components there are too many quadratic terms to search. Give an "
            "ansatz, such as Polynomial(1) plus the products that could occur."
        )
    return Polynomial(degree)


@contextlib.contextmanager
def _workers(count: int) -> Iterator[Callable[[Callable, Sequence], list]]:
    """A parallel map that shows its progress. Compiled kernels release Python's lock."""
    x64, pool = jax.config.read("jax_enable_x64"), ThreadPoolExecutor(count)

    def each(function: Callable, items: Sequence) -> list:
        def work(item: Any) -> Any:
            with jax.enable_x64(x64), np.errstate(all="ignore"):
                return function(item)

        results = []
        for result in pool.map(work, items):
            results.append(result)
            bar.update()
        return results

    try:
        with progress_bar("discovering", None, "fits") as bar, np.errstate(all="ignore"):
            yield each
    finally:
        pool.shutdown(cancel_futures=True)
