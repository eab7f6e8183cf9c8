"""The table of attempts that the default method makes, the cheapest first.

The runner goes down the table, and makes each attempt for which there is a `Need`.
"""

import enum
import math
from typing import Any, NamedTuple

from .._integrate.flow import MAX_STEPS
from .._problem.problem import FINE
from .descent import COARSE


class Need(enum.IntEnum):
    """When an attempt is made. `Standing._needs` has the definitions."""

    ALWAYS = 0
    UNLESS_STIFF = enum.auto()
    UNCONVERGED = enum.auto()  # nothing has converged, and the start may follow the data
    SENSITIVE = enum.auto()  # the same, after single shooting
    MEASURED = enum.auto()  # the fit is unsettled, and the data can be taken for the states
    WIDE = enum.auto()  # the bounds span decades, and no fit can be trusted yet
    SEARCHING = enum.auto()  # a search within those bounds has begun, and is not over
    ROUGH = enum.auto()  # the best fit has not been finished
    HIDDEN = enum.auto()  # the fit is unsettled, and the data cannot be taken for the states
    HIDDEN_WITH_GAPS = enum.auto()  # the same, and the problem can have gaps
    UNTRIED = enum.auto()  # no plain descent from the start has been made
    SUSPECT = enum.auto()  # errors of integration may be to blame
    SUSPECT_WITH_GAPS = enum.auto()
    UNSOLVED = enum.auto()  # nothing could be integrated
    UNFINISHED = enum.auto()  # nothing has converged
    DOUBTFUL = enum.auto()  # the fit is poor, or may be an alias


class Start(enum.IntEnum):
    """Where an attempt begins."""

    GIVEN = 0
    BEST = enum.auto()
    MIDDLE = enum.auto()  # of the bounds
    DRAWN = enum.auto()  # at random within them


class Stage(NamedTuple):
    """One attempt. Inside compiled code its fields are arrays.

    Attributes:
        need: When it is made.
        start: Where it begins.
        factor: A factor on all shared unknowns there.
        is_single: Whether it asks for single shooting.
        opens_gaps: Whether the gaps begin wide.
        is_regression: Whether they begin with next to no integration, which forgets the start.
        grows_window: Whether it sees the first samples, and then more and more.
        first_spread: That of a prior on the logarithms around the start; infinite for none.
        last_spread: The prior is widened until it has reached this spread, and then dropped.
        fits_outputs_first: Whether it begins with the unknowns that the states do not depend on.
        must_follow: Whether it is only for a start that follows the data, and is not chaotic.
        is_rough: Whether it ends before full precision. Such a fit is finished if it is the best.
        is_careful: Whether its integration keeps the digits of traces, and may be implicit.
        most_steps: A limit beside `max_steps` on its last descent.
        most_substeps: The most integration steps in an interval.
        repeats: Whether it is made again for as long as it is needed.
    """

    need: Any
    start: Any = Start.GIVEN
    factor: Any = 1.0
    is_single: Any = True
    opens_gaps: Any = False
    is_regression: Any = False
    grows_window: Any = False
    first_spread: Any = math.inf
    last_spread: Any = 0.0
    fits_outputs_first: Any = False
    must_follow: Any = False
    is_rough: Any = False
    is_careful: Any = False
    most_steps: Any = 10**6
    most_substeps: Any = MAX_STEPS
    repeats: Any = False

    @property
    def is_eased(self) -> bool:
        """Whether it changes the problem on its way."""
        return self.grows_window or self.first_spread < math.inf

    @property
    def accuracy(self) -> Any:
        """The error of an integration step at its end."""
        return FINE + self.is_rough * (COARSE - FINE)


# A start is trusted to within this spread in the logarithms (empirical).
_TRUST = 2.0
# A start in the middle of the bounds is at first held to within this spread.
_TIGHT = 0.6
# A prior of this spread holds nothing back.
_LOOSE = 20.0
# A descent that needs more steps than this is in a valley, which open gaps leave sooner.
_BRIEF_STEPS = 40

_CLOSE = Stage(Need.UNCONVERGED, Start.BEST, must_follow=True)
_OPEN = Stage(Need.MEASURED, is_single=False, opens_gaps=True)
_REGRESSION = _OPEN._replace(is_regression=True)
_WINDOW = Stage(Need.HIDDEN, grows_window=True, first_spread=_TRUST)
# A search needs only rough fits, and must not spend long on a very stiff point.
_ROUGH = {"is_rough": True, "most_steps": 75, "most_substeps": 1000}
_HOP = Stage(
    Need.SEARCHING, first_spread=_TRUST, last_spread=_LOOSE, fits_outputs_first=True, **_ROUGH
)
_RESCALED = _WINDOW._replace(need=Need.DOUBTFUL, **_ROUGH)

STAGES = {
    # A start that follows the data. The first has limits that let a batch take its steps together.
    "quick": _CLOSE._replace(need=Need.UNLESS_STIFF, most_steps=_BRIEF_STEPS, most_substeps=48),
    "single shooting": _CLOSE._replace(most_steps=_BRIEF_STEPS),
    # Any start, if the data can be taken for the states.
    "open gaps": _OPEN,
    "regression": _REGRESSION,
    # A start that follows the data, but lies in a long valley or is chaotic.
    "more single shooting": _CLOSE,
    "closed gaps": _CLOSE._replace(need=Need.SENSITIVE, is_single=False),
    # Basin hopping within wide bounds. A plain descent would end where rates no longer matter.
    "hop from the start": _HOP._replace(need=Need.WIDE),
    "hop from the middle": _HOP._replace(start=Start.MIDDLE, first_spread=_TIGHT),
    "random hops": _HOP._replace(start=Start.DRAWN, repeats=True),
    "finish the hops": Stage(Need.ROUGH, Start.BEST),
    # Any start, if some states are hidden. Open gaps then have little to hold on to.
    "growing window": _WINDOW,
    "open gaps with a prior": _OPEN._replace(need=Need.HIDDEN_WITH_GAPS, first_spread=_TRUST),
    "single shooting anyway": Stage(Need.UNTRIED),
    # A trace that grows again, or a pulse between two steps.
    "careful single shooting": Stage(Need.SUSPECT, Start.BEST, is_careful=True),
    "careful open gaps": _OPEN._replace(
        need=Need.SUSPECT_WITH_GAPS, start=Start.BEST, is_careful=True
    ),
    "careful regression": _REGRESSION._replace(need=Need.SUSPECT_WITH_GAPS, is_careful=True),
    # A wrong frequency. Over a short window even that has a single optimum.
    "the same pace": _RESCALED,
    "4 times slower": _RESCALED._replace(factor=1 / 4),
    "4 times faster": _RESCALED._replace(factor=4.0),
    "16 times slower": _RESCALED._replace(factor=1 / 16),
    "256 times slower": _RESCALED._replace(factor=1 / 256),
    "finish the pace": Stage(Need.ROUGH, Start.BEST),
}

# For a start that a search has left next to its optimum. Each attempt is brief, so that no dataset
# of a batch takes long.
_BRIEFLY = {"most_steps": _BRIEF_STEPS, "most_substeps": 1000}
FINISHING_STAGES = {
    "quick": STAGES["quick"],
    "single shooting": _CLOSE._replace(**_BRIEFLY),
    "open gaps": _OPEN._replace(need=Need.UNFINISHED, **_BRIEFLY),
}

# For a method that has one way to go. Its second attempt differs in that it may be implicit.
PLAIN_STAGES = {
    "from the start": Stage(Need.ALWAYS),
    "carefully": Stage(Need.UNSOLVED, is_careful=True),
}
