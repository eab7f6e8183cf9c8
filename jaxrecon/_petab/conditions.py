"""The condition table as constant inputs, so that one model serves all conditions.

A column with numbers becomes an input of its name. Where a condition has a parameter there, or
leaves the cell empty, a further input of one or zero switches that alternative on.
"""

from collections.abc import Callable, Collection
from typing import Any

from .._system.algebra import apply, joined, number
from .._system.expression import Expression, Symbol
from .files import cell


class Conditions:
    """Those that some measurement has. Inputs are added as columns are used."""

    def __init__(self, table: Any, used: Collection[str]):
        if missing := set(used) - set(table.index):
            raise ValueError(
                f"The measurement table has the condition {min(missing)!r}, which the condition "
                "table lacks."
            )
        names = [name for name in table.columns if name != "conditionName"]
        self.columns = {name: {x: cell(table.at[x, name]) for x in used} for name in names}
        self.inputs: dict[str, dict[str, float]] = {}  # by name, and then by condition

    def value(
        self, column: str, default: Callable[[], Expression], named: Callable[[str], Expression]
    ) -> Expression:
        """`default` is for empty cells, and `named` for those with a parameter."""
        entries = self.columns[column]
        meaning = lambda entry: default() if entry is None else named(entry)
        if len(distinct := list(dict.fromkeys(entries.values()))) == 1:
            return number(distinct[0]) if isinstance(distinct[0], float) else meaning(distinct[0])
        parts = []
        if numbers := {key: x for key, x in entries.items() if isinstance(x, float)}:
            parts.append(self._input(f"{column} (set)", dict.fromkeys(entries, 0.0) | numbers))
        for entry in distinct:
            if not isinstance(entry, float):
                flags = {key: float(x == entry) for key, x in entries.items()}
                switch = self._input(f"{column} (is {entry or 'default'})", flags)
                parts.append(apply("*", switch, meaning(entry)))
        return joined("+", parts)

    def sets(self, condition: str, name: str) -> bool:
        return self.columns.get(name, {}).get(condition) is not None

    def _input(self, name: str, values: dict[str, float]) -> Symbol:
        if infinite := [key for key, value in values.items() if abs(value) == float("inf")]:
            raise ValueError(f"condition {infinite[0]!r} has an infinite value")
        self.inputs[name] = values
        return Symbol(name)
