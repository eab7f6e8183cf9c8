"""Results as pandas tables."""

from typing import Any

import jax
import numpy as np

from .._discovery.result import Discovery
from .._results.refinement import Refinement
from .unknowns import columns, unknowns


def to_pandas(result: Any) -> Any:
    """Return a row for each unknown, or for each dataset of a batch. Absent terms are left out."""
    import pandas as pd

    result = jax.device_get(result)
    if shape := np.shape(result.ok):
        table = {name: np.broadcast_to(x, shape).ravel() for name, x in columns(result).items()}
        if len(shape) > 1:
            return pd.DataFrame(table, pd.MultiIndex.from_product([range(k) for k in shape]))
        return pd.DataFrame(table).rename_axis("dataset")
    fields = ["estimate"]
    fields += ["stderr", "lower", "upper"] if isinstance(result, Refinement) else []
    fields += ["support", "probability"] if isinstance(result, Discovery) else []
    rows = unknowns(result)
    table = {field: np.array([getattr(row, field) for row in rows], float) for field in fields}
    index = pd.Index([row.name for row in rows], name="unknown")
    return pd.DataFrame({"kind": [row.kind for row in rows], **table}, index)
