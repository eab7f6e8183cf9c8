"""Several `Series` on a leading axis, padded to one length."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._base.arrays import bucket, namespace, pad_to
from .series import Input, Series, with_fields
from .units import same_unit


def stack(datasets: Sequence[Series]) -> Series:
    """Independent datasets of any lengths on a leading axis, for `map_datasets` or `jax.vmap`.

    Components are matched by name, and shorter datasets are padded with NaN. For several runs of
    one system, pass a plain list to a stage instead.
    """
    datasets = list(datasets)
    check_series(datasets, "stack")
    names = datasets[0].names
    for index, dataset in enumerate(datasets):
        if set(dataset.names) != set(names):
            raise ValueError(f"Dataset {index} has components {dataset.names}, not {names}.")
    return stack_as(datasets, names)


def check_series(items: Sequence[Any], caller: str) -> None:
    """Require one or more `Series` without a leading axis."""
    if not items:
        raise ValueError(f"{caller} needs at least one Series.")
    for item in items:
        if not isinstance(item, Series):
            raise TypeError(
                f"{caller} takes Series, not {type(item).__name__}. Make one with Series(ts, ys), "
                "or from a file or a data frame with read_table."
            )
        if item.ys.ndim != 2:
            raise ValueError(
                f"{caller} got a stack of datasets. Use map_datasets or jax.vmap for independent "
                "datasets, and a list of Series for several runs of one system."
            )


def stack_as(
    items: Sequence[Series],
    names: tuple[str, ...],
    inputs: Sequence[str] | None = None,
    rows: int = 0,
) -> Series:
    """Stack with exactly these components and inputs, and at least `rows` rows.

    A component that an item lacks counts as not measured.
    """
    if inputs is None:
        inputs = sorted({name for item in items for name in item._inputs})
    if len({item.sigma is None for item in items}) > 1:
        raise ValueError("Either every Series has `sigma` or none has.")
    rows = max(rows, *(len(item.ys) for item in items))
    own_times = any(item._offsets.ndim == 2 for item in items)

    def table(item: Series, values: Any) -> Any:
        xp = namespace(values)
        if values.ndim == 1:
            values = xp.broadcast_to(values[:, None], item.ys.shape)
        if item.names == names:
            return values
        blank = xp.full(len(values), np.nan, values.dtype)
        by_name = dict(zip(item.names, values.T))
        return xp.stack([by_name.get(name, blank) for name in names], 1)

    offsets = [table(item, item._offsets) if own_times else item._offsets for item in items]
    sigma = None if items[0].sigma is None else [table(item, item.sigma) for item in items]
    origins = [item._origin for item in items]
    return with_fields(
        items[0],
        _origin=namespace(origins).stack(origins),
        _offsets=_padded_stack(offsets, rows),
        ys=_padded_stack([table(item, item.ys) for item in items], rows),
        sigma=sigma and _padded_stack(sigma, rows),
        _inputs={name: _stacked_input(name, items) for name in inputs},
        names=names,
        _units=_shared_units(items),
    )


def padded_inputs(stacked: Series) -> Series:
    """Concrete inputs lengthened to a size that similar ones share."""
    pad = lambda x: pad_to(x.T, bucket(x.shape[1])).T
    return with_fields(stacked, _inputs=jax.tree.map(pad, stacked._inputs))


def unpadded(series: Series) -> Series:
    """One concrete dataset from a stack, checked, and without the rows that padded it."""
    timed = ~np.isnan(series._offsets).reshape(len(series.ys), -1).all(1)
    rows = 1 + np.flatnonzero(timed).max(initial=0)
    sigma = None if series.sigma is None else series.sigma[:rows]
    options: Any = {"names": series.names, "inputs": series.inputs, "units": series.units}
    return Series(series.ts[:rows], series.ys[:rows], sigma=sigma, **options)


def _shared_units(items: Sequence[Series]) -> tuple[tuple[str, str], ...]:
    """The first one's, but for those that another contradicts."""
    others = {pair for item in items for pair in item._units}
    disputed = lambda name, unit: any(key == name and not same_unit(unit, x) for key, x in others)
    return tuple(pair for pair in items[0]._units if not disputed(*pair))


def _padded_stack(arrays: list, rows: int = 0) -> Any:
    rows = max(rows, *map(len, arrays))
    return namespace(arrays).stack([pad_to(array, rows) for array in arrays])


def _stacked_input(name: str, items: Sequence[Series]) -> Input:
    for index, item in enumerate(items):
        if name not in item._inputs:
            where = f"Series {index}" if len(items) > 1 else "the data"
            raise ValueError(
                f"Unknown name {name!r}: it is no component, no parameter, and no input of "
                f"{where}. The data have {[*item.names, *item._inputs]}."
            )
    parts = [item._inputs[name] for item in items]
    if len({part.hold for part in parts}) > 1:
        raise ValueError(f"Input {name!r} is held in one Series and interpolated in another.")
    offsets, values = [part.offsets for part in parts], [part.values for part in parts]
    return Input(_padded_stack(offsets), _padded_stack(values), parts[0].hold)
