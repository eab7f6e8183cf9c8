"""`discover`, `reconstruct` and `fit`, on one dataset or on many."""

from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.presentation import report
from .._base.progress import progress_bar
from .._model.model import structure_of
from .._petab import read_petab
from .._report.batches import terms_table
from .._report.equations import self_contained, shown_equations, value_text
from .._report.formatting import Table, aligned, listed, number
from .._report.unknowns import is_finite, labels_in, runs_of
from .._results.refinement import details_of, task_of
from .._system.expression import symbols
from . import console, derived, jobs, outputs, petab, posterior, profiles, records, together
from .console import MISTAKES, Exit
from .flags import POPULATION_PLOTS
from .jobs import Job, Stages
from .models import check_time_unit
from .tasks import Task, as_data, tasks_of

_PLANNERS = {
    "discover": jobs.plan_discover,
    "reconstruct": jobs.plan_reconstruct,
    "fit": jobs.plan_fit,
}


class _Outcome(NamedTuple):
    code: Exit
    record: dict[str, Any]
    row: dict[str, Any]
    summary: str
    additions: tuple[str, ...] = ()  # to the printed report
    sequel: tuple[str, ...] = ()  # which follows its verdict


def run(args: Namespace) -> Exit:
    if args.json and args.csv == "-":
        raise ValueError("--json and --csv - would both print. Give --csv a path.")
    is_petab = petab.is_wanted(args)
    if args.plot_kind and args.plot is None and not is_petab:
        raise ValueError("--plot-kind needs --plot.")
    posterior.check(args)
    tasks = tasks_of(args)
    table = None if args.csv == "-" else outputs.path_for(args.csv)
    sources = [*args.files, getattr(args, "model", None), *petab.sources(args.files * is_petab)]
    outputs.check(
        [table, *(x.save for x in tasks), *(x.individuals for x in tasks)],
        [x.plot for x in tasks],
        sources,
    )
    job = petab.plan(args) if is_petab else _PLANNERS[args.command](args)
    is_single = len(tasks) == 1 and args.dataset is None
    outcomes = [_one(job, tasks[0], args)] if is_single else _many(job, tasks, args)
    if args.csv is not None:
        outputs.write_table(records.table([outcome.row for outcome in outcomes]), table)
    return max(outcome.code for outcome in outcomes)


def _one(job: Job, task: Task, args: Namespace) -> _Outcome:
    stages, outcome = _solve(job, task, args)
    if args.json:
        console.write(records.as_json(outcome.record))
    elif args.csv != "-":
        console.write(console.with_flags(_text(stages, outcome, args)) + "\n")
    if outcome.code and (args.json or args.csv == "-"):
        record = outcome.record["posterior"] if outcome.record["ok"] else outcome.record
        console.tell(f"not ok: {record['message']}")
    _write_files(stages, task, args.plot_kind)
    return outcome


def _many(job: Job, tasks: list[Task], args: Namespace) -> list[_Outcome]:
    outcomes, unit = [], "files" if args.dataset is None else "datasets"
    ready = together.results_of(job, tasks) if together.is_wanted(args) else {}
    with progress_bar(unit, len(tasks), unit) as bar:
        for place, task in enumerate(tasks):
            own = (lambda _, k=place: Stages(None, (ready[k],))) if place in ready else job
            outcomes.append(_attempt(own, task, args))
            bar.update()
    if args.json:
        console.write(records.as_json([outcome.record for outcome in outcomes]))
    elif args.csv != "-":
        console.write(_overview(tasks, outcomes, args))
    return outcomes


def _overview(tasks: list[Task], outcomes: list[_Outcome], args: Namespace) -> str:
    """Return a line for each task. Files add their caveats, and datasets a summary."""
    is_one_table = args.dataset is not None and len(args.files) == 1
    names = [str(task.dataset) if is_one_table else task.name for task in tasks]
    rows = [(name, *_line(outcome)) for name, outcome in zip(names, outcomes)]
    header = "file" if args.dataset is None else "dataset", "status", "rms", "result"
    parts = [aligned(Table(header, rows, (0, 1, 3)), "")]
    caveats = [outcome.record["caveats"] for outcome in outcomes]
    if args.dataset is None:
        parts += [f"{name}: {text}" for name, own in zip(names, caveats) for text in own]
    else:
        good = [outcome.row.get("terms", "") for outcome in outcomes if outcome.record["ok"]]
        parts += [terms_table(good)] * (args.command == "discover" and any(good))
        parts.append(f"Ok: {len(good):,} of {len(tasks):,}.")
        if count := sum(map(bool, caveats)):
            parts[-1] += f" With caveats, which --csv and --json give: {count:,}."
    return "\n\n".join(parts) + "\n"


def _attempt(job: Job, task: Task, args: Namespace) -> _Outcome:
    """Whatever goes wrong with one task, the others get their turn."""
    outcome = None
    try:
        stages, outcome = _solve(job, task, args)
        _write_files(stages, task, args.plot_kind)
    except Exception as error:
        code = Exit.BAD_INPUT if isinstance(error, MISTAKES) else Exit.INTERNAL
        message = console.explain(error).removeprefix(f"{task.files[0]}: ")
        console.tell(f"error: {task.name}: {message}")
        if outcome is not None:
            return outcome._replace(code=code)
        record = task.heading(False) | records.failure_record(message)
        return _Outcome(code, record, records.row(None, record), message)
    return outcome


