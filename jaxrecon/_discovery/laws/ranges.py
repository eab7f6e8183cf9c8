"""Where the constants of a factor can plausibly lie, given the values that its argument takes."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._numerics.span import Span
from . import grammar
from .grammar import FAMILIES, FREE, TIME, Factor, Powers, Role, Term, term_values

# Empirical, as are the grids: from each, a few steps reach any optimum between its points.
_RATES = np.array([0.7, 1.5, 3, 6, 12])  # over the whole range
_SLOPES = np.array([4, 7, 11, 18, 30])  # the same for a sigmoid
_LEVELS = (49, 19, 13)  # points, for one, two and more variables: fewer terms afford a finer grid
_WEIGHTS = np.array([0.1, 0.4, 1.5, 6, 25])


class Range(NamedTuple):
    """Of one constant."""

    grid: Float[np.ndarray, " grid"]
    least: float
    most: float
    unit: float = 1.0  # a notable change in it, or in its logarithm


class Ranges:
    """For the variables at these points, which end with time."""

    def __init__(self, variables: Float[np.ndarray, "variables points"], rhythms: Sequence[float]):
        """`rhythms` are the angular frequencies that a forcing may have."""
        self.variables, self.rhythms = variables, np.array(rhythms)

    def span(self, argument: tuple[int, ...]) -> Span:
        values = self.variables[argument[0]] - sum(self.variables[k] for k in argument[1:])
        return Span(float(values.min()), float(values.max()))

    def of(self, factor: Factor) -> list[Range]:
        """For each of its fitted constants."""
        own = factor.roles[: factor.plain.count(FREE)]
        found = [self._of_role(role, factor) for role in own]
        return found + [self.of_weight(factor, powers) for powers in factor.more]

    def grid(self, factor: Factor) -> Float[np.ndarray, "grid roles"]:
        grids = [own.grid for own in self.of(factor)]
        if factor.argument != (TIME,) and len(grids) > 1:  # several constants span more each
            grids = [grid[:: 1 + (len(grid) > 10)] for grid in grids]
        points = list(itertools.product(*grids))
        return np.array(points, float).reshape(len(points), len(grids))

    def grids(self, terms: Sequence[Term]) -> dict[Factor, Float[np.ndarray, "grid roles"]]:
        """Of each factor in these terms."""
        return {factor: self.grid(factor) for factor in grammar.distinct_factors(terms)}

    def _of_role(self, role: Role, factor: Factor) -> Range:
        span = self.span(factor.argument)
        width, size = max(span.width, 1e-12 * span.size, 1e-300), max(span.size, 1e-300)
        both_ways = lambda grid: np.append(-grid, grid)
        match role:
            case grammar.LEVEL if factor.family == "logarithm":
                return Range(size * np.array([0.03, 0.2, 0.5, 1, 2, 30]), 1e-12 * size, 1e12 * size)
            case grammar.LEVEL | grammar.HALF_LEVEL:
                lowest = np.clip(span.low / 2, size / 150, size / 4)
                count = _LEVELS[min(len(self.variables) - 1, len(_LEVELS)) - 1]
                return Range(np.geomspace(lowest, 2 * size, count), 1e-4 * size, 100 * size)
            case grammar.HILL:
                return Range(np.array([2.5, 8]), 0.3, 20)
            case grammar.EXPONENT:
                return Range(np.array([-2.5, -1.4, -0.7, 0.25, 0.75, 1.25, 1.75, 2.5, 3.5]), -9, 9)
            case grammar.RATE:
                rates = _SLOPES if factor.family == "logistic" else _RATES
                return Range(both_ways(rates) / width, -100 / width, 100 / width, 3 / width)
            case grammar.STEEPNESS:
                return Range(3 * _RATES / width, 0.1 / width, 300 / width)
            case grammar.ENERGY:
                unit = size * max(span.low, size / 4) / width
                return Range(unit * _RATES, 0, 100 * unit, unit)
            case grammar.MIDPOINT:
                grid = np.linspace(span.low, span.high, 10 if len(self.variables) <= 3 else 6)
                return Range(grid, span.low - 3 * width, span.high + 3 * width, width / 3)
            case grammar.FREQUENCY:
                grid = self.rhythms if factor.argument == (TIME,) else np.arange(2, 15, 1.5) / width
                return Range(grid, 0.3 / width, np.inf)
            case grammar.PHASE:
                return Range(np.pi / 4 * np.arange(-1, 3), -np.inf, np.inf)
        raise NotImplementedError(role)

    def of_weight(self, factor: Factor, powers: Powers) -> Range:
        unit = 1 / max(np.abs(term_values(Term(powers), self.variables, {})).max(), 1e-300)
        if FAMILIES[factor.family].weight != grammar.LOAD:
            return Range(unit * np.array([-4, -1, 1, 4]), -100 * unit, 100 * unit, unit)
        if factor.family == "rising":
            unit *= self.span(factor.argument).size
        return Range(unit * _WEIGHTS, 1e-3 * unit, 1e4 * unit)
