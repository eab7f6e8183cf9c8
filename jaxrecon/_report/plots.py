"""The kinds of plot that each result has, and the figure that holds one."""

from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from .._base.presentation import single
from .._discovery.result import Discovery
from .._results.refinement import Refinement, task_of
from .._results.sampling.posterior import Posterior
from .._stages.reconstruct import Reconstruction
from . import conditions, draws, likelihood, phase, population, ranking, subjects, trajectories
from .panels import COLOURS
from .unknowns import runs_of


class _ShownOnce(Figure):
    """A notebook shows a cell's value, and then every open figure. This one closes in between."""

    def _repr_html_(self) -> Any:
        if "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return super()._repr_html_()  # type: ignore[attr-defined]


def plot(result: Any, kind: str | None) -> Figure:
    """A figure that pyplot knows, so that `show` finds it."""
    from matplotlib import pyplot

    figure = pyplot.figure(layout="constrained", FigureClass=_ShownOnce)
    try:
        draw(figure, result, kind)
    except BaseException:
        pyplot.close(figure)
        raise
    return figure


def draw(figure: Any, result: Any, kind: str | None = None) -> None:
    """Fill an empty figure, or a part of one."""
    known = _kinds(result)
    if kind is not None and kind not in known:
        raise ValueError(f"A {type(result).__name__} has the plots {list(known)}, not {kind!r}.")
    known[kind or next(iter(known))](figure, single(result, "plot"))


def _kinds(result: Any) -> dict[str, Callable]:
    """The first is the default."""
    if isinstance(result, Posterior):
        return {"corner": draws.corner, "trace": draws.trace}
    if isinstance(result, Reconstruction):
        return {"derivative": trajectories.derivative, "approximation": trajectories.approximation}
    kinds = {
        "solution": trajectories.solution,
        "residuals": trajectories.residuals,
        "phase": phase.portrait,
    }
    is_population = getattr(result, "population", None) is not None
    is_many = is_population or len(runs_of(result)) > len(COLOURS)
    kinds = {"runs": subjects.by_run} | kinds if is_many else kinds | {"runs": subjects.by_run}
    if is_population:
        kinds |= {"effects": population.effects, "vpc": population.predictive_check}
    if isinstance(result, Refinement):
        kinds["predicted"] = population.predicted
        if task_of(result).labels is not None:
            del kinds["runs"]  # its conditions have a panel each already
            kinds["solution"] = conditions.conditions
        kinds |= {"profile": likelihood.profile, "waterfall": likelihood.waterfall}
    return kinds | ({"candidates": ranking.candidates} if isinstance(result, Discovery) else {})
