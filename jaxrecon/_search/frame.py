"""What all candidates with the same components have in common."""

import dataclasses
import functools
import itertools

import numpy as np
from jaxtyping import Float

from .._numerics.span import Span
from .grammar import Term
from .noise import blur_of
from .recording import Recording


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    recording: Recording
    hidden: int = 0
    degree: int | None = None  # if given, only the monomials up to it are on offer

    @property
    def size(self) -> int:
        """The number of components, of which the hidden ones come last."""
        return len(self.recording.scale) + self.hidden

    @functools.cached_property
    def count(self) -> int:
        """The number of measured values."""
        return int(self.recording.counts.sum())

    @functools.cached_property
    def variables(self) -> tuple[int, ...]:
        """The inputs and the components, as the grammar counts them."""
        return (*range(-1 - len(self.recording.inputs), -1), *range(self.size))

    @functools.cached_property
    def monomials(self) -> list[Term]:
        """The plain terms on offer, by rising degree."""
        count = len(self.variables)
        usual = 5 if count <= 2 and not self.hidden else 3 if count <= 5 else 2
        degrees = range((usual if self.degree is None else self.degree) + 1)
        each = (itertools.combinations_with_replacement(self.variables, k) for k in degrees)
        return list(map(Term, itertools.chain(*each)))

    @functools.cached_property
    def amounts(self) -> frozenset[int]:
        """The measured components and the inputs that are never negative."""
        data = self.recording
        values = [own[measured] for own, measured in zip(data.ys.T, data.measured.T)]
        counted = [*enumerate(values), *zip(itertools.count(-2, -1), data.inputs)]
        return frozenset(k for k, x in counted if Span(x.min(), x.max()).is_amount)

    @functools.cached_property
    def blur(self) -> Float[np.ndarray, "knots c"]:
        return blur_of(self.recording)
