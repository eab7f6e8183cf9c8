"""The paper's runtime protocol, and the steps of an optimiser."""

import itertools
import math

from .._base.presentation import single
from .._model.model import Model, structure_of
from .._results.refinement import Refinement, details_of
from .._stages.reconstruct import Reconstruction
from .._system.expression import ONE, Expression, Symbol, factors, quote, rename, to_text
from .equations import Summand, parameter_values, summands
from .formatting import Table, aligned, counted
from .unknowns import is_finite

# The protocol writes this many terms on a line.
_TERMS_PER_LINE = 3


def protocol(result: Reconstruction, threshold: float) -> str:
    """Write a block for each equation. Monomials are in y0, y1, …, and other terms by name."""
    if not 0 <= threshold <= 100:
        raise ValueError(f"threshold is a percentage from 0 to 100, not {threshold}.")
    result = single(result, "protocol")
    model = result.model
    if not is_finite(model):
        return f"There is no protocol. {result.status.message}"
    form = _Monomials(model) if _is_polynomial(model) else _AnyTerms(model)
    blocks = [
        _block(form, name, known, row, float(residual), threshold)
        for name, known, row, residual in zip(
            model.names, structure_of(model).known, summands(model), result.residual
        )
    ]
    if legend := [f"{form.aliases[x]} = {x}" for x in model.inputs if x in form.aliases]:
        blocks.append(f"Inputs: {', '.join(legend)}")
    if model.parameters:
        blocks.append(f"Parameters: {parameter_values(model)}")
    return "\n\n".join(blocks)


def iteration_table(result: Refinement) -> str:
    details = details_of(single(result, "iteration_table"))
    rows, count = details.history.rows, int(details.history.steps)
    if not len(rows):
        return "No steps were kept. To see them, call refine(..., history=True)."
    names = details.history_columns
    cells = [(str(step), *map(_cell, names, row)) for step, row in enumerate(rows[:count].tolist())]
    text = aligned(Table(("It", *names), cells, ()))
    if count > len(rows):
        text += f"\n  and {counted(count - len(rows), 'more step')}"
    return f"{text}\n\nAt the end the rms error is {float(result.rms):.6g}. {result.status.message}"


class _AnyTerms:
    """How the terms of an ansatz are written."""

    noun = "term(s)"

    def __init__(self, model: Model):
        self.model = model
        self.aliases: dict[str, str] = {}

    def total(self) -> str:
        return f"#total = {len(self.model.terms)}"

    def label(self, term: Expression) -> str:
        return to_text(term)

    def factor(self, term: Expression) -> str:
        return "" if term == ONE else to_text(term, 2)


class _Monomials(_AnyTerms):
    noun = "monomial(s)"

    def __init__(self, model: Model):
        self.model = model
        groups = (("y", model.names), ("u", model.inputs))
        self.aliases = {x: f"{head}{k}" for head, group in groups for k, x in enumerate(group)}

    def total(self) -> str:
        degree = max(sum(self._index(term)) for term in structure_of(self.model).terms)
        return f"#total = {(degree + 1) ** len(self.aliases)}   (max. deg. {degree})"

    def label(self, term: Expression) -> str:
        index = self._index(term)
        combination = (str(total + k) for k, total in enumerate(itertools.accumulate(index)))
        return f"[ {' '.join(combination)} ] --> {index}"

    def factor(self, term: Expression) -> str:
        powers = zip(self.aliases.values(), self._index(term))
        return " ".join(f"{alias}^{power}" for alias, power in powers if power)

    def _index(self, term: Expression) -> list[int]:
        powers = factors(term)
        return [powers[Symbol(name)] for name in self.aliases]


def _is_polynomial(model: Model) -> bool:
    variables = set(map(Symbol, model.names + model.inputs))
    terms = structure_of(model).terms
    return bool(terms) and all(set(factors(term)) <= variables for term in terms)


def _block(
    form: _AnyTerms,
    name: str,
    known: Expression | None,
    row: list[Summand],
    residual: float,
    threshold: float,
) -> str:
    largest = max((abs(part.value) for part in row), default=0.0)
    kept = [100 * abs(part.value) >= threshold * largest for part in row]
    labels = [f" {form.label(part.term)}" for part in row]
    footer = f"m = {len(row):2d} {form.noun} "
    width = max(map(len, [*labels, footer]))
    alias = form.aliases.get(name, name)
    lines = [f"Runtime protocol for {name if alias == name else f'{alias} = {name}'}", form.total()]
    for label, part, keep in zip(labels, row, kept):
        share = 100 * abs(part.value) / largest * keep
        lines.append(f"{label:<{width}} {share:8.2f} %   c_k = {part.value: .6e}")
    lines.append(f"{footer:<{width}} {threshold:8.2f} %   threshold")
    lines += _formula(form, known, list(itertools.compress(row, kept)))
    return "\n".join([*lines, f"LSQ: ||residual/sqrt(n)||_2 = {residual!r}"])


def _formula(form: _AnyTerms, known: Expression | None, row: list[Summand]) -> list[str]:
    variables = form.model.names + form.model.inputs
    head = f"f({','.join(quote(form.aliases.get(name, name)) for name in variables)}) = "
    pieces = [] if known is None else [to_text(rename(known, form.aliases))]
    pieces += [f"+ ({part.value: .1e}) {form.factor(part.term)}".rstrip() for part in row]
    return [
        (" " * len(head) if start else head) + " ".join(pieces[start : start + _TERMS_PER_LINE])
        for start in range(0, len(pieces), _TERMS_PER_LINE)
    ] or [head + "0"]


def _cell(column: str, value: float) -> str:
    if not math.isfinite(value):
        return str(value)
    if column == "accepted":
        return "yes" if value else "no"
    if column == "rank":
        return f"{value:.0f}"
    return f"{value:#.7g}" if column in ("rms", "Normf") else f"{value:.2e}"
