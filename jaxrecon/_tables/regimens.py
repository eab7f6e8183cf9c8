"""How the doses of a table are given: into which compartment, for how long, and how often."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._data.units import SECONDS, same_unit, time_unit_named
from .cells import Cell, as_text, is_missing, parse_number
from .events import COMPARTMENT, DURATION, IF_MEASURED, Events, refuse
from .messages import listed, option
from .split import Track
from .table import Column
from .times import Times

# A rate and a duration in one row may disagree by this share, since both are rounded.
_ROUNDING = 0.02
_NO_DOSE = f"belongs to a dose, but the row has no amount{IF_MEASURED}"


def by_compartment(
    given: Mapping[str, Track], events: Events, notes: list[str]
) -> dict[str, Track]:
    """Return the doses, with those of a column that serves several components shared out."""
    found = dict(given)
    for number in dict.fromkeys(track.column.number for track in given.values()):
        names = [name for name, track in given.items() if track.column.number == number]
        doses = given[names[0]]
        named = _compartments(events, doses.rows)
        if named is None or len(names) == 1 == len({*named[1].values()}):
            continue
        column, cells = named
        meant = _components(column, doses.column, list(dict.fromkeys(cells.values())), names)
        lacking = np.isin(np.arange(len(doses.ts)), np.setdiff1d(doses.rows, list(cells)))
        refuse(column, lacking, "does not say where the dose goes. Fill it in")
        if any(key != name for key, name in meant.items()):
            pairs = listed(f"{key} into {name!r}" for key, name in meant.items())
            notes.append(f"by column {column}, doses go with {pairs}: in the order of the option.")
        for name in names:
            found[name] = doses.within(
                np.array([k for k, x in cells.items() if meant[x] == name], int)
            )
    return found


def _compartments(events: Events, rows: np.ndarray) -> tuple[Column, dict[int, str]] | None:
    """Return the column that tells most compartments apart in these rows, and what it says."""
    named: list[tuple[Column, Sequence[Cell]]] = [
        (column, column.cells) for name in COMPARTMENT if (column := events.column(name))
    ]
    if evid := events.column("evid"):
        named.append((evid, [code // 100 or "" for code in events.values("evid")]))
    said = [
        (x, {k: as_text(cells[k]) for k in rows if not is_missing(cells[k])}) for x, cells in named
    ]
    return max((x for x in said if x[1]), key=lambda x: len({*x[1].values()}), default=None)


def _components(
    column: Column, amounts: Column, keys: list[str], names: list[str]
) -> dict[str, str]:
    """Return the component that each compartment means: by its name, or by its number."""
    if set(keys) <= set(names):
        return dict(zip(keys, keys))
    numbers = {key: parse_number(key, ".") or 0 for key in keys}
    if all(number in range(1, len(names) + 1) for number in numbers.values()):
        return {key: names[int(numbers[key]) - 1] for key in sorted(keys, key=numbers.__getitem__)}
    if len(keys) == len(names) and all(numbers.values()):
        return dict(zip(sorted(keys, key=numbers.__getitem__), names))
    example = option("doses", dict.fromkeys(("gut", "body"), amounts.reference))
    raise ValueError(
        f"column {column} sends doses into {listed(keys)}, but column {amounts} is set for "
        f"{listed(map(repr, names))}. Set it for a component for each compartment, in the order of "
        f"their numbers, such as {example}. Or write the components' names in {column}."
    )


def with_timing(given: Mapping[str, Track], events: Events, times: Times) -> dict[str, Track]:
    """Return the doses with their durations and intervals, as far as the table has any.

    A reset without a dose becomes a dose of nothing into the first component.
    """
    dosed = np.isin(np.arange(len(events.resets)), np.concatenate([x.rows for x in given.values()]))
    _check_timing(events, dosed)
    steady, column = events.values("ss") * dosed, events.column("ss")
    refuse(column, ~np.isin(steady, (0, 1)), "must be 0 or 1. Write out the doses that it adds to")
    refuse(column, (steady != 0) & (events.values("ii") <= 0), "needs an interval in column II")
    periods = np.where(events.resets, np.inf, 0)
    periods = np.where(steady != 0, intervals(events, times), periods)
    found = {}
    for name, track in given.items():
        durations = _durations(track, events, times)
        refuse(
            column, (periods > 0) & (periods < durations), "repeats an infusion that outlasts II"
        )
        if not found and (bare := events.resets & ~dosed).any():
            rows = np.union1d(track.rows, np.flatnonzero(bare))
            track = replace(track, values=np.where(bare, 0, track.values), rows=rows)
        timing = (durations, periods) if periods.any() else (durations,) * bool(durations.any())
        found[name] = replace(track, timing=timing)
    return found


def _check_timing(events: Events, dosed: np.ndarray) -> None:
    for name in ("rate", *DURATION, "ss"):
        values = events.values(name)  # a sample may repeat what its dose has
        refuse(events.column(name), (values != 0) & ~np.isin(values, values[dosed]), _NO_DOSE)
    is_endless = (events.values("ss") != 0) & events.doses & ~dosed
    refuse(events.column("ss"), is_endless, "has no amount. Write the infusion out as a long one")
    rates, durations = events.values("rate"), events.values(*DURATION)
    refuse(events.column(*DURATION), dosed & (durations < 0), "is a negative duration")
    problem = "leaves the infusion to the model. Give its rate, or its duration in a column DUR"
    refuse(events.column("rate"), dosed & (rates < 0) & (durations == 0), problem)


def _durations(doses: Track, events: Events, times: Times) -> np.ndarray:
    is_own = np.isin(np.arange(len(doses.ts)), doses.rows)
    column, rates = events.column("rate"), events.values("rate") * is_own
    given = _in_time_unit(events.column(*DURATION), events.values(*DURATION) * is_own, times)
    implied = np.divide(doses.values, rates, out=0 * rates, where=rates > 0)
    refuse(column, implied < 0, "infuses a negative amount")
    implied = _in_time_unit(column, implied, times, is_rate=True)
    differ = (given > 0) & (implied > 0) & (abs(implied - given) > _ROUNDING * given)
    refuse(column, differ, f"does not give the amount in the time of {events.column(*DURATION)}")
    return np.where(given > 0, given, implied)


def intervals(events: Events, times: Times) -> np.ndarray:
    """Return the times between repeated doses, in the rows that need one."""
    is_needed = (events.values("addl") != 0) | (events.values("ss") != 0)
    return _in_time_unit(events.column("ii"), events.values("ii") * is_needed, times)


def _in_time_unit(
    column: Column | None, spans: np.ndarray, times: Times, is_rate: bool = False
) -> np.ndarray:
    """Return spans of time from this column in the unit of the other times."""
    if column is None or not spans.any():
        return spans
    unit = (column.unit.rpartition("/")[2] if is_rate else column.unit) or times.written_unit
    if unit is None:
        raise ValueError(
            f"column {column} needs a unit, since the times are dates or clock times. Head it "
            f"such as '{column.name} ({'mg/' * is_rate}h)'."
        )
    if not unit or same_unit(unit, times.unit):
        return spans
    source, target = time_unit_named(unit), time_unit_named(times.unit.partition(" since ")[0])
    if not (source and target):
        raise ValueError(
            f"column {column} is in {column.unit or unit}, which cannot be converted to the unit "
            "of time. State both in the header, such as 'time (h)'."
        )
    return spans * SECONDS[source] / SECONDS[target]


def continued(
    ts: np.ndarray, events: Events, runs: Sequence[np.ndarray], places: list[str], notes: list[str]
) -> np.ndarray:
    """Return the times such that they go on where a reset sets them back.

    The next period then begins at the first round time after the last one.
    """
    found, first = ts.copy(), None
    for rows in runs:
        for place in np.flatnonzero(events.resets[rows]):
            last, row = np.nanmax(found[rows[:place]]), rows[place]
            if found[row] < last:
                step = 10 ** np.floor(np.log10(last - found[row]))
                found[rows[place:]] += step * (np.floor(last / step) + 1) - found[row]
                first = row if first is None else first
    if first is not None:
        notes.append(
            f"time starts again after a reset, as in {places[first]}. The later times of such a "
            f"run are raised so that they follow on, there by {found[first] - ts[first]:g}."
        )
    return found
