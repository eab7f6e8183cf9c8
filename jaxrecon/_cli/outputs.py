"""Files that a command writes: checked before the work, and written whole or not at all."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .._base.files import replacing
from .._tables import as_csv, write_csv
from . import console


def path_for(pattern: str | None, name: str = "") -> Path | None:
    """Return the path, with the name of a file or a dataset in place of `{name}`."""
    if pattern is None:
        return None
    pattern = pattern.replace("{name}", name) if name else pattern
    if not pattern or pattern.endswith(("/", os.sep)) or pattern == "-":
        raise ValueError(f"Cannot write {pattern!r}: give the path of a file.")
    return Path(os.path.expanduser(pattern))


def check(
    files: Sequence[Path | None], figures: Sequence[Path | None], sources: Iterable[str | None]
) -> None:
    """Require that each output can be written, once, and is none of the inputs."""
    inputs = {_identity(Path(os.path.expanduser(source))) for source in sources if source}
    taken = set()
    for path in filter(None, (*files, *figures)):
        identity = _identity(path)
        if identity in inputs:
            raise ValueError(f"Cannot write {path}: it is an input of this command.")
        if identity in taken:
            raise ValueError(
                f"Two outputs would go to {path}. Give each its own path. For several files or "
                "datasets, put {name} in it, and give them distinct names."
            )
        taken.add(identity)
        _check_writable(path)
    for path in filter(None, figures):
        _check_format(path)


def write_table(rows: list, path: Path | None, units: Mapping[str, str] | None = None) -> None:
    """As CSV; to standard output if there is no path."""
    if path is None:
        console.write(as_csv(rows, units))
    else:
        write_csv(rows, path, units)


def write_figure(draw: Callable[[Any], None], path: Path) -> None:
    figure = new_figure()
    draw(figure)
    save_figure(figure, path)


def new_figure() -> Any:
    from matplotlib.figure import Figure  # without pyplot, no display is looked for

    return Figure(layout="constrained")


def save_figure(figure: Any, path: Path) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=150)


def _identity(path: Path) -> Any:
    """The same for all names of one file."""
    if os.path.exists(path):
        facts = path.stat()
        return facts.st_dev, facts.st_ino
    return os.path.normcase(os.path.realpath(path))


def _check_writable(path: Path) -> None:
    target = Path(os.path.realpath(path))
    if path.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder.")
    is_device = path.exists() and not path.is_file()
    if not is_device and not target.parent.is_dir():
        raise ValueError(f"Cannot write {path}: its folder does not exist.")
    needed = [path] * path.exists() + [target.parent] * (not is_device)
    if not all(os.access(place, os.W_OK) for place in needed):
        raise ValueError(f"Cannot write {path}: permission denied.")


def _check_format(path: Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    formats = set(FigureCanvasBase.get_supported_filetypes()) - {"pgf"}  # which would need TeX
    if path.suffix[1:].lower() not in formats:
        raise ValueError(
            f"Cannot write {path}: the name of a figure must end in .png, .pdf, .svg or the like."
        )
