"""The interface of a method of refinement."""

from typing import NamedTuple, Protocol

import equinox as eqx
from jaxtyping import Array, Int

from .._problem.problem import Problem
from .fit import Fit
from .history import History
from .stages import PLAIN_STAGES, Stage
from .starts import Origin


class Traits(NamedTuple):
    """What the runner must know of a method."""

    usual_steps: int  # the default of `max_steps`
    history_columns: tuple[str, ...]
    stages: tuple[Stage, ...] = tuple(PLAIN_STAGES.values())
    trains_correction: bool = False


class Attempt(eqx.Module):
    """What a method is asked to try."""

    stage: Stage
    origin: Origin
    max_steps: Int[Array, ""]
    is_eased: bool = eqx.field(static=True)  # False if the stage is known not to be


class Method(Protocol):
    """An optimiser. It is hashable, because compiled fits are looked up by it."""

    @property
    def traits(self) -> Traits: ...

    def minimise(self, problem: Problem, attempt: Attempt, history: History) -> Fit:
        """Lower the objective from the attempt's origin, and append each step to `history`.

        It is traced but never differentiated. It reports a numerical failure as the fit's
        outcome, and raises `ValueError` for a kind of problem that it cannot take.
        """
        ...
