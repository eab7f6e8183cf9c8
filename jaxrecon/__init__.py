"""From sparse, noisy time series to a verified ODE with error bars."""

from . import datasets
from ._series import Series, stack
from ._tables import read_table
from ._model.ansatz import Polynomial, Terms
from ._model.model import Model
from ._reconstruction import Reconstruction, reconstruct
from ._verification import Verification, verify
from ._smoothing.chebyshev import Chebyshev
from ._status import Status
from ._refinement.refine import refine
from ._refinement.result import Refinement
from ._refinement.gauss_newton import GaussNewton
from ._refinement.levenberg_marquardt import LevenbergMarquardt
from ._batch.mapping import map_datasets

__all__ = [
    "Chebyshev",
    "GaussNewton",
    "LevenbergMarquardt",
    "Model",
    "Polynomial",
    "Reconstruction",
    "Refinement",
    "Series",
    "Status",
    "Terms",
    "Verification",
    "datasets",
    "map_datasets",
    "read_table",
    "reconstruct",
    "refine",
    "stack",
    "verify",
]
