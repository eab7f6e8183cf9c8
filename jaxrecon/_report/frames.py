"""Results as pandas tables."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._base.presentation import Result
from .._discovery.result import Discovery
from .._results.population import Population
from .._results.refinement import Refinement
from .._results.sampling.posterior import Posterior
from .posterior import rows_of
from .unknowns import columns, labels_in, model_unknowns, unknowns


def to_pandas(result: Any) -> Any:
    """Return a row for each unknown, or for each dataset of a batch. Absent terms are left out."""
    import pandas as pd

    result = jax.device_get(result)
    if isinstance(result, Posterior):
        return pd.DataFrame(rows_of(result)).set_index("name").rename_axis("unknown")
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
    labels = labels_in(result) if any(row.run is not None for row in rows) else ()
    index = pd.Index([row.called(labels) for row in rows], name="unknown")
    return pd.DataFrame({"kind": [row.kind for row in rows], **table}, index)


def individuals(population: Population) -> Any:
    """Return a row for each run, with its values of the random parameters and their effects."""
    import pandas as pd

    table = population.individual | {f"effect({name})": x for name, x in population.effects.items()}
    if any(np.ndim(x) > 1 for x in table.values()):
        raise ValueError(
            "to_pandas needs the population of one fit, not that of a batch or a posterior."
        )
    return pd.DataFrame(jax.device_get(table), pd.Index(population.labels, name="run"))[list(table)]


def list_to_pandas(results: Sequence[Any]) -> Any:
    """Return a row for each of these single results or failures, as for a batch."""
    import pandas as pd

    def row(result: Any) -> dict[str, Any]:
        if not isinstance(result, Result):
            return {"ok": False, "status": result.status.name}
        return {name: np.asarray(x).item() for name, x in columns(jax.device_get(result)).items()}

    table = pd.DataFrame(map(row, results)).rename_axis("dataset")
    fits: dict[int, Any] = {k: x for k, x in enumerate(results) if isinstance(x, Result)}
    models = {k: x.model for k, x in fits.items()}
    rows = (row for model in models.values() for row in model_unknowns(model))
    terms = {row.name for row in rows if row.kind == "coefficient"}
    absent = table.columns.intersection([*terms, *(f"stderr({name})" for name in terms)])
    table.loc[list(models), absent] = table.loc[list(models), absent].fillna(0.0)
    return table
