"""From sparse, noisy time series to a verified ODE with error bars."""

from . import _process, datasets  # noqa: F401
from ._batch.mapping import map_datasets
from ._discovery.discover import discover
from ._discovery.result import Discovery
from ._model.ansatz import Polynomial, Terms
from ._model.model import Model
from ._reconstruction import Reconstruction, reconstruct
from ._refinement.gauss_newton import GaussNewton
from ._refinement.levenberg_marquardt import LevenbergMarquardt
from ._refinement.refine import refine
from ._refinement.result import Refinement
from ._series import Series
from ._smoothing.chebyshev import Chebyshev
from ._stacking import stack
from ._status import Status
from ._tables import read_table
from ._verification import Verification, verify

__all__ = [
    "Chebyshev",
    "Discovery",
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
    "discover",
    "map_datasets",
    "read_table",
    "reconstruct",
    "refine",
    "stack",
    "verify",
]
