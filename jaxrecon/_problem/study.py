"""What a PEtab problem says beyond a model and its data."""

from typing import NamedTuple

from .._data.settling import Settling
from .._system.expression import Expression
from .densities import Densities


class Study(NamedTuple):
    """In a study, all runs begin at time zero from formulas or from a rest, all inputs are
    constant, and the spread of each value is its `sigma`, times its column's formula if any."""

    settling: Settling
    spreads: tuple[Expression | None, ...]  # by column, in the symbols of the `Field`
    priors: Densities | None
    starts: Densities | None  # from which restarts are drawn, in place of the bounds
    runs: tuple[str, ...]  # the label of each
    observables: tuple[str, ...]  # that each column belongs to
