"""A trial as a `Model` that its reader would write, and the options that refine it."""

import dataclasses
import itertools
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import float_dtype
from .._model.model import Model, functions_of, structure_of
from .._model.structure import Knowledge
from .._search.candidate import Summand, factors_of, unknowns_of, with_factors
from .._search.fit import Trial
from .._search.grammar import Factor, Term, term_expression
from .._system.expression import Symbol, rename
from .network import Reaction, network_of
from .noises import name_for
from .question import Question
from .scopes import summands_of

# A root or a logarithm takes the magnitude of a variable that comes within this share of zero.
_CLEAR_OF_ZERO = 0.01
# A fit with process noise is slow, and one that needs more steps from here has lost its way.
_DISTURBED_STEPS = 50


class Written(NamedTuple):
    model: Model
    options: dict[str, Any]  # of `refine`
    places: dict[Summand, int]  # of the coefficients among the model's unknowns
    reactions: dict[Summand, Reaction]


def written(question: Question, trial: Trial, is_single: bool) -> Written:
    """The template's terms come first, whether the law has them or not."""
    law, anchors, diffuses, _ = trial.candidate
    template = question.template(len(anchors))
    old, size = structure_of(template.model), len(template.model.names)
    variables = (*old.names, *reversed(old.inputs), "t")
    constants = _constant_names(factors_of(law), variables, old.parameters)
    values: dict[str, Any] = dict(template.model.parameters)
    values |= {x.name: trial.numbers.constants[x][0] for x in unknowns_of(law)}
    logs = []
    for factor, names in constants.items():
        values |= dict(zip(names, trial.numbers.constants[factor]))
        logs += [name for name, role in zip(names, factor.roles) if role.is_positive]

    new = list(dict.fromkeys(term for _, term in law if term.factors))
    columns = [term for _, term in summands_of(template)[: len(old.terms)]] + new
    positive = _positive(question, trial, variables)
    expression = lambda x: term_expression(
        x if diffuses else _sharp(x), variables, constants, positive
    )
    structure = dataclasses.replace(
        old,
        terms=(*old.terms, *map(expression, new)),
        parameters=tuple(sorted(values)),
        logs=tuple(sorted(logs)),
    )
    signs, places = _signs(question, trial), {}
    coefficients: Any = np.zeros((size, len(columns)), float_dtype())
    for summand, value in (dict.fromkeys(anchors, 1.0) | {**trial.numbers.coefficients}).items():
        for part, change in summand.parts.items():
            if not any(formula.is_known for formula in part.term.formulas):
                places[part] = part.equation * len(columns) + columns.index(part.term)
                sign = np.prod(signs[[k for k in (part.equation, *part.term.monomial) if k >= 0]])
                coefficients.flat[places[part]] += sign * change * value
    given, is_free = template.model.coefficients, template.constraints.free
    is_held = (given != 0) & ~np.reshape(is_free[: given.size], given.shape)
    coefficients[:, : len(old.terms)][is_held] = given[is_held]  # without the search's rounding
    reactions, ties = network_of([x for x in law if x.term.changes], structure, places)
    structure = structure.knowing(structure.knowledge | Knowledge(constraints=ties))
    parameters: Any = {x: np.asarray(values[x], float_dtype()) for x in structure.parameters}
    model = Model(coefficients, parameters, functions_of(template.model), None, structure)
    model = _anchored(model, [places[x] for x in anchors if x not in law])
    options = _options(question, trial, model.names, signs, is_single)
    return Written(model, options, places, reactions)


