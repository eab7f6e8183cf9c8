"""`jaxrecon fit problem.yaml`: what differs for a PEtab problem."""

import itertools
from argparse import Namespace
from pathlib import Path
from typing import Any

from .._base.files import replacing
from .._petab.files import listed_files
from . import console
from .flags import METHODS, TABLE_OPTIONS, given
from .jobs import Job, Stages, refine_options

_SAID_BY_FILES = (
    *("equations", "model", "observables", "log", "prior", "per_run", "noise", "conserved"),
    *("random", "correlated", "individuals"),
    *("initial_state", "fit_initial_state", "solver", "process_noise", *TABLE_OPTIONS),
)


def is_problem(file: str) -> bool:
    return Path(file).suffix.lower() in (".yaml", ".yml")


def is_wanted(args: Namespace) -> bool:
    kinds = set(map(is_problem, args.files))
    if True in kinds and (args.command != "fit" or args.as_runs or len(kinds) > 1):
        raise ValueError("A PEtab problem is fitted by itself, as in 'jaxrecon fit problem.yaml'.")
    return True in kinds


def sources(files: list[str]) -> list[str]:
    """All that the problems read, so that no output replaces any of it."""
    each = (listed_files(Path(file).expanduser()).values() for file in files)
    return [str(path) for lists in each for path in itertools.chain(*lists)]


def unused_path(source: str, ending: str, taken: set[Path]) -> Path:
    """For an output that was given no path. A long fit must not be lost, nor replace a file."""
    numbers = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    paths = (Path(f"{Path(source).stem}-fit{number}{ending}") for number in numbers)
    taken.add(path := next(x for x in paths if not x.exists() and x not in taken))
    return path


def plan(args: Namespace) -> Job:
    if idle := given(args, *_SAID_BY_FILES):
        flag = next(iter(idle)).replace("_", "-")
        raise ValueError(f"--{flag} does not apply to a PEtab problem, whose files say all that.")
    if args.method and METHODS[args.method] is not METHODS["levenberg-marquardt"]:
        raise ValueError("A PEtab problem is fitted by --method levenberg-marquardt.")
    if (args.save or "").lower().endswith(".json"):
        raise ValueError("For a PEtab problem, --save writes a parameter table: name a .tsv file.")
    options = {k: x for k, x in refine_options(args).items() if x is not None}
    options |= given(args, "bounds", "constraints")
    held = args.fixed or {}
    start = (args.parameters or {}) | {name: x for name, x in held.items() if x is not None}

    def job(problem: Any) -> Stages:
        fit = problem.refine(start, fixed=list(held), **options)
        return Stages(None, (fit,), problem.parameter_table(fit))

    return job


def write_table(table: Any, path: Path) -> None:
    with replacing(path) as scratch:
        table.to_csv(scratch, sep="\t", compression=None)
    console.tell(f"wrote the parameter table to {path}")
