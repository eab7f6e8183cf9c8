"""Units are labels, and are never converted outside `read_table`. But runs must agree on them."""

import unicodedata
from collections.abc import Iterable, Mapping

# This gives the length of each unit of time in seconds.
SECONDS = {
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 7 * 86400.0,
    "years": 365.25 * 86400.0,
}
# This maps abbreviations to the keys of `SECONDS`.
_ABBREVIATIONS = {
    "ms": "milliseconds",
    **dict.fromkeys(("s", "sec", "secs"), "seconds"),
    **dict.fromkeys(("min", "mins"), "minutes"),
    **dict.fromkeys(("h", "hr", "hrs"), "hours"),
    "d": "days",
    "wk": "weeks",
    **dict.fromkeys(("y", "yr", "yrs"), "years"),
}


def time_unit_named(text: str) -> str | None:
    """The key of `SECONDS` that the text stands for."""
    word = _plain(text)
    return next((key for key in SECONDS if key in (word, word + "s")), _ABBREVIATIONS.get(word))


def same_unit(first: str, second: str) -> bool:
    """Whether they differ only in spelling, or in the date from which time is counted."""
    first, second = (unit.partition(" since ")[0] for unit in (first, second))
    return (time_unit_named(first) or _plain(first)) == (time_unit_named(second) or _plain(second))


def check_units(runs: Iterable[Mapping[str, str]]) -> None:
    """Require that the runs which state a unit state the same one."""
    stated: dict[str, tuple[int, str]] = {}
    for number, units in enumerate(runs, 1):
        for name, unit in units.items():
            earlier, first = stated.setdefault(name, (number, unit)) if unit else (number, unit)
            if not same_unit(first, unit):
                what, remedy = repr(name), "Convert one of them."
                if name == "t":
                    what, remedy = "Time", "Read all in one time_unit (--time-unit), such as hours."
                raise ValueError(
                    f"{what} has the unit {first} in run {earlier}, and {unit} in run {number}. "
                    + remedy
                )


def _plain(unit: str) -> str:
    return "".join(unicodedata.normalize("NFKC", unit).lower().split()).replace("μ", "u")
