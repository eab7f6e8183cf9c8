"""`demo`: the two examples of the paper, and then a discovery."""

from argparse import Namespace
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from .._api import Chebyshev, Polynomial, datasets, discover, reconstruct, refine, verify
from .._base.presentation import report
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
    # Nearly all the time goes to compiling, which threads do side by side.
    pool = ThreadPoolExecutor(2)
    try:
        first, second = _example(pool, *_hare_lynx()), _example(pool, *_pendulum())
        results = [_show(0, first, 0.1), _show(1, second, 5.0)]
        pool.submit(_prepare_plots, tuple(results))
        _heading(2)
        results.append(discover(datasets.hare_lynx()))
        console.write(f"{results[-1]}\n\n")
        outputs.write_figure(lambda figure: _draw(figure, results), path)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    console.write(f"The figure is in {path}. For your own data: jaxrecon discover FILE\n")
    return Exit.OK if all(result.ok for result in results) else Exit.NOT_OK


def _hare_lynx() -> tuple:
    return datasets.hare_lynx(), Polynomial(2, constant=False), Chebyshev(degree=11), 150


def _pendulum() -> tuple:
    return datasets.pendulum(), Polynomial(4), Chebyshev(degree=62), 250


def _example(
    pool: ThreadPoolExecutor, data: Any, ansatz: Polynomial, smoother: Chebyshev, points: int
) -> tuple[Future, Future, Future]:
    linear = pool.submit(reconstruct, data, ansatz, smoother=smoother, points=points)
    best = pool.submit(lambda: refine(linear.result().model, data, **_PLAIN))
    return linear, pool.submit(lambda: verify(linear.result().model, data)), best


def _heading(index: int) -> None:
    title = f"{index + 1}. {_TITLES[index]}"
    console.write(f"{title}\n{'=' * len(title)}\n{_INTRODUCTIONS[index]}\n\n")


def _show(index: int, stages: tuple[Future, Future, Future], threshold: float) -> Any:
    """Print each stage as it ends, and return the verification of the refined model."""
    linear, check, best = stages
    _heading(index)
    console.write(f"{linear.result().protocol(threshold=threshold)}\n\n")
    console.write(f"{check.result()}\n\n")
    result = best.result()
    console.write(f"{result}\n\n")
    again = verify(result.model, result.data)
    before, after = float(check.result().rms), float(again.rms)
    console.write(f"Verified again: Normf went from {before:#.7g} to {after:#.7g}.\n\n")
    return again


def _prepare_plots(results: tuple) -> None:
    """Compile the curves of the figure while the search has the other core."""
    curves = report("curves")
    for result in results:
        curves.solution(result, 0, curves.measured(result)[0])


def _draw(figure: Any, results: list) -> None:
    figure.set_size_inches(16, 5.8)
    for part, result, title in zip(figure.subfigures(1, 3, wspace=0.03), results, _TITLES):
        report("plots").draw(part, result)
        part.suptitle(f"{title}\nrms error {float(result.rms):.3g}", fontsize="medium")
