"""Going down a method's table of stages, and keeping the best fit.

The same attempts are made under every transformation. Only the layout differs. Outside a trace
Python goes down the table, so that nothing is compiled for attempts that are never made. Within
`map_datasets` many datasets make the first attempt in step.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .._base.arrays import choose
from .._compile.tracing import (
    any_in_batch,
    compiled,
    compiled_lightly,
    in_lockstep,
    is_mapping,
    seldom,
    under_trace,
)
from .._formulations.choice import formulations_of
from .._integrate.automatic import Automatic, Rosenbrock
from .._problem.layout import Unknowns
from .._problem.problem import Problem
from .fit import Audit, Fit, weights_of
from .history import History
from .judging import judged
from .method import Attempt, Method
from .stages import Need, Stage, Start
from .standing import Facts, Standing
from .starts import Origin, displaced, has_wide_bounds


class Allowance(NamedTuple):
    """What a run through the table may do."""

    max_steps: Int[Array, ""]
    skipped: Bool[Array, " rows"] | bool = False  # the stages that it leaves out

    def without(self, method: Method, *needs: Need, where: Array | bool = True) -> "Allowance":
        """Return the allowance without the stages that have one of these needs."""
        rows = np.array([stage.need in needs for stage in method.traits.stages])
        return self._replace(skipped=self.skipped | rows & where)


class _Record(NamedTuple):
    best: Fit
    standing: Standing


class _Form(NamedTuple):
    """What is known of an attempt before it is compiled."""

    is_single: bool | None
    is_eased: bool
    is_implicit: bool
    is_careful: bool

    @classmethod
    def of_any(cls, stages: Sequence[Stage]) -> "_Form":
        """Return the form that serves each of these stages."""
        return cls(None, any(x.is_eased for x in stages), True, any(x.is_careful for x in stages))

    @classmethod
    def of(cls, stage: Stage, is_stiff: bool, was_careful: bool) -> "_Form":
        is_careful = stage.is_careful or was_careful
        return cls(stage.is_single, stage.is_eased, is_stiff or is_careful, is_careful)


def run(problem: Problem, start: Unknowns, allowance: Allowance, method: Method, rows: int) -> Fit:
    """Return the best audited fit from this start, with room for a history of so many rows."""
    stages = method.traits.stages
    skipped = allowance.skipped | np.zeros(len(stages), bool)  # one shape, and so one compilation
    given = problem, start, allowance._replace(skipped=skipped)
    record = _begin(*given, method=method, rows=rows)

    def advance(record: _Record, form: _Form) -> _Record:
        is_single = form.is_single if _has_both(problem) else None
        fit = _attempt(*given, record, method=method, form=form._replace(is_single=is_single))
        integration = form._replace(is_single=None, is_eased=True)  # all that judging depends on
        return _judge(*given, record, fit, method=method, form=integration)

    if not under_trace():
        while (row := int(record.standing.row)) < len(stages):
            form = _Form.of(
                stages[row], bool(record.standing.is_stiff), bool(record.best.is_careful)
            )
            record = advance(record, form)
        return record.best

    going = lambda record: record.standing.row < len(stages)
    step = lambda record: advance(record, _Form.of_any(stages))
    finish = lambda record: lax.while_loop(going, step, record)
    if not (is_mapping.value and _suits_lockstep(problem, stages[0])):
        return finish(record).best
    first, form = record, _Form.of(stages[0], False, False)
    record = choose(first.standing.row == 0, in_lockstep(lambda: advance(first, form)), first)
    # The outer test spares a block of datasets, and the inner one a dataset within it.
    each = lambda: lax.cond(going(record), lambda: seldom(lambda: finish(record)), lambda: record)
    return lax.cond(any_in_batch(going(record)), each, lambda: record).best


def _has_both(problem: Problem) -> bool:
    formulations = formulations_of(problem)
    return formulations.single is not None and formulations.multiple is not None


def _suits_lockstep(problem: Problem, stage: Stage) -> bool:
    """Return whether this stage takes about as long for any dataset."""
    is_smooth = not (problem.system.field.switches or problem.system.has_corners)
    is_plain = _has_both(problem) and isinstance(problem.solver, diffrax.AbstractERK)
    return stage.need == Need.UNLESS_STIFF and is_smooth and is_plain


@compiled_lightly
def _begin(
    problem: Problem, start: Unknowns, allowance: Allowance, *, method: Method, rows: int
) -> _Record:
    history = History.empty(rows, len(method.traits.history_columns))
    blank, no = Fit.blank(problem, formulations_of(problem).exact, history), jnp.array(False)
    best = blank._replace(
        point=blank.point._replace(unknowns=start),
        weights=weights_of(problem) if method.traits.trains_correction else (),
        is_careful=no,
        audit=Audit.passed(blank.objective),
    )
    is_stiff = jnp.array(type(problem.solver) is Rosenbrock or bool(problem.steady_states))
    if type(problem.solver) is Automatic:
        is_stiff |= problem.looks_stiff(problem.at_data(problem.layout.feasible(start)))
    facts = _facts(problem, allowance)
    return _Record(best, Standing.first(method.traits.stages, facts, is_stiff, problem.scale.dtype))


def _facts(problem: Problem, allowance: Allowance) -> Facts:
    single, multiple, _ = formulations_of(problem)
    return Facts(
        *allowance,
        count=problem.measurements.counts.sum(),
        has_single=single is not None and not single.fits_levels,
        has_gaps=multiple is not None,
        is_measured=problem.measures_states,
        is_wide=has_wide_bounds(problem),
    )


@compiled
def _attempt(
    problem: Problem,
    start: Unknowns,
    allowance: Allowance,
    record: _Record,
    *,
    method: Method,
    form: _Form,
) -> Fit:
    stage, best = _stage_at(method, record.standing.row, problem), record.best
    # A fit that strays is still a good start. One that is only the least bad is none.
    is_usable = best.is_solution & (~stage.is_careful | record.standing.best.strays)
    unknowns = choose(is_usable & (stage.start != Start.GIVEN), best.point.unknowns, start)
    origin = Origin(unknowns, unknowns.shared)
    if form.is_eased:
        origin = displaced(problem, stage, unknowns, start, record.standing.hops)
    origin = origin._replace(unknowns=problem.layout.feasible(origin.unknowns))
    if form.is_single is not None:
        stage = stage._replace(is_single=form.is_single)
    # Under `vmap`, a dataset that is done must not hold up the others.
    max_steps = jnp.where(record.standing.row < len(method.traits.stages), allowance.max_steps, 0)
    attempt = Attempt(stage, origin, max_steps, form.is_eased)
    fit = method.minimise(_posed(problem, record, stage, form), attempt, best.history)
    return fit._replace(is_careful=stage.is_careful | best.is_careful)


def _stage_at(method: Method, row: Int[Array, ""], problem: Problem) -> Stage:
    def entry(*column: Any) -> Array:
        values = np.array(column)
        kind = {"b": bool, "i": np.int32, "f": problem.scale.dtype}[values.dtype.kind]
        return jnp.asarray(values.astype(kind)).at[row].get(mode="clip")

    return jax.tree.map(entry, *method.traits.stages)


def _posed(problem: Problem, record: _Record, stage: Stage, form: _Form) -> Problem:
    """Return the problem with the integration that this attempt gets."""
    is_careful, solver = stage.is_careful | record.best.is_careful, problem.solver
    return dataclasses.replace(
        problem,
        solver=diffrax.Tsit5() if type(solver) is Automatic and not form.is_implicit else solver,
        implicit=record.standing.is_stiff | is_careful,
        is_careful=is_careful if form.is_careful else None,
    )


@compiled
def _judge(
    problem: Problem,
    start: Unknowns,
    allowance: Allowance,
    record: _Record,
    fit: Fit,
    *,
    method: Method,
    form: _Form,
) -> _Record:
    """Return the record after the attempt that gave this fit."""
    stage, best = _stage_at(method, record.standing.row, problem), record.best
    posed, steps = _posed(problem, record, stage, form), fit.history.steps - best.history.steps
    fit, result = judged(posed, stage, start, fit, steps, type(problem.solver) is Automatic)
    facts = _facts(problem, allowance)
    standing, is_better = record.standing.after(method.traits.stages, stage, facts, result)
    return _Record(choose(is_better, fit, best)._replace(history=fit.history), standing)
