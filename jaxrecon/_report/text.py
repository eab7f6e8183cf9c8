"""Models and results as plain text."""

import textwrap
from typing import Any

import jax
import numpy as np

from .._model.model import Model
from .content import content
from .equations import equation_lines, parameter_values
from .formatting import WIDTH, Table, aligned, counted, listed, number
from .unknowns import model_unknowns, unknowns

# The report of a batch has at most this many rows of values.
_BATCH_ROWS = 40


def describe(item: Any) -> str:
    title, model, errors, blocks, notice = content(item)
    parts = [title, *[_filled(notice)] * bool(notice)]
    if model is not None:
        lines = equation_lines(model, errors)
        if model.parameters and errors is None:
            lines.append(f"  with {parameter_values(model)}")
        parts.append("\n".join(lines))
    parts += [aligned(block) if isinstance(block, Table) else _filled(block) for block in blocks]
    return ("\n" if isinstance(item, Model) else "\n\n").join(parts)


def describe_batch(item: Any) -> str:
    """How many succeeded, and how their numbers spread."""
    item = jax.device_get(item)
    is_model = isinstance(item, Model)
    model = item if is_model else item.model
    shape = np.shape(model.coefficients)[:-2] if is_model else np.shape(item.ok)
    ok = np.ones(shape, bool) if is_model else np.asarray(item.ok)
    size = " × ".join(f"{length:,}" for length in shape)
    title = f"{type(item).__name__} batch of {size}, with components {listed(model.names)}"
    rows = [(x.name, x.estimate) for x in (model_unknowns(item) if is_model else unknowns(item))]
    if hasattr(item, "rms"):
        rows.insert(0, ("rms", item.rms))
    parts = [title]
    if rows and ok.any():
        cells = [(name, *_spread(np.broadcast_to(x, shape)[ok])) for name, x in rows[:_BATCH_ROWS]]
        header = ("" if ok.all() else "where ok", "median", "5 %", "95 %")
        parts.append(aligned(Table(header, cells)))
        if len(rows) > _BATCH_ROWS:
            parts[-1] += f"\n  and {counted(len(rows) - _BATCH_ROWS, 'more unknown')}"
    if not is_model and ok.size:
        parts.append("\n".join(map(_filled, item.status.message.splitlines())))
    return "\n\n".join(parts)


def _spread(values: np.ndarray) -> list[str]:
    values = values[np.isfinite(values)]
    return [number(x) for x in np.percentile(values, [50, 5, 95])] if values.size else ["nan"] * 3


def _filled(sentences: str) -> str:
    return textwrap.fill(sentences, WIDTH, break_long_words=False, break_on_hyphens=False)
