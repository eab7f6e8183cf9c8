"""The wording that errors and notes share."""

import shlex
from collections.abc import Iterable, Mapping


class TableNote(UserWarning):
    """Something that `read_table` skipped or decided."""


def option(name: str, value: object) -> str:
    """An option as it is written in Python and on the command line."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    if isinstance(value, Mapping):
        words = [f"{key}={item}" for key, item in value.items()]
    else:
        words = value if isinstance(value, list) else [value]
    return f"{name}={value!r} (--{flag} {shlex.quote(','.join(map(str, words)))})"


def limit_remedy(text: str) -> str:
    return (
        "is a limit without a number. Write the limit as a number, such as '<0.5', or beside "
        f"doses in a column LLOQ. If it counts as not measured, set {option('missing', text)}"
    )


def listed(items: Iterable[object], limit: int = 8) -> str:
    words = [str(item) for item in items]
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest


def quoted(cell: object) -> str:
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")
