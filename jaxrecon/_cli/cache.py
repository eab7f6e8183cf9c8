"""Compiled programs kept between commands."""

import contextlib
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import jax

_LIMIT = 500 * 2**20  # bytes
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.+?)'")


def enable() -> None:
    """Use the folder that JAX was given, or else our own. Without one, commands are only slower."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    own = None
    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            own = folder()
            own.mkdir(0o700, parents=True, exist_ok=True)  # its entries are code
        except (OSError, RuntimeError):
            return
        prune(own, _LIMIT)
        jax.config.update("jax_compilation_cache_dir", str(own))
    _handle_trouble(own)


def folder() -> Path:
    given = os.environ.get("XDG_CACHE_HOME", "")
    if os.path.isabs(given):
        return Path(given, "jaxrecon")
    if sys.platform == "win32" and (local := os.environ.get("LOCALAPPDATA")):
        return Path(local, "jaxrecon", "cache")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxrecon"


def prune(cache: Path, limit: int) -> None:
    """Keep the entries used last. JAX's own limit needs a package that it does not install."""
    with contextlib.suppress(OSError):  # another command may be pruning too
        entries = [(path, path.stat()) for path in cache.glob("*-cache")]
        entries.sort(key=lambda entry: -max(entry[1].st_atime, entry[1].st_mtime))
        for path, facts in entries:
            limit -= facts.st_size
            if limit < 0:
                path.unlink()


def _handle_trouble(own: Path | None) -> None:
    """Hide JAX's warnings about the cache, and drop entries that it would never replace.

    JAX does not write them atomically, so Ctrl-C or a full disk can leave one damaged.
    """
    show = warnings.showwarning

    def handle(message: Any, *args: Any, **kwargs: Any) -> None:
        if not (found := _TROUBLE.match(str(message))):
            show(message, *args, **kwargs)
        elif own is not None and found[1] == "reading":
            with contextlib.suppress(OSError):
                for path in own.glob("*-cache"):
                    if path.name.startswith(f"{found[2]}-"):
                        path.unlink()

    warnings.showwarning = handle
