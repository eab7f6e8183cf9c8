"""Doses: amounts that are added to a component, at once or evenly over a duration."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import as_floats, is_traced, namespace


class Doses(NamedTuple):
    """These are the doses into one component, timed from the origin of its run. NaN is padding.

    A dose with a positive *interval* makes its run forget the past. It meets the steady state of
    such doses at that interval, or for an infinite one the model's initial state.
    """

    offsets: Float[Array, "*runs doses"]
    amounts: Float[Array, "*runs doses"]
    durations: Float[Array, "*runs doses"] | Any = None
    intervals: Float[Array, "*runs doses"] | Any = None  # only beside `durations`

    @property
    def knot_count(self) -> int:
        """How many knots they add to each run: for the doses, their ends and their restarts."""
        return self.offsets.shape[-1] * (len(self.given) - 1)

    @property
    def given(self) -> tuple[Float[Array, "*runs doses"], ...]:
        return tuple(part for part in self if part is not None)


def parse_doses(doses: Mapping[str, Any] | None, origin: Any) -> dict[str, Doses]:
    """The `doses` argument. One amount, duration or interval serves for all times."""
    if doses is not None and not isinstance(doses, Mapping):
        raise TypeError('doses must be a mapping such as {"gut": (times, amounts)}.')
    parsed = {name: _parsed(name, entry) for name, entry in sorted((doses or {}).items())}
    steady = [x for x in parsed.values() if x.intervals is not None and not is_traced(x)]
    times = [
        time for x in steady for time in x.offsets[(x.intervals > 0) & np.isfinite(x.intervals)]
    ]
    if len(set(times)) < len(times):
        raise ValueError(
            f"Two doses at t = {max(times, key=times.count):g} ask for a steady state. Only one "
            "can: for the other, write out the doses that lead up to it."
        )
    return {name: x._replace(offsets=x.offsets - origin) for name, x in parsed.items()}


def _parsed(name: str, entry: Any) -> Doses:
    what = f"doses into {name!r}"
    if not isinstance(entry, tuple | list) or not 2 <= len(entry) <= len(Doses._fields):
        raise ValueError(
            f"Give the {what} as a pair (times, amounts), which durations and intervals may follow."
        )
    times, *others = (as_floats(part, f"The {what}") for part in entry)
    times = times[None] if times.ndim == 0 else times
    for field, part in zip(Doses._fields[1:], others):
        if times.ndim != 1 or part.shape not in ((), times.shape):
            raise ValueError(
                f"The {what} need a vector of times, and one {field[:-1]} for all or for each. "
                f"Their shapes are {times.shape} and {part.shape}."
            )
    doses = Doses(times, *(namespace(x).broadcast_to(x, times.shape) for x in others))
    if not is_traced(doses) and (faulty := faults(doses)).any():
        needs = ["a finite time and amount", "a duration from zero up"]
        needs.append("an interval that is zero or no shorter than the duration")
        *cells, last = (f"{part[faulty][0]:g}" for part in doses.given)
        raise ValueError(
            f"The {what} need {', and '.join(needs[: len(others)])} in row {faulty.argmax()}, "
            f"which has {', '.join(cells)} and {last}."
        )
    return doses


def faults(doses: Doses) -> Any:
    """Which entries are neither a dose nor padding."""
    xp, (offsets, amounts, durations, intervals) = namespace(doses), doses
    is_dose = xp.isfinite(offsets) & xp.isfinite(amounts)
    if durations is not None:
        is_dose &= xp.isfinite(durations) & (durations >= 0)
    if intervals is not None and durations is not None:
        is_dose &= (intervals == 0) | (intervals >= durations)
    return ~(is_dose | xp.isnan(offsets) & xp.isnan(amounts))


def restarts(doses: Any) -> bool:
    """Whether some of these doses, which may be None, can make a run forget its past."""
    return any(own is not None and own.intervals is not None for own in doses)


def by_component(doses: Mapping[str, Doses], names: tuple[str, ...]) -> tuple[Doses | None, ...]:
    """Return the doses in the order of a model's components, or () if there are none at all."""
    for name, given in doses.items():
        if name not in names:
            rows = [] if is_traced(given) else np.argwhere(~np.isnan(given.amounts))
            where = f" (the first is in row {rows[0][-1]} of its doses)" if len(rows) else ""
            raise ValueError(
                f"There is a dose into {name!r}{where}, but the model's components are "
                f"{list(names)}."
            )
    return tuple(map(doses.get, names)) if doses else ()
