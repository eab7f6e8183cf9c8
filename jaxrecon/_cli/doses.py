"""`--doses`, which names a column of the table or gives the amounts and times itself."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._data.series import Series
from . import values

Schedule = list[tuple[float, float]]  # times and amounts
_MOST = 100_000


def parse(texts: values.Texts) -> dict[str, str | Schedule]:
    """`gut=amount` names a column. `gut=100@0` is a dose, and adds to the others like it."""
    found: dict[str, Any] = {}
    for item in values.items(texts):
        ((name, text),) = values.renaming([item]).items()
        own = _schedule(text) if re.match(r"[-+.\d][^@\s]*\s*@", text) else text
        if name in found and str in (type(own), type(found[name])):
            raise ValueError(f"{name!r} takes one column, or doses such as {name}=100@0")
        found[name] = found[name] + own if name in found else own
    return found


def columns(doses: Mapping[str, str | Schedule] | None) -> dict[str, str]:
    return {name: x for name, x in (doses or {}).items() if isinstance(x, str)}


def direct(doses: Mapping[str, str | Schedule] | None) -> dict[str, tuple]:
    """Those that are not in the table, as `Series` takes them."""
    own = {name: x for name, x in (doses or {}).items() if not isinstance(x, str)}
    return {name: tuple(np.transpose(sorted(x))) for name, x in own.items()}


def added(run: Series, doses: Mapping[str, tuple]) -> Series:
    if not doses:
        return run
    # As a number, a constant input also holds from a dose that precedes the samples.
    inputs = {
        name: ys[0] if len(ts) == 1 and mode == "hold" else (ts, ys, mode)
        for name, (ts, ys, mode) in run.inputs.items()
    }
    kept = {
        field: getattr(run, field) for field in ("names", "sigma", "censored", "units", "label")
    }
    return Series(run.ts, run.ys, inputs=inputs, doses={**run.doses, **doses}, **kept)


def _schedule(text: str) -> Schedule:
    amount, _, when = text.partition("@")
    times = [values.number(part) for part in when.split(":")]
    if len(times) == 1:
        return [(times[0], values.number(amount))]
    if len(times) != 3 or times[1] < times[0] or times[2] <= 0:
        raise ValueError(f"write {text!r} as AMOUNT@TIME, or as AMOUNT@FIRST:LAST:INTERVAL")
    first, last, interval = times
    if (steps := (last - first) / interval) >= _MOST:
        raise ValueError(f"{text!r} makes more than {_MOST:,} doses")
    # Unrounded, the dose at 3 * 0.3 would come just before a sample at 0.9, and not just after.
    each = (float(f"{first + k * interval:.15g}") for k in range(math.floor(steps + 1e-9) + 1))
    return [(time, values.number(amount)) for time in each]
