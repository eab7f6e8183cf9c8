"""Compiling a function for blocks of datasets, as its plan says."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._base.arrays import is_key
from .environment import is_plain
from .fingerprint import fingerprint
from .jaxprs import constants
from .lanes import map_in_lanes, map_or_defer
from .options import compiler_options
from .plan import Plan, Program, Route, plan_for
from .room import ROOM
from .tracing import is_mapping

# The arguments and the results of one call of a kernel take about this many bytes.
_BLOCK_BYTES = 1 << 21


class Kernel(NamedTuple):
    """`run(leaves, count)` maps over the first `count` datasets of a block of `size`."""

    run: Callable[..., list[np.ndarray]]
    size: int
    chunk: int  # datasets that are vectorised together
    shapes: list[jax.ShapeDtypeStruct]  # of one dataset's results
    defers: bool  # whether `run` has a further result, which flags the datasets left undone
    rebuild: Callable[[list], Any] = list


def kernel_for(fn: Callable, batch: Any) -> Kernel:
    """`fn` is traced each time, and compiled only if it computes something new."""
    ROOM.make()
    arrays, rest = eqx.partition(fn, lambda leaf: eqx.is_array(leaf) and not is_key(leaf))
    weights, layout = jax.tree.flatten(jax.device_get(arrays))  # they may lie on another device
    given, structure = jax.tree.flatten(batch)
    shapes, makers = [dataset_shape(plain(x)) for x in given], list(map(key_maker, given))
    output: list = []

    def single(weights: list, leaves: list) -> list:
        dataset = structure.unflatten([make(x) for make, x in zip(makers, leaves)])
        returned = eqx.combine(layout.unflatten(weights), rest)(dataset)
        results, tree = jax.tree.flatten(returned)
        output[:] = tree, list(map(key_maker, results))
        return list(map(plain, results))

    def rebuild(results: list) -> Any:
        tree, result_makers = output
        return tree.unflatten([make(x) for make, x in zip(result_makers, results)])

    with is_mapping(not is_plain()):
        jaxpr = jax.make_jaxpr(single)(weights, shapes)
    program = Program(fingerprint(jaxpr), len(weights), jaxpr)
    kernel = _compile(program, plan_for(program, len(given[0])))
    return kernel._replace(run=functools.partial(kernel.run, weights), rebuild=rebuild)


def dataset_shape(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[1:], jax.dtypes.canonicalize_dtype(leaf.dtype))


def plain(leaf: Any) -> Any:
    """NumPy cannot hold typed random keys, so they travel as their numbers."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def key_maker(leaf: Any) -> Callable[[Any], Any]:
    """The inverse of `plain` for arrays like this one."""
    if not is_key(leaf):
        return lambda values: values
    return functools.partial(jax.random.wrap_key_data, impl=jax.random.key_impl(leaf))


@functools.lru_cache(maxsize=64)
def _compile(program: Program, plan: Plan) -> Kernel:
    jaxpr, as_shape = program.jaxpr, lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype)
    arguments, results = list(map(as_shape, jaxpr.in_avals)), list(map(as_shape, jaxpr.out_avals))
    held, shapes = arguments[: program.weight_count], arguments[program.weight_count :]
    evaluate = core.jaxpr_as_fun(jaxpr.replace(consts=constants(jaxpr)))
    chunk, in_lanes = plan.chunk, plan.route == Route.LANES
    defers = plan.route == Route.DEFERRING_LANES
    outputs = [*results, *[jax.ShapeDtypeStruct((), bool)] * defers]
    traffic = sum(x.size * x.dtype.itemsize for x in (*shapes, *results))
    chunks = int(np.clip(_BLOCK_BYTES // (traffic * chunk + 1), 1, 64))

    def vectorised(weights: list, parts: list, count: jax.Array) -> list:
        if plan.route == Route.VMAP:
            return jax.vmap(lambda *xs: evaluate(*weights, *xs))(*parts)
        mapped = map_or_defer if defers else map_in_lanes
        return mapped(jaxpr, weights, parts, jnp.minimum(count, chunk))

    def block(weights: list, leaves: list, count: jax.Array) -> list:
        def one_chunk(index: jax.Array, filled: list) -> list:
            if chunk == 1 and not defers:
                values = evaluate(*weights, *(x[index] for x in leaves))
                values = [jnp.expand_dims(x, 0) for x in values]  # a constant may be Python's
            else:
                parts = [lax.dynamic_slice_in_dim(x, index * chunk, chunk) for x in leaves]
                values = vectorised(weights, parts, count[0] - index * chunk)
            put = lambda all_, new: lax.dynamic_update_slice_in_dim(all_, new, index * chunk, 0)
            return list(map(put, filled, values))

        empty = [jnp.zeros((chunks * chunk, *x.shape), x.dtype) for x in outputs]
        return lax.fori_loop(0, (count[0] + chunk - 1) // chunk, one_chunk, empty)

    size = chunks * chunk
    if len(plan.devices) > 1:
        run = _across_devices(block, size, plan.devices, compiler_options(in_lanes=in_lanes))
        return Kernel(run, len(plan.devices) * size, chunk, results, defers)
    blocks = [jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in shapes]
    jitted = jax.jit(block, compiler_options=compiler_options(in_lanes=in_lanes, wide=True))
    compiled = jitted.lower(list(held), blocks, np.zeros(1, np.int32)).compile()

    def run_here(weights: list, leaves: list, count: int) -> list:
        values = compiled(weights, leaves, np.array([count], np.int32))
        return [np.asarray(x)[:count] for x in values]

    return Kernel(run_here, size, chunk, results, defers)


ROOM.register(_compile.cache_clear)


def _across_devices(block: Callable, size: int, team: tuple, options: dict[str, Any]) -> Any:
    """Each device runs its own loop, so that none waits for another's slow dataset."""
    from jax.experimental import multihost_utils

    mesh, split, devices = Mesh(team, "datasets"), PartitionSpec("datasets"), len(team)
    specs = PartitionSpec(), split, split

    @functools.partial(jax.jit, compiler_options=options)
    def compiled(weights: list, leaves: list, counts: jax.Array) -> list:
        # The compiler of jax 0.11.2 crashes on an empty array among the operands of `shard_map`.
        # So empty arguments are made inside it, and the inner `jit` keeps the constants there.
        def on_device(own_weights: list, own_leaves: list, count: jax.Array) -> list:
            def restored(part: jax.Array | None, whole: jax.Array, shape: tuple) -> jax.Array:
                return jnp.zeros(shape, whole.dtype) if part is None else part

            return jax.jit(block)(
                [restored(part, x, x.shape) for part, x in zip(own_weights, weights)],
                [restored(part, x, (size, *x.shape[1:])) for part, x in zip(own_leaves, leaves)],
                count,
            )

        filled = lambda arrays: [x if x.size else None for x in arrays]
        mapped = jax.shard_map(
            on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
        )
        return mapped(filled(weights), filled(leaves), counts)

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
