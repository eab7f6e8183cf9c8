"""`discover` under a trace: from its arguments to a search over masks, and on to the result."""

import dataclasses
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.arrays import NeedsValues, is_traced
from .._base.status import Check, Code, first_failure, first_of_statuses
from .._compile.tracing import compiled, one_at_a_time
from .._data.series import Series
from .._model.ansatz import Reactions
from .._model.checks import definition_check
from .._model.model import Model, field_of, structure_of, with_field
from .._model.template import Template
from .._optimise.continuation import Finishing
from .._problem.initial_state import read_initial_state
from .._problem.noise_models import read_noise
from .._problem.posing import Posed, Setting, Task, idle_parameters, pose
from .._problem.problem import Point, Problem
from .._search.ledger import ledger_of
from .._search.masks.judge import Offer
from .._search.masks.loop import Choice, best_mask, first_point
from .._stages.refine import refine
from .question import Question
from .result import Discovery
from .scopes import scope_of, summands_of


def refuse_untraceable(question: Question, time_budget: float | None) -> None:
    """Raise `NeedsValues` for the first argument that only the search in Python can serve."""
    reasons = {
        "without an ansatz": question.ansatz is None,
        "with Reactions": isinstance(question.ansatz, Reactions),
        "with hidden components": question.hidden,
        "with process_noise": question.process_noise,
        "with a time_budget": time_budget,
        "with doses into a component that was not measured": question.depots,
    }
    for reason in filter(reasons.get, reasons):
        raise NeedsValues(
            f"discover cannot run under jit, vmap or grad {reason}. Call it outside the trace, or "
            "let map_datasets loop over the datasets."
        )


def discovered_in_trace(question: Question, data: Series | list[Series]) -> Discovery:
    """Return the refined winner. Its derivatives are those of that fit, with its terms held."""
    template, offer = question.template(0), _offer(question)
    noise, solver = question.noise or "component", question.solver or diffrax.Tsit5()
    posed = _posed(template, offer, question, noise)
    held = lax.stop_gradient((template.model, posed))
    choice, found, starts, checks = one_at_a_time(_searched)(*held, offer)

    given, is_found = field_of(template.model), jnp.isfinite(choice.score)
    is_idle = idle_parameters(template.model, choice.mask, template.constraints)
    is_fitted = template.constraints.free & ~jnp.pad(is_idle, (choice.mask.size, 0))
    unknowns = jnp.where(is_fitted, found, given.unknowns)
    model = with_field(template.model, given.with_unknowns(jnp.where(is_found, unknowns, jnp.nan)))
    starts = starts[0] if isinstance(data, Series) else starts
    fit = refine(model, data, method=Finishing(), solver=solver, noise=noise, initial_state=starts)
    fields: dict[str, Any] = vars(fit) | {"status": first_of_statuses(checks, fit.status)}
    return Discovery(
        **fields,
        score=jnp.where(is_found, choice.score, jnp.nan),
        probability=choice.probability,
        support=choice.support,
        timed_out=False,
        _conserved=None,
        _contender=None,
        _ranking=None,
    )


def _offer(question: Question) -> Offer:
    """Return what is on offer, which depends on no traced value."""
    stand_in = lambda x: np.ones(x.shape) if is_traced(x) else x
    plain = {x: jax.tree.map(stand_in, question.knowledge[x]) for x in ("parameters", "fixed")}
    template = dataclasses.replace(question, knowledge={**question.knowledge, **plain}).template(0)
    scope, summands = scope_of(template, question.ansatz), summands_of(template)
    model, known = template.model, (x for x in scope.required if x not in summands)
    among: Any = lambda own: np.reshape([x in own for x in summands], model.coefficients.shape)
    ledger = ledger_of((*summands, *known), scope.held, len(model.names), len(model.inputs))
    return Offer(among({*scope.optional}), among(scope.required), ledger)


def _posed(template: Template, offer: Offer, question: Question, noise: Any) -> Posed:
    """Return the problem over all that is on offer, with explicit steps unless asked for others."""
    structure, items = structure_of(template.model), question.items
    is_stiff = isinstance(question.solver, diffrax.AbstractImplicitSolver)
    solver: Any = question.solver if is_stiff else diffrax.Tsit5()
    setting = Setting(structure.names, read_noise(noise, structure.names, items), solver)
    initial, task = read_initial_state(structure, len(items)), Task(structure.knowledge, setting)
    return pose(template.model, items, initial, task, offer.optional | offer.required)


@compiled
def _searched(model: Model, posed: Posed, offer: Offer) -> tuple[Choice, Array, Array, Any]:
    """Return the choice, its unknowns in the user's units, its initial states, and its status."""
    problem = posed.problem
    start = first_point(problem)
    intervals = problem.schedule.intervals.flattened()
    states = start.states.reshape(len(intervals.start), -1).T
    undefined = definition_check(model, intervals.start, states, intervals.inputs)
    start = start._replace(unknowns=problem.layout.feasible(start.unknowns))
    choice = best_mask(problem, offer, start, first_failure(*posed.checks, undefined).ok)
    status = first_failure(
        *posed.checks,
        undefined,
        Check(Code.NO_DYNAMICS, choice.lack.of_dynamics),
        Check(Code.NO_CANDIDATE, jnp.isinf(choice.score)),
        Check(Code.NO_LAW, choice.lack.of_a_law),
    )
    values = problem.layout.values(choice.point.unknowns.shared)
    return choice, values, _initial_states(problem, choice.point), status


def _initial_states(problem: Problem, point: Point) -> Float[Array, "r n"]:
    """A negative one would tell `refine` that the component may be negative."""
    is_amount = problem.measurements.ys.min((0, 1)) >= 0
    return jnp.nan_to_num(jnp.maximum(point.states[0], jnp.where(is_amount, 0, -jnp.inf)[None]))