def _options(
    question: Question, trial: Trial, names: tuple[str, ...], signs: np.ndarray, is_single: bool
) -> dict[str, Any]:
    data = question.frame.recording
    starts = signs * trial.states[~np.roll(data.goes_on, 1)]
    # A negative start would tell `refine` that the component may be negative.
    amounts = np.flatnonzero(data.ys.min(0) >= 0)
    starts[:, amounts] = np.maximum(starts[:, amounts], 0)
    starts[:, [names.index(name) for name in question.depots]] = 0
    chosen = dict(zip(names, map(name_for, trial.noise.shapes)))
    noise = next(iter(chosen.values())) if len({*chosen.values()}) == 1 else chosen
    options = {
        "noise": noise if question.noise is None else question.noise,
        "process_noise": list(itertools.compress(names, trial.noise.process > 0)) or False,
        "initial_state": starts[0] if is_single else starts,
    }
    if trial.candidate.diffuses:
        options["max_steps"] = _DISTURBED_STEPS
    if question.depots:
        options["fit_initial_state"] = [name for name in names if name not in question.depots]
    return options | ({} if question.solver is None else {"solver": question.solver})


def _constant_names(
    factors: list[Factor], variables: tuple[str, ...], parameters: tuple[str, ...]
) -> dict[Factor, list[str]]:
    """Name each by its role, and if that is not enough by its variable, and then by a number."""
    taken, found = {*variables, *parameters}, {}
    counts = Counter(role.name for factor in factors for role in factor.roles)
    for factor in factors:
        variable, names = variables[factor.variable], []
        for stem in (role.name for role in factor.roles):
            options = [stem] * (counts[stem] == 1)
            options += [f"{stem}_{variable}"] * variable.isidentifier()
            numbered = (f"{stem}{k}" for k in itertools.count(1))
            names.append(next(x for x in itertools.chain(options, numbered) if x not in taken))
            taken.add(names[-1])
        found[factor] = names
    return found


def _sharp(term: Term) -> Term:
    """Return the term with the jumps that the search has rounded.

    They stay rounded beside process noise, whose likelihood needs the slope of the law.
    """
    sharp = {x: x._replace(origin=0.0) for x in term.factors if x.family == "sign"}
    return with_factors(Summand(0, term), sharp).term


def _positive(question: Question, trial: Trial, variables: tuple[str, ...]) -> list[str]:
    values = [*trial.states.T, *question.frame.recording.inputs[::-1]]
    return [name for name, x in zip(variables, values) if x.min() > _CLEAR_OF_ZERO * x.max()]


def _signs(question: Question, trial: Trial) -> np.ndarray:
    """Return −1 for each hidden rate per head that reads better negated, as a predator does."""
    law, anchors, *_ = trial.candidate
    signs, first = np.ones(trial.states.shape[1]), trial.states.shape[1] - len(anchors)
    if structure_of(question.template(len(anchors)).model).knowledge != Knowledge():
        return signs
    for k, anchor in enumerate(anchors, first):
        is_plain = all(not (x.term.factors or x.term.formulas) for x in law if k in x.components)
        if is_plain and len(anchor.term.monomial) > 1 and trial.states[:, k].mean() < 0:
            signs[k] = -1
    return signs


def _anchored(model: Model, anchors: list[int]) -> Model:
    """Return the model with the coefficients in these places held.

    A component that is the derivative of another is named so instead, as in `from_equations`.
    """
    old, coefficients = structure_of(model), np.array(model.coefficients)
    names, known, held = {}, list(old.known), []
    for place in anchors:
        row, column = divmod(place, len(old.terms))
        term, parent = old.terms[column], names.get(old.names[row], old.names[row])
        is_alone = np.count_nonzero(coefficients[row]) == 1 == coefficients[row, column]
        may_rename = f"{parent}'" not in (*old.names, *old.inputs) and old.knowledge == Knowledge()
        if isinstance(term, Symbol) and is_alone and may_rename and known[row] is None:
            names[term.name], known[row], coefficients[row, column] = f"{parent}'", term, 0
        else:
            held.append(place)
    new = dataclasses.replace(
        old,
        names=tuple(names.get(name, name) for name in old.names),
        terms=tuple(rename(term, names) for term in old.terms),
        known=tuple(part and rename(part, names) for part in known),
    )
    new = new.knowing(old.knowledge | Knowledge(fixed=tuple(new.unknowns[k] for k in held)))
    return dataclasses.replace(model, coefficients=coefficients, _structure=new)
