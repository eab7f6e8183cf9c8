"""What a column's heading says: its name, its unit, and whether it is time."""

import re

from .._data.units import time_unit_named
from .cells import clean, folded, is_missing, is_value

DATE_WORD = re.compile("dates?|datetime|datum|fecha")
_TIME_WORD = re.compile(
    rf"{DATE_WORD.pattern}|t|(time|timepoint|timestamp|year|yr|month|week|day|hour|minute|second)s?"
    "|zeit|uhrzeit|jahr|stunden?|temps|année|jours?|heures?|tiempo|año|días?|tempo|tijd"
    "|время|дата|时间|時間|日期|日付"
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/%°^].*|[kmµμunpc]?(g|l|m|mol|s|v|pa|hz)|ppm|units?|counts?|cells|[hh:ms]{4,}"
)
_BRACKETS = re.compile(r"(.*?\S)( ?)(?:[(（]((?:[^()]|\([^()]*\))*)[)）]|[\[［]([^\[\]]*)[\]］])")


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(folded(text)) or time_unit_named(text))


def split_unit(heading: str) -> tuple[str, str]:
    """`algae (cells/ml)` as name and unit. `log(x)`, `NAD(H)` and `y[0]` are names."""
    match = _BRACKETS.fullmatch(heading)
    if not match:
        return heading, ""
    unit = (match[3] or match[4] or "").strip()
    if match[2] or _UNIT.fullmatch(folded(unit)) or is_time_name(match[1]):
        return match[1], unit
    return heading, ""


def words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", folded(name))


def is_time_name(name: str) -> bool:
    # A capital T is more often a temperature or a kind of cell.
    return name != "T" and bool(_TIME_WORD.fullmatch(folded(name)))


def time_word(name: str) -> str | None:
    """The word for time at either end of a name such as `time_h`, `t2` or `Elapsed time`."""
    if re.match(r"T(?![a-zA-Z])", name):
        return None
    parts = words(name)
    return next((word for word in parts[:1] + parts[-1:] if _TIME_WORD.fullmatch(word)), None)


def escape(text: str) -> str:
    """Put an apostrophe before text that would pass for a formula, a value or a comment."""
    plain = clean(text)
    risky = folded(plain).startswith((*"=+-@'#", "sep=")) or text.startswith(("\t", "\r"))
    return "'" + text if risky or is_value(plain) or (plain and is_missing(plain)) else text


def unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and escape(text[1:]) == text else text
