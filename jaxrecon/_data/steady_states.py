"""The steady states that runs pass through before their first time, as in a pre-equilibration."""

from typing import NamedTuple


class Equilibration(NamedTuple):
    """A phase in which runs approach their steady states under constant inputs.

    Attributes:
        inputs: The inputs of each run in this phase, or None for those of its first time.
        settles: Whether each run takes part.
        kept: For each run, the states that go on from where this phase leaves them. The others
            take their initial values again, under the inputs that follow.
    """

    inputs: tuple[tuple[float, ...], ...] | None
    settles: tuple[bool, ...]
    kept: tuple[tuple[bool, ...], ...]
