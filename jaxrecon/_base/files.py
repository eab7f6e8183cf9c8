"""Writing files so that a failure leaves nothing half-written."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

# These scratch files are still being written.
_unfinished: set[Path] = set()


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[Path]:
    """A scratch path with the same suffix, which takes the place of `path` if all goes well."""
    if os.path.isdir(path):
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    if os.path.exists(path) and not os.path.isfile(path):  # a device or a pipe cannot be replaced
        yield Path(path)
        return
    target = Path(path).resolve()  # through a link, not over it
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    scratch = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    _unfinished.add(scratch)
    try:
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None  # not the scratch
    finally:
        scratch.unlink(missing_ok=True)
        _unfinished.discard(scratch)


def discard_unfinished() -> None:
    """Delete the files that are still being written, for a process that ends without unwinding."""
    for scratch in list(_unfinished):
        scratch.unlink(missing_ok=True)
