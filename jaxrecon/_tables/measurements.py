"""Which columns hold measurements, when no option says so."""

import re
from collections.abc import Iterable

import numpy as np

from .._data.units import same_unit
from .cells import as_text, is_limit, is_missing, is_number, names_a_limit
from .headings import is_time_name, is_unit
from .labels import is_identifier
from .messages import limit_remedy, listed, option, quoted
from .replicates import is_replicate, stem
from .table import Column, unique_reference

_SPREAD = (
    r"s\.?d\.?|sem|std|st\.? ?dev\.?|std\.? ?(?:dev|err|error)\.?|standard (?:deviation|error)"
)
# These say "spread" only beside the name of another column.
_LOOSE_SPREAD = rf"{_SPREAD}|se|sigma|err|error"
_MEAN = re.compile(r"(?:(.+)[ _.])?(?:mean|average|avg)", re.IGNORECASE)


def measured(columns: list[Column], has_sigma: bool, notes: list[str]) -> list[Column]:
    """The columns that hold measurements."""
    for column in columns:
        _check_text(column)
    reasons = {c: reason_to_skip(c, columns) for c in columns}
    if skipped := [f"column {c} ({reason})" for c, reason in reasons.items() if reason]:
        notes.append(f"skipped {listed(skipped, 20)}.")
    kept = [column for column, reason in reasons.items() if not reason]
    if not kept:
        found = f": there is only {listed(skipped)}" if skipped else ""
        raise ValueError(f"no column beside time holds measured numbers{found}.")
    return _without_statistics(kept, has_sigma, notes)


def value_column(columns: list[Column], names: Column) -> Column:
    """The one column that can hold the values of a long table."""
    numeric = [column for column in columns if not reason_to_skip(column, columns)]
    if len(numeric) != 1:
        example = [names.reference, numeric[0].reference if numeric else "VALUES"]
        raise ValueError(f"say which column holds the values, such as {option('long', example)}.")
    return numeric[0]


def is_row_label(column: Column) -> bool:
    """Whether this is the unnamed index that R and pandas write before the other columns."""
    return column.number == 1 and column.name in ("", "Unnamed: 0")


def note_doubtful(states: list[Column], runs: Iterable[np.ndarray], notes: list[str]) -> None:
    """Tell of components that look like conditions of the experiment, or like a second table."""
    runs = list(runs)
    values = {
        c: [[c.cells[k] for k in rows if not is_missing(c.cells[k])] for rows in runs]
        for c in states
    }
    steady = [c for c in states if all(len(set(run)) < 2 for run in values[c])]
    for column in states:
        if column in steady and len(steady) < len(states) and max(map(len, values[column])) > 2:
            notes.append(
                f"column {column} never changes{' within a run' * (len(runs) > 1)}, yet is read as "
                f"a component. If it is a condition, set {option('inputs', column.reference)}, or "
                f"list the components with {option('columns', 'NAMES')}."
            )
        elif column.follows_gap and column.cells[-1] == "" != states[0].cells[-1]:
            notes.append(
                f"column {column} stands apart and is shorter, yet is read as a component. If it "
                f"is none, list the components with {option('columns', 'NAMES')}."
            )


def reason_to_skip(column: Column, columns: list[Column]) -> str | None:
    if column.kind == "empty":
        return "no values"
    if all(map(is_limit, column.filled)):
        reason = f"only limits, such as {quoted(column.filled[0])}; to read them, set columns"
        return None if _has_numbers_elsewhere(column, columns) else reason
    if column.kind != "number":
        texts = [cell for cell in column.filled if not is_number(cell)]
        advice = "; write a limit as a number, such as '<0.5'" * names_a_limit(texts[0])
        return f"not numbers, such as {quoted(texts[0])}{advice}"
    if is_identifier(column):
        return "labels"
    if is_row_label(column):
        return "row labels"
    return "another time" if is_time_name(column.name) else None


