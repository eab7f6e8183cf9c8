"""Compiling a function for blocks of datasets, by the route that suits it and the devices."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._base.tracing import compiler_options

# A CPU chunk's largest array should stay in the second-level cache; an accelerator wants it large.
_CPU_CHUNK_BYTES, _ACCELERATOR_CHUNK_BYTES = 1 << 19, 1 << 27
_BLOCK_BYTES = 1 << 21  # in and out, for one call


class Kernel(NamedTuple):
    """`run(leaves, count)` maps over the first `count` datasets of a block of `size`."""

    run: Callable[..., list[np.ndarray]]
    size: int
    chunk: int  # datasets that are vectorised together
    shapes: list[jax.ShapeDtypeStruct]  # of one dataset's results
    rebuild: Callable[[list], Any]


def kernel_for(fn: Callable, structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> Kernel:
    arrays, rest = eqx.partition(fn, eqx.is_array)
    try:
        hash(rest)
    except TypeError:
        rest = _ByIdentity(rest)
    weights, layout = jax.tree.flatten(arrays)
    held = tuple(
        jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype)) for x in weights
    )
    kernel = _compile(rest, layout, held, structure, shapes, jax.config.read("jax_enable_x64"))
    return kernel._replace(run=functools.partial(kernel.run, weights))


class _ByIdentity:
    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and bool(eqx.tree_equal(self.value, other.value))


@functools.lru_cache(maxsize=64)
def _compile(
    rest: Any, layout: Any, held: tuple, structure: Any, shapes: tuple, x64: bool
) -> Kernel:
    rest = rest.value if isinstance(rest, _ByIdentity) else rest

    def single(weights: list, leaves: list) -> Any:
        return eqx.combine(layout.unflatten(weights), rest)(structure.unflatten(leaves))

    jaxpr, returned = jax.make_jaxpr(single, return_shape=True)(list(held), list(shapes))
    results, output = jax.tree.flatten(returned)
    evaluate = core.jaxpr_as_fun(jaxpr)
    chunk = _chunk_size(jaxpr.jaxpr)
    traffic = sum(x.size * x.dtype.itemsize for x in (*shapes, *results))
    chunks = int(np.clip(_BLOCK_BYTES // (traffic * chunk + 1), 1, 64))

    def block(weights: list, leaves: list, count: jax.Array) -> list:
        def one_chunk(index: jax.Array, filled: list) -> list:
            if chunk == 1:
                values = [x[None] for x in evaluate(*weights, *(x[index] for x in leaves))]
            else:
                parts = [lax.dynamic_slice_in_dim(x, index * chunk, chunk) for x in leaves]
                values = jax.vmap(lambda *xs: evaluate(*weights, *xs))(*parts)
            put = lambda all_, new: lax.dynamic_update_slice_in_dim(all_, new, index * chunk, 0)
            return list(map(put, filled, values))

        empty = [jnp.zeros((chunks * chunk, *x.shape), x.dtype) for x in results]
        return lax.fori_loop(0, (count[0] + chunk - 1) // chunk, one_chunk, empty)

    if jax.device_count() > 1:
        run = _across_devices(block, chunks * chunk)
        return Kernel(run, jax.device_count() * chunks * chunk, chunk, results, output.unflatten)
    size = chunks * chunk
    blocks = [jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in shapes]
    compiled = (
        jax.jit(block, compiler_options=compiler_options())
        .lower(list(held), blocks, np.zeros(1, np.int32))
        .compile()
    )

    def run_here(weights: list, leaves: list, count: int) -> list:
        values = compiled(weights, leaves, np.array([count], np.int32))
        return [np.asarray(x)[:count] for x in values]

    return Kernel(run_here, size, chunk, results, output.unflatten)


def _across_devices(block: Callable, size: int) -> Any:
    """Each device runs its own loop, so that none waits for another's slow dataset."""
    from jax.experimental import multihost_utils

    mesh, split, devices = (
        Mesh(jax.devices(), "datasets"),
        PartitionSpec("datasets"),
        jax.device_count(),
    )
    specs = PartitionSpec(), split, split
    compiled = jax.jit(
        jax.shard_map(block, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False),
        compiler_options=compiler_options(),
    )

    def place(array: np.ndarray, spec: PartitionSpec = split) -> jax.Array:
        return jax.make_array_from_callback(
            array.shape, NamedSharding(mesh, spec), array.__getitem__
        )

    def run(weights: list, leaves: list, count: int) -> list:
        # Datasets are dealt out like cards, which shares a short block evenly.
        dealt = [
            x.reshape(size, devices, *x.shape[1:]).swapaxes(0, 1).reshape(x.shape) for x in leaves
        ]
        counts = (count - np.arange(devices, dtype=np.int32) + devices - 1) // devices
        shared = [place(np.asarray(x), PartitionSpec()) for x in weights]
        values = compiled(shared, list(map(place, dealt)), place(counts))
        if jax.process_count() > 1:
            values = multihost_utils.process_allgather(values, tiled=True)
        values = map(np.asarray, values)
        return [
            x.reshape(devices, size, *x.shape[1:]).swapaxes(0, 1).reshape(x.shape)[:count]
            for x in values
        ]

    return run


def _chunk_size(jaxpr: core.Jaxpr) -> int:
    on_cpu = jax.default_backend() == "cpu"
    # Under vmap a loop runs until its slowest dataset is done. A CPU gains too little to pay that.
    if on_cpu and any(equation.primitive.name == "while" for equation in _equations(jaxpr)):
        return 1
    values = [value.aval for equation in _equations(jaxpr) for value in equation.outvars]
    largest = max((8 * math.prod(getattr(value, "shape", ())) for value in values), default=0)
    fitting = (_CPU_CHUNK_BYTES if on_cpu else _ACCELERATOR_CHUNK_BYTES) // max(largest, 8)
    return 1 << int(np.clip(fitting, 1, 256 if on_cpu else 4096)).bit_length() - 1


def _equations(jaxpr: core.Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)
