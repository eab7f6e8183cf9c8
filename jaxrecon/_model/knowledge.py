"""Prior knowledge by name, turned into arrays over a model's unknowns."""

import functools
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.arrays import as_floats, is_traced
from .._numerics.quadratic import Constraints
from .._system.expression import symbols
from .._system.parser import parse
from .parameter import check_variance, checked_limits, log_limits
from .structure import Knowledge, Structure
from .symbolic import as_sympy, constants

Fixed = Mapping[str, Any] | Sequence[str] | str | None
Bounds = Mapping[str, tuple[float | None, float | None]] | None
Texts = Sequence[str] | str


def read_knowledge(
    structure: Structure, fixed: Fixed, bounds: Bounds, constraints: Texts, conserved: Texts
) -> tuple[Knowledge, dict[str, Any]]:
    """A stage's options, and the values that `fixed` gives, by their names in `structure`."""

    def canonical(name: str) -> str:
        return name if name in structure.per_run else structure.unknowns[structure.position(name)]

    values = {}
    if isinstance(fixed, Mapping):
        for name, given in fixed.items():
            value = as_floats(given, f"The fixed value of {name!r}")
            is_finite = is_traced(value) or np.isfinite(value).all()
            if value.ndim > (name in structure.per_run) or not is_finite:
                raise ValueError(f"The fixed value of {name!r} must be one finite number.")
            if name in structure.variances:
                check_variance(name, value)
            values[canonical(name)] = value
    if bounds is not None and not isinstance(bounds, Mapping):
        raise TypeError('bounds must be a mapping such as {"k": (0, None)}.')
    limits = [
        (canonical(name), *checked_limits(name, pair)) for name, pair in (bounds or {}).items()
    ]
    names = tuple(map(canonical, as_texts(fixed, "fixed")))
    texts = as_texts(constraints, "constraints"), as_texts(conserved, "conserved")
    return Knowledge(names, tuple(limits), *texts), values


def as_texts(given: Any, option: str) -> tuple[str, ...]:
    given = () if given is None else (given,) if isinstance(given, str) else given
    if not hasattr(given, "__iter__") or not all(isinstance(text, str) for text in given):
        raise TypeError(f"{option} must be text, or a list of texts, not {given!r}.")
    return tuple(given)


@functools.lru_cache(maxsize=64)
def constraints_of(structure: Structure) -> Constraints:
    """Return the constraints on the shared unknowns, or their logarithms where those are fitted."""
    knowledge, size = structure.knowledge, len(structure.unknowns)
    free = np.ones(size, bool)
    free[[structure.position(x) for x in knowledge.fixed if x not in structure.per_run]] = False
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    walls = []
    bounds: dict = dict.fromkeys(structure.variances, (0.0, None))
    for name, low, high in knowledge.bounds:
        bounds[name] = (max(low or 0.0, 0.0) if name in bounds else low), high
    for name, (low, high) in bounds.items():
        if name in structure.per_run:
            continue
        position = structure.position(name)
        if name in structure.logs and free[position]:
            low, high = log_limits(name, low, high)
        for sign, limit, side in ((-1, low, lower), (1, high, upper)):
            if limit is not None:
                side[position] = limit
                walls.append(sign * np.append(np.arange(size) == position, limit))
    rows = [_constraint_row(structure, text) for text in knowledge.constraints]
    rows += [row for text in knowledge.conserved for row in _conservation_rows(structure, text)]
    rows, walls = (np.array(table, float).reshape(-1, size + 1) for table in (rows, walls))
    arrays: Any = free, lower, upper, rows[:, :-1], rows[:, -1], walls[:, :-1], walls[:, -1]
    return Constraints(*arrays)


def _constraint_row(structure: Structure, text: str) -> np.ndarray:
    """`row[:-1] @ unknowns = row[-1]`."""
    heads = "|".join(re.escape(name) for name in sorted(structure.names, key=len, reverse=True))
    positions = {name: structure.position(name) for name in structure.shared}

    def placeholder(found: re.Match) -> str:
        positions[name := f"#{found.start()}"] = structure.position(found[0])
        return f"`{name}`"

    marked = re.sub(rf"(?<!\w)(`?)(?:{heads})\1\[(?:`[^`]*`|[^]`])*\]", placeholder, text)
    sides = re.split("==?", marked)
    if len(sides) != 2 or re.search("[<>]", re.sub("`[^`]*`", "", marked)):
        raise ValueError(
            f"The constraint {text!r} must be one equation, such as 'a + b = 1'. For an "
            "inequality use bounds."
        )
    difference = parse(f"{sides[0]} - ({sides[1]})", structure.parameters)
    for name in symbols(difference) - {*positions, "pi"}:
        structure.position(name)  # raises
    unknown = _unknown_symbols(structure)
    values = constants(structure) | {name: unknown[k] for name, k in positions.items()}
    return _linear_row(as_sympy(difference, values), unknown, f"The constraint {text!r}")


def weights_of_total(structure: Structure, text: str) -> np.ndarray:
    """Return the factor of each component in a conserved total."""
    import sympy

    what, total = f"The conserved total {text!r}", parse(text, structure.names)
    if strangers := symbols(total) - set(structure.names):
        raise ValueError(f"{what} names {min(strangers)!r}, which is no component.")
    return _linear_row(as_sympy(total, {}), [*map(sympy.Symbol, structure.names)], what)[:-1]


def _conservation_rows(structure: Structure, text: str) -> list[np.ndarray]:
    """Return one equality for each term of the total's derivative."""
    import sympy

    what, weights = f"The conserved total {text!r}", weights_of_total(structure, text)
    states = [sympy.Symbol(name) for name in structure.names]
    unknown = _unknown_symbols(structure)
    values = constants(structure)
    values |= dict(zip(structure.shared, unknown[structure.coefficient_count :]))
    variables = [*states, *map(sympy.Symbol, (*structure.inputs, *structure.per_run, "t"))]
    shares: dict[Any, Any] = defaultdict(int)
    for row in np.flatnonzero(weights).tolist():
        parts = list(zip(unknown[row * len(structure.terms) :], structure.terms))
        if (known := structure.known[row]) is not None:
            parts.append((sympy.Integer(1), known))
        for factor, part in parts:
            spread = sympy.expand(as_sympy(part, values), power_exp=False, log=False, deep=False)
            for piece in sympy.Add.make_args(spread):
                share, term = piece.as_independent(*variables, as_Add=False)  # type: ignore
                shares[term] += weights[row] * factor * share
    rows = []
    for term, share in shares.items():
        rows.append(_linear_row(share, unknown, f"{what}, at the term {term},"))
        if rows[-1][-1] and not rows[-1][:-1].any():
            raise ValueError(f"{what} cannot be constant: nothing can cancel the term {term}.")
    return [row for row in rows if row.any()]


def _unknown_symbols(structure: Structure) -> list[Any]:
    import sympy

    return [sympy.Dummy(name) for name in structure.unknowns]


def _linear_row(expression: Any, variables: Sequence[Any], what: str) -> np.ndarray:
    import sympy

    expression, row = sympy.expand(expression), np.zeros(len(variables) + 1)
    used = expression.free_symbols
    try:
        for position, variable in enumerate(variables):
            if variable in used:
                row[position] = float(expression.diff(variable))
        row[-1] = -float(expression.subs(dict.fromkeys(used, 0)))
    except TypeError:
        raise ValueError(f"{what} must be linear.") from None
    return row
