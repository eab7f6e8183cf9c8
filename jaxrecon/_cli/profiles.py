"""`--intervals profile`: the ends of each unknown by name, and their table."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._report.formatting import Table, aligned, to_error
from .._report.unknowns import LEVEL, Unknown, unknowns
from .._results.refinement import details_of


class Intervals(NamedTuple):
    method: str  # by which they were found, which is not always the one that was asked for
    unknowns: list[Unknown]
    caveats: list[str]


def intervals_of(result: Any, method: str | None) -> Intervals:
    rows = unknowns(result)
    if method != "profile":
        return Intervals("linear", rows, [])
    if not details_of(result).is_optimum:
        return Intervals("linear", rows, ["There are no profile intervals: the fit is not ok."])
    with warnings.catch_warnings(record=True, action="always") as caught:
        ends = result.intervals(LEVEL, method="profile")
    rows = unknowns(result, ends)
    return Intervals("profile", rows, [str(x.message) for x in caught or ()])


def as_text(found: Intervals, labels: Sequence[str]) -> list[str]:
    """The paragraphs that the report of the result lacks."""

    def cells(row: Unknown) -> tuple[str, ...]:
        value, *ends = (
            to_error(float(x), float(row.stderr)) for x in (row.estimate, row.lower, row.upper)
        )
        return row.called(labels), value, " to ".join(ends)

    rows = [cells(row) for row in found.unknowns if found.method == "profile" and row.stderr != 0]
    table = Table(("unknown", "estimate", "95 % profile interval"), rows)
    return [aligned(table)] * bool(rows) + found.caveats
