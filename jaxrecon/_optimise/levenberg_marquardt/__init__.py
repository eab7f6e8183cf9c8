"""Levenberg-Marquardt on the multiple-shooting residual, closing the gaps as it goes.

`descent` is the loop, over the parts `acceptance`, `corners`, `damping`, `gap_schedule`,
`outputs` and `stopping`. `attempts`, `indirect` and `hopping` start it in several ways. With
process noise the gaps stay open: `diffusing` starts it, and `scoring` takes over. `sprint` is the
fast route, which a batch tries before all that.

optimistix has a Levenberg-Marquardt, but it cannot serve here: it has no bounds and no column
scaling, needs a dense Jacobian where ours is eliminated in linear time, and reports success at the
edge of a region where the solve fails.
"""

from .attempts import LevenbergMarquardt
from .descent import Descent
from .hopping import Finishing
from .scoring import Scoring, scoring_step
from .sprint import can_sprint, sprint

__all__ = [
    "Descent",
    "Finishing",
    "LevenbergMarquardt",
    "Scoring",
    "can_sprint",
    "scoring_step",
    "sprint",
]
