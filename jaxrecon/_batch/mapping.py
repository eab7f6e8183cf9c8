"""`map_datasets`: feeding blocks of datasets to a kernel, and gathering the results."""

import itertools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._base.arrays import NeedsValues, bucket, is_traced
from .._base.parallel import cores, workers
from .._base.presentation import Result, report
from .._base.progress import progress_bar
from .._base.status import Code, Status, known_status
from .._compile.devices import devices, may_move, on_cpu, on_host
from .._compile.kernel import Kernel, dataset_shape, kernel_for, key_maker, plain
from .._compile.tracing import under_trace
from .._data.series import Series, doses_of, inputs_of
from .._data.stacking import check_series, stack_datasets, unpadded

# About this many bytes are read from an iterator at a time.
_STREAM_BYTES = 1 << 25
# At most this many datasets are read from an iterator at a time.
_STREAM_ITEMS = 8192
# Fewer datasets than this stay on the host. An accelerator would take as long for them as for this
# many, since it waits for each operation to start.
_FEW_DATASETS = 16_384
# An accelerator has so many blocks under way: one is copied to it, one computed, one copied back.
_IN_FLIGHT = 3


@dataclass(frozen=True)
class Failure:
    """In a list from `map_datasets`, it stands for the result of a dataset whose call raised.

    Attributes:
        error: What was raised.
        ok: Always false.
    """

    error: Exception
    ok: bool = False

    @property
    def status(self) -> Status:
        """Its name is `"error"`, and its message quotes the error."""
        return known_status(Code.ERROR, (f"{type(self.error).__name__}: {self.error}",))


def map_datasets(fn: Callable[[Any], Any], batch: Any) -> Any:
    """`jax.vmap(fn)(batch)`, by the fastest route on the devices present.

    The work goes in blocks to every core or device, so memory does not grow with the batch beyond
    its results, which come back as NumPy arrays. The same computation is compiled only once.
    After `jax.distributed.initialize`, every process passes the same batch and gets all results.

    Args:
        fn: Takes one dataset. If it calls `discover` in a way that cannot be traced, as without an
            ansatz, the result is a list. A dataset that raised then has a `Failure` for its entry.
        batch: `stack(datasets)`, or any pytree of arrays with a leading axis, memory maps
            included. Or a list or an iterator of `Series`, single or stacked, of any lengths.
    """
    if not callable(fn):
        raise TypeError(f"map_datasets takes a function first, not {type(fn).__name__}.")
    is_list = isinstance(batch, list | tuple) and batch and all(map(_is_single_series, batch))
    if is_list and is_traced(batch):
        batch, is_list = _stacked(batch), False
    if not is_list and not isinstance(batch, Iterator):
        with progress_bar("datasets", _length(batch), "datasets") as bar:
            return _map_stack(fn, batch, bar)
    with progress_bar("datasets", operator.length_hint(batch) or None, "datasets") as bar:
        parts, names = [], None
        for places, group in _groups(batch):
            names = names or getattr(group, "names", None)
            # Arrays are joined by position, so their components must agree.
            are_arrays = parts and not isinstance(parts[0][1], _Results)
            if are_arrays and getattr(group, "names", names) != names:
                raise ValueError(f"One dataset has components {group.names}, and another {names}.")
            parts.append((places, _map_stack(fn, group, bar)))
    if not parts:
        raise ValueError("map_datasets got no datasets.")
    order = np.argsort(np.concatenate([places for places, _ in parts]))
    if isinstance(parts[0][1], _Results):
        results = [result for _, part in parts for result in part]
        return _Results(results[index] for index in order)
    return jax.tree.map(
        lambda *xs: key_maker(xs[0])(_joined([np.asarray(plain(x)) for x in xs])[order]),
        *(part for _, part in parts),
    )


class _Results(list):
    """This list has one result for each dataset, as opposed to a list that `fn` returned.

    If they are those of a stage, it has the summary and the table of a batch.
    """

    @property
    def ok(self) -> np.ndarray:
        return np.array([bool(result.ok) for result in self])

    def to_pandas(self) -> Any:
        if not self._is_of_a_stage():
            raise TypeError("A table needs results of a stage, such as discover, for its rows.")
        return report("frames").list_to_pandas(self)

    def __repr__(self) -> str:
        return report("batches").describe_list(self) if self._is_of_a_stage() else repr(list(self))

    def _is_of_a_stage(self) -> bool:
        return all(isinstance(result, Result | Failure) for result in self)


def _is_single_series(item: Any) -> bool:
    return isinstance(item, Series) and item.ys.ndim == 2


def _length(batch: Any) -> int:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
    if len(lengths) != 1 or () in lengths:
        raise ValueError(
            "Every array in the batch needs the same leading axis, with one entry for each "
            "dataset. Make a batch with stack([series, …]). If each dataset has several runs, "
            "pass [stack(first runs), stack(second runs), …]."
        )
    return lengths.pop()[0]


