"""The public names. The package loads them on first use."""

import jaxrecon.datasets as datasets

from ._base.status import Status
from ._batch.mapping import Failure, map_datasets
from ._data.series import Series
from ._data.stacking import stack
from ._discovery.discover import discover
from ._discovery.result import Discovery
from ._model.ansatz import Polynomial, Reactions, Terms
from ._model.model import Model
from ._model.parameter import Parameter
from ._optimise.continuation import LevenbergMarquardt
from ._optimise.gauss_newton import GaussNewton
from ._petab import PetabProblem, read_petab
from ._results.details import Estimates
from ._results.intervals import Profile
from ._results.optima import Optimum
from ._results.population import Population
from ._results.prediction import Prediction
from ._results.quantities import Derived
from ._results.refinement import Refinement
from ._results.sampling.posterior import Posterior
from ._smoothing.chebyshev import Chebyshev
from ._stages.likelihood import log_likelihood
from ._stages.reconstruct import Reconstruction, reconstruct
from ._stages.refine import refine
from ._stages.verify import Verification, verify
from ._tables import read_table

__all__ = [
    "Chebyshev",
    "Derived",
    "Discovery",
    "Estimates",
    "Failure",
    "GaussNewton",
    "LevenbergMarquardt",
    "Model",
    "Optimum",
    "Parameter",
    "PetabProblem",
    "Polynomial",
    "Population",
    "Posterior",
    "Prediction",
    "Profile",
    "Reactions",
    "Reconstruction",
    "Refinement",
    "Series",
    "Status",
    "Terms",
    "Verification",
    "datasets",
    "discover",
    "log_likelihood",
    "map_datasets",
    "read_petab",
    "read_table",
    "reconstruct",
    "refine",
    "stack",
    "verify",
]
