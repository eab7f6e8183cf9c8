"""From sparse, noisy time series to a verified ODE with error bars."""

from . import datasets
from ._series import Series, stack

__all__ = [
    "Series",
    "datasets",
    "stack",
]
