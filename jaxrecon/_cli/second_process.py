"""Calls in a second process. Tracing is Python code, so two threads would only take turns at it.

`multiprocessing` would leave a worker waiting for ever when Ctrl-C ends the command at once. This
one ends with its input.
"""

import contextlib
import functools
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

from . import process


@contextlib.contextmanager
def second_process() -> Iterator[Callable[..., Any]]:
    """It gives `call(function, *args, **kwargs)`. All of those must pickle, and the result too."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "JAX_ENABLE_X64": "1"}
    environment["JAX_PLATFORMS"] = "cpu"  # the first process may have claimed a GPU
    command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
    child: Any = subprocess.Popen(
        command, stdin=pipe, stdout=pipe, env=environment, start_new_session=True
    )

    def call(function: Callable, *args: Any, **kwargs: Any) -> Any:
        _send(functools.partial(function, *args, **kwargs), child.stdin)
        return pickle.load(child.stdout)

    with child:
        try:
            yield call
        finally:
            child.kill()


def _send(value: Any, stream: Any) -> None:
    stream.write(pickle.dumps(value))
    stream.flush()


def _serve() -> None:
    process.prepare()
    requests, answers, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            _send(pickle.load(requests)(), answers)
    os._exit(0)  # or Python would try again to flush a broken pipe


if __name__ == "__main__":
    _serve()
