"""`demo`: the two examples of the paper, and then a discovery."""

from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from .._api import Chebyshev, Polynomial, Series, datasets, discover, reconstruct, refine, verify
from .._base.presentation import report
from .._base.progress import above_progress
from . import console, outputs
from .console import Exit
from .second_process import second_process

_TITLES = (
    "Hare and lynx, by the paper's method",
    "Damped pendulum, by the paper's method",
    "Hare and lynx, discovered with no ansatz",
)
_INTRODUCTIONS = (
    "21 years of pelts from the Hudson's Bay Company, and all monomials of degree 1 and 2.",
    "49 samples of x' = v, v' = -0.25 v - 4.905 sin(x), and all monomials up to degree 4.",
    "The same table of pelts. The terms are chosen by how well their solutions fit.",
)
# The paper's refinement: plain least squares from the first measured values.
_PLAIN: dict[str, Any] = {"noise": "equal", "fit_initial_state": False}


class _Example(NamedTuple):
    """With the paper's settings."""

    data: Series
    ansatz: Polynomial
    smoother: Chebyshev
    points: int
    threshold: float  # of the coefficients that its protocol shows


def run(args: Namespace) -> Exit:
    path = outputs.path_for(args.plot)
    assert path is not None
    outputs.check([], [path], [])
    # The search goes on beside the examples. Process noise would only cost a compilation.
    pool = ThreadPoolExecutor(1)
    try:
        search = pool.submit(discover, datasets.hare_lynx())
        with second_process() as call:
            results = [_example(call, 0, _hare_lynx()), _example(call, 1, _pendulum())]
            _heading(2)
            figure = call(_figure, results)
        _say(found := search.result())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    _panel(figure, 2, found)
    outputs.save_figure(figure, path)
    console.write(f"The figure is in {path}. For your own data: jaxrecon discover FILE\n")
    return Exit.OK if all(x.ok for x in (*results, found)) else Exit.NOT_OK


def _hare_lynx() -> _Example:
    ansatz = Polynomial(2, constant=False)
    return _Example(datasets.hare_lynx(), ansatz, Chebyshev(degree=11), 150, 0.1)


def _pendulum() -> _Example:
    return _Example(datasets.pendulum(), Polynomial(4), Chebyshev(degree=62), 250, 5.0)


def _example(call: Callable, index: int, example: _Example) -> Any:
    """Print each stage as it ends, and return the verification of the refined model."""
    _heading(index)
    data, ansatz, smoother, points, threshold = example
    linear = call(reconstruct, data, ansatz, smoother=smoother, points=points)
    _say(linear.protocol(threshold=threshold))
    _say(check := call(verify, linear.model, data))
    _say(best := call(refine, linear.model, data, **_PLAIN))
    again = call(verify, best.model, data)
    _say(f"Verified again: Normf went from {float(check.rms):#.7g} to {float(again.rms):#.7g}.")
    return again


def _heading(index: int) -> None:
    title = f"{index + 1}. {_TITLES[index]}"
    _say(f"{title}\n{'=' * len(title)}\n{_INTRODUCTIONS[index]}")


def _say(paragraph: Any) -> None:
    text = f"{paragraph}\n\n"
    with above_progress():
        console.write(text)


def _figure(examples: list) -> Any:
    """With room for the discovery."""
    figure = outputs.new_figure()
    figure.set_size_inches(16, 5.8)
    figure.subfigures(1, 3, wspace=0.03)
    for index, result in enumerate(examples):
        _panel(figure, index, result)
    return figure


def _panel(figure: Any, index: int, result: Any) -> None:
    part = figure.subfigs[index]
    report("plots").draw(part, result)
    part.suptitle(f"{_TITLES[index]}\nrms error {float(result.rms):.3g}", fontsize="medium")
