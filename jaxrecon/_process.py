"""What the `jaxrecon` command must settle before JAX is imported.

Python imports the package before it reaches the command's entry point, so `__init__` imports this
module first. In any other program it changes nothing.
"""

import contextlib
import os
import signal
import sys
from pathlib import Path
from typing import Any

from ._files import discard_unfinished

INTERRUPTED = 130


def _is_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # the module is the last word before its own arguments
        program = sys.orig_argv[-len(sys.argv)].removeprefix("-m")
    return Path(program).name.removesuffix(".exe") == "jaxrecon"


def _leave(*_: Any) -> None:
    """At once: a `KeyboardInterrupt` can get lost in an import, and waits for every kernel."""
    with contextlib.suppress(OSError):
        discard_unfinished()
        os.write(2, b"\n" * os.isatty(2) + b"jaxrecon: interrupted\n")
    os._exit(INTERRUPTED)


if _is_command():
    # jax 0.10 caches no program with a callback, and diffrax has one to check times that we have
    # checked already.
    os.environ.setdefault("EQX_ON_ERROR", "nan")
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # else it is ignored
        signal.signal(signal.SIGINT, _leave)
