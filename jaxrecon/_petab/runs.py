"""The measurement table as runs: one for each pair of pre-equilibration and condition."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data.series import Series, Times, parse_inputs, unchecked_series
from .._data.steady_states import Equilibration
from .conditions import Conditions
from .files import cell
from .observables import Column, Reading


class Setup(NamedTuple):
    """What is done in a run."""

    before: str | None  # the condition of its pre-equilibration
    condition: str
    is_steady: bool  # whether it is measured at its steady state, which is then its time zero

    def __str__(self) -> str:
        after = f" after {self.before}" if self.before else ""
        return self.condition + after + ", at steady state" * self.is_steady


class Sample(NamedTuple):
    setup: Setup
    time: float
    value: float


def read_samples(measurements: Any) -> list[Sample]:
    samples = []
    for line, row in enumerate(measurements.to_dict("records"), 1):
        time, value = cell(row["time"]), float(row["measurement"])
        if not isinstance(time, float) or time < 0 or not math.isfinite(value):
            raise ValueError(
                f"Row {line} of the measurement table needs a time from 0 to inf and a finite "
                f"measurement, but has {row['time']} and {row['measurement']}."
            )
        before = row.get("preequilibrationConditionId")
        before = None if cell(before) is None else str(before)
        setup = Setup(before, str(row["simulationConditionId"]), time == math.inf)
        samples.append(Sample(setup, 0.0 if setup.is_steady else time, value))
    return samples


def series_of(
    rows: Sequence[tuple[Sample, Reading]],
    names: Mapping[Column, str],
    inputs: Mapping[str, float],
) -> Series:
    """It has a row for time zero, where every run begins, whether or not anything was measured."""
    seen: Counter[tuple[float, str]] = Counter()
    table: dict[tuple[float, int], dict] = defaultdict(dict, {(0.0, 0): {}})
    for sample, reading in rows:
        name = names[reading.column]
        table[sample.time, seen[sample.time, name]][name] = sample.value, reading.sigma
        seen[sample.time, name] += 1
    columns, keys = tuple(dict.fromkeys(name for _, name in seen)), sorted(table)
    entries: Any = np.array([[table[x].get(name, (np.nan, 1)) for name in columns] for x in keys])
    times: Any = np.zeros(()), np.array([time for time, _ in keys])
    held = parse_inputs(inputs, times[1], times[0])
    ys, sigma = entries.transpose(2, 0, 1)
    # A single time is enough here, and `Series` would refuse it.
    return unchecked_series(Times(*times), ys, sigma, None, held, {}, columns, {})


def steady_states_of(
    setups: Sequence[Setup], conditions: Conditions, states: Sequence[str], inputs: Sequence[str]
) -> tuple[Equilibration, ...]:
    """Return the pre-equilibrations, and then the steady states at which runs are measured.

    A state that a condition sets begins anew after the pre-equilibration.
    """
    values = lambda condition: tuple(conditions.inputs[name][condition] for name in inputs)
    is_kept = lambda x, name: x.before is not None and not conditions.sets(x.condition, name)
    before = Equilibration(
        inputs=tuple(values(setup.before or setup.condition) for setup in setups),
        settles=tuple(setup.before is not None for setup in setups),
        kept=tuple(tuple(is_kept(setup, name) for name in states) for setup in setups),
    )
    everything = ((True,) * len(states),) * len(setups)
    measured = Equilibration(None, tuple(setup.is_steady for setup in setups), everything)
    return tuple(phase for phase in (before, measured) if any(phase.settles))
