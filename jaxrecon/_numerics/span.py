"""The range of a variable's values, and what it says of the variable."""

import math
from typing import NamedTuple

# Noise may take an amount below zero by this share of its range (empirical).
_DIP = 0.05


class Span(NamedTuple):
    """The values that a variable takes."""

    low: float
    high: float
    rhythms: tuple[float, ...] = ()  # for time: the angular frequencies that a forcing may have

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def size(self) -> float:
        return max(-self.low, self.high)

    @property
    def is_amount(self) -> bool:
        """Whether the variable is never negative, but for noise."""
        return self.low > -_DIP * self.width

    @property
    def origin(self) -> float:
        """A round number near the lower end if zero is far from that, and else zero."""
        if min(abs(self.low), abs(self.high)) < self.width or self.low < 0 < self.high:
            return 0.0
        return round(self.low, -math.floor(math.log10(self.width)))
