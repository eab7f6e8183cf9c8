"""Several `Series` on a leading axis: runs of one system, or independent datasets."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.arrays import namespace, pad_to
from .._compile.memory import check_memory
from .doses import Doses, by_component
from .runs import Runs, padded_inputs
from .series import (
    Input,
    Series,
    Times,
    doses_of,
    inputs_of,
    is_censored,
    labels_of,
    times_of,
    unchecked_series,
)
from .units import check_units, same_unit

Data = Series | Sequence[Series]

# Any stage holds about this many arrays of the size of the data.
_COPIES = 40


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
    return stack_datasets(datasets, names, _shared_units(datasets))


def stack_datasets(
    items: Sequence[Series], names: tuple[str, ...], units: Mapping[str, str], rows: int = 0
) -> Series:
    """Stack datasets. With `rows`, data are padded to that length, and inputs to a usual one."""
    inputs, doses = input_names(items), _stacked_doses(items)
    runs = _stacked(items, names, inputs, rows)._replace(doses=tuple(doses.values()))
    runs = padded_inputs(runs) if rows else runs
    return unchecked_series(
        Times(runs.origin, runs.offsets),
        runs.ys,
        runs.sigma,
        runs.censored,
        dict(zip(inputs, runs.inputs)),
        dict(zip(doses, filter(None, runs.doses))),
        names,
        units,
    )


def stack_runs(
    items: Sequence[Series],
    columns: tuple[str, ...],
    inputs: Sequence[str],
    rows: int = 0,
    components: tuple[str, ...] | None = None,
) -> Runs:
    """Stack runs, with these columns and inputs in this order, and at least `rows` rows.

    A column that a run lacks counts as not measured. Doses go into the `components`, and are left
    out without those.
    """
    longest = max(rows, *(len(item.ys) for item in items))
    floats = _COPIES * len(items) * longest * len(columns)
    check_memory(floats, "Stacking the runs", "fewer samples, or runs of like length")
    runs = _stacked(items, columns, inputs, rows)
    return runs._replace(
        censored=runs.censored if any(map(is_censored, items)) else None,
        doses=() if components is None else by_component(_stacked_doses(items), components),
    )


def check_plain(items: Sequence[Series], caller: str) -> None:
    """Refuse what a curve through the data cannot follow."""
    for item in items:
        if doses_of(item) or is_censored(item):
            what = "doses" if doses_of(item) else "censored values"
            raise ValueError(
                f"{caller} cannot take {what}: it begins by smoothing the data. Write the model "
                "with Model.from_equations and use refine, or use discover."
            )


def as_list(data: Data, caller: str) -> list[Series]:
    """The runs in the `data` argument of a stage."""
    items: list = list(data) if isinstance(data, list | tuple) else [data]
    check_series(items, caller)
    check_units(item.units for item in items)
    return items


def as_given(data: Data) -> Series | list[Series]:
    """What a result keeps of its `data` argument."""
    return data if isinstance(data, Series) else list(data)


def listed_runs(data: Series | list[Series]) -> list[Series]:
    return [data] if isinstance(data, Series) else list(data)


def like_ys(table: Any, columns: tuple[str, ...], data: Series | list[Series]) -> Any:
    """Put `(r, rows, columns)` in the data's own columns, and drop the runs for one `Series`."""
    own = table[..., np.array([columns.index(x) for x in component_names(listed_runs(data))])]
    return own[..., 0, :, :] if isinstance(data, Series) else own


def component_names(items: Sequence[Series]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for item in items for name in item.names))


def input_names(items: Sequence[Series]) -> tuple[str, ...]:
    return tuple(sorted({name for item in items for name in inputs_of(item)}))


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


