"""Models as LaTeX, and results as Markdown for notebooks."""

import re
from typing import Any

from .._base.arrays import check_integer
from .._model.model import Model, field_of, structure_of
from .._system.expression import ONE
from . import tex
from .content import content
from .equations import Summand, definitions, shown_equations, signed, summands, value_text
from .formatting import Table, error_text, number, to_error


def latex(model: Model, digits: int) -> str:
    """An `aligned` environment: the equations, then the values of the parameters."""
    digits = check_integer(digits, "digits", 1, 17)
    field_of(model)  # refuses a batch
    return _aligned(_equations(model, None, digits) + _parameters(model, digits))


def markdown(item: Any) -> str:
    title, model, errors, blocks, notice = content(item)
    parts = [f"**{_escaped(title)}**", *[_escaped(notice)] * bool(notice)]
    if model is not None:
        lines = _equations(model, errors, 6) + (_parameters(model, 6) if errors is None else [])
        parts.append(f"$$\n{_aligned(lines)}\n$$")
    parts += [_table(block) if isinstance(block, Table) else _escaped(block) for block in blocks]
    return "\n\n".join(parts)


def _aligned(lines: list[str]) -> str:
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def _equations(model: Model, errors: Any, digits: int) -> list[str]:
    lines, per_line = [], 5 if errors is None else 3
    rows = summands(model, errors)
    for index in shown_equations(model):
        known, row = structure_of(model).known[index], rows[index]
        parts = [(part.value < 0, _summand(part, digits)) for part in row]
        if model.correction is not None:
            parts.append((False, rf"\text{{correction}}_{{{index}}}"))
        pieces = signed(known and tex.expression(known), parts)
        for start in range(0, len(pieces), per_line):
            head = r"&\quad" if start else f"{tex.name(model.names[index])}' &="
            lines.append(" ".join([head, *pieces[start : start + per_line]]))
    defined = definitions(model)
    return lines + [f"{tex.name(name)}{end} &= {tex.expression(x)}" for name, end, x in defined]


def _parameters(model: Model, digits: int) -> list[str]:
    def typeset(value: Any) -> str:
        return re.sub(r"[^][, ]+", lambda found: tex.number(found[0]), value_text(value, digits))

    return [f"{tex.name(name)} &= {typeset(value)}" for name, value in model.parameters.items()]


def _summand(part: Summand, digits: int) -> str:
    size = tex.number(number(abs(part.value), digits))
    if part.error:
        value, error = to_error(abs(part.value), part.error), error_text(part.value, part.error)
        size = rf"({tex.number(value)} \pm {tex.number(error)})"
    return size if part.term == ONE else tex.times(size, tex.factor(part.term))


def _table(table: Table) -> str:
    rule = [":--" if column in table.left else "--:" for column in range(len(table.header))]
    header, *rows = ([_escaped(cell) for cell in row] for row in (table.header, *table.rows))
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def _escaped(text: str) -> str:
    # Character references, since a backslash before a bracket would open a formula. MathJax finds
    # dollars even so, unless each stands in an element of its own.
    text = re.sub(r"[\\`*_\[\]<>|&~$\n]", lambda found: f"&#{ord(found[0])};", text)
    return text.replace("&#36;", "<span>&#36;</span>")
