"""Columns that repeat the measurement of one component."""

import re
from dataclasses import replace

import numpy as np

from .._data.units import same_unit
from .labels import groups
from .messages import listed, option
from .split import Track
from .table import Column

_MARKED = re.compile(
    r"(.*?)[ _.-]*(?<![a-z])(?:rep|repl|replicate|repeat)[ _.#-]*(?:\d+|(?<=[ _.#-])[a-z])", re.I
)
# As in OD_1 and OD a, and as pandas and polars tell equal names apart. CD4 and IL-6 are names.
_INDEXED = re.compile(r"(.+?)(?:_duplicated)?[ _.](?:\d+|[a-z])", re.I)


def is_replicate(column: Column) -> bool:
    return bool(_MARKED.fullmatch(column.name))


def stem(name: str, pool: bool | None) -> str:
    """Without the index of a replicate. Unless told to `pool`, the name must say that it is one."""
    patterns = [_MARKED, _INDEXED] if pool else [_MARKED] if pool is None else []
    match = next(filter(None, (pattern.fullmatch(name) for pattern in patterns)), None)
    return name if match is None else match[1] or "y0"


def final_names(columns: list[Column], pool: bool | None, notes: list[str]) -> list[str]:
    """Names that only replicates share."""
    plain = [column.name for column in columns]
    # Where names repeat whole, an index tells components apart.
    stems = plain if pool and len(set(plain)) < len(plain) else [stem(x, pool) for x in plain]
    names = [own if stems.count(own) > 1 else column.name for column, own in zip(columns, stems)]
    for name, places in groups(names).items():
        group = [columns[k] for k in places]
        units = [column.unit for column in group if column.unit]
        if name == "t" or not all(same_unit(units[0], unit) for unit in units):
            for k, column in zip(places, group):
                names[k] = f"{column.name} ({column.unit})" if column.unit else column.name
        elif len({column.name for column in group}) == len(group) > 1:
            notes.append(
                f"columns {listed(group)} are replicates of {name!r}. If they are components, set "
                f"{option('replicates', False)}."
            )
    if pool and len(set(names)) == len(names):
        example = option("names", {column.reference: "x" for column in columns[:2]})
        raise ValueError(f"no columns have a name in common. Give replicates one: {example}.")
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
    fields = [x for x in ("ts", "values", "sigma", "censored") if getattr(group[0], x) is not None]
    return replace(group[0], rows=np.arange(len(order)), **{x: join(x) for x in fields})
