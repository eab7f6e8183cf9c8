"""What only the report of a search says: its hidden components, its range and its rivals."""

import itertools
from collections import Counter

import numpy as np

from .._discovery.result import TIE, Discovery
from .._model.model import Model, structure_of
from .._problem.comparison import by_chance
from .._results.refinement import details_of, task_of
from .._system.expression import symbols
from .formatting import Table, counted, listed, number
from .unknowns import model_unknowns, runs_of, term_count

# The report lists at most this many candidates.
_CANDIDATES = 5
# The report has this many characters for how a candidate differs from the best.
_CHANGES = 44
# Residuals have a pattern if their autocorrelation is this many times what chance allows
# (empirical).
_BEYOND_CHANCE = 1.5
# This many terms in one variable look like a series for some other function (empirical).
_LONG_SERIES = 4
# This many functions with constants, of one variable, look like a series too (empirical).
_FUNCTIONS = 2


def search_notice(result: Discovery) -> str:
    """What a reader must know before the equations, if anything."""
    if result.status.name == "no_law":
        return "No law, only process noise: the data cannot be told from a random walk."
    return _hidden_notice(result)


def _hidden_notice(result: Discovery) -> str:
    """Empty if all components were measured."""
    if not (hidden := result.hidden):
        return ""
    derivatives = structure_of(result.model).derivatives
    text = f"The model has {counted(len(hidden), 'hidden component')}, which nobody measured: "
    text += listed(hidden) + "."
    text += " A hidden component is known only up to a change of coordinates"
    if all(name in derivatives for name in hidden):
        return f"{text}. Here it is written as a derivative."
    return (
        f"{text}: it may be scaled, shifted or mixed with the others, and need be no real quantity."
    )


def search_blocks(result: Discovery) -> list[Table | str]:
    blocks: list[Table | str] = []
    if len(result.candidates) > 1:
        rows = [
            (str(rank), str(term_count(x.model)), number(x.rms), *_against(result, x))
            for rank, x in enumerate(result.candidates[:_CANDIDATES], 1)
        ]
        header = ("candidate", "terms", "rms", "score", "above best", "differs by")
        blocks.append(Table(header, rows, (5,)))
    if result.conserved:
        blocks.append(f"Conserved in the data: {'; '.join(result.conserved)}.")
    return blocks


def search_caveats(result: Discovery) -> list[str]:
    found = _approximation(result)
    if rivals := result.rivals:
        found.append(
            f"{counted(len(rivals), 'other model')} {'fits' if len(rivals) == 1 else 'fit'} about "
            f"equally well, with a score less than {TIE:g} above the best. More data, or a run "
            "from another initial state, could decide."
        )
    passing = [rank for rank, x in enumerate(result.candidates[: len(rivals) + 1], 1) if x.ok]
    if passing and not result.ok:
        found.append(f"Candidate {passing[0]} is one of them, and does explain the data.")
    if result.timed_out:
        found.append("The time budget ended the search early, so a better model may exist.")
    return found


def score_text(value: float) -> str:
    return f"{value:.1f}" if abs(value) < 1000 else number(value, 3)


def _approximation(result: Discovery) -> list[str]:
    details = details_of(result)
    counts = np.maximum(np.isfinite(details.standardised).sum((0, 1)), 1)
    if not term_count(result.model) or np.any(details.poor):
        return []
    if np.any(details.autocorrelation > _BEYOND_CHANCE * by_chance(counts)):
        reason = "it leaves a pattern in the residuals"
    elif variable := _series_variable(result.model):
        reason = f"its terms in {variable} look like a series for some other function"
    else:
        return []
    return [
        f"Take this model as an approximation: {reason}. It holds over the range of the data, "
        f"with {listed(_ranges(result))}, and may fail beyond."
    ]


def _series_variable(model: Model) -> str | None:
    """Return a variable in which an equation has many terms that are otherwise the same."""
    structure, constants = structure_of(model), set(model.parameters)
    commonest = lambda terms: max(Counter(x - constants for x in terms).values(), default=0)
    for row, name in itertools.product(model.coefficients, (*model.names, *model.inputs)):
        used = [frozenset(symbols(term)) for term in itertools.compress(structure.terms, row)]
        own = [names for names in used if name in names]
        functions = {names for names in own if names & constants}
        if commonest(own) >= _LONG_SERIES or commonest(functions) >= _FUNCTIONS:
            return name
    return None


def _ranges(result: Discovery) -> list[str]:
    values = dict(zip(result.model.names, np.moveaxis(np.asarray(result.trajectory), -1, 0)))
    for name in result.model.inputs:
        values[name] = np.concatenate([run.inputs[name][1] for run in runs_of(result)])
    ends = {name: (np.nanmin(own), np.nanmax(own)) for name, own in values.items()}
    return [f"{x} from {number(low, 3)} to {number(high, 3)}" for x, (low, high) in ends.items()]


def _against(best: Discovery, other: Discovery) -> tuple[str, str, str]:
    ours, theirs = ([x.name for x in model_unknowns(item.model)] for item in (best, other))
    is_term = lambda name: name not in (*best.model.parameters, *other.model.parameters)
    changes = [f"+{name}" for name in theirs if name not in ours and is_term(name)]
    changes += [f"-{name}" for name in ours if name not in theirs and is_term(name)]
    diffuses, best_diffuses = (bool(task_of(item).setting.diffusing) for item in (other, best))
    if diffuses != best_diffuses:
        changes.append("+process noise" if diffuses else "-process noise")
    ends = itertools.accumulate(len(change) + 1 for change in changes)
    room = max(sum(end <= _CHANGES for end in ends), 1)
    shown = " ".join(changes[:room]) + f" and {len(changes) - room} more" * (len(changes) > room)
    return score_text(float(other.score)), score_text(float(other.score - best.score)), shown
