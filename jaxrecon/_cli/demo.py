"""`demo`: the two examples of the paper, and then a discovery."""

from argparse import Namespace
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from .._api import Chebyshev, Polynomial, datasets, discover, reconstruct, refine, verify
from .._base.presentation import report
from .._base.progress import above_progress
from . import console, outputs
from .console import Exit

_TITLES = (
    "Hare and lynx, by the paper's method",
    "Damped pendulum, by the paper's method",
    "Hare and lynx, discovered with no settings",
)
_INTRODUCTIONS = (
    "21 years of pelts from the Hudson's Bay Company, and all monomials of degree 1 and 2.",
    "49 samples of x' = v, v' = -0.25 v - 4.905 sin(x), and all monomials up to degree 4.",
    "The same table of pelts. The terms are chosen by how well their solutions fit.",
)
# The paper's refinement: plain least squares from the first measured values.
_PLAIN: dict[str, Any] = {"noise": "equal", "fit_initial_state": False}


def run(args: Namespace) -> Exit:
    path = outputs.path_for(args.plot)
    assert path is not None
    outputs.check([], [path], [])
    # The search spends most of its time compiling, which goes on beside the examples.
    pool = ThreadPoolExecutor(1)
    try:
        search = pool.submit(discover, datasets.hare_lynx())
        results = [_example(0, 0.1, *_hare_lynx()), _example(1, 5.0, *_pendulum())]
        _heading(2)
        outputs.write_figure(lambda figure: _draw(figure, results, search), path)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    console.write(f"The figure is in {path}. For your own data: jaxrecon discover FILE\n")
    return Exit.OK if all(x.ok for x in (*results, search.result())) else Exit.NOT_OK


def _hare_lynx() -> tuple:
    return datasets.hare_lynx(), Polynomial(2, constant=False), Chebyshev(degree=11), 150


def _pendulum() -> tuple:
    return datasets.pendulum(), Polynomial(4), Chebyshev(degree=62), 250


def _example(
    index: int, threshold: float, data: Any, ansatz: Polynomial, smoother: Chebyshev, points: int
) -> Any:
    """Print each stage as it ends, and return the verification of the refined model."""
    _heading(index)
    linear = reconstruct(data, ansatz, smoother=smoother, points=points)
    _say(linear.protocol(threshold=threshold))
    _say(check := verify(linear.model, data))
    _say(best := refine(linear.model, data, **_PLAIN))
    again = verify(best.model, data)
    _say(f"Verified again: Normf went from {float(check.rms):#.7g} to {float(again.rms):#.7g}.")
    return again


def _heading(index: int) -> None:
    title = f"{index + 1}. {_TITLES[index]}"
    _say(f"{title}\n{'=' * len(title)}\n{_INTRODUCTIONS[index]}")


def _say(paragraph: Any) -> None:
    text = f"{paragraph}\n\n"
    with above_progress():
        console.write(text)


def _draw(figure: Any, examples: list, search: Future) -> None:
    """The examples are drawn while the search goes on."""
    figure.set_size_inches(16, 5.8)
    parts = figure.subfigures(1, 3, wspace=0.03)
    for index, result in enumerate(examples):
        _panel(parts[index], index, result)
    _say(search.result())
    _panel(parts[2], 2, search.result())


def _panel(part: Any, index: int, result: Any) -> None:
    report("plots").draw(part, result)
    part.suptitle(f"{_TITLES[index]}\nrms error {float(result.rms):.3g}", fontsize="medium")
