"""A system whose initial time is a formula, on knots that stay where they are.

Each run has a lead-in that nominally starts at a fixed time (see `_data/lead_in.py`). If the
formula lies `delay` after that, the true time is t + remaining · delay, where `remaining` falls
from one to zero over the lead-in. All slopes are multiplied by the derivative of that, the *pace*.
So integrators and optimisers see an ordinary system, in which the initial time is one more
parameter. The pace is negative if the initial time lies after the first sample, and the solution
is then continued backwards.

Inputs are constant in a lead-in. If one has begun to change by the initial time, the lead-in is
therefore of no use, and the pace is simply zero until that time.
"""

import dataclasses
import functools

from .expression import ONE, Apply, Expression, Symbol, substitute
from .system import System

Formulas = tuple[Expression | None, ...]


def stretched(system: System, initial_time: Expression, inputs: int) -> System:
    """The system that starts at `initial_time`, and takes the lead-in's inputs after its own."""
    field = system.field
    pace, terms, known, formulas = _rewritten(
        field.terms, field.known, system.formulas, initial_time, inputs
    )
    field = dataclasses.replace(field, terms=terms, known=known, pace=pace)
    return dataclasses.replace(system, field=field, formulas=formulas, initial_time=initial_time)


@functools.lru_cache(maxsize=64)
def _rewritten(
    terms: Formulas, known: Formulas, formulas: Formulas, initial_time: Expression, inputs: int
) -> tuple[Expression, Formulas, Formulas, Formulas]:
    remaining, rate, nominal, first_change = (Symbol(f"u{inputs + k}") for k in range(4))
    delay, t = Apply("-", (initial_time, nominal)), Symbol("t")
    pace = Apply("-", (ONE, Apply("*", (rate, delay))))
    if inputs:
        waiting = Apply("step", (Apply("-", (t, initial_time)),))
        pace = Apply("where", (Apply("<=", (initial_time, first_change)), pace, waiting))
    true_time = Apply("+", (t, Apply("*", (remaining, delay))))
    timed = lambda part: part and substitute(part, {t: true_time})
    paced = lambda part: part and Apply("*", (pace, timed(part)))
    return pace, tuple(map(paced, terms)), tuple(map(paced, known)), tuple(map(timed, formulas))
