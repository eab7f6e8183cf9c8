"""Give each column its role, from the options or else from the table."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate, count
from typing import Any

import numpy as np

from . import (
    constants,
    labels,
    limits,
    measurements,
    order,
    regimens,
    replicates,
    samples,
    tracks,
    trials,
)
from .days import find_day_and_hour, joined_time
from .events import Events, is_bookkeeping
from .messages import listed, option
from .numbers import NumberReader
from .split import Track
from .table import Column, as_list, find, find_all, matching, unique_reference
from .times import guess_time_columns, read_times


class Roles:
    """Takes time, runs, doses and then the measured quantities out of the columns that are left."""

    def __init__(
        self,
        table: list[Column],
        names: Any,
        decimal: str | None,
        replicates: bool | None,
        notes: list[str],
    ):
        self._notes, self._replicates = notes, replicates
        self._numbers = NumberReader(table, decimal, notes)
        self._names = dict(names) if isinstance(names, Mapping) else as_list(names)
        self.table = self._left = self._rename(table, table)
        self.trial: trials.Trial | None = None
        self.labels: dict[str, str] = {}  # of the runs that a column names
        self._constants: list[Column] = []
        self._outputs: list[Column] = []

    def take_days(self, time: Any, run: Any, dayfirst: bool | None) -> Any:
        """Count NONMEM's column of days into the time, and return what is left of that option."""
        pair = None if isinstance(time, Mapping) else find_day_and_hour(self._left, time)
        if pair is None:
            return time
        named = self._run_labels(run, np.arange(len(pair.day.cells)), has_doses=True)
        if pair.day in named:
            return time
        texts = [labels.labels(column, []) for column in named]
        runs = labels.groups([*zip(*texts)] or [""] * len(pair.day.cells)).values()
        joined = joined_time(pair, list(runs), self._numbers, dayfirst, self._notes)
        self._take([pair.day])
        self._left = [joined if column is pair.hour else column for column in self._left]
        return unique_reference(joined, self._left)

    def take_time(self, time: Any, dayfirst: bool | None, time_unit: str | None) -> str:
        """Read the times, and return their unit."""
        self._own_times = dict(time) if isinstance(time, Mapping) else {}
        references = list(self._own_times.values()) or as_list(time)
        found = [c for reference in references for c in find_all(self._left, reference, "time")]
        found = list(dict.fromkeys(found)) or guess_time_columns(self._left, self._notes)
        self._take(found)
        self._times = read_times(found, self._numbers, dayfirst, time_unit, self._notes)
        self._ts = next(iter(self._times.values.values()))
        numeric = [column for column in self._left if column.kind == "number"]
        self._left = self._name_the_unnamed(self._rename(self._left, numeric))
        return self._times.unit

    def take_runs(self, run: Any, has_doses: bool) -> dict[str, np.ndarray]:
        """The rows of each run, by what messages call it."""
        found = self._run_labels(run, self._ts, has_doses)
        self._take(found)
        self._run_columns = found
        texts = [labels.labels(column, self._notes) for column in found]
        bare = [" / ".join(row) for row in zip(*texts)]
        # A bare number would not say what it is.
        texts = [
            [f"{c.name} {x}".strip() if c.kind == "number" else x for x in own]
            for c, own in zip(found, texts)
        ]
        self._keys = [" / ".join(row) for row in zip(*texts)] or [""] * len(self._ts)
        self.labels = dict(zip(self._keys, bare))
        self._runs = runs = labels.groups(self._keys)
        if found and run is None:
            self._notes.append(
                f"column {listed(found)} names {len(runs)} runs: {listed(map(repr, runs))}. If all "
                f"rows are of one run, set {option('run', '')}."
            )
        return runs

    def take_doses(
        self, doses: Mapping, columns: Any, inputs: Any, sigma: Mapping, long: Any
    ) -> None:
        """Read the doses and their bookkeeping, and leave only samples in the measured columns."""
        runs, notes = list(self._runs.values()), self._notes
        amounts = {name: self._amounts(reference) for name, reference in doses.items()}
        driving, asked, spreads = map(self._matching, (inputs, columns, sigma.values()))
        pair = [find(self._left, name, "long") for name in as_list(long) if name != ""]
        claimed = [track.column for track in amounts.values()] + driving + spreads
        kept = [c for c in self._left if is_bookkeeping(c) and c not in (*claimed, *asked)]
        events = Events(kept, runs, self._numbers)
        if events.resets.any() and len(self._times.values) == 1:
            self._ts = regimens.continued(self._ts, events, runs, self.table[0].places, notes)
            self._times = replace(self._times, values=dict.fromkeys(self._times.values, self._ts))
            amounts = {name: replace(track, ts=self._ts) for name, track in amounts.items()}
        self._take([c for c in (*kept, *claimed) if c not in (*driving, *spreads, *pair)])

        free = [c for c in self._left if c not in (*claimed, *pair[:1])]
        asked = [c for c in dict.fromkeys([*asked, *pair[1:]]) if c in free]
        # `columns` may also name replicates, or the components of a long table.
        named = bool(columns) and all(map(self._matching, as_list(columns)))
        values, self._constants = trials.sort_columns(
            free, asked, named or len(pair) > 1, runs, notes
        )
        self._take([c for c in free if c not in values and trials.has_numbers(c, free)])
        constants.note_fillers(driving, runs, notes)
        if (
            len(self._times.values) == 1
        ):  # with times of their own, the cells of a row are unrelated
            events.rule_out_samples(samples.mere_doses([*amounts.values()], values, events, runs))
        new = {column: samples.only_samples(column, events, notes) for column in values}
        new = {old: samples.with_stated_limits(column, events) for old, column in new.items()}
        values = list(new.values())
        for column in [] if columns else values:
            self._numbers(column, limits=True)  # a bad cell must not make a column pass for text
        self.trial = trial = trials.read_trial(amounts, values, events, self._times, runs, notes)

        if long is None and (names := samples.output_column(events, trial.sampled)):
            source = measurements.value_column(values, names) if len(values) > 1 else values[0]
            self._outputs = [samples.named_outputs(names, source), source]
        texts = [c for c in free if c.kind == "text" and c not in new] + pair[:1]
        new |= {column: samples.with_labels_of_samples(column, trial.sampled) for column in texts}
        self._left = [new.get(column, column) for column in self._left]

    def take_tracks(
        self, columns: Any, inputs: Any, sigma: Mapping, long: Any, pool: bool
    ) -> list[Track]:
        """The components and the inputs. With `pool`, rows of equal time are replicates."""
        spreads = {key: find(self._left, name, "sigma") for key, name in sigma.items()}
        self._take(list(spreads.values()))
        rows = self._take_long(long, inputs)
        modes = tracks.input_modes(
            [*self._left, *map(labels.filled_down, self._run_columns)], inputs
        )
        modes |= dict.fromkeys(self._constants, "constant")
        asked = [c for name in as_list(columns) for c in self._components(name)]
        if not pool:
            labels.check_replicates(self._left, asked, self._ts, self._keys)
        self._take(list(modes))
        states = [c for c in dict.fromkeys(asked) if c not in modes]
        if not states:
            states = measurements.measured(self._left, bool(spreads), self._notes)
            measurements.note_doubtful(states, self._runs.values(), self._notes)
            if not pool:
                labels.note_interleaved(states, self._ts, self._notes)
        for column in states:
            column.check_computed(
                f"To leave the column out, list the others with {option('columns', 'NAMES')}."
            )
        chosen = [*states, *modes]

        dosing = [track.column for track in self.trial.doses.values()] if self.trial else []
        time_of = {
            find([*dict.fromkeys(chosen + dosing)], name, "time"): find(
                self.table, time, "time"
            ).number
            for name, time in self._own_times.items()
        }
        # In a long table, the number and heading of the values stand for all its components.
        spread_of = {
            state: spread
            for key, spread in spreads.items()
            for state in matching(states, key) or self._long_states(states, key)
        }
        made = []
        for column, name in zip(chosen, self._final_names(states, list(modes))):
            where = time_of.get(column), self._times, rows.get(column.heading)
            track = tracks.make_track(column, *where, self._numbers, modes.get(column))
            if spreads and column in states:
                track = tracks.with_sigma(track, spread_of.get(column), self._numbers)
            made.append(replace(track, column=column.renamed(name)))
        if self.trial:
            recorded = [*(x for x in made if x.mode is None), *self.trial.doses.values()]
            order.refuse_returns(recorded, self._runs, self._run_columns)
        return limits.with_sides(made, self.trial and self.trial.events, self._notes)

    def _run_labels(self, run: Any, ts: np.ndarray, has_doses: bool) -> list[Column]:
        if run is None:
            return labels.guess_run(self._left, ts, has_doses)
        return [find(self._left, name, "run") for name in as_list(run) if name != ""]

    def _matching(self, references: Any) -> list[Column]:
        return [column for name in as_list(references) for column in matching(self._left, name)]

    def _amounts(self, reference: Any) -> Track:
        column = find([*self._left, *self._run_columns], reference, "doses")
        own = [time for name, time in self._own_times.items() if column in self._matching(name)]
        time = find(self.table, own[0], "time").number if own else None
        return tracks.make_track(column, time, self._times, None, self._numbers, "doses")

    def _components(self, reference: Any) -> list[Column]:
        repeats = [c for c in self._left if replicates.stem(c.name, self._replicates) == reference]
        if len(repeats) > 1 and (self._replicates or not matching(self._left, reference)):
            return repeats
        if self._outputs and matching(self._outputs[1:], reference):
            return [column for column in self._left if column.number == self._outputs[1].number]
        return [find(self._left, reference, "columns")]

    def _take(self, columns: list[Column]) -> None:
        for column in columns:
            column.check_computed()
        self._left = [column for column in self._left if column not in columns]

    def _take_long(self, long: Any, inputs: Any) -> dict[str, np.ndarray]:
        """Spread a long table into columns, and return the rows of each by its heading."""
        found = [find(self._left, name, "long") for name in as_list(long) if name != ""]
        if len(found) > 2:
            raise ValueError("long takes the column of names and the column of values, no more.")
        driving = self._matching(inputs)
        free = [column for column in self._left if column not in (*found, *driving)]
        if len(found) == 1:
            found.append(measurements.value_column(free, found[0]))
        if long is None:
            found = self._outputs or labels.guess_long(free, self._ts)
        if not found:
            return {}
        names, values = found
        self._take(found)
        if long is None:
            self._notes.append(
                f"column {names} names the components, and {values} holds their values. If not, "
                f"set {option('long', '')}."
            )
        texts = labels.labels(names, self._notes)
        self._keys = [f"{run} {label}" for run, label in zip(self._keys, texts)]
        units = next((c for c in free if c.name.lower() in ("unit", "units")), None)
        self._take([units] if units else [])
        wide = tracks.widen(values, texts, units)
        self._left = self._rename([*wide, *self._left], list(wide))
        return {column.heading: rows for column, rows in wide.items()}

    def _long_states(self, states: list[Column], key: Any) -> list[Column]:
        numbers = [column.number for column in matching(self.table, key)]
        return [state for state in states if state.number in numbers] or [
            find(states, key, "sigma")
        ]

    def _rename(self, columns: list[Column], targets: list[Column]) -> list[Column]:
        """Use up the new names that fit: a mapping's by key, and a list of the right length."""
        if isinstance(self._names, dict):
            keys = [key for key in self._names if matching(targets, key)]
            targets = [find(targets, key, "names") for key in keys]
            return tracks.renamed(columns, targets, [self._names.pop(key) for key in keys])
        if len(self._names) != len(targets):
            return columns
        names, self._names = self._names, []
        return tracks.renamed(columns, targets, names)

    def _name_the_unnamed(self, columns: list[Column]) -> list[Column]:
        has_header = any(column.heading for column in self.table)
        if self._replicates and has_header:  # an unnamed column repeats the one before it
            inherit = lambda before, c: (
                replace(c, name=before.name, unit=before.unit)
                if re.fullmatch(r"(Unnamed: \d+|_duplicated_\d+)?", c.name)
                else c
            )
            columns = list(accumulate(columns, inherit))
        unnamed = [
            column
            for column in columns
            if not column.name
            and column.kind == "number"
            and not (has_header and measurements.is_row_label(column))
        ]
        taken = {column.name for column in columns}
        free = (name for index in count() if (name := f"y{index}") not in taken)
        names = [next(free) for _ in unnamed]
        if unnamed and not self._names:
            pool = f" If they repeat the column before, set {option('replicates', True)}."
            self._notes.append(
                f"columns without a header are called {listed(names)}. To name them, set "
                f"{option('names', {names[0]: 'NAME'})}.{pool * has_header}"
            )
        return tracks.renamed(columns, unnamed, names)

    def _final_names(self, states: list[Column], inputs: list[Column]) -> list[str]:
        columns = self._rename([*states, *inputs], states)
        final = replicates.final_names(columns[: len(states)], self._replicates, self._notes)
        final += replicates.final_names(columns[len(states) :], False, self._notes)
        if isinstance(self._names, dict):
            # What is left of a mapping may rename what replicates have in common.
            for key in [key for key in self._names if key in final]:
                if (new := str(self._names.pop(key))) in final:
                    raise ValueError(f"names calls {key!r} {new!r}, which is taken.")
                final = [new if name == key else name for name in final]
            for key in self._names:
                find(self.table, key, "names")
        elif self._names:
            raise ValueError(
                f"there are {len(self._names)} names for {len(self.table)} columns, of which "
                f"{len(states)} are components: {listed(states)}."
            )
        return final
