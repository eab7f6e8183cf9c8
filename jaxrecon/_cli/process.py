"""What the command must settle before JAX is imported."""

import atexit
import contextlib
import gc
import os
import signal
from typing import Any

from .._base.files import discard_unfinished
from .._compile.environment import leave_accelerators_alone, make_solves_cacheable

INTERRUPTED = 130


def prepare() -> None:
    make_solves_cacheable()
    leave_accelerators_alone()  # a command makes single calls, which run on the CPU anyway
    # Tracing makes millions of objects that live on, and looking through them costs seconds.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # else it is ignored
        signal.signal(signal.SIGINT, _leave)


def _leave(*_: Any) -> None:
    """At once: a `KeyboardInterrupt` can get lost in an import, and waits for every kernel."""
    with contextlib.suppress(OSError):
        discard_unfinished()
        os.write(2, b"\n" * os.isatty(2) + b"jaxrecon: interrupted\n")
    os._exit(INTERRUPTED)
