"""The summary of many results: how many are ok, their terms, and the spread of their numbers."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._base.presentation import Result
from .._model.model import Model
from .formatting import Table, aligned, counted, filled, listed, number
from .unknowns import model_unknowns, terms_text, unknowns

# A summary has at most so many rows of values.
_VALUES = 40
# It lists at most so many sets of terms, and so many kinds of failure.
_KINDS = 10


class _Overview(NamedTuple):
    """Each array has an entry for each dataset."""

    title: str
    ok: Bool[np.ndarray, " datasets"]
    terms: np.ndarray  # as text
    values: dict[str, Float[np.ndarray, " datasets"]]  # NaN where a dataset has none
    statuses: list[str]  # a sentence for each kind, with its count


def describe_batch(item: Any) -> str:
    """Return the summary of a model or a result that has leading axes."""
    item = jax.device_get(item)
    is_model = isinstance(item, Model)
    model = item if is_model else item.model
    shape = np.shape(model.coefficients)[:-2] if is_model else np.shape(item.ok)
    flat = lambda x: np.broadcast_to(x, shape).ravel()
    size = " × ".join(f"{length:,}" for length in shape)
    overview = _Overview(
        f"{type(item).__name__} batch of {size}, with components {listed(model.names)}",
        flat(True if is_model else item.ok),
        flat(terms_text(model)),
        {name: flat(x) for name, x in _values(item).items()},
        [] if is_model else item.status.message.splitlines(),
    )
    return _text(overview)


def describe_list(results: Sequence[Any]) -> str:
    """Return the summary of single results, among which may be failures."""
    fits: list[Any] = [x if isinstance(x, Result) else None for x in results]
    each = [{} if x is None else _values(jax.device_get(x)) for x in fits]
    names = dict.fromkeys(name for own in each for name in own)
    counts = Counter(x.status.message for x in results).most_common(_KINDS)
    overview = _Overview(
        f"Results of {counted(len(results), 'dataset')}",
        np.array([bool(x.ok) for x in results]),
        np.array(["" if x is None else terms_text(x.model) for x in fits]),
        {name: np.array([own.get(name, np.nan) for own in each], float) for name in names},
        [f"{count:,} of {len(results):,}: {message}" for message, count in counts],
    )
    return _text(overview)


def terms_table(terms: Sequence[str]) -> str:
    """Return how often each set of terms occurs, the commonest first."""
    counts = Counter(terms).most_common()
    rows = [(f"{count:,}", text) for text, count in counts[:_KINDS]]
    if rest := counts[_KINDS:]:
        rows.append((f"{sum(count for _, count in rest):,}", counted(len(rest), "other set")))
    return aligned(Table(("datasets", "terms"), rows, (1,)))


def _values(item: Any) -> dict[str, Any]:
    rows = model_unknowns(item) if isinstance(item, Model) else unknowns(item)
    absent = lambda row: (row.kind == "coefficient") & (row.estimate == 0)
    values = {row.name: np.where(absent(row), np.nan, row.estimate) for row in rows}
    return values if isinstance(item, Model) else {"rms": item.rms} | values


def _text(overview: _Overview) -> str:
    title, ok, terms, values, statuses = overview
    parts = [title]
    if any(terms[ok]):
        parts.append(terms_table(terms[ok].tolist()))
    found = {name: own for name, x in values.items() if len(own := x[ok & np.isfinite(x)])}
    if found:
        spread = lambda x: (f"{len(x):,}", *map(number, np.percentile(x, [50, 5, 95])))
        commonest = sorted(found, key=lambda name: -len(found[name]))[:_VALUES]
        rows = [(name, *spread(x)) for name, x in found.items() if name in commonest]
        header = "" if ok.all() else "where ok", "datasets", "median", "5 %", "95 %"
        parts.append(aligned(Table(header, rows)))
        if len(found) > _VALUES:
            parts[-1] += f"\n  and {counted(len(found) - _VALUES, 'more unknown')}"
    return "\n\n".join([*parts, *["\n".join(map(filled, statuses))] * bool(statuses)])
