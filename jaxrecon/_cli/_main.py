"""Run a command, and turn whatever happens into an exit code."""

import traceback
import warnings
from collections.abc import Sequence

import jax

from . import _cache, _console, _demo, _fitting, _simulate
from ._console import MISTAKES, Exit
from ._parser import make_parser

_COMMANDS = {"demo": _demo.run, "simulate": _simulate.run}


def main(argv: Sequence[str] | None = None) -> int:
    """Run `jaxrecon` with these arguments, by default the process's own."""
    _console.tolerate_any_encoding()
    try:
        return int(_run(argv))
    except SystemExit as stop:  # how argparse ends
        _console.write("")
        return int(stop.code or 0)
    except KeyboardInterrupt:
        _console.tell("interrupted")
        return int(Exit.INTERRUPTED)
    except MISTAKES as error:
        _console.tell(f"error: {_console.explain(error)}")
        return int(Exit.BAD_INPUT)
    except Exception:
        _console.tell(f"internal error. Please report it.\n{traceback.format_exc()}")
        return int(Exit.INTERNAL)


def _run(argv: Sequence[str] | None) -> Exit:
    with warnings.catch_warnings():
        _console.show_warnings_as_notes()
        args = make_parser().parse_args(argv)
        jax.config.update("jax_enable_x64", True)
        _cache.enable()
        return _COMMANDS.get(args.command, _fitting.run)(args)
