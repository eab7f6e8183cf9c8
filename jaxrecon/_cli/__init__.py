"""The command line: arguments to library calls, and results to output and an exit code."""

from .entry import main

__all__ = ["main"]
