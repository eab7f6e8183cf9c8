"""What a result says, apart from how it is set: a title, tables, and sentences."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._discovery.result import TIE, Discovery
from .._model.model import Model, structure_of
from .._problem.comparison import redundancy
from .._results.refinement import Refinement, details_of
from .._stages.reconstruct import Reconstruction
from .._stages.verify import Verification
from .formatting import Table, counted, error_text, instant, listed, number, to_error
from .unknowns import Unknown, is_finite, model_unknowns, runs_of, term_count, unknowns

_CANDIDATES = 5
_CHANGES = 44  # characters for how a candidate differs
_STARTS = 24  # more initial values than this would bury the coefficients


class Content(NamedTuple):
    title: str
    model: Model | None  # None if the fit left no numbers
    errors: Any  # of the coefficients. With them, a table gives the parameters.
    blocks: list[Table | str]  # the verdict comes last


def content(item: Any) -> Content:
    item = jax.device_get(item)
    if isinstance(item, Model):
        inputs = f", driven by {listed(item.inputs)}" if item.inputs else ""
        return Content(f"Model of {counted(len(item.names), 'component')}{inputs}", item, None, [])
    runs = runs_of(item)
    values = sum(int(np.isfinite(run.ys).sum()) for run in runs)
    title = f"{type(item).__name__} on {counted(values, 'value')}"
    title += f" in {len(runs):,} runs" if len(runs) > 1 else ""
    model = item.model if is_finite(item.model) else None
    if model is None or not np.isfinite(getattr(item, "rms", 0.0)):
        return Content(title, model, None, [verdict(item)])
    if isinstance(item, Reconstruction):
        return Content(title, model, None, [*_reconstruction(item), verdict(item)])
    if isinstance(item, Verification):
        return Content(title, model, None, [*_verification(item), verdict(item)])
    blocks = _refinement(item) + (_discovery(item) if isinstance(item, Discovery) else [])
    return Content(title, model, item.stderr.coefficients, [*blocks, *caveats(item), verdict(item)])


def verdict(result: Any) -> str:
    if not result.ok:
        return f"Not ok. {result.status.message}"
    if isinstance(result, Reconstruction):
        return "Ok. The slopes are fitted. Only a verification shows whether the solution fits too."
    if isinstance(result, Verification):
        return "Ok. The model integrates and explains the data."
    if isinstance(result, Discovery):
        doubt = ", but it is not the only one that does" if result.rivals else ""
        return f"Ok. The fit converged and the model explains the data{doubt}."
    return "Ok. The fit converged" + (", but the model fits poorly." if _poor(result) else ".")


def caveats(result: Any) -> list[str]:
    """What a reader of the numbers must know, even if the result is ok."""
    if not isinstance(result, Refinement) or not np.isfinite(result.rms):
        return []
    found = [*map(_blind, result.unidentified)]
    if names := result.at_bounds:
        found.append(f"At a bound, which the error bars ignore: {listed(names)}.")
    found += _correlated(result)
    if not isinstance(result, Discovery):
        advice = "Try other starting values or another model."
        poor = f"The fit does not explain {listed(_poor(result))}. {advice}"
        return found + [poor] * bool(_poor(result))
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


def _correlated(result: Refinement) -> list[str]:
    values = np.asarray(details_of(result).autocorrelation)
    if not (names := list(itertools.compress(result.model.names, values > 0))):
        return []
    largest = min(float(values.max()), 0.99)
    return [
        f"The residuals of {listed(names)} are autocorrelated (up to {largest:.2f}), so the error "
        f"bars may be too small by a factor of {number(redundancy(largest) ** 0.5, 2)} or more. If "
        "the data are running totals, fit their increments instead, and if they were smoothed, "
        "the raw values. Otherwise look for a missing term or input, or thin the samples."
    ]


def _poor(result: Refinement) -> list[str]:
    return list(itertools.compress(result.model.names, details_of(result).poor))


def _reconstruction(result: Reconstruction) -> list[Table | str]:
    model, knowledge = result.model, structure_of(result.model).knowledge
    counts = np.count_nonzero(model.coefficients, axis=1)
    rows = [
        (name, str(count), str(rank), number(residual))
        for name, count, rank, residual in zip(model.names, counts, result.rank, result.residual)
    ]
    blocks: list[Table | str] = [Table(("equation", "terms", "rank", "rms of slope"), rows)]
    short = [name for name, count, rank in zip(model.names, counts, result.rank) if rank < count]
    if short and not (knowledge.fixed or knowledge.constraints or knowledge.conserved):
        blocks.append(
            f"The data cannot tell all terms apart in the equation of {listed(short)}: other "
            "coefficients fit as well."
        )
    return blocks


def _verification(result: Verification) -> list[Table | str]:
    header, cells = ["component", "R²"], [result.model.names, map(_r2, result.r2)]
    if len(runs_of(result)) == 1:
        header.append(f"at t = {instant(np.ravel(result.initial_time)[0])}")
        cells.append([number(x, 6) for x in np.ravel(result.initial_state)])
    return [Table(tuple(header), list(zip(*cells))), f"The rms error is {number(result.rms, 7)}."]


def _refinement(result: Refinement) -> list[Table | str]:
    rows = unknowns(result)
    if result.initial_state.size > _STARTS:
        rows = [row for row in rows if row.kind != "initial_state"]
    header = ("unknown", "estimate", "std. error", "95 % interval")
    table = Table(header, [(row.name, *_estimate(row)) for row in rows])
    if isinstance(result, Discovery):
        cells = [(*row, *_support(x)) for row, x in zip(table.rows, rows)]
        table = Table((*header, "support", ""), cells, (0, 5))
    blocks: list[Table | str] = [table] if rows else []
    blocks += [_fit_table(result), _fit_sentence(result)]
    if np.any(details_of(result).spread.slope > 0) and not details_of(result).is_relative:
        blocks.append(
            "The noise grows with the signal, and the fit is weighted accordingly. The table gives "
            "its size at a typical value."
        )
    return blocks


def _estimate(row: Unknown) -> tuple[str, str, str]:
    value, error = float(row.estimate), float(row.stderr)
    if not 0 < error < math.inf:
        word = "held" if error == 0 else "unidentified" if error > 0 else "unknown"
        return number(value, 6), word, ""
    ends = (to_error(float(end), error) for end in (row.lower, row.upper))
    return to_error(value, error), error_text(value, error), " to ".join(ends)


def _support(row: Unknown) -> tuple[str, str]:
    if row.support is None or row.stderr == 0 or np.isnan(row.support):
        return "", ""
    support = float(row.support)
    word = "very strong" if support > 10 else "strong" if support > TIE else "weak"
    return _score(support), word


def _score(value: float) -> str:
    return f"{value:.1f}" if abs(value) < 1000 else number(value, 3)


def _r2(value: Any) -> str:
    return "" if np.isnan(value) else f"{value:.4f}" if value > -100 else number(value)


def _fit_table(result: Refinement) -> Table:
    def noise(level: Any) -> str:
        if np.isnan(level):
            return "not measured"
        return f"{number(100 * level, 3)} %" if details_of(result).is_relative else number(level, 3)

    rows = zip(result.model.names, map(_r2, result.r2), map(noise, result.noise))
    return Table(("component", "R²", "noise"), list(rows))


def _fit_sentence(result: Refinement) -> str:
    text = f"The rms error is {number(result.rms, 6)}"
    if not isinstance(result, Discovery):
        text += f" after {counted(int(result.steps), 'step')}"
        text += f", and kappa is {number(result.kappa, 3)}" if np.isfinite(result.kappa) else ""
    firsts = {float(np.nanmin(run.ts)) for run in runs_of(result)}
    if firsts == {0.0}:
        return f"{text}."
    when = f"t = {instant(firsts.pop())}" if len(firsts) == 1 else "the first time of each run"
    return f"{text}. (0) stands for {when}."


def _blind(group: tuple[str, ...]) -> str:
    if len(group) == 1:
        return f"Not identified: the data do not determine {group[0]}."
    return (
        f"Not identified: {listed(group)} can change together without changing the fit. "
        "Fix one of them, or measure more."
    )


def _discovery(result: Discovery) -> list[Table | str]:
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


def _against(best: Discovery, other: Discovery) -> tuple[str, str, str]:
    ours, theirs = ([x.name for x in model_unknowns(item.model)] for item in (best, other))
    changes = [f"+{name}" for name in theirs if name not in ours]
    changes += [f"-{name}" for name in ours if name not in theirs]
    ends = itertools.accumulate(len(change) + 1 for change in changes)
    room = max(sum(end <= _CHANGES for end in ends), 1)
    shown = " ".join(changes[:room]) + f" and {len(changes) - room} more" * (len(changes) > room)
    return _score(float(other.score)), _score(float(other.score - best.score)), shown
