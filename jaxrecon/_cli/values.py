"""The text of a flag to the value of an option.

A flag that takes several items separates them by commas, and may be repeated. Its converter gets
the texts of all its occurrences.
"""

import math
import re
import warnings
from collections.abc import Sequence
from typing import Any

from .._problem.noise_models import NOISE_MODELS
from .._system.parser import derivative_of, order_of

Texts = Sequence[str]


def split(text: str, separators: str = ",") -> list[str]:
    """At each separator outside brackets and backticks."""
    parts, depth, quoted = [""], 0, False
    for letter in text:
        quoted ^= letter == "`"
        if not quoted:
            depth = max(depth + (letter in "([") - (letter in ")]"), 0)
        if letter in separators and not depth and not quoted:
            parts.append("")
        else:
            parts[-1] += letter
    return [part.strip() for part in parts]


def items(texts: Texts) -> list[str]:
    return [item for text in texts for item in split(text, ",;\n") if item]


def names(texts: Texts) -> list[str]:
    return [_unquoted(item) for text in texts for item in split(text) if item]


def columns(texts: Texts) -> str | list[str]:
    """One name stays text, and no name at all is `""`."""
    found = names(texts)
    return found if len(found) > 1 else "".join(found)


def pairs(texts: Texts, default: Any = ...) -> dict[str, Any]:
    """`NAME=VALUE` items. With a `default`, the value may be left out."""
    found = {}
    for item in items(texts):
        key, *rest = split(item, "=")
        if not key or len(rest) > 1 or rest == [""] or (not rest and default is ...):
            raise ValueError(f"{item!r} is not of the form NAME=VALUE")
        if _unquoted(key) in found:
            raise ValueError(f"{key!r} is given twice")
        found[_unquoted(key)] = rest[0] if rest else default
    return found


def renaming(texts: Texts) -> dict[str, str]:
    return {key: _unquoted(value) for key, value in pairs(texts).items()}


def names_or_pairs(texts: Texts) -> list[str] | dict[str, str]:
    return renaming(texts) if _has_pairs(texts) else names(texts)


def inputs(texts: Texts) -> dict[str, str]:
    return pairs(texts, "linear")


def spellings(texts: Texts) -> list[str]:
    """A comma between digits may be a decimal mark. To split `-9,0` would drop every zero."""
    found = [part.strip() for text in texts for part in re.split(r"(?<!\d),|,(?!\d)", text)]
    if joined := [part for part in found if "," in part]:
        message = f"--missing {joined[0]} is one spelling. For several, repeat the flag."
        warnings.warn(message, stacklevel=1)
    return found


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{text!r} is not a finite number")
    return value


def numbers_by_name(texts: Texts) -> dict[str, float]:
    return {name: number(value) for name, value in pairs(texts).items()}


def state(texts: Texts) -> list[float] | dict[str, float]:
    return numbers_by_name(texts) if _has_pairs(texts) else [number(x) for x in items(texts)]


def state_or_formulas(texts: Texts) -> list[float] | dict[str, float | str]:
    """Text belongs to the model: a formula, or whatever is given as `x(0)=…`."""
    if not _has_pairs(texts):
        return [number(x) for x in items(texts)]
    found = {}
    for head, text in pairs(texts).items():
        name = _unquoted(head.removesuffix("(0)"))
        if name in found:
            raise ValueError(f"{name!r} is given twice")
        value = number(text) if _is_number(text) else text
        found[name] = value if name == head else text
    return found


def parameters(texts: Texts) -> dict[str, float | list[float]]:
    """`V=[30, 40]` gives a value for each run."""
    return {
        name: [number(x) for x in split(text[1:-1])] if text[0] + text[-1] == "[]" else number(text)
        for name, text in pairs(texts).items()
    }


def priors(texts: Texts) -> dict[str, tuple[float, ...]]:
    found = {name: text.split(":") for name, text in pairs(texts).items()}
    if odd := [name for name, parts in found.items() if len(parts) != 2]:
        raise ValueError(f"write the prior of {odd[0]!r} as CENTRE:SPREAD, such as 1:0.5")
    return {name: tuple(map(number, parts)) for name, parts in found.items()}


def noise(texts: Texts) -> str | dict[str, str]:
    """One kind for all columns, or kinds by column."""

    def kind(text: str) -> str:
        if (name := text.replace("-", "_")) not in NOISE_MODELS:
            raise ValueError(f"{text!r} is none of {', '.join(NOISE_MODELS)}")
        return name

    return {k: kind(x) for k, x in pairs(texts).items()} if _has_pairs(texts) else kind(texts[-1])


def fixed(texts: Texts) -> dict[str, float | None]:
    """`None` holds an unknown at its starting value."""
    return {name: value and number(value) for name, value in pairs(texts, None).items()}


def bounds(texts: Texts) -> dict[str, tuple[float | None, ...]]:
    found = {}
    for name, value in pairs(texts).items():
        if value.count(":") != 1:
            raise ValueError(f"write the bounds of {name!r} as LOWER:UPPER, such as 0:1 or 0:")
        ends = [end.strip() for end in value.split(":")]
        found[name] = tuple(
            None if end.lstrip("+-") in ("", "inf") else number(end) for end in ends
        )
    return found


def equations(texts: Texts) -> dict[str, str]:
    """`x = …`, `x' = …` or `dx/dt = …`. One of higher order keeps its primes, as `x''`."""
    found = {}
    for head, side in pairs(texts).items():
        base, order = order_of(head)
        name = _unquoted(base) + "'" * order if order > 1 else _unquoted(derivative_of(head))
        if name in found:
            raise ValueError(f"{name!r} has two equations")
        found[name] = side
    return found


def known(texts: Texts) -> dict[str, str]:
    """By component, so that `x'' = …` is the equation of a column called `x'`."""
    return {name.removesuffix("'"): side for name, side in equations(texts).items()}


def times(texts: Texts) -> list[float] | tuple[float, float]:
    """A tuple for `START:STOP`, else a list."""
    parts = items(texts)
    if len(parts) != 1 or ":" not in parts[0]:
        return [number(part) for part in parts]
    start, _, stop = parts[0].partition(":")
    if ":" in stop:
        raise ValueError("write START:STOP, and give the number of times with --points")
    return number(start), number(stop)


def _has_pairs(texts: Texts) -> bool:
    return any(len(split(text, "=")) > 1 for text in texts)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _unquoted(name: str) -> str:
    return name[1:-1] if re.fullmatch("`[^`]+`", name) else name
