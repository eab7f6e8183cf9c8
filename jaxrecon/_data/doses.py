"""Doses: amounts that are added to a component at given times."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import as_floats, is_traced, namespace


class Doses(NamedTuple):
    """These are the doses into one component, timed from the origin of its run. NaN is padding."""

    offsets: Float[Array, "*runs doses"]
    amounts: Float[Array, "*runs doses"]


def parse_doses(doses: Mapping[str, Any] | None, origin: Any) -> dict[str, Doses]:
    """The `doses` argument. One amount serves for all times."""
    if doses is not None and not isinstance(doses, Mapping):
        raise TypeError('doses must be a mapping such as {"gut": (times, amounts)}.')
    parsed = {}
    for name, entry in sorted((doses or {}).items()):
        what = f"doses into {name!r}"
        if not isinstance(entry, tuple | list) or len(entry) != 2:
            raise ValueError(f"Give the {what} as a pair (times, amounts).")
        times, amounts = (as_floats(part, f"The {what}") for part in entry)
        times = times[None] if times.ndim == 0 else times
        if times.ndim != 1 or amounts.shape not in ((), times.shape):
            raise ValueError(
                f"The {what} need a vector of times, and one amount for all or for each. Their "
                f"shapes are {times.shape} and {amounts.shape}."
            )
        amounts = namespace(amounts).broadcast_to(amounts, times.shape)
        if not is_traced(times, amounts) and (faulty := faults(Doses(times, amounts))).any():
            raise ValueError(
                f"The {what} need a finite time and amount in row {faulty.argmax()}, which has "
                f"{times[faulty][0]:g} and {amounts[faulty][0]:g}."
            )
        parsed[name] = Doses(times - origin, amounts)
    return parsed


def faults(doses: Doses) -> Any:
    """Which entries are neither a dose nor padding."""
    xp, (offsets, amounts) = namespace(doses), doses
    return ~(xp.isfinite(offsets) & xp.isfinite(amounts) | xp.isnan(offsets) & xp.isnan(amounts))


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
