"""The one way to run work on all cores. Compiled code releases Python's lock, so threads serve."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

ParallelMap = Callable[[Callable, Iterable], Iterator]


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def workers(count: int) -> Iterator[ParallelMap]:
    """Give a `map` that runs on so many threads, and yields its results in order.

    A new thread would not inherit the caller's precision, default device or handling of
    floating-point errors, so each job gets them. On leaving, jobs that have not begun are dropped.
    """
    config: Any = jax.config
    is_wide, device, errors = config.jax_enable_x64, config.jax_default_device, np.geterr()

    def each(function: Callable, items: Iterable) -> Iterator:
        def work(item: Any) -> Any:
            with jax.enable_x64(is_wide), jax.default_device(device), np.errstate(**errors):
                return function(item)

        return pool.map(work, items) if count > 1 else map(function, items)

    pool = ThreadPoolExecutor(count)
    try:
        yield each
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
