"""The datasets of a long table in one compiled search, where that asks the same as a loop."""

import contextlib
from argparse import Namespace
from collections import defaultdict
from typing import Any

from .._batch.mapping import kind_of, map_datasets
from .._data.stacking import stack
from .console import MISTAKES
from .jobs import Job
from .tasks import Task, as_data


def is_wanted(args: Namespace) -> bool:
    """Return whether the flags leave only the terms to be chosen, which a compiled search does."""
    if args.command != "discover" or args.dataset is None:
        return False
    has_ansatz = args.degree is not None or args.terms
    is_settled = args.noise is not None and args.process_noise is False
    return bool(has_ansatz and is_settled and not args.hidden and args.time_budget is None)


def results_of(job: Job, tasks: list[Task]) -> dict[int, Any]:
    """Return the result of each task by its place. One with bad input is left out.

    That one meets its error again when it is tried by itself, and is then reported.
    """
    groups, found = defaultdict(dict), {}
    for place, task in enumerate(tasks):
        with contextlib.suppress(*MISTAKES):
            runs = [run for _, run in task.read()]
            groups[tuple(map(kind_of, runs))][place] = runs
    last = lambda runs: job(as_data(runs)).results[-1]
    for group in groups.values():
        with contextlib.suppress(*MISTAKES):
            results = map_datasets(last, [stack(own) for own in zip(*group.values())])
            found |= {place: x for place, x in zip(group, results) if hasattr(x, "model")}
    return found
