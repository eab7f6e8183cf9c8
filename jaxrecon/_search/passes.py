"""A search from start to end, and a coarser one if no law comes near the precision of the data."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

from .fit import Trial
from .frame import Frame
from .queue import Goal, Search, leaves_pattern

# In the second pass, a law is granted so many times the usual error.
_COARSE = 4.0


class Found(NamedTuple):
    frame: Frame  # without hidden components
    trials: list[Trial]  # the best first
    timed_out: bool


def search(
    frame: Frame,
    goal: Goal,
    deadline: float = math.inf,
    show: Callable[[Trial], None] | None = None,
) -> Found:
    """Return the trials of one pass, which all have the same score.

    If even process noise leaves a pattern, it stands for an error of the law that is far beyond
    the blur. Terms that merely reshape that error would then be bought, so the blur is widened.
    """

    def one_pass(frame: Frame) -> Found:
        queue = Search(frame, deadline, show)
        return Found(frame, queue.run(goal), queue.timed_out)

    fine = one_pass(frame)
    if fine.timed_out or not (fine.trials[0].candidate.diffuses and leaves_pattern(fine.trials[0])):
        return fine
    coarse = one_pass(dataclasses.replace(frame, coarseness=_COARSE))
    return fine._replace(timed_out=True) if coarse.timed_out else coarse
