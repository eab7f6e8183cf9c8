"""What a result says, apart from how it is set: a title, tables, and sentences."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._data.series import is_censored, is_dated
from .._discovery.result import Discovery, rival_ranks
from .._model.model import Model, structure_of, unknowns_of
from .._model.variation import described
from .._problem.continuous import Normal
from .._problem.noise_models import NoiseModel, name_of
from .._results.refinement import Refinement, details_of, task_of
from .._results.sampling.posterior import Posterior
from .._search.prior import TIE
from .._stages.reconstruct import Reconstruction
from .._stages.verify import Verification
from .caveats import caveats
from .findings import probability_text, score_text, search_blocks, search_notice
from .formatting import Table, counted, error_text, instant, listed, number, to_error
from .posterior import blocks_of, title_of
from .unknowns import (
    Unknown,
    diffusion_intervals,
    diffusion_sizes,
    is_finite,
    labels_in,
    runs_of,
    start_of,
    unknowns,
)

# The report names at most so many of the optima.
_OPTIMA = 5
# More values of single runs than this would bury the coefficients.
_STARTS = 24


class Content(NamedTuple):
    title: str
    model: Model | None  # None if the fit left no numbers
    errors: Any  # of the coefficients. With them, a table gives the parameters.
    blocks: list[Table | str]  # the verdict comes last
    notice: str = ""  # what a reader must know before the equations


def content(item: Any) -> Content:
    item = jax.device_get(item)
    if isinstance(item, Model):
        inputs = f", driven by {listed(item.inputs)}" if item.inputs else ""
        spreads = described(structure_of(item), unknowns_of(item)).items()
        varying = [f"Between runs, {listed(f'{x} = {number(y)}' for x, y in spreads)}."] * bool(
            spreads
        )
        return Content(
            f"Model of {counted(len(item.names), 'component')}{inputs}", item, None, [*varying]
        )
    if isinstance(item, Posterior):
        return Content(title_of(item), None, None, blocks_of(item))
    runs = runs_of(item)
    values = sum(int(np.isfinite(run.ys).sum()) for run in runs)
    title = f"{type(item).__name__} on {counted(values, 'value')}"
    censored = sum(
        np.count_nonzero(np.where(np.isnan(x.ys), 0, x.censored))
        for x in runs
        if x.censored is not None
    )
    title += f" ({censored:,} censored)" if censored else ""
    title += f" in {len(runs):,} runs" if len(runs) > 1 else ""
    model = item.model if is_finite(item.model) else None
    if model is None or not np.isfinite(getattr(item, "rms", 0.0)):
        return Content(title, model, None, [verdict(item)])
    if isinstance(item, Reconstruction):
        return Content(title, model, None, [*_reconstruction(item), verdict(item)])
    if isinstance(item, Verification):
        return Content(title, model, None, [*_verification(item), verdict(item)])
    blocks = _refinement(item) + (search_blocks(item) if isinstance(item, Discovery) else [])
    blocks += [*caveats(item), verdict(item)]
    notice = search_notice(item) if isinstance(item, Discovery) else ""
    return Content(title, model, item.stderr.coefficients, blocks, notice)


def verdict(result: Any) -> str:
    if not result.ok:
        return f"Not ok. {result.status.message}"
    if isinstance(result, Reconstruction):
        return "Ok. The slopes are fitted. Only a verification shows whether the solution fits too."
    if isinstance(result, Verification):
        return "Ok. The model integrates and explains the data."
    if isinstance(result, Discovery):
        doubt = ", but it is not the only one that does" if rival_ranks(result) else ""
        return f"Ok. The fit converged and the model explains the data{doubt}."
    return "Ok. The fit converged."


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
    header, cells = [_heading(result), "R²"], [result.columns, map(_r2, result.r2)]
    if len(runs_of(result)) == 1 and result.columns == result.model.names:
        header.append(f"at t = {instant(np.ravel(result.initial_time)[0])}")
        cells.append([number(x, 6) for x in np.ravel(result.initial_state)])
    return [Table(tuple(header), list(zip(*cells))), f"The rms error is {number(result.rms, 7)}."]


def _refinement(result: Refinement) -> list[Table | str]:
    rows, structure, notes = unknowns(result), structure_of(result.model), []
    if sum(row.kind == "initial_state" for row in rows) > _STARTS:
        rows = [row for row in rows if row.kind != "initial_state"]
    if (count := len(runs_of(result))) > 1 and count * len(structure.per_run) > _STARTS:
        rows = [row for row in rows if row.kind != "parameter" or row.run is None]
        notes = [_over_runs(name, result.model.parameters[name]) for name in structure.per_run]
        notes.append("The table of to_pandas() has them all.")
    priors = [name for name, *_ in (*structure.knowledge.priors, *task_of(result).priors)]
    if priors:
        notes.append(f"The estimates and their errors include the prior on {listed(priors)}.")
    header = ("unknown", "estimate", "std. error", "95 % interval")
    labels = labels_in(result)
    table = Table(header, [(row.called(labels), *_estimate(row)) for row in rows])
    if isinstance(result, Discovery):
        cells = [(*row, *_support(x)) for row, x in zip(table.rows, rows)]
        table = Table((*header, "probability", "support", ""), cells, (0, 6))
    blocks: list[Table | str] = [table] if rows else []
    blocks += [" ".join(notes)] * bool(notes)
    blocks += [
        _fit_table(result),
        _fit_sentence(result),
        *_population(result),
        *_process_noise(result),
        *_restarts(result),
    ]
    blocks += _combined_noise(result)
    if (factors := np.asarray(details_of(result).run_factors)).max() > 1:
        widest = number(np.max(factors / factors.min(0)), 2)
        blocks.append(
            f"The runs differ in their noise, by a factor of up to {widest}, and the fit is "
            "weighted accordingly. The table gives a typical size."
        )
    return blocks


def _combined_noise(result: Refinement) -> list[str]:
    columns = zip(result.columns, task_of(result).setting.noise, *details_of(result).spread)
    parts = [
        f"{number(constant, 2)} and {number(100 * slope, 2)} % in {name}"
        for name, model, constant, slope in columns
        if model.combined and slope > 0
    ]
    text = "The noise grows with the signal, and the table gives its size at a typical value."
    return [f"{text} Its constant and its relative part are {'; '.join(parts)}."] if parts else []


def _population(result: Refinement) -> list[str]:
    if (population := result.population) is None:
        return []
    logs = [name for name in population.spread if name in structure_of(result.model).logs]
    scale = (
        ""
        if not logs
        else ", in its logarithm" + f" for {listed(logs)}" * (len(logs) < len(population.spread))
    )
    varying = {name: x for name, x in population.shrinkage.items() if population.spread[name] > 0}
    text = (
        "The estimate of a random parameter is its median, and its spread is its standard "
        f"deviation between the runs{scale}. R² and the rms error are those of each run's own "
        "curve."
    )
    if varying:
        shares = listed(f"{100 * share:.0f} % for {name}" for name, share in varying.items())
        text += f" The shrinkage is {shares}."
    if same := [name for name in population.spread if name not in varying]:
        text += f" The data are likeliest if the runs do not differ in {listed(same)}."
    return [text]


def _process_noise(result: Refinement) -> list[str]:
    if not (sizes := diffusion_sizes(result)):
        return []
    ends = listed(f"{ends} in {name}" for name, ends in diffusion_intervals(result).items())
    interval = f"The 95 % interval of its size is {ends}."
    if not np.any(result.process_noise):
        return [f"Process noise was allowed for, but the data are likeliest with none. {interval}"]
    unit = runs_of(result)[0].units.get("t")
    time = f"unit of time ({unit})" if unit else "unit of time"
    return [
        f"The state has process noise. In one {time} it adds up to a standard deviation of "
        f"{listed(f'{size} in {name}' for name, size in sizes.items())}, and in four to twice "
        f"that. {interval} R² and the rms error are those of a trajectory that includes it."
    ]


def _over_runs(name: str, values: Any) -> str:
    low, middle, high = map(number, np.percentile(values, [0, 50, 100]))
    return f"{name} has a value for each run, from {low} to {high} with a median of {middle}."


def _estimate(row: Unknown) -> tuple[str, str, str]:
    value, error = float(row.estimate), float(row.stderr)
    if not 0 < error < math.inf:
        word = "held" if error == 0 else "unidentified" if error > 0 else "unknown"
        return number(value, 6), word, ""
    ends = (to_error(float(end), error) for end in (row.lower, row.upper))
    return to_error(value, error), error_text(value, error), " to ".join(ends)


def _support(row: Unknown) -> tuple[str, str, str]:
    if row.support is None or row.stderr == 0 or not np.isfinite(row.support):
        return "", "", ""
    support = float(row.support)
    word = "very strong" if support > 10 else "strong" if support > TIE else "weak"
    return probability_text(float(row.probability)), score_text(support), word


def _r2(value: Any) -> str:
    return "" if np.isnan(value) else f"{value:.4f}" if value > -100 else number(value)


def _fit_table(result: Refinement) -> Table:
    def noise(level: Any, model: NoiseModel, is_relative: bool) -> str:
        kind = model.distribution
        if np.isnan(level):
            return "not measured"
        is_share = is_relative or kind.is_positive
        size = f"{number(100 * level, 3)} %" if is_share else number(level, 3)
        name = name_of(NoiseModel(kind)).replace("_", " ")
        return size if kind == Normal() else f"{name}, {size}" if kind.has_spread else name

    noises = map(noise, result.noise, task_of(result).setting.noise, details_of(result).relative)
    rows = zip(result.columns, map(_r2, result.r2), noises)
    return Table((_heading(result), "R²", "noise"), list(rows))


def _heading(result: Any) -> str:
    return "column" if result.model.observables else "component"


def _fit_sentence(result: Refinement) -> str:
    text = f"The rms error is {number(result.rms, 6)}"
    if not isinstance(result, Discovery):
        text += f" after {counted(int(result.steps), 'step')}"
        text += f", and kappa is {number(result.kappa, 3)}" if _has_kappa(result) else ""
        fitted = number(result.log_likelihood, 6), number(result.aic, 6)
        text += ". The log likelihood is {}, and AIC {}".format(*fitted)
    if is_dated(run := runs_of(result)[0]):
        text += f". Time is in {run.units['t']}"
    firsts = {start_of(result, index) for index in range(len(runs_of(result)))}
    if firsts == {0.0}:
        return f"{text}."
    when = f"t = {instant(firsts.pop())}" if len(firsts) == 1 else "the start of each run"
    return f"{text}. (0) stands for {when}."


def _has_kappa(result: Refinement) -> bool:
    """Return whether kappa means what it should: how well a model suits a least-squares fit.

    It is a rate of convergence, so it needs a free and unique optimum with residuals of some size.
    """
    setting, details = task_of(result).setting, details_of(result)
    is_least_squares = all(x._replace(pooled=False) == NoiseModel(Normal()) for x in setting.noise)
    is_least_squares &= not any(map(is_censored, runs_of(result)))
    has_more = setting.diffusing or setting.trusts_sigma or task_of(result).knowledge.priors
    has_more = has_more or result.population is not None
    is_free = not (result.at_bounds or result.unidentified)
    has_residuals = details.uncertainty.dof > 0 and np.any(details.is_beyond_rounding)
    is_measured = result.ok and np.isfinite(result.kappa)
    return bool(is_least_squares and not has_more and is_free and has_residuals and is_measured)


def _restarts(result: Refinement) -> list[Table | str]:
    ends, optima = details_of(result).ends, result.optima
    if ends is None:
        return []
    lost = len(ends.converged) - sum(x.starts for x in optima)
    text = f"Of {counted(len(ends.converged), 'start')}, "
    if not optima:
        return [f"{text}none converged."]
    text += f"{optima[0].starts:,} reached the best optimum"
    text += f", and {lost:,} did not converge." if lost else "."
    text += " A better one may exist: try more restarts." * (optima[0].starts == 1)
    if len(optima) == 1:
        return [text]
    # The unknowns that tell the optima apart best.
    values = {
        name: np.array([x.values[name] for x in optima[:_OPTIMA]]) for name in optima[0].values
    }
    spread = lambda name: np.ptp(values[name]) / (abs(values[name]).max() or 1)
    names = [x for x in values if x in sorted(values, key=spread, reverse=True)[:_OPTIMA]]
    rows = [
        (
            str(rank),
            str(x.starts),
            number(x.log_likelihood, 6),
            *(number(x.values[k]) for k in names),
        )
        for rank, x in enumerate(optima[:_OPTIMA], 1)
    ]
    text += f" The best {_OPTIMA} of {len(optima)} optima are shown." * (len(optima) > _OPTIMA)
    return [Table(("optimum", "starts", "log likelihood", *names), rows), text]
