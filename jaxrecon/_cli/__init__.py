"""The command line: arguments to library calls, and results to output and an exit code."""

from . import process


def start() -> int:
    """The `jaxrecon` command: prepare the process, and only then load JAX and the library."""
    process.prepare()
    from .entry import main

    return main()
