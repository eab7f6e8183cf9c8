"""The table of `simulate --data`, which may hold only inputs or doses, and no measurement."""

from argparse import Namespace
from typing import Any

import numpy as np

from .._data.series import Series
from .._model.model import Model
from .._tables import labelled_runs
from .._tables.table import as_list
from . import doses
from .flags import TABLE_OPTIONS, given

MODES = ("linear", "hold")


def read(args: Namespace, model: Model) -> list[Series]:
    """Its runs; none without `--data`."""
    options = given(args, *TABLE_OPTIONS)
    inputs = {name: mode for name, mode in options.pop("inputs", {}).items() if mode in MODES}
    amounts = doses.columns(options.pop("doses", None))
    if args.data is None:
        if amounts:
            name = next(iter(amounts))
            raise ValueError(f"--doses needs --data for a column. Or write {name}=AMOUNT@TIME.")
        if options:
            raise ValueError(f"--{next(iter(options)).replace('_', '-')} needs --data.")
        return []
    if not amounts:
        return _as_components(args.data, model, options, [*inputs])
    try:
        return [*labelled_runs(args.data, **options, inputs=inputs or None, doses=amounts).values()]
    except ValueError as error:
        # The reader of trials requires samples, which a mere schedule lacks.
        try:
            runs = _as_components(args.data, model, options, [*inputs])
        except ValueError:
            raise error from None
        if any(set(run.names) - set(model.inputs) != set(amounts.values()) for run in runs):
            raise
    return [doses.added(run, {k: samples(run, x) for k, x in amounts.items()}) for run in runs]


def samples(data: Series, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The times and values of a column. A limit such as `<0.5` is no value."""
    column = data.names.index(name)
    ts, ys = np.asarray(data.ts), np.asarray(data.ys)[:, column]
    ts = ts if ts.ndim == 1 else ts[:, column]
    known = np.isfinite(ys) & (data.censored is None or np.asarray(data.censored)[:, column] == 0)
    return ts[known], ys[known]


def _as_components(
    path: str, model: Model, options: dict[str, Any], inputs: list[str]
) -> list[Series]:
    """Inputs too, since the table may hold nothing else; but not one that names the runs."""
    labels = [name for name in as_list(options.get("run")) if name in model.inputs]
    options = options | {"inputs": labels}
    if "columns" in options:
        options["columns"] = [*options["columns"], *(x for x in inputs if x not in labels)]
    return [*labelled_runs(path, **options).values()]
