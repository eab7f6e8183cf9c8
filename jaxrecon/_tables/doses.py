"""From a column of amounts to the doses of each run."""

from dataclasses import replace

import numpy as np

from .events import Events, refuse
from .messages import option
from .split import Track

_MOST_REPEATS = 100_000


def dose_rows(
    amounts: Track, events: Events, runs: list[np.ndarray], sampled: np.ndarray, notes: list[str]
) -> Track:
    """The amounts, within the rows in which a dose is given."""
    column, given = amounts.column, np.nan_to_num(amounts.values) != 0
    dosed = [rows for rows in runs if given[rows].any()]
    # The samples of these runs all have an amount, which may only repeat an earlier dose.
    full = [
        rows
        for rows in dosed
        if given[own := rows[sampled[rows]]].all() and len(set(amounts.ts[own])) > 1
    ]
    is_carried = bool(full) and all(given[rows].all() for rows in dosed)
    if evid := events.column("evid"):
        stray, given = given & ~events.doses, given & events.doses
        if not is_carried:
            problem = f"is an amount, but by column {evid} the row is no dose. Correct one of them"
            refuse(column, stray, problem)
        elif stray.any():
            notes.append(f"column {column} counts only in the rows that {evid} marks as doses.")
    elif is_carried and all(len(set(amounts.values[rows])) == 1 for rows in dosed):
        given = _single_doses(amounts, dosed, events, notes)
    elif full:
        notes.append(
            f"column {column} has an amount at every sample, as in {column.places[full[0][-1]]}, "
            "and each is read as a dose. If it only repeats an earlier dose, leave it empty."
        )
    if not given.any():
        notes.append(f"column {column} holds no doses.")
    if (negative := given & (amounts.values < 0)).any():
        notes.append(f"{column.cell(int(negative.argmax()))} is read as a negative dose.")
    return amounts.within(np.flatnonzero(given))


def _single_doses(
    amounts: Track, runs: list[np.ndarray], events: Events, notes: list[str]
) -> np.ndarray:
    """Where all rows of a run have one amount: its row at time 0, unless there may be more doses.

    Doses are repeated at regular times, whereas the samples after one dose thin out.
    """
    column, ts = amounts.column, amounts.ts
    steps = [np.diff(np.unique(ts[rows])) for rows in runs]
    uneven = sum(len(own) > 1 and own.max() > 2.5 * own.min() for own in steps)
    begin_at_zero = all(np.nanmin(ts[rows]) == 0 for rows in runs)
    if 2 * uneven <= len(runs) or not begin_at_zero or (events.no_samples & (ts > 0)).any():
        raise ValueError(
            f"{column.cell(runs[0][0])} is repeated in every row of its run, which may mean one "
            "dose or a dose in each row. For one, keep the amount only in the row of its time, "
            "which may have no sample. For many, give the doses rows of their own."
        )
    notes.append(
        f"column {column} has one amount in all rows of a run, which is read as a single dose at "
        "time 0. If each row is a dose, give the doses rows of their own."
    )
    return np.isin(np.arange(len(ts)), [rows[np.nanargmin(ts[rows])] for rows in runs])


def check_simultaneous(
    doses: Track, run: np.ndarray, sampled: np.ndarray, notes: list[str]
) -> None:
    """Rows of one run that share the time of a dose."""
    column, ts = doses.column, doses.ts
    first = {}
    for row in doses.rows:
        if (earlier := first.setdefault(ts[row], row)) == row:
            continue
        twice = f"{column.cell(row)} is a second dose at the time of {column.places[earlier]}"
        between = run[(earlier <= run) & (run <= row)]
        if sampled[[earlier, row]].any() or (ts[between] != ts[row]).any():
            raise ValueError(
                f"{twice}. Write each dose once, or their sum in one row. If the rows belong to "
                f"different subjects or periods, set such as {option('run', ['ID', 'PERIOD'])}."
            )
        notes.append(f"{twice}. Both count.")


def check_events(amounts: list[Track], events: Events) -> None:
    """Refuse rows that speak of a dose and have none. A placebo has the amount 0."""
    blank = np.all([np.isnan(track.values) for track in amounts], 0)
    problem = f"marks a dose, but column {amounts[0].column} has no amount. Fill it in"
    refuse(events.column("evid"), events.doses & blank, problem)
    repeats = events.values("addl")
    refuse(events.column("addl"), (repeats != 0) & blank, "repeats a dose, but the row has none")
    odd = (repeats % 1 != 0) | (repeats < 0) | (repeats > _MOST_REPEATS)
    refuse(events.column("addl"), odd, f"must count further doses, from 0 to {_MOST_REPEATS}")
    endless = (repeats != 0) & (events.values("ii") <= 0)
    refuse(events.column("addl"), endless, "repeats a dose, which needs an interval in column II")


def with_repeats(doses: Track, rows: np.ndarray, repeats: np.ndarray, steps: np.ndarray) -> Track:
    """The doses of the run with these rows, each followed by its repeats, in order of time."""
    own = doses.within(rows).rows
    source = np.repeat(own, repeats[own].astype(int) + 1)
    counts = np.arange(len(source)) - np.searchsorted(source, source)
    ts = doses.ts[source] + counts * steps[source]
    # Rounding must not move a dose ahead of the sample that is taken at its time.
    for written in np.unique(doses.ts[rows]) if counts.any() else ():
        ts[(counts > 0) & np.isclose(ts, written, rtol=1e-13, atol=0)] = written
    timing = tuple(part[source] for part in doses.timing)
    kept = np.ones(len(ts), bool)
    if len(timing) > 1:  # only the first dose of a row restarts its run, which ends all repeats
        timing = timing[0], np.where(counts > 0, 0, timing[1])
        for time in doses.ts[rows[doses.timing[1][rows] > 0]]:
            kept &= (doses.ts[source] >= time) | (ts < time) | (counts == 0)
    order = np.flatnonzero(kept)[np.argsort(ts[kept], kind="stable")]
    own = {"ts": ts[order], "values": doses.values[source[order]], "rows": np.arange(len(order))}
    return replace(doses, timing=tuple(part[order] for part in timing), **own)
