"""Libraries that only an extra of the package installs."""

import importlib
import warnings
from typing import Any


class MissingExtra(ImportError):
    """An optional package is not installed. The message says how to install it."""


def from_extra(module: str, extra: str) -> Any:
    try:
        # Under warnings as errors, one from SWIG's start-up code would crash the interpreter.
        with warnings.catch_warnings(action="ignore"):
            return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"This needs the package's extra {extra!r}, for {module}. Install it as you did "
            f'jaxrecon, with "[{extra}]" added: in a clone, pip install ".[{extra}]".'
        ) from error