def _has_numbers_elsewhere(column: Column, columns: list[Column]) -> bool:
    """Whether a replicate of it has numbers, or another component of its long table."""
    name = stem(column.name, None)
    alike = (c for c in columns if c.number == column.number or stem(c.name, None) == name)
    return any(other.kind == "number" for other in alike)


def _check_text(column: Column) -> None:
    """Refuse to skip as text a column that plainly holds measurements."""
    if column.kind != "text":
        return
    texts = [as_text(cell) for cell in column.filled if not is_number(cell)]
    units = [text for text in dict.fromkeys(texts) if is_unit(text)]
    mixed = [unit for unit in units if not same_unit(unit, units[0])]
    if mixed and re.fullmatch(r"(.+[ _.])?units?", column.name, re.IGNORECASE):
        raise ValueError(
            f"column {column} has several units, {units[0]!r} and {mixed[0]!r}. Convert the values "
            f"to one, or if a column names the components, set {option('long', 'NAME')}."
        )
    has_numbers = len(texts) < len(column.filled)
    remedies = {
        r"=.+": "is a formula without a result. Save the file from a spreadsheet",
        r"[-+\d.,e ]+(?:±|\+/?-)[\d.,e -]+": "holds two numbers. Give each its own column",
    }
    if has_numbers:
        remedies[r".+%"] = "has a percent sign, which other cells lack. Give it to all or to none"
        texts.sort(key=is_limit)  # those with a number are not at fault
        remedies[r"[<>].+"] = limit_remedy(texts[0])
    for pattern, remedy in remedies.items():
        if all(re.fullmatch(pattern, text) for text in texts):
            row = next(k for k, cell in enumerate(column.cells) if as_text(cell) == texts[0])
            raise ValueError(
                f"{column.cell(row)} {remedy}. To leave the column out, list the others with "
                f"{option('columns', 'NAMES')}."
            )


def _without_statistics(columns: list[Column], has_sigma: bool, notes: list[str]) -> list[Column]:
    """Standard deviations, and the mean and the count that come with them or with replicates."""
    found = []
    for column in columns:
        if owner := spread_of(column, [other for other in columns if other not in found]):
            found.append(column)
            own = unique_reference(column, columns)
            notes.append(
                f"skipped column {column.heading!r} (standard deviations). To weight the fit by "
                f"it, set {option('sigma', {owner.reference: own})}."
            )
    has_replicates, has_sigma = sum(map(is_replicate, columns)) > 1, has_sigma or bool(found)
    has_mean = any(_MEAN.fullmatch(column.name) for column in columns)
    for column in columns:
        steady = len(set(column.filled)) == 1
        is_count = re.fullmatch(r"(.+[ _.])?[nN]", column.name) and (has_mean or steady)
        if (has_replicates and _MEAN.fullmatch(column.name)) or (has_sigma and is_count):
            found.append(column)
            notes.append(f"skipped column {column} (a summary of replicates).")
    return [column for column in columns if column not in found] or columns


def spread_of(column: Column, columns: list[Column]) -> Column | None:
    """The column whose standard deviations this one holds, by its heading."""
    if not re.search(_LOOSE_SPREAD, f"{column.name} {column.unit}", re.IGNORECASE):
        return None  # a plate has hundreds of columns, too many to try in pairs
    says = lambda pattern: re.fullmatch(pattern, column.name, re.IGNORECASE)
    for other in columns:
        mean = _MEAN.fullmatch(other.name)
        name = re.escape(mean[1] if mean and mean[1] else other.name)
        beside = rf"{name}[ _.](?:{_LOOSE_SPREAD})|(?:{_LOOSE_SPREAD})[ _.]{name}"
        in_brackets = says(name) and re.fullmatch(_SPREAD, column.unit, re.IGNORECASE)
        if other is not column and (says(beside) or in_brackets):
            return other
    before = columns[: columns.index(column)]
    return before[-1] if before and says(_SPREAD) else None
