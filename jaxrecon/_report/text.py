"""Models and results as plain text."""

from typing import Any

from .._model.model import Model
from .content import content
from .equations import equation_lines, parameter_values
from .formatting import Table, aligned, filled


def describe(item: Any) -> str:
    title, model, errors, blocks, notice = content(item)
    parts = [title, *[filled(notice)] * bool(notice)]
    if model is not None:
        lines = equation_lines(model, errors)
        if model.parameters and errors is None:
            lines.append(f"  with {parameter_values(model)}")
        parts.append("\n".join(lines))
    parts += [aligned(block) if isinstance(block, Table) else filled(block) for block in blocks]
    return ("\n" if isinstance(item, Model) else "\n\n").join(parts)
