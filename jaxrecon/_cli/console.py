"""Standard output carries results, and standard error everything else."""

import codecs
import contextlib
import enum
import io
import os
import sys
import warnings
from typing import Any, TextIO

from .._base.extras import MissingExtra
from .._tables import TableNote
from . import process

# What the library raises for bad input.
MISTAKES = (ValueError, TypeError, OSError, MemoryError, MissingExtra)

_PLAIN = {"±": "+/-", "²": "^2", "×": "x", "…": "..."}
# The library's advice is in terms of Python.
_FLAGS = {
    "solver=diffrax.Kvaerno5()": "--solver kvaerno5",
    "`fit_initial_state`": "--fit-initial-state",
    'noise="robust"': "--noise robust",
    'noise="negative_binomial"': "--noise negative_binomial",
    "process_noise=True": "--process-noise",
    "process_noise names": "--process-noise names",
    "process_noise needs": "--process-noise needs",
    ", LevenbergMarquardt()": "",
    "Parameter(random=True)": "--random",
    "Parameter(per_run=True)": "--per-run",
    "correlated names": "--correlated names",
    "log=True": "--log",
    "`solver`": "--solver",
    "`sigma`": "--sigma",
    "`restarts`": "--restarts",
    "`time_budget`": "--time-budget",
    "`initial_state`": "--initial-state",
    "fit_initial_state names": "--fit-initial-state names",
    "initial_state must": "--initial-state must",
    "initial_state names": "--initial-state names",
    "an initial_time": "an --initial-time",
    "earlier initial_time": "earlier --initial-time",
    "initial_time uses": "--initial-time uses",
    "initial_time must": "--initial-time must",
    "an observable of that name": "an observable of that name with --observables",
    "use `refine`": "use `jaxrecon fit`",
    "leave it out of the data": "leave it out with --columns",
}


class Exit(enum.IntEnum):
    OK = 0
    NOT_OK = 1
    BAD_INPUT = 2
    INTERNAL = 3
    INTERRUPTED = process.INTERRUPTED


def write(text: str) -> None:
    """To standard output. If its reader has left, the command still writes its files."""
    try:
        _send(sys.stdout, text)
    except OSError as error:
        _silence(sys.stdout)
        if not isinstance(error, BrokenPipeError):
            raise OSError(error.errno, error.strerror, "standard output") from None


def tell(message: str) -> None:
    try:
        _send(sys.stderr, f"jaxrecon: {message}\n")
    except OSError:
        _silence(sys.stderr)


def explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return with_flags(str(error)) or type(error).__name__


def with_flags(message: str) -> str:
    for python, flag in _FLAGS.items():
        message = message.replace(python, flag)
    return message


def show_warnings_as_notes() -> None:
    def show(message: Any, *_: Any, **__: Any) -> None:
        tell(f"note: {with_flags(str(message))}")

    warnings.showwarning = show
    warnings.simplefilter("always", TableNote)


def tolerate_any_encoding() -> None:
    """Spell out what the terminal cannot show, rather than fail after the work is done."""
    codecs.register_error("jaxrecon", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="jaxrecon")


def _spelled_out(error: Any) -> tuple[str, int]:
    letters = error.object[error.start : error.end]
    return "".join(_PLAIN.get(letter) or ascii(letter)[1:-1] for letter in letters), error.end


def _send(stream: TextIO | None, text: str) -> None:
    if stream is not None:
        stream.write(text)
        stream.flush()


def _silence(stream: TextIO) -> None:
    """Or Python would try again at exit, and complain."""
    with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
