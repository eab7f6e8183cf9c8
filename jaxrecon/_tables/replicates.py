"""Columns that repeat the measurement of one component."""

import re
from dataclasses import replace

import numpy as np

from .._units import same_unit
from .labels import groups
from .messages import listed, option
from .split import Track
from .table import Column

_MARKED = re.compile(
    r"(.*?)[ _.-]*(?<![a-z])(?:rep|repl|replicate|repeat)[ _.#-]*(?:\d+|(?<=[ _.#-])[a-z])", re.I
)
_NUMBERED = re.compile(r"(.*?)[ _.#-]*\d+")


def is_replicate(column: Column) -> bool:
    return bool(_MARKED.fullmatch(column.name))


def final_names(columns: list[Column], pool: bool | None, notes: list[str]) -> list[str]:
    """Names that only replicates share. Unless told to `pool`, those must be called so."""
    patterns = [_MARKED, _NUMBERED] if pool else [_MARKED] if pool is None else []

    def stem(name: str) -> str:
        match = next(filter(None, (pattern.fullmatch(name) for pattern in patterns)), None)
        return name if match is None else match[1] or "y0"

    stems = [stem(column.name) for column in columns]
    names = [own if stems.count(own) > 1 else column.name for column, own in zip(columns, stems)]
    for name, places in groups(names).items():
        group = [columns[k] for k in places]
        units = [column.unit for column in group if column.unit]
        if name == "t" or not all(same_unit(units[0], unit) for unit in units):
            for k, column in zip(places, group):
                names[k] = f"{column.name} ({column.unit})" if column.unit else column.name
        elif not pool and len({column.name for column in group}) == len(group) > 1:
            notes.append(
                f"columns {listed(group)} are replicates of {name!r}. If they are components, set "
                f"{option('replicates', False)}."
            )
    taken = set()
    for column, name in zip(columns, names):
        rename = option("names", {column.number: "NAME"})
        if name == "t":
            raise ValueError(
                f"column {column.number} is called 't', which stands for time. Rename it: {rename}."
            )
        if not pool and (name, column.name) in taken:
            raise ValueError(
                f"column {column.number} is called {name!r}, and so is another. If they are "
                f"replicates, set {option('replicates', True)}. Else rename it: {rename}."
            )
        taken.add((name, column.name))
    return names


def pooled(tracks: list[Track]) -> list[Track]:
    """One track for each name, which takes its replicates row by row."""
    by_name = groups([(track.column.name, track.mode) for track in tracks]).values()
    return [
        _joined([tracks[k] for k in own]) if len(own) > 1 else tracks[own[0]] for own in by_name
    ]


def _joined(group: list[Track]) -> Track:
    order = np.argsort(np.concatenate([track.rows for track in group]), kind="stable")
    join = lambda field: np.concatenate([getattr(x, field)[x.rows] for x in group])[order]
    sigma = None if group[0].sigma is None else join("sigma")
    return replace(
        group[0], ts=join("ts"), values=join("values"), rows=np.arange(len(order)), sigma=sigma
    )
