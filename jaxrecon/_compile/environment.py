"""The environment variables that bear on compilation. This module must not import JAX."""

import os


def is_plain() -> bool:
    """Whether `JAXRECON_PLAIN=1` has turned off every optimisation of this package.

    The variable is read at each call, so a cache of compiled code must have the answer in its key.
    """
    return os.environ.get("JAXRECON_PLAIN") == "1"


def leave_accelerators_alone() -> None:
    """Keep JAX from claiming a GPU's memory, unless told to. Call it before JAX loads."""
    os.environ.setdefault("JAX_PLATFORMS", "cpu")


def make_solves_cacheable() -> None:
    """Let the persistent cache hold programs that use diffrax. Call it before Equinox loads.

    jax 0.10 caches no program with a callback, and diffrax has one to check times that the library
    has checked already.
    """
    os.environ.setdefault("EQX_ON_ERROR", "nan")
