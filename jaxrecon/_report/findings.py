"""What only the report of a search says: its hidden components, its range and its rivals."""

import itertools
from collections import Counter

import numpy as np

from .._discovery.contenders import Contender
from .._discovery.result import (
    Discovery,
    conserved_in,
    contenders_in,
    law_of,
    reactions_in,
    rival_ranks,
)
from .._model.model import Model, structure_of
from .._problem.comparison import by_chance
from .._results.refinement import details_of
from .._search.prior import TIE
from .._system.expression import symbols
from .formatting import Table, counted, error_text, listed, number, to_error
from .unknowns import model_unknowns, runs_of, term_count

# The report lists this many candidates, and any further rivals.
_CANDIDATES = 5
# Residuals have a pattern if their autocorrelation is this many times what chance allows
# (empirical).
_BEYOND_CHANCE = 1.5
# This many terms in one variable look like a series for some other function (empirical).
_LONG_SERIES = 4
# This many functions with constants, of one variable, look like a series too (empirical).
_FUNCTIONS = 2
# An input counts as constant if it varies by no more than this share of its size.
_STILL = 0.02


def search_notice(result: Discovery) -> str:
    """What a reader must know before the equations, if anything."""
    if result.status.name == "no_law":
        return "No law, only process noise: the data cannot be told from a random walk."
    notice = "The runs share a law but not its constants, so the model is one of a population."
    return f"{notice * (result.population is not None)} {_hidden_notice(result)}".strip()


def _hidden_notice(result: Discovery) -> str:
    """Empty if all components were measured."""
    if not (hidden := result.hidden):
        return ""
    derivatives = structure_of(result.model).derivatives
    text = f"The model has {counted(len(hidden), 'hidden component')}, which nobody measured: "
    text += listed(hidden) + "."
    if set(hidden) <= {name for run in runs_of(result) for name in run.doses}:
        return f"{text} The doses give it its scale."
    text += " A hidden component is known only up to a change of coordinates"
    if all(name in derivatives for name in hidden):
        return f"{text}. Here it is written as a derivative."
    return (
        f"{text}: it may be scaled, shifted or mixed with the others, and need be no real quantity."
    )


def search_blocks(result: Discovery) -> list[Table | str]:
    blocks: list[Table | str] = [_reactions(result)] if result.reactions else []
    if len(ranked := contenders_in(result)) > 1:
        errors = [result.rms, *(x.rms for x in ranked[1:])]
        shown = zip(ranked[: max(_CANDIDATES, 1 + len(rival_ranks(result)))], errors)
        rows = [
            (str(rank), str(term_count(x.model)), number(rms), *_against(ranked[0], x))
            for rank, (x, rms) in enumerate(shown, 1)
        ]
        header = ("candidate", "terms", "rms", "score", "above best", "differs by")
        blocks.append(Table(header, rows, (5,)))
    if corrections := [x.correction for x in ranked if x.correction]:
        blocks.append(
            f"The data also support a small correction, such as {'; or '.join(corrections)}. It is "
            "no part of the leading law, and `corrections` has the model with each."
        )
    if conserved := conserved_in(result):
        blocks.append(f"Conserved in the data: {'; '.join(conserved)}.")
    return blocks


def search_caveats(result: Discovery) -> list[str]:
    found = _approximation(result) + _constant_inputs(result)
    if rivals := rival_ranks(result):
        found.append(
            f"{counted(len(rivals), 'other model')} {'fits' if len(rivals) == 1 else 'fit'} about "
            f"equally well, with a score less than {TIE:g} above the best. More data, or a run "
            "from another initial state, could decide."
        )
    if result.timed_out:
        found.append("The time budget ended the search early, so a better model may exist.")
    return found


def score_text(value: float) -> str:
    return f"{value:.1f}" if abs(value) < 1000 else number(value, 3)


def probability_text(value: float) -> str:
    return "> 0.99" if value > 0.99 else f"{value:.2f}"


def _reactions(result: Discovery) -> Table:
    rows, covariance = [], np.asarray(result.covariance)
    for (reaction, probability), rate in zip(reactions_in(result), result.reactions.values()):
        places, weights = list(reaction.weights), np.array(list(reaction.weights.values()))
        rate, variance = float(rate), float(weights @ covariance[np.ix_(places, places)] @ weights)
        error = abs(variance) ** 0.5
        is_known = 0 < error < np.inf
        cells = (to_error(rate, error), error_text(rate, error)) if is_known else (number(rate), "")
        rows.append((reaction.text, *cells, probability_text(probability)))
    return Table(("reaction", "rate constant", "std. error", "probability"), rows)


def _constant_inputs(result: Discovery) -> list[str]:
    runs = runs_of(result)
    values = {x: np.concatenate([run.inputs[x][1] for run in runs]) for x in result.model.inputs}
    is_still = lambda x: np.nanmax(x) - np.nanmin(x) <= _STILL * np.nanmax(np.abs(x))
    return [
        f"The input {name} hardly varies, so its effect cannot be told from that of a constant. "
        "Do not trust the model at another value of it."
        for name, own in values.items()
        if is_still(own)
    ]


def _approximation(result: Discovery) -> list[str]:
    details = details_of(result)
    counts = np.maximum(np.isfinite(details.standardised).sum((0, 1)), 1)
    if not term_count(law_of(result)) or np.any(details.poor):
        return []
    if np.any(details.autocorrelation > _BEYOND_CHANCE * by_chance(counts)):
        reason = "it leaves a pattern in the residuals"
    elif variable := _series_variable(law_of(result)):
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


def _against(best: Contender, other: Contender) -> tuple[str, str, str]:
    ours, theirs = ([x.name for x in model_unknowns(item.model)] for item in (best, other))
    is_term = lambda name: name not in (*best.model.parameters, *other.model.parameters)
    changes = [f"+{name}" for name in theirs if name not in ours and is_term(name)]
    changes += [f"-{name}" for name in ours if name not in theirs and is_term(name)]
    diffuses, best_diffuses = (bool(item.options["process_noise"]) for item in (other, best))
    if diffuses != best_diffuses:
        changes.append("+process noise" if diffuses else "-process noise")
    if bool(other.varying) != bool(best.varying):
        changes.append("+population" if other.varying else "-population")
    if best.reactions or other.reactions:
        ours, theirs = ([x.text for x, _ in item.reactions] for item in (best, other))
        changes = [f"+({x})" for x in theirs if x not in ours]
        changes += [f"-({x})" for x in ours if x not in theirs]
    return score_text(other.score), score_text(other.score - best.score), " ".join(changes)
