"""What a stored number means under its number format, such as `0.0%` or `[h]:mm`."""

import operator
import re
from datetime import timedelta
from decimal import Decimal
from functools import lru_cache

from ..cells import Cell, Percentage, to_cell

# Quoted text, an escaped character, padding, brackets, or a single symbol.
_TOKEN = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]|.', re.DOTALL)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=) *(-?\d*\.?\d+)\]")
_COMPARE = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}
# More days than this under `h:mm` are a date whose day is not shown.
_LONGEST_DURATION = 1000


def number_cell(number: float, code: str) -> Cell:
    """A number that is shown as a percentage is the percentage shown, with all its digits."""
    if "%" not in code:
        return to_cell(number)
    section = _section(number, code)
    if "%" in section:
        return Percentage(float(Decimal(str(number)).scaleb(2)))  # 0.07 * 100 is not 7
    text = "".join(token.strip('"\\') for token in section if token[0] in '"\\')
    return Percentage(float(number)) if text.strip() == "%" else to_cell(number)


def duration(days: float, code: str) -> timedelta | None:
    """The duration or the clock time, if the format for dates and times shows one."""
    tokens = [token.lower() for token in _sections(code)[0]]
    elapsed = any(re.fullmatch(r"\[(h+|m+|s+)\]", token) for token in tokens)
    clock = {"h", "s"} & set(tokens) and not {"d", "y"} & set(tokens)
    if elapsed or 0 <= days < 1 or (clock and days < _LONGEST_DURATION):
        return timedelta(milliseconds=round(days * 86_400_000))
    return None


@lru_cache(maxsize=256)
def _sections(code: str) -> list[list[str]]:
    sections: list[list[str]] = [[]]
    for token in _TOKEN.findall(code):
        if token == ";":
            sections.append([])
        else:
            sections[-1].append(token)
    return sections


def _section(number: float, code: str) -> list[str]:
    """The part that applies: by its condition, else for positive, negative and other numbers."""
    sections = [section for section in _sections(code)[:3] if "@" not in section] or [[]]
    by_sign = [number > 0 or (number == 0 and len(sections) == 2), number < 0]
    for section, applies in zip(sections[:-1], by_sign):
        if condition := next(filter(None, map(_CONDITION.fullmatch, section)), None):
            applies = _COMPARE[condition[1]](number, float(condition[2]))
        if applies:
            return section
    return sections[-1]
