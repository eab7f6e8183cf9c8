"""What all candidates with the same components have in common."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._numerics.span import Span
from .candidate import Candidate
from .noise import Choices, blur_of
from .recording import Recording
from .scope import Scope


class Extent(NamedTuple):
    """What the prior knows of the data. Its numbers may be traced."""

    count: Any  # of the measured values
    runs: Any
    is_amount: Bool[np.ndarray, " variables"]  # indexed as the grammar counts them


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """The components are the measured ones, those that only get doses, and the hidden ones."""

    recording: Recording
    scopes: Callable[[int], Scope]  # for each number of hidden components
    noises: Choices
    is_stiff: bool = False  # whether the laws are integrated by an implicit method
    hidden: int = 0
    coarseness: float = 1.0  # a factor on the error that a law is granted

    @functools.cached_property
    def scope(self) -> Scope:
        return self.scopes(self.hidden)

    @functools.cached_property
    def larger(self) -> "Frame":
        """The frame with one more hidden component."""
        return dataclasses.replace(self, hidden=self.hidden + 1)

    def holding(self, candidate: Candidate) -> "Frame":
        """Return this frame, or the larger one that has the candidate's hidden components."""
        return self if len(candidate.anchors) == self.hidden else self.larger.holding(candidate)

    @property
    def size(self) -> int:
        return self.scope.size

    @functools.cached_property
    def count(self) -> int:
        """The number of measured values."""
        return int(self.recording.counts.sum())

    @functools.cached_property
    def variables(self) -> tuple[int, ...]:
        """The inputs and the components, as the grammar counts them."""
        return (*range(-1 - len(self.recording.inputs), -1), *range(self.size))

    @functools.cached_property
    def amounts(self) -> frozenset[int]:
        """The inputs and the components that are never negative, as far as the data show."""
        data = self.recording
        values = [own[measured] for own, measured in zip(data.ys.T, data.measured.T)]
        values += list(data.doses.T[len(values) :])
        counted = [*enumerate(values), *zip(itertools.count(-2, -1), data.inputs)]
        return frozenset(k for k, x in counted if Span(x.min(), x.max()).is_amount)

    @functools.cached_property
    def extent(self) -> Extent:
        is_amount = np.zeros(len(self.variables) + 1, bool)
        is_amount[list(self.amounts)] = True
        return Extent(self.count, self.recording.runs, is_amount)

    @functools.cached_property
    def blur(self) -> Float[np.ndarray, "knots c"]:
        data = self.recording
        return self.coarseness**2 * blur_of(data.ys / data.scale, data.counts)
