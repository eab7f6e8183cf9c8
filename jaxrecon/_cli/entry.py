"""Run a command, and turn whatever happens into an exit code."""

import traceback
import warnings
from collections.abc import Sequence

import jax

from .._compile.options import set_process_options
from . import cache, console, demo, fitting, simulate
from .console import MISTAKES, Exit
from .parser import make_parser

_COMMANDS = {"demo": demo.run, "simulate": simulate.run}


def main(argv: Sequence[str] | None = None) -> int:
    """Run `jaxrecon` with these arguments, by default the process's own."""
    console.tolerate_any_encoding()
    try:
        return int(_run(argv))
    except SystemExit as stop:  # how argparse ends
        console.write("")
        return int(stop.code or 0)
    except KeyboardInterrupt:
        console.tell("interrupted")
        return int(Exit.INTERRUPTED)
    except MISTAKES as error:
        console.tell(f"error: {console.explain(error)}")
        return int(Exit.BAD_INPUT)
    except Exception:
        console.tell(f"internal error. Please report it.\n{traceback.format_exc()}")
        return int(Exit.INTERNAL)


def _run(argv: Sequence[str] | None) -> Exit:
    with warnings.catch_warnings():
        console.show_warnings_as_notes()
        args = make_parser().parse_args(argv)
        jax.config.update("jax_enable_x64", True)
        set_process_options()
        cache.enable()
        return _COMMANDS.get(args.command, fitting.run)(args)