def _map_stack(fn: Callable, batch: Any, bar: Any) -> Any:
    if under_trace():
        return jax.vmap(fn)(batch)
    if _length(batch) < _FEW_DATASETS and may_move(jax.tree.leaves((fn, batch))):
        with on_host():
            return _map_stack(fn, batch, bar)
    try:
        kernel = kernel_for(fn, batch)
    except NeedsValues:
        return _one_by_one(fn, batch, bar)
    leaves = [np.asarray(plain(x)) for x in jax.tree.leaves(batch)]
    results = _run_blocks(kernel, leaves, bar)
    if kernel.defers and (deferred := results.pop()).any():
        with on_host():
            undone = _run_blocks(kernel_for(fn, batch), [x[deferred] for x in leaves], bar)
        for result, values in zip(results, undone):
            result[deferred] = values
    return kernel.rebuild(results)


def _run_blocks(kernel: Kernel, leaves: list[np.ndarray], bar: Any) -> list[np.ndarray]:
    shapes = list(map(dataset_shape, leaves))
    total = len(leaves[0])
    results = [np.empty((total, *x.shape), x.dtype) for x in kernel.shapes]
    results += [np.empty(total, bool)] * kernel.defers
    alone = len(devices()) == 1 and on_cpu()
    threads = 1 if len(devices()) > 1 else cores() if on_cpu() else _IN_FLIGHT
    # Several blocks for each core, so that a slow one delays little else.
    share = -(-total // (8 * threads * kernel.chunk)) * kernel.chunk
    stride = max(1, min(kernel.size, share, -(-total // threads)) if alone else kernel.size)

    def work(start: int) -> int:
        count = min(stride, total - start)
        parts = (np.asarray(x[start : start + count], own.dtype) for x, own in zip(leaves, shapes))
        block = [_filled(part, kernel.size) for part in parts]
        for result, values in zip(results, kernel.run(block, count)):
            result[start : start + count] = values
        return count - int(results[-1][start : start + count].sum()) if kernel.defers else count

    with workers(threads) as each:
        for count in each(work, range(0, total, stride)):
            bar.update(count)
    return results


def _filled(part: np.ndarray, size: int) -> np.ndarray:
    """Return so many datasets. A real one as filler takes no unusual branch."""
    if len(part) == size:
        return part
    return np.concatenate([part, np.broadcast_to(part[-1], (size - len(part), *part.shape[1:]))])


def _one_by_one(fn: Callable, batch: Any, bar: Any) -> _Results:
    results = _Results()
    is_series = lambda node: isinstance(node, Series)
    own = lambda node: unpadded(node) if is_series(node) else node
    for index in range(_length(batch)):
        dataset = jax.tree.map(lambda x: key_maker(x)(np.asarray(plain(x[index]))), batch)  # noqa: B023
        try:
            results.append(fn(jax.tree.map(own, dataset, is_leaf=is_series)))
        except Exception as error:
            results.append(Failure(error))
        bar.update()
    return results


def _groups(items: Iterable) -> Iterator[tuple[np.ndarray, Any]]:
    """Stacks of datasets of similar length, each with the datasets' places in the stream."""
    waiting: dict[Any, list] = defaultdict(list)
    place, held, first = 0, 0, None
    for item in itertools.chain(items, [None]):
        if isinstance(item, Series) and first is None:
            first = item
        if isinstance(item, Series) and item.ys.ndim == 3:
            yield place + np.arange(len(item.ys)), item
            place += len(item.ys)
        elif item is not None:
            waiting[_kind(item)].append((place, item))
            place = place + 1
            held = held + sum(np.asarray(plain(x)).nbytes for x in jax.tree.leaves(item))
        if item is None or held > _STREAM_BYTES or sum(map(len, waiting.values())) >= _STREAM_ITEMS:
            for kind, entries in waiting.items():
                places, group = zip(*entries)
                if kind is None:
                    yield (
                        np.array(places),
                        jax.tree.map(
                            lambda *xs: key_maker(xs[0])(np.stack([*map(plain, xs)])), *group
                        ),
                    )
                else:
                    yield np.array(places), _stacked(group, kind[0], first)
            waiting, held = defaultdict(list), 0


def _kind(item: Any) -> tuple | None:
    """What datasets must share to be stacked. It begins with their padded length."""
    return (bucket(len(item.ys)), *kind_of(item)) if isinstance(item, Series) else None


def kind_of(item: Series) -> tuple:
    """Return what datasets of any lengths must share to be stacked."""
    inputs = tuple((name, given.hold) for name, given in inputs_of(item).items())
    absent = item.sigma is None, item.censored is None
    doses = tuple((name, len(own.given)) for name, own in doses_of(item).items())
    return frozenset(item.names), inputs, doses, absent


def _stacked(group: Any, rows: int = 0, like: Series | None = None) -> Series:
    """Stack the datasets, in the order of components and the units of `like` if it has the same."""
    if like is None or set(like.names) != set(group[0].names):
        like = group[0]
    assert like is not None
    check_series(group, "map_datasets")
    if odd := [item.names for item in group if set(item.names) != set(like.names)]:
        raise ValueError(f"One dataset has components {odd[0]}, and another {like.names}.")
    return stack_datasets(group, like.names, like.units, rows)


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    """Results that have the length of their data are padded with NaN to the longest."""
    shape = np.max([x.shape for x in arrays], 0)[1:]
    return np.concatenate([_widened(x, (len(x), *shape)) for x in arrays])


def _widened(array: np.ndarray, shape: tuple) -> np.ndarray:
    if array.shape == shape:
        return array
    fill = np.nan if array.dtype.kind == "f" else 0
    return np.pad(
        array, [(0, want - has) for want, has in zip(shape, array.shape)], constant_values=fill
    )
