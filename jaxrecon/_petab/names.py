"""What the names in a problem's formulas stand for."""

import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from .._sbml.network import Network
from .._system.algebra import number
from .._system.expression import Expression, Symbol
from .conditions import Conditions


class Names:
    """The condition table overrides the parameter table, and that the SBML file."""

    def __init__(
        self,
        sbml: Path,
        conditions: Conditions,
        estimated: Collection[str],
        held: Mapping[str, float],
    ):
        self.network = Network(sbml, self._given)
        self._conditions = conditions
        self._tabled: dict[str, Expression] = {name: number(x) for name, x in held.items()}
        self._tabled |= {name: Symbol(self.network.own_name(name)) for name in estimated}
        for table, names in (("parameter", self._tabled), ("condition", conditions.columns)):
            for name in names:
                if name in self.network.assigned:
                    raise ValueError(f"The {table} table has {name!r}, which an SBML rule sets.")
        if both := set(self.network.states) & set(estimated):
            raise ValueError(
                f"The parameter table estimates {min(both)!r}, which changes over time. Estimate "
                "its initial value through a parameter in the condition table."
            )

    def value(self, name: str) -> Expression:
        if name in self.network:
            return self.network.value(name)
        return Symbol("t") if name == "time" else self._given(name, lambda: self._undefined(name))

    def check_columns(self, observables: Any) -> None:
        """A misspelt one in the condition table would else be dropped."""
        formulas = observables[["observableFormula", "noiseFormula"]].to_numpy().ravel()
        used = set(re.findall(r"\w+", " ".join(map(str, formulas))))
        for name in self._conditions.columns:
            if name not in self.network and name not in used:
                raise ValueError(
                    f"The condition table has the column {name!r}, which is neither in the model "
                    "nor in the formula of an observable."
                )

    def _given(self, name: str, stated: Callable[[], Expression]) -> Expression:
        default = lambda: self._tabled.get(name) or stated()
        if name not in self._conditions.columns:
            return default()
        return self._conditions.value(name, default, self._constant)

    def _constant(self, name: str) -> Expression:
        if name in self._tabled:
            return self._tabled[name]
        return self.network.initial(name) if name in self.network else self._undefined(name)

    def _undefined(self, name: str) -> Expression:
        raise ValueError(f"{name!r} is neither in the model nor in the parameter table")
