"""The interface of a method of refinement."""

from typing import NamedTuple, Protocol

from jaxtyping import Array, Int

from .._problem.problem import Point, Problem
from .fit import Fit, History


class Traits(NamedTuple):
    """What the driver must know of a method."""

    usual_steps: int  # the default of `max_steps`
    history_columns: tuple[str, ...]
    holds_levels: bool = False  # it leaves the update of the noise levels to the driver
    trains_correction: bool = False


class Method(Protocol):
    """An optimiser. It is hashable, because compiled fits are looked up by it."""

    @property
    def traits(self) -> Traits: ...

    def minimise(
        self, problem: Problem, start: Point, max_steps: Int[Array, ""], history: History
    ) -> Fit:
        """Lower the objective from `start`, and append each step to `history`.

        It is traced but never differentiated. It reports a numerical failure as the fit's
        outcome, and raises `ValueError` for a kind of problem that it cannot take.
        """
        ...