def _stages(job: Job, task: Task, args: Namespace) -> tuple[Stages, list[str], dict[str, str]]:
    """Return them with a label for each run, and the units."""
    if petab.is_problem(task.files[0]):
        stages = job(read_petab(task.files[0]))
        labels: Any = task_of(stages.results[-1]).labels
        return stages, list(labels.runs), runs_of(stages.results[-1])[0].units
    labels, runs = zip(*task.read())
    check_time_unit(args, runs[0])
    return job(as_data(runs)), list(labels), runs[0].units


def _solve(job: Job, task: Task, args: Namespace) -> tuple[Stages, _Outcome]:
    stages, labels, units = _stages(job, task, args)
    result = stages.results[-1]
    intervals = profiles.intervals_of(result, args.intervals)
    derive = lambda *x, run: result.derive(*x, intervals.method, run=run)
    quantities, caveats = derived.rows_of(result, args.derive, derive)
    intervals = intervals._replace(caveats=intervals.caveats + caveats)
    record = task.heading(args.as_runs) | records.record(result, labels, intervals)
    record["units"] = units
    record |= {"derived": [x._asdict() for x in quantities]} if args.derive else {}
    record |= records.candidates_record(result) if args.json else {}
    if stages.linear is not None:
        record |= records.linear_record(stages.linear, args.threshold)
    summary = _summary(stages) if result.ok else str(record["message"])
    code = Exit.OK if result.ok else Exit.NOT_OK
    row = records.row(result, record, with_ends=args.intervals is not None)
    additions = (
        *derived.as_text(quantities, intervals.method),
        *profiles.as_text(intervals, labels_in(result)),
    )
    outcome = _Outcome(code, record, row | derived.as_cells(quantities), summary, additions)
    if (drawn := posterior.of(result, args.sample)) is None:
        return stages, outcome
    return stages._replace(posterior=drawn), _with_posterior(outcome, result, drawn, args)


def _with_posterior(outcome: _Outcome, result: Any, drawn: Any, args: Namespace) -> _Outcome:
    quantities, _ = derived.rows_of(result, args.derive, drawn.derive)
    return outcome._replace(
        code=max(outcome.code, Exit.OK if drawn.ok else Exit.NOT_OK),
        record=outcome.record | {"posterior": posterior.record(drawn, quantities)},
        row=outcome.row | posterior.as_cells(drawn, quantities),
        sequel=(posterior.as_text(drawn, quantities),),
    )


def _summary(stages: Stages) -> str:
    """The equations in one line, and then the parameters that they do not show as numbers."""
    if stages.parameter_table is not None:  # whose equations no line could hold
        return f"log likelihood {number(stages.results[-1].log_likelihood, 6)}"
    model = stages.results[-1].model
    structure = structure_of(model)
    shown = symbols(*structure.terms, *filter(None, structure.known))
    lines = [f"{x}' = {side}" for x, side in self_contained(model, 4).items()]
    parts = [lines[k] for k in shown_equations(model)]
    rest = {name: x for name, x in model.parameters.items() if np.ndim(x) or name not in shown}
    return "; ".join(parts + [f"{name} = {value_text(x, 4)}" for name, x in rest.items()])


def _line(outcome: _Outcome) -> tuple[str, ...]:
    record = outcome.record
    rms = "" if record["rms"] is None else number(record["rms"])
    return record["status"], rms, outcome.summary


def _text(stages: Stages, outcome: _Outcome, args: Namespace) -> str:
    *earlier, last = stages.results
    runs = [f"{k} is {run['label']}" for k, run in enumerate(outcome.record["runs"], 1)]
    parts = [f"Run {listed(runs)}."] * (len(runs) > 1 and not runs_of(last)[0].label)
    parts += [] if stages.linear is None else [outcome.record["protocol"]]
    parts += map(str, earlier)
    if getattr(args, "history", None):
        parts.append(last.iteration_table())
    *paragraphs, verdict = str(last).split("\n\n")
    return "\n\n".join([*parts, *paragraphs, *outcome.additions, verdict, *outcome.sequel])


def _write_files(stages: Stages, task: Task, kind: str | None) -> None:
    """Also for a result that is not ok, as far as it has numbers."""
    result = stages.results[-1]
    table = stages.parameter_table
    if task.save is not None and table is not None and np.isfinite(result.rms):
        petab.write_table(table, task.save)
    elif task.save is not None and table is None and is_finite(result.model):
        result.model.save(task.save)
    elif task.save is not None:
        console.tell(f"note: {task.save} was not written, since the fit left no model.")
    if task.individuals is not None:
        _write_individuals(result, task.individuals)
    if kind in POPULATION_PLOTS and getattr(result, "population", None) is None:
        console.tell(f"note: {task.plot} was not written, since the model has no random parameter.")
        return
    needs_optimum = kind in ("profile", *POPULATION_PLOTS, *posterior.KINDS)
    if task.plot is not None and needs_optimum and not details_of(result).is_optimum:
        console.tell(f"note: {task.plot} was not written, since a {kind} needs a fit that is ok.")
    elif task.plot is not None:
        shown = stages.linear if kind in ("approximation", "derivative") else result
        shown = stages.posterior if kind in posterior.KINDS else shown
        outputs.write_figure(lambda figure: report("plots").draw(figure, shown, kind), task.plot)
        if table is not None:
            console.tell(f"wrote the figure to {task.plot}")


def _write_individuals(result: Any, path: Path) -> None:
    if result.population is None:
        console.tell(f"note: {path} was not written, since the model has no random parameter.")
        return
    table = result.population.to_pandas()
    outputs.write_table([["run", *table.columns], *table.itertuples()], path)