def unpadded(series: Series) -> Series:
    """Return one concrete dataset of a stack, checked, and without the rows that padded it."""
    timed = ~np.isnan(series.ts).reshape(len(series.ys), -1).all(1)
    rows = 1 + np.flatnonzero(timed).max(initial=0)
    sigma, censored = (None if x is None else x[:rows] for x in (series.sigma, series.censored))
    options: Any = {x: getattr(series, x) for x in ("names", "inputs", "doses", "units")}
    return Series(series.ts[:rows], series.ys[:rows], sigma=sigma, censored=censored, **options)


def _stacked(
    items: Sequence[Series], names: tuple[str, ...], inputs: Sequence[str], rows: int
) -> Runs:
    if len({item.sigma is None for item in items}) > 1:
        raise ValueError("Either every Series has `sigma` or none has.")

    def table(item: Series, values: Any, fill: float = np.nan) -> Any:
        xp = namespace(values)
        if values.ndim == 1:
            values = xp.broadcast_to(values[:, None], item.ys.shape)
        if item.names == names:
            return values
        blank = xp.full(len(values), fill, values.dtype)
        by_name = dict(zip(item.names, values.T))
        return xp.stack([by_name.get(name, blank) for name in names], 1)

    origins, offsets = zip(*map(times_of, items))
    if any(own.ndim == 2 for own in offsets):
        offsets = list(map(table, items, offsets))
    sigma = None if items[0].sigma is None else [table(item, item.sigma) for item in items]
    censored = None
    if any(item.censored is not None for item in items):
        sides = [np.zeros(x.ys.shape, np.int8) if x.censored is None else x.censored for x in items]
        censored = _padded_stack([table(*pair, 0) for pair in zip(items, sides)], rows, 0)
    return Runs(
        censored=censored,
        origin=namespace(origins).stack(origins),
        offsets=_padded_stack(offsets, rows),
        ys=_padded_stack([table(item, item.ys) for item in items], rows),
        sigma=None if sigma is None else _padded_stack(sigma, rows),
        inputs=tuple(_stacked_input(name, items) for name in inputs),
    )


def _shared_units(items: Sequence[Series]) -> dict[str, str]:
    """The first one's, but for those that another contradicts."""
    others = {pair for item in items for pair in item.units.items()}
    disputed = lambda name, unit: any(key == name and not same_unit(unit, x) for key, x in others)
    return {name: unit for name, unit in items[0].units.items() if not disputed(name, unit)}


def _padded_stack(arrays: Sequence, rows: int = 0, fill: float = np.nan) -> Any:
    rows = max(rows, *map(len, arrays))
    return namespace(arrays).stack([pad_to(array, rows, fill) for array in arrays])


def _stacked_doses(items: Sequence[Series]) -> dict[str, Doses]:
    """A run without doses into a component has only padding there."""
    none: Any = Doses(np.empty(0), np.empty(0))  # pyright: ignore

    def stacked(name: str) -> Doses:
        each = [(doses_of(item).get(name) or none).given for item in items]
        width = max(map(len, each))
        filled = [(*own, *[0 * own[0]] * (width - len(own))) for own in each]
        return Doses(*(_padded_stack(part, 1) for part in zip(*filled)))

    return {name: stacked(name) for name in sorted({x for item in items for x in doses_of(item)})}


def _stacked_input(name: str, items: Sequence[Series]) -> Input:
    for label, item in zip(labels_of(items), items):
        if name in inputs_of(item):
            continue
        if name in input_names(items):
            raise ValueError(f"Run {label} has no value of the input {name!r}, which others have.")
        raise ValueError(
            f"Unknown name {name!r}: it is no component, no parameter, and no input of "
            f"{'every run' if len(items) > 1 else 'the data'}. The data have "
            f"{[*item.names, *inputs_of(item)]}."
        )
    parts = [inputs_of(item)[name] for item in items]
    if len({part.hold for part in parts}) > 1:
        raise ValueError(f"Input {name!r} is held in one Series and interpolated in another.")
    offsets, values = [part.offsets for part in parts], [part.values for part in parts]
    return Input(_padded_stack(offsets), _padded_stack(values), parts[0].hold)
