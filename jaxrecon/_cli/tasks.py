"""What a command fits: each file, all files as runs, or each dataset of a long table."""

import functools
import re
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._data.series import Series, labelled
from .._tables import labelled_datasets, labelled_runs
from . import doses, outputs, petab
from .flags import TABLE_OPTIONS, given

Runs = list[tuple[str, Series]]  # each with its label


class Task(NamedTuple):
    """The data of one model, and where its outputs go."""

    files: list[str]
    dataset: str | None  # its label in the table
    read: Callable[[], Runs]
    save: Path | None
    plot: Path | None
    individuals: Path | None

    @property
    def name(self) -> str:
        """How a message calls it."""
        return self.files[0] + ("" if self.dataset is None else f", dataset {self.dataset}")

    def heading(self, as_runs: bool) -> dict[str, Any]:
        """Return the keys with which its report begins."""
        own = {} if self.dataset is None else {"dataset": self.dataset}
        return {"file": self.files if as_runs else self.files[0], **own}


def tasks_of(args: Namespace) -> list[Task]:
    if args.dataset is not None:
        return _datasets(args)
    tasks, taken = [], set()
    for files in [args.files] if args.as_runs else [[file] for file in args.files]:
        save, plot, individuals = _paths(args, Path(files[0]).stem)
        if petab.is_problem(files[0]):
            save = save or petab.unused_path(files[0], ".tsv", taken)
            plot = plot or petab.unused_path(files[0], ".png", taken)
        read = functools.partial(_runs_in, files, args)
        tasks.append(Task(files, None, read, save, plot, individuals))
    return tasks


def as_data(runs: Sequence[Series]) -> Series | list[Series]:
    return list(runs) if len(runs) > 1 else runs[0]


def _datasets(args: Namespace) -> list[Task]:
    if args.as_runs or any(map(petab.is_problem, args.files)):
        raise ValueError("--dataset splits a table, so it goes with neither --as-runs nor PEtab.")
    tasks = []
    for file in args.files:
        for label, read in labelled_datasets(file, args.dataset, **_options(args)).items():
            name = f"{Path(file).stem}-" * (len(args.files) > 1) + _as_file_name(label)
            runs = functools.cache(lambda read=read: _dosed(read(), args))
            tasks.append(Task([file], label, runs, *_paths(args, name)))
    return tasks


def _paths(args: Namespace, name: str) -> list[Path | None]:
    patterns = args.save, args.plot, getattr(args, "individuals", None)
    return [outputs.path_for(pattern, name) for pattern in patterns]


def _as_file_name(label: str) -> str:
    """A label must not lead into another folder, or hide its file."""
    return re.sub(r"^[.~]|[^\w .+=,()-]", "_", label)


def _runs_in(files: list[str], args: Namespace) -> Runs:
    return [
        (f"{file} {label}".strip(), labelled(run, f"{file} {run.label or label}".strip()))
        if args.as_runs
        else (label, run)
        for file in files
        for label, run in _dosed(labelled_runs(file, **_options(args)), args)
    ]


def _options(args: Namespace) -> dict[str, Any]:
    return given(args, *TABLE_OPTIONS) | {"doses": doses.columns(args.doses)}


def _dosed(runs: dict[str, Series], args: Namespace) -> Runs:
    return [(label, doses.added(run, doses.direct(args.doses))) for label, run in runs.items()]
