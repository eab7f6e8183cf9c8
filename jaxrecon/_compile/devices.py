"""Which device does the work, and so which routes it takes. No other module asks JAX for that.

An accelerator spends microseconds on starting each operation, and a fit is thousands of them in a
row. So single calls and small batches go to the *host*, which is the CPU beside it,
unless the user has chosen a device.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

# While this is true, a CPU takes an accelerator's routes, so that any machine can test them.
as_accelerator = jax.make_user_context(False)


def devices() -> list[Any]:
    """Return the device that `jax.default_device` names, or else all of the default kind."""
    chosen = _chosen()
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def on_cpu() -> bool:
    """Return whether work that is traced or begun now takes a CPU's routes."""
    chosen = _chosen() or jax.default_backend()
    return getattr(chosen, "platform", chosen) == "cpu" and not as_accelerator.value


def has_host() -> bool:
    """Return whether JAX may use the CPU, which `JAX_PLATFORMS` can forbid."""
    config: Any = jax.config
    return "cpu" in (config.jax_platforms or "cpu")


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Do the work within on this process's CPU."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]), as_accelerator(False):
        yield


def may_move(arrays: list) -> bool:
    """Return whether work on these arrays is due on an accelerator that the user did not choose."""
    if on_cpu() or _chosen() is not None or not has_host():
        return False
    return not any(isinstance(x, jax.Array) and x.committed for x in arrays)


def memory() -> int:
    """Return the bytes that JAX may take on a device, or a GiB if the device does not say."""
    own = next(x for x in devices() if x.process_index == jax.process_index())
    return (own.memory_stats() or {}).get("bytes_limit", 1 << 30)


def _chosen() -> Any:
    config: Any = jax.config
    return config.jax_default_device
