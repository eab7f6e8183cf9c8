"""The checks of the arguments that the methods of a fit and of its posterior share."""

from collections.abc import Sequence
from typing import Any

from .._base.arrays import is_traced
from .._data.series import Series, labels_of
from .._data.stacking import listed_runs
from .._model.knowledge import as_texts
from .._model.model import Model
from .._problem.posing import Task

# An error lists at most so many labels.
_SHOWN = 8


def checked_level(level: float) -> float:
    if not is_traced(level) and not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level}.")
    return level


def checked_method(method: Any) -> Any:
    if method not in ("linear", "profile"):
        raise ValueError(f"method must be 'linear' or 'profile', not {method!r}.")
    return method


def checked_run(run: Any, data: Series | list[Series]) -> int:
    """Return the place of a run that is given by its label, or by its place. None is the first."""
    runs = listed_runs(data)
    if isinstance(run, str):
        places = [k for k, own in enumerate(runs) if own.label == run]
        if len(places) > 1:
            raise ValueError(
                f"{len(places)} runs have the label {run!r}. Give a place, counted from 0."
            )
        if run not in (labels := labels_of(runs)) and not places:
            shown = ", ".join([*map(repr, labels[:_SHOWN]), "…"][: len(labels)])
            raise ValueError(f"There is no run with the label {run!r}. The labels are {shown}.")
        return places[0] if places else labels.index(run)
    if run is not None and not -len(runs) <= run < len(runs):
        raise ValueError(f"There is no run {run} among {len(runs)}. Give a label as text.")
    return run or 0


def checked_columns(
    columns: Sequence[str] | str | None, model: Model, task: Task
) -> tuple[str, ...]:
    """Return the components and observables to predict, which by default are those of the fit."""
    names = task.setting.columns if columns is None else as_texts(columns, "columns")
    known = [*model.names, *model.observables]
    if not names or not set(names) <= set(known):
        raise ValueError(f"columns must name some of {known}, not {list(names)}.")
    return names
