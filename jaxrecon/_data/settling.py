"""Runs that begin where the system has come to rest, as after a pre-equilibration."""

from typing import NamedTuple


class Beginning(NamedTuple):
    """Of a run or of a rest. A state that is not carried over has its usual initial value."""

    rest: int = -1  # the one that it follows, if any
    carried: tuple[bool, ...] = ()  # for each state


class Rest(NamedTuple):
    """The steady state that is reached under constant inputs."""

    inputs: tuple[float, ...]
    beginning: Beginning  # it may follow an earlier rest


class Settling(NamedTuple):
    rests: tuple[Rest, ...]
    runs: tuple[Beginning, ...]
