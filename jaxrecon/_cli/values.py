"""The text of a flag to the value of an option.

A flag that takes several items separates them by commas, and may be repeated. Its converter gets
the texts of all its occurrences.
"""

import math
import re
import warnings
from collections.abc import Sequence
from typing import Any

from .._system.parser import derivative_of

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
    """`x = …`, `x' = …` or `dx/dt = …`."""
    found = {}
    for head, side in pairs(texts).items():
        name = _unquoted(derivative_of(head))
        if name in found:
            raise ValueError(f"{name!r} has two equations")
        found[name] = side
    return found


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


def _unquoted(name: str) -> str:
    return name[1:-1] if re.fullmatch("`[^`]+`", name) else name
